"""Searches a table's blocks, and measures with `distances` only the rows that the kernels could not rule out."""

import threading
from collections.abc import Callable, Iterator

import numpy as np

from site_agent.search import sizes
from site_agent.search.blocks import Blocks, Flags
from site_agent.search.distance import Floats
from site_agent.search.kernels.candidates import GAVE_UP, KEPT, Candidates
from site_agent.search.kernels.norms import MARGIN
from site_agent.search.kernels.visits import WALK, Scratch, Searched, Sweep, search
from site_agent.search.neighbors import Neighbors, Rows
from site_agent.search.norm import embedded, embedded_radius
from site_agent.search.ranking import Sought, Table, by_query, nearest
from site_agent.search.workers import share

Search = Callable[[Floats], Iterator[Neighbors]]

_RUN = 128  # queries, on each thread
_RUN_ENTRIES = 2**18
_SHARED_QUERIES = 8  # Fewer do not repay waking a thread to walk.
_WIDEST_IN_A_SWEEP = 4  # times the narrowest radius. Each sweep decodes every block again.
_EVERY_ROW = np.empty(0, dtype=np.bool_)
_NO_BLOCKS = np.empty(0, dtype=np.uint8)

_thread = threading.local()


class PrunedSearch:
    """One call's search. `scan` takes the queries for which bounds rule out too little."""

    def __init__(self, table: Table, blocks: Blocks, request: Sought, threads: int, scan: Search) -> None:
        self._table = table
        self._blocks = blocks
        self._request = request
        self._threads = threads
        self._scan = scan
        if request.allowed is None:
            self._searched = Searched(table.values, blocks, request.norm, _EVERY_ROW, _NO_BLOCKS)
        else:
            occupied = np.zeros(len(blocks.codes), dtype=np.uint8)
            self._searched = Searched(table.values, blocks, request.norm, np.array(request.allowed, bool), occupied)
        self._radius = (float(embedded_radius(request.space, request.radius)) + request.norm.slack) * MARGIN

    def search(self, queries: Floats, ties: int = 0) -> Iterator[Neighbors]:
        ties = ties or sizes.FEW_TIES
        room = 3 * self._request.k + ties
        step = self._threads * max(1, min(_RUN, _RUN_ENTRIES // (2 * room + len(self._table.values))))
        for start in range(0, len(queries), step):
            run = queries[start : start + step]
            neighbors, gave_up = self._shared(run, room)
            if not np.count_nonzero(gave_up):
                yield neighbors
                continue
            again = self.search(run[gave_up], sizes.MANY_TIES) if ties < sizes.MANY_TIES else self._scan(run[gave_up])
            others = (answer for part in again for answer in part.each())
            for pruned, replaced in zip(neighbors.each(), gave_up, strict=True):
                yield Neighbors.of_one(*(next(others) if replaced else pruned))

    def _shared(self, queries: Floats, room: int) -> tuple[Neighbors, Flags]:
        """Threads share out the queries or, if there are few, the blocks of a sweep."""
        if len(queries) < _SHARED_QUERIES:
            return self._run(queries, room, self._threads if self._table.values.size >= sizes.SHARED_VALUES else 1)
        parts = {}

        def work(start: int, stop: int) -> None:
            parts[start] = self._run(queries[start:stop], room, 1)

        share(work, len(queries), -(-len(queries) // self._threads), self._threads)
        neighbors, gave_up = zip(*(parts[start] for start in sorted(parts)), strict=True)
        return Neighbors.join(neighbors), np.concatenate(gave_up)

    def _run(self, queries: Floats, room: int, threads: int) -> tuple[Neighbors, Flags]:
        request = self._request
        points = np.array(embedded(request.space, queries.T).T, dtype=np.float64, order="C")
        walked = self._candidates(np.full(len(points), self._radius), room)
        search(self._searched, points, walked, _walking_scratch(self._blocks), WALK)
        if np.count_nonzero(walked.unfinished):
            offsets, rows = self._finish(points, walked, room, threads)
        elif len(points) == 1:
            rows = walked.kept["row"][0, : walked.counts[0, KEPT]].copy()
            offsets = np.array([0, len(rows)])
        else:
            offsets = np.append(0, walked.counts[:, KEPT].cumsum())
            rows = _kept(walked, walked.radii)[1]
        measured = self._table.measure(request.space, queries, offsets, rows)
        return nearest(measured, request.k, request.radius), walked.radii == GAVE_UP

    def _finish(self, points: Floats, walked: Candidates, room: int, threads: int) -> tuple[Rows, Rows]:
        """The offsets and rows of every point, once those with unfinished walks are swept."""
        radii = walked.radii
        unfinished = walked.unfinished
        walked.counts[unfinished, KEPT] = 0
        pairs = [_kept(walked, radii)]
        while len(left := np.flatnonzero(unfinished)):
            # The points of a sweep share their units, which a far wider radius would make coarse for the rest.
            chosen = left[radii[left] / _WIDEST_IN_A_SWEEP <= radii[left].min()]
            parts = self._sweep(points[chosen], radii[chosen], room, threads)
            radii[chosen] = np.min([part.radii for part in parts], axis=0)
            unfinished[chosen] = False
            pairs += [(chosen[owner], rows) for owner, rows in (_kept(part, radii[chosen]) for part in parts)]
        owner, rows = map(np.concatenate, zip(*pairs, strict=True))
        return by_query(len(points), owner, rows)

    def _sweep(self, points: Floats, radii: Floats, room: int, threads: int) -> list[Candidates]:
        """What each thread found."""
        asked = np.fmax.reduce(points)
        count = len(self._blocks.codes)
        parts = []
        same = bool((np.isnan(points) == np.isnan(asked)).all())

        def work(start: int, stop: int) -> None:
            candidates = self._candidates(radii.copy(), room)
            scratch = Scratch.empty(self._blocks, len(points))
            search(self._searched, points, candidates, scratch, Sweep(start, stop, asked, same))
            parts.append(candidates)

        share(work, count, -(-count // threads), threads)
        return parts

    def _candidates(self, radii: Floats, room: int) -> Candidates:
        # Measuring more rows than this one by one would take longer than the scan.
        budget = 512 + 24 * self._request.k + len(self._blocks.order) // 64
        return Candidates.empty(self._blocks, radii, self._request.k, room, budget)


def _walking_scratch(blocks: Blocks) -> Scratch:
    """Each thread keeps one, since making it takes as long as a walk."""
    scratch: Scratch | None = getattr(_thread, "scratch", None)
    if scratch is None or scratch.tile.rows.shape != blocks.codes.shape[1:]:
        scratch = _thread.scratch = Scratch.empty(blocks, 1)
    return scratch


def _kept(candidates: Candidates, radii: Floats) -> tuple[Rows, Rows]:
    """The query and the row of each candidate that is within its query's radius."""
    counts = candidates.counts[:, KEPT, None]
    kept = candidates.kept[:, : counts.max()]
    keep = (np.arange(kept.shape[1]) < counts) & (kept["key"] <= radii[:, None])
    return keep.nonzero()[0], kept["row"][keep]
