"""Each query's rows that no bound has ruled out, and the radius that shrinks as they are measured.

Measuring a row misses the cache. So rows wait with their lower bounds, and are measured
nearest first: by the time the radius has shrunk, most need not be.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uintp
from numpy.typing import NDArray

from site_agent.search.blocks import Blocks, Flags
from site_agent.search.distance import Floats
from site_agent.search.kernels.jit import ZERO, inner
from site_agent.search.kernels.norms import MARGIN, row_distance
from site_agent.search.neighbors import Rows
from site_agent.search.norm import Norm

GAVE_UP = -1.0
"""The radius of a query that has more ties than there is room for, or has had too many rows measured."""

WAITING, KEPT, MEASURED = range(3)

_Entries = NDArray[np.void]
_ENTRY = np.dtype([("key", np.float64), ("row", np.int64)])


class Candidates(NamedTuple):
    """Each array has a row for each query."""

    radii: Floats
    """Embedded, and widened for rounding. No row beyond is among the nearest."""
    counts: Rows
    """By WAITING, KEPT and MEASURED."""
    waiting: _Entries
    """With lower bounds on their norms."""
    nearest: _Entries
    """A heap of the k least distances, negated."""
    kept: _Entries
    """With their distances, or lower bounds on them."""
    unfinished: Flags
    gaps: Floats
    budget: int
    """How many rows may be measured for a query."""

    @staticmethod
    def empty(blocks: Blocks, radii: Floats, k: int, room: int, budget: int) -> "Candidates":
        queries, (_, dimensions, size) = len(radii), blocks.codes.shape
        nearest = np.empty((queries, k), _ENTRY)
        nearest["key"] = -np.inf
        waiting, kept = np.empty((queries, size + 2 * k + dimensions), _ENTRY), np.empty((queries, room), _ENTRY)
        counts, unfinished = np.zeros((queries, 3), np.int64), np.zeros(queries, np.bool_)
        return Candidates(radii, counts, waiting, nearest, kept, unfinished, np.empty(dimensions), budget)


@inner
def _sink(heap: _Entries, count: int, place: int, key: float, row: int) -> None:
    """Puts an entry at `place` of a heap with the least key on top, or as far below as it belongs."""
    while 2 * place + 1 < count:
        left = 2 * place + 1
        child = left + (heap[uintp(min(left + 1, count - 1))]["key"] < heap[uintp(left)]["key"])
        if key <= heap[uintp(child)]["key"]:
            break
        heap[uintp(place)] = heap[uintp(child)]
        place = child
    heap[place]["key"], heap[place]["row"] = key, row


@inner
def _drop_beyond(kept: _Entries, count: int, radius: float) -> int:
    left = 0
    for place in range(count):
        kept[left] = kept[place]
        left += kept[place]["key"] <= radius
    return left


@inner
def settle(found: Candidates, query: int, values: Floats, blocks: Blocks, norm: Norm, point: Floats) -> None:
    """Measures the waiting rows that may be within the radius."""
    waiting, nearest, kept, counts = found.waiting[query], found.nearest[query], found.kept[query], found.counts[query]
    count, radius = counts[WAITING], found.radii[query]
    for place in range(count // 2 - 1, -1, -1):
        _sink(waiting, count, place, waiting[place]["key"], waiting[place]["row"])
    while count and waiting[0]["key"] <= radius * norm.stretch:
        row = waiting[0]["row"]
        count -= 1
        _sink(waiting, count, ZERO, waiting[count]["key"], waiting[count]["row"])
        distance = row_distance(values, blocks, row, norm, point, found.gaps)
        counts[MEASURED] += 1
        if distance <= radius and distance < math.inf:
            kept[counts[KEPT]]["key"], kept[counts[KEPT]]["row"] = distance, row
            counts[KEPT] += 1
            if distance < -nearest[0]["key"]:
                _sink(nearest, len(nearest), ZERO, -distance, row)
                radius = min(radius, (norm.slack - nearest[0]["key"]) * MARGIN)
        crowded = False
        if counts[KEPT] == len(kept):
            counts[KEPT] = _drop_beyond(kept, len(kept), radius)
            crowded = 4 * counts[KEPT] > 3 * len(kept)
        if crowded or counts[MEASURED] > found.budget:
            radius, count = GAVE_UP, 0
    counts[WAITING], counts[KEPT], found.radii[query] = 0, _drop_beyond(kept, counts[KEPT], radius), radius
