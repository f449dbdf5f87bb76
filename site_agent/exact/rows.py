"""A site's rows, ready to be searched."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol import runs
from fedknn.protocol.messages import Keys, Question
from fedknn.schema import Schema, scales
from site_agent.data import conditions, groups
from site_agent.data.dataset import Dataset
from site_agent.exact import ids
from site_agent.exact.scores import score_rows
from site_agent.exact.shortlists import Shortlists, best
from site_agent.search.distance import Space
from site_agent.search.index import Index
from site_agent.search.neighbors import Neighbors
from site_agent.search.sets import CodeSets

T = TypeVar("T")

NO_PRIVACY_ON_RAY = (
    "[privacy] cannot be used with --ray: the ledger must see every record in reach, and the agent "
    "does not hold them. Serve the table from memory, or remove [privacy]."
)


class ServedRows(Protocol):
    """Rows in this process's memory, or spread over a cluster."""

    schema: Schema
    origin: dict[str, str]
    """For the audit log: the `source` of the rows, and when they were `loaded`."""

    def __len__(self) -> int: ...

    def shortlists(self, question: Question, k: int, max_distance: float, secret: bytes) -> Shortlists:
        """Each point's k nearest rows."""

    def each_part(self, work: Callable[[Dataset], T]) -> list[T]:
        """Run `work` on each part of the table, where that part is held."""

    def close(self) -> None:
        """Give up any search that would keep the process from ending."""


class MemoryRows:
    def __init__(self, dataset: Dataset, first_row: int = 0) -> None:
        """`first_row` is where the dataset starts in the site's whole table, if it is one part of it."""
        self.schema = dataset.schema
        self.dataset = dataset
        self.origin: dict[str, str] = {}
        self._first_row = first_row
        sets = [CodeSets(dataset.lists[feature.name], feature.prefixes) for feature in self.schema.coded]
        self._index = Index(Space.of(dataset.schema), dataset.values, sets)

    def __len__(self) -> int:
        return len(self.dataset)

    def shortlists(self, question: Question, k: int, max_distance: float, secret: bytes) -> Shortlists:
        id_maker = ids.IdMaker(secret)
        points_done = 0
        sizes = []
        keys = []
        chosen = []
        for offsets, rows, distances in self._nearest(question, k, max_distance):
            candidate_counts = np.diff(offsets)
            points = question.points_for_ids.canonical[points_done : points_done + len(candidate_counts)]
            points_done += len(points)
            candidates = Keys(distances, id_maker.make(points, candidate_counts, self._sources(rows)))
            kept, order = best(candidate_counts, runs.owners(candidate_counts), candidates, k)
            sizes.append(kept)
            keys.append(candidates[order])
            chosen.append(rows[order])
        rows = np.concatenate(chosen)
        labels = self.dataset.outcome(question.outcome).labels(rows)
        lengths = np.concatenate(sizes)
        scores = None
        if question.scores:
            scores = score_rows(question, self.dataset, lengths, rows)
        return Shortlists(lengths, Keys.join(keys), labels, self._sources(rows), self._patients(rows), scores)

    def shells(
        self, question: Question, inner: float, outer: float, eligible: NDArray[np.bool_]
    ) -> Iterator[NDArray[np.int64]]:
        """For each point, the eligible rows with inner < distance <= outer. No row's place depends on another row."""
        for part in self._nearest(question, sys.maxsize, outer, eligible):
            yield from (rows[distances > inner] for rows, distances in part.each())

    def each_part(self, work: Callable[[Dataset], T]) -> list[T]:
        return [work(self.dataset)]

    def close(self) -> None:
        pass

    def _sources(self, rows: NDArray[np.int64]) -> NDArray[np.uint32]:
        """Where these rows are in the site's whole table."""
        return self.dataset.source_rows[rows] + np.uint32(self._first_row)

    def _patients(self, rows: NDArray[np.int64]) -> NDArray[Any] | None:
        if self.dataset.patients is None:
            return None
        return np.asarray(self.dataset.patients.take(rows).cast("large_string").to_numpy(zero_copy_only=False), object)

    def _nearest(
        self, question: Question, k: int, radius: float, eligible: NDArray[np.bool_] | None = None
    ) -> Iterator[Neighbors]:
        """The nearest rows that the question admits, for some of its points at a time."""
        masks = [eligible, self.dataset.outcome(question.outcome).present]
        masks += [conditions.meeting(self.dataset, condition) for condition in question.filters]
        if question.by:
            masks.append(groups.places(self.dataset, question.by, [question.group]) == 0)
        restrictions = [mask for mask in masks if mask is not None]
        allowed = functools.reduce(np.logical_and, restrictions) if restrictions else None
        asked_scales = scales.by_dimension(question.scales, self.schema) if question.scales else None
        points = self.dataset.encode(question.points)
        return self._index.nearest(points, k, allowed, radius, scales=asked_scales, lists=question.points.categories)
