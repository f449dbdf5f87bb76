"""The search interface, and the choice of method for a table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fedknn.limits import MAX_SCALE, MIN_SCALE
from site_agent.search import blocks, compiling, sizes
from site_agent.search.distance import Floats, Space, distances
from site_agent.search.neighbors import Neighbors
from site_agent.search.norm import Norm
from site_agent.search.ranking import FARTHEST, Sought, Table, frozen
from site_agent.search.repeats import Repeats
from site_agent.search.scan import scan
from site_agent.search.sets import CodeSets
from site_agent.search.workers import available_cpus

Method = Literal["scan", "blocks"]
"""Both give the same answers.

scan    scores every row; nothing to build, and NumPy can do it
blocks  skips the blocks whose box is too far, and scores the rest from an 8-bit copy
"""

_MAX_PRUNED_K = 2**13
_OVERLAPS = 2**23  # queries times sets, at once


class Index:
    """Searches `values` (dimensions, rows), which it keeps and never changes. Threads may share it."""

    def __init__(
        self,
        space: Space,
        values: Floats,
        sets: Sequence[CodeSets] = (),
        *,
        threads: int | None = None,
        method: Method | None = None,
    ) -> None:
        """`sets` are those of the last dimensions, which no box can bound. `threads` caps those that one call uses.

        By default `method` suits the table, and the scan stands in until the kernels are compiled. Naming it waits.
        """
        self._space = space
        self._norm = Norm.of(space)
        self._threads = threads or available_cpus()
        values = frozen(values)
        self._sets = sets
        self._table = Table(values, Repeats.find(values) if values.size > sizes.PLAIN_VALUES else None)
        wanted = method == "blocks" if method else values.size > sizes.SCAN_VALUES
        self._compiled = wanted and values.size > 0 and (compiling.wait() if method else compiling.start())
        boxed = self._compiled and not sets
        self._blocks = blocks.build(space, values, _block_rows(values), self._threads) if boxed else None
        self.method: Method = "scan" if self._blocks is None else "blocks"

    def nearest(
        self,
        queries: Floats,
        k: int,
        allowed: NDArray[np.bool_] | None = None,
        max_distance: float = math.inf,
        *,
        scales: Floats | None = None,
        lists: Sequence[Sequence[str | None]] = (),
    ) -> Iterator[Neighbors]:
        """Each query's k nearest rows and all that tie with the last, in any order. They come in runs of bounded size.

        `scales` replace the space's for this call. Under cosine, an infinite one leaves its dimension out.
        `lists` has each query's categories and lists of codes, as `Points` holds them, if the table has sets.
        A `k` above the number of rows asks for all within `max_distance`, and then no row is skipped. Private votes
        rely on that: beyond the rows that they reach, their work must not depend on which rows lie near the point.
        """
        dimensions, rows = self._table.values.shape
        # The kernels check no sizes.
        if k < 1:
            raise ValueError(f"k is {k}; it must be at least 1")
        if len(queries) and queries.shape[1:] != (dimensions,):
            raise ValueError(f"the queries have shape {queries.shape}; the table has {dimensions} dimensions")
        if allowed is not None and allowed.shape != (rows,):
            raise ValueError(f"`allowed` has shape {allowed.shape}; the table has {rows} rows")
        space = self._space if scales is None else _rescaled(self._space, scales)
        k = min(int(k), rows + 1)
        radius = min(max_distance, FARTHEST)
        if not (radius >= 0 and rows and len(queries)):
            return iter([Neighbors.none(len(queries))])
        if self._sets:
            runs = self._with_overlaps(space, queries, lists)
            return (part for run in runs for part in self._search(*run, k, allowed, radius))
        return self._search(space, queries, k, allowed, radius)

    def _with_overlaps(
        self, space: Space, queries: Floats, lists: Sequence[Sequence[str | None]]
    ) -> Iterator[tuple[Space, Floats]]:
        first = -len(self._sets)
        step = max(1, _OVERLAPS // sum(map(len, self._sets)))
        for start in range(0, len(queries), step):
            run = queries[start : start + step].copy()
            overlaps = []
            for j, sets in enumerate(self._sets, first):
                texts = [point[j] for point in lists[start : start + step]]
                run[:, j] = [np.nan if text is None else position for position, text in enumerate(texts)]
                overlaps.append(sets.overlaps(texts))
            yield replace(space, overlaps=tuple(overlaps)), run

    def _search(
        self, space: Space, queries: Floats, k: int, allowed: NDArray[np.bool_] | None, radius: float
    ) -> Iterator[Neighbors]:
        dimensions, rows = self._table.values.shape
        values = rows * dimensions
        compiled = self._compiled
        if not compiled and (values * len(queries) <= sizes.SCAN_VALUES or (k > rows and values <= sizes.PLAIN_VALUES)):
            return self._measure_together(space, queries, k, allowed, radius)
        request = Sought(space, self._norm if space is self._space else Norm.of(space), k, allowed, radius)
        scanning = partial(scan, self._table, request, threads=self._threads, compiled=compiled)
        # Under cosine, other scales turn the rows, and their boxes no longer hold them.
        turned = space.metric == "cosine" and not np.array_equal(space.scales, self._space.scales)
        if self._blocks is None or not compiling.is_ready() or turned or k > min(rows, _MAX_PRUNED_K):
            return scanning(queries)
        from site_agent.search.pruning import PrunedSearch

        return PrunedSearch(self._table, self._blocks, request, self._threads, scanning).search(queries)

    def _measure_together(
        self, space: Space, queries: Floats, k: int, allowed: NDArray[np.bool_] | None, radius: float
    ) -> Iterator[Neighbors]:
        values = self._table.values
        rows = values.shape[1]
        step = max(1, sizes.PLAIN_VALUES // values.size)
        for start in range(0, len(queries), step):
            points = queries[start : start + step].T
            lengths = distances(space, np.tile(values, points.shape[1]), points.repeat(rows, axis=1))
            lengths = np.where(True if allowed is None else allowed, lengths.reshape(-1, rows), np.inf)
            last = min(k, rows) - 1
            keep = lengths <= np.minimum(np.partition(lengths, last, axis=1)[:, last, None], radius)
            yield Neighbors(np.append(0, keep.sum(axis=1).cumsum()), keep.nonzero()[1], lengths[keep])


def _rescaled(space: Space, scales: Floats) -> Space:
    if scales.shape != space.scales.shape:
        raise ValueError(f"`scales` has shape {scales.shape}; the table has {len(space.scales)} dimensions")
    usable = (scales >= MIN_SCALE) & (scales <= MAX_SCALE)
    if not (usable | (np.isposinf(scales) & (space.metric == "cosine"))).all():
        raise ValueError(f"`scales` must be from {MIN_SCALE:g} to {MAX_SCALE:g}, or infinite under cosine")
    return replace(space, scales=scales.astype(np.float64))


def _block_rows(values: Floats) -> int:
    """Small blocks have tight boxes. Large ones cost less for each row, and in many dimensions most are opened."""
    dimensions, rows = values.shape
    if dimensions <= sizes.NARROW and rows <= 2**22:
        return 128
    return 256 if dimensions <= 64 else 512
