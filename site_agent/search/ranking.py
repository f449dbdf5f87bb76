"""Measures candidate rows with `distances`, and keeps each query's nearest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from site_agent.search import sizes
from site_agent.search.distance import Floats, Space, distances
from site_agent.search.neighbors import Neighbors, Rows
from site_agent.search.norm import Norm
from site_agent.search.repeats import Repeats

FARTHEST = float(np.finfo(np.float64).max)
"""The radius that takes in every neighbour, and no row at an infinite distance."""

_LONG = 256  # rows for each query, from which a NumPy call for each query costs little


class Sought(NamedTuple):
    """What the queries of one call have in common."""

    space: Space
    norm: Norm
    k: int
    allowed: NDArray[np.bool_] | None
    radius: float


@dataclass(frozen=True, eq=False)
class Table:
    values: Floats
    repeats: Repeats | None

    def measure(self, space: Space, queries: Floats, offsets: Rows, rows: Rows) -> Neighbors:
        """The distance of query i from each of `rows[offsets[i]:offsets[i + 1]]`."""
        if self.repeats is not None and len(rows) > _LONG * len(queries):
            by_point = zip(queries, np.split(rows, offsets[1:-1]), strict=True)
            lengths = np.concatenate([self._with_repeats(self.repeats, space, *pair) for pair in by_point])
        else:
            lengths = self._each(space, queries, None if len(queries) == 1 else owners(offsets), rows)
        return Neighbors(offsets, rows, lengths)

    def _with_repeats(self, repeats: Repeats, space: Space, query: Floats, rows: Rows) -> Floats:
        tags = repeats.tags[rows]
        lengths: Floats = np.append(np.nan, distances(space, repeats.originals, query[:, None])).take(tags)
        others = np.flatnonzero(tags == 0)
        lengths[others] = self._each(space, query[None], None, rows[others])
        return lengths

    def _each(self, space: Space, queries: Floats, owner: Rows | None, rows: Rows) -> Floats:
        lengths = np.empty(len(rows))
        step = max(1, sizes.BLOCK_VALUES // len(self.values))
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            points = queries.T if owner is None else queries.T.take(owner[part], axis=1)
            lengths[part] = distances(space, self.values.take(rows[part], axis=1), points)
        return lengths


def frozen(values: Floats) -> Floats:
    """A contiguous, read-only view. Any other kind of array would be compiled for afresh, in the midst of a query."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def owners(offsets: Rows) -> Rows:
    """The query that each row belongs to."""
    return np.arange(len(offsets) - 1).repeat(offsets[1:] - offsets[:-1])


def nearest(measured: Neighbors, k: int, radius: float) -> Neighbors:
    """Each query's k nearest within the radius, and all that tie with the last."""
    offsets, rows, lengths = measured
    if len(rows) > k and ((counts := offsets[1:] - offsets[:-1]) > k).any():
        keep = lengths <= np.minimum(kth(measured, k), radius).repeat(counts)
    else:
        keep = lengths <= radius
    if np.count_nonzero(keep) == len(keep):
        return measured
    kept = keep.nonzero()[0]
    return Neighbors(kept.searchsorted(offsets), rows[kept], lengths[kept])


def kth(measured: Neighbors, k: int) -> Floats:
    """Each query's k-th least distance, or infinity if it has fewer."""
    offsets, _, lengths = measured
    counts = offsets[1:] - offsets[:-1]
    long = counts > _LONG
    # Short lists are sorted together, as the rows of a padded matrix.
    short = np.where(long, 0, counts)
    padded = np.full((len(counts), short.max(initial=0)), np.inf)
    padded[np.arange(padded.shape[1]) < short[:, None]] = lengths[~long.repeat(counts)]
    least = np.sort(padded, axis=1)[:, k - 1] if k <= padded.shape[1] else np.full(len(counts), np.inf)
    for query in np.flatnonzero(long & (counts >= k)):
        least[query] = np.partition(lengths[offsets[query] : offsets[query + 1]], k - 1)[k - 1]
    return least


def by_query(queries: int, owner: Rows, rows: Rows) -> tuple[Rows, Rows]:
    """The offsets, and the rows in order of their query."""
    if queries == 1:
        return np.array([0, len(rows)]), rows
    order = owner.argsort(kind="stable")
    return owner[order].searchsorted(np.arange(queries + 1)), rows[order]


def merged(first: Neighbors, second: Neighbors) -> Neighbors:
    """Two sets of rows for the same queries."""
    if not len(first.rows):
        return second
    counts = np.stack([np.diff(first.offsets), np.diff(second.offsets)], axis=1).ravel()
    from_first = np.tile([True, False], len(counts) // 2).repeat(counts)
    rows = np.empty(len(from_first), np.int64)
    lengths = np.empty(len(from_first))
    from_second = ~from_first
    rows[from_first] = first.rows
    rows[from_second] = second.rows
    lengths[from_first] = first.distances
    lengths[from_second] = second.distances
    return Neighbors(first.offsets + second.offsets, rows, lengths)
