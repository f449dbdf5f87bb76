"""Searches by scoring every row. It needs nothing built, and nothing compiled.

For a run of queries, the table is taken in stretches:

1. The k rows of the first stretch that score least are measured. The farthest of any k rows gives a radius that
   holds the k nearest.
2. Rows that score within that radius's limit are measured, and the radius shrinks to the k-th nearest so far.
3. The same again with twice as many stretches, so that each turn measures about k rows for each query.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from site_agent.search import sizes
from site_agent.search.distance import Floats
from site_agent.search.neighbors import Neighbors, Rows
from site_agent.search.ranking import Sought, Table, by_query, kth, merged, nearest
from site_agent.search.scores import CompiledScores, GapScores, ListScores, ProductScores, Scores
from site_agent.search.workers import share

_RUN = 256  # queries
_RADIUS_RUN = 16  # fewer, since each may reach thousands of rows
_PRODUCT_QUERIES = 16  # For fewer, getting the rows ready costs more than the product saves.
_SCORES = 2**19  # at once, on each thread
_GAP_SCORES = 2**16  # fewer, since they are gone over once for each dimension
_SHORT_TABLE = 2**14  # rows that make a single stretch
_SAMPLE_ROWS = 32


class _Crowded(Exception):
    """Ties or a wide radius leave a run of queries more candidates than it may hold."""


def scan(table: Table, request: Sought, queries: Floats, threads: int, compiled: bool) -> Iterator[Neighbors]:
    """If k exceeds the rows, every row is scored alike, whether or not it is near or allowed."""
    rows = table.values.shape[1]
    space = request.space
    squares = request.norm.power == 2
    size = _RADIUS_RUN if request.k > rows else max(1, min(_RUN, sizes.MAX_CANDIDATES // (4 * request.k)))
    if rows <= _SHORT_TABLE:
        size = max(1, min(size, (_SCORES if squares else _GAP_SCORES) // rows))
    enough = _PRODUCT_QUERIES * (1 if space.numeric == len(space.scales) else 4)  # Each category adds terms.
    while len(queries):
        points = queries[:size]
        scorer: GapScores
        plain = CompiledScores if compiled else GapScores
        if space.overlaps:
            scorer = ListScores(space, points, plain)
            budget = _GAP_SCORES
        elif squares and (len(points) >= enough or not compiled):
            scorer = ProductScores(space, points, table.values[:, :: 1 + rows // _SAMPLE_ROWS])
            budget = _SCORES
        else:
            scorer = plain(space, points)
            budget = _GAP_SCORES
        run = _Run(
            table, request, points, scorer, max(1, min(budget // len(points), sizes.STRETCH_VALUES // scorer.depth))
        )
        try:
            yield run.within(threads) if request.k > rows else run.nearest(threads)
            queries = queries[size:]
        except _Crowded:
            size = max(1, len(points) // 4)


class _Run:
    def __init__(self, table: Table, request: Sought, queries: Floats, scorer: GapScores, width: int) -> None:
        self._table = table
        self._request = request
        self._queries = queries
        self._scorer = scorer
        self._width = width
        self._held = Neighbors.none(len(queries))

    def within(self, threads: int) -> Neighbors:
        limits = self._scorer.limits(np.full(len(self._queries), self._request.radius))
        self._turn(np.arange(0, self._table.values.shape[1], self._width), limits, threads)
        return self._held

    def nearest(self, threads: int) -> Neighbors:
        k = self._request.k
        radius = self._request.radius
        starts = np.arange(0, self._table.values.shape[1], self._width)
        # The golden ratio spreads each turn over the table, whose rows may be sorted.
        starts = starts[(np.arange(len(starts)) * 0.618034 % 1).argsort()]
        first = self._score(starts[0])
        self._keep([self._within(*first, self._scorer.limits(np.minimum(self._seed(*first), radius)))])
        done = 1
        while done < len(starts):
            self._turn(starts[done : 2 * done], self._scorer.limits(np.minimum(kth(self._held, k), radius)), threads)
            done *= 2
        return self._held

    def _turn(self, starts: Rows, limits: Scores, threads: int) -> None:
        candidates: list[tuple[Rows, Rows]] = []
        counts = [len(self._held.rows)]

        def work(stretch: int, _: int) -> None:
            self._check(sum(counts))
            pairs = self._within(*self._score(starts[stretch]), limits)
            candidates.append(pairs)
            counts.append(len(pairs[0]))

        share(work, len(starts), 1, threads)
        self._keep(candidates)

    def _score(self, start: int) -> tuple[Rows, Scores, Scores]:
        """A stretch's rows, their scores as (queries, layers, groups), and the least of each group.

        Most groups are ruled out whole, which is quicker than testing each score.
        """
        values = self._table.values
        allowed = self._request.allowed
        k = self._request.k
        stop = min(start + self._width, values.shape[1])
        rows = np.arange(start, stop)
        if allowed is not None and k <= values.shape[1]:
            rows = rows[allowed[start:stop]]
        layers = max(1, min(8, len(rows) // (16 * k)))
        spare = -len(rows) % layers
        if spare or len(rows) < stop - start:
            values = values.take(np.append(rows, rows[:spare]), axis=1)
            start = 0
            stop = len(rows) + spare
        scores = self._scorer.scores(values, int(start), int(stop))
        scores = scores.reshape(len(scores), layers, scores.shape[1] // layers)
        return rows, scores, scores.min(axis=1) if layers > 1 else scores[:, 0]

    def _seed(self, rows: Rows, scores: Scores, least: Scores) -> Floats:
        k = self._request.k
        if k > least.shape[1]:
            return np.full(len(self._queries), np.inf)
        return kth(self._measure([self._within(rows, scores, least, np.partition(least, k - 1)[:, k - 1])]), k)

    def _within(self, rows: Rows, scores: Scores, least: Scores, limits: Scores) -> tuple[Rows, Rows]:
        """The query and the row of each allowed score that is within its query's limit."""
        _, layers, groups = scores.shape
        near = least <= limits[:, None]
        if layers == 1:
            if self._request.allowed is not None and self._request.k > len(self._request.allowed):
                near &= self._request.allowed[rows[0] : rows[-1] + 1]  # Otherwise only those were scored.
            owner, places = self._positions(near)
            return owner, rows[places]
        owner, group = self._positions(near)
        pair, layer = self._positions(scores[owner, :, group] <= limits[owner, None])
        places = layer * groups + group[pair]
        real = places < len(rows)  # The rest only fill the last layer.
        return owner[pair[real]], rows[places[real]]

    def _positions(self, flags: NDArray[np.bool_]) -> tuple[Rows, Rows]:
        """As `nonzero`, which is slow in two dimensions."""
        self._check(int(np.count_nonzero(flags)))
        flat = np.flatnonzero(flags)
        major = flat // max(1, flags.shape[1])
        return major, flat - major * flags.shape[1]

    def _measure(self, candidates: list[tuple[Rows, Rows]]) -> Neighbors:
        owner, rows = map(np.concatenate, zip(*candidates, strict=True))
        self._check(len(rows) + len(self._held.rows))
        return self._table.measure(self._request.space, self._queries, *by_query(len(self._queries), owner, rows))

    def _keep(self, candidates: list[tuple[Rows, Rows]]) -> None:
        self._held = nearest(merged(self._held, self._measure(candidates)), self._request.k, self._request.radius)

    def _check(self, candidates: int) -> None:
        if candidates > sizes.MAX_CANDIDATES and len(self._queries) > 1:
            raise _Crowded
