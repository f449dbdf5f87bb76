"""The definition of distance, in plain float64. Every distance that leaves a site comes from here."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedknn.schema import Metric, Schema
from site_agent.search.sets import Overlaps

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Space:
    """What the schema says about distance, by dimension."""

    metric: Metric
    p: float | None
    missing_cost: float
    scales: Floats
    numeric: int
    """The first `numeric` dimensions are numbers; the rest are category codes, and then lists of codes."""
    overlaps: tuple[Overlaps, ...] = ()
    """For each list of codes. Its dimension holds a row's or a query's position in this."""

    @staticmethod
    def of(schema: Schema) -> "Space":
        features = schema.numeric + schema.categorical
        scales = np.repeat([f.scale for f in features], [f.size for f in features]).astype(np.float64)
        return Space(schema.metric, schema.p, schema.missing_cost, scales, len(scales) - len(schema.categorical))


def distances(space: Space, values: Floats, queries: Floats) -> Floats:
    """Distance of each column of `values` (dimensions, rows) from `queries` (dimensions, 1 or rows).

    Infinite for a row that is no neighbour. A row's distance does not depend on the rows beside it.
    """
    scales = space.scales[:, None]
    if space.metric == "cosine":
        # Half the squared chord is 1 - similarity, without the cancellation near 0.
        cosine = _total((normalised(values / scales) - normalised(queries / scales)) ** 2) / 2
        return np.where(np.isnan(cosine), np.inf, cosine)
    gaps = np.abs(values - queries)
    unshared = np.isnan(gaps)
    if space.numeric < len(gaps):
        gaps[space.numeric :] = gaps[space.numeric :] != 0
    for j, overlaps in enumerate(space.overlaps, -len(space.overlaps)):
        gaps[j] = overlaps.gaps(values[j], queries[j])
    gaps /= scales
    if not np.count_nonzero(unshared):
        return _combine(space, gaps)
    gaps = np.where(unshared, np.where(np.isnan(queries), 0.0, space.missing_cost), gaps)
    return np.where(unshared.all(axis=0), np.inf, _combine(space, gaps))


def _combine(space: Space, gaps: Floats) -> Floats:
    if space.metric == "euclidean":
        return np.sqrt(_total(gaps * gaps))
    if space.metric == "manhattan":
        return _total(gaps)
    if space.metric == "hamming":
        return np.asarray(np.count_nonzero(gaps, axis=0), dtype=np.float64)
    largest: Floats = gaps.max(axis=0)
    if space.p is None:
        return largest
    # A power of two scales without rounding, and keeps high powers from overflowing.
    unit = np.ldexp(1.0, np.frexp(largest)[1])
    return np.asarray(unit * _total((gaps / unit) ** space.p) ** (1 / space.p))


def normalised(columns: Floats) -> Floats:
    """Each column at length 1; all NaN if it is zero or has a missing value."""
    with np.errstate(invalid="ignore"):
        columns = columns / np.abs(columns).max(axis=0)
        return np.asarray(columns / np.sqrt(_total(columns * columns)))


def _total(terms: Floats) -> Floats:
    """Sum over dimensions in order. numpy's `sum` picks an order by shape, which would move last bits."""
    if terms.shape[1] < 64:
        return np.asarray(np.add.accumulate(terms)[-1])
    total: Floats = terms[0].copy()
    for term in terms[1:]:
        total += term
    return total
