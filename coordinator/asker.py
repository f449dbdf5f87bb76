"""What a federation and a synopsis have in common: both answer points, one at a time or by the table."""

import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from coordinator.batches import Batch
from coordinator.client.unfinished import Unfinished
from coordinator.options import Keywords, Options, documented
from coordinator.results import Result, Results, Status
from coordinator.statistics.description import Description
from coordinator.statistics.tuning import Tuning
from fedknn.errors import FedknnError, InputError
from fedknn.schema import Schema, points
from fedknn.schema.points import Points

if TYPE_CHECKING:
    from coordinator.evaluation.findings import Evaluation
    from coordinator.evaluation.study import Subject


class Asker(ABC):
    _schema: Schema
    _role: str
    """coordinator, analyst or synopsis."""
    _members: list[str]
    """The names of the sites or hubs that answer."""
    _folder: Path | None = None
    """Where the answers of a run that stopped early are kept."""

    @property
    def schema(self) -> Schema:
        """The agreed `features`, `label` and `outcomes`. docs/python.md lists what may be relied on."""
        return self._schema

    @documented
    def query(self, point: object, k: int = 10, **options: Unpack[Keywords]) -> Result:
        """Ask about one point: a mapping by feature name, or a sequence in schema order."""
        checked = self._options(k, options)
        one = points.from_rows([point], self._schema, numbered=False, used=checked.used(self._schema))
        return next(self._results(one, checked))[0]

    @documented
    def query_many(self, rows: object, k: int = 10, **options: Unpack[Keywords]) -> Results:
        """Ask about many points: mappings, a 2-D array, an Arrow table, or a pandas or polars frame.

        Nothing is sent if a row is wrong, or if today's allowance is sure not to cover them all.
        `timeout` applies to each batch: 256 points, or more if that is quick.
        """
        checked = self._options(k, options)
        batches: list[Batch] = []
        try:
            for batch in self._batches(self._points(rows, checked), checked, whole=True):
                batches.append(batch)
        except FedknnError as error:
            if done := Results(itertools.chain(*batches)):
                error.facts["results"] = done  # they have been paid for
                error.followed_by(f"The first {len(done):,} rows are done, and are in this error's facts['results'].")
            raise
        results = Results(itertools.chain(*(each.pending() for each in batches)))
        results._columns = [each.table for each in batches], list(results)
        if hasattr(rows, "iloc") and hasattr(rows, "index"):
            results._asked = rows.index, list(results)
        return results

    @documented
    def evaluate(
        self,
        rows: object,
        k: int | Iterable[int] | None = None,
        *,
        each_site: bool = False,
        group: str | None = None,
        **options: Unpack[Keywords],
    ) -> "Evaluation":
        """Score held-out points at each k. `rows` is a table, mappings or a file's name, with the true outcome too."""
        from coordinator.evaluation.study import Study, source_of

        return Study(self._subject(), lambda wanted: source_of(rows, wanted), k, options, each_site, group).run()

    @abstractmethod
    def describe(self) -> Description: ...

    @abstractmethod
    def tune(self) -> Tuning: ...

    def status(self) -> list[Status]:
        return []

    def close(self) -> None:  # noqa: B027
        """There may be nothing to close."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _options(self, k: int, given: Mapping[str, Any]) -> Options:
        return Options.of(self._schema, k, given)

    @abstractmethod
    def _batches(self, every: Points, options: Options, *, whole: bool = False) -> Iterator[Batch]:
        """`whole` is for a caller who wants all the answers or none. Its batches may be larger."""

    def _results(self, every: Points, options: Options) -> Iterator[list[Result]]:
        return map(list, self._batches(every, options))

    def _subject(self) -> "Subject":
        from coordinator.evaluation.study import Subject

        return Subject(
            self._schema, self._role, self._members, self._options, self.status, self._results, self._unfinished()
        )

    def _unfinished(self) -> Unfinished:
        return Unfinished(self._folder, self._schema, self._members)

    def _points(self, rows: Any, options: Options) -> Points:
        used = options.used(self._schema)
        if isinstance(rows, Points):
            return rows
        if hasattr(rows, "columns") or hasattr(rows, "__arrow_c_stream__"):
            from fedknn.tables.cells.queries import read_points
            from fedknn.tables.opening import from_memory

            return read_points(from_memory(rows), self._schema, used)
        if isinstance(rows, str | os.PathLike):
            raise InputError("query_many takes several rows, not a file's name. Read the file first.")
        if isinstance(rows, Mapping | bytes) or not isinstance(rows, Iterable) or getattr(rows, "ndim", 2) == 0:
            raise InputError("query_many takes several rows. For one point, use query.")
        plain = points.from_array(rows, self._schema) if isinstance(rows, np.ndarray) and not options.features else None
        return points.from_rows(rows, self._schema, used=used) if plain is None else plain
