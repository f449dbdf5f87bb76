"""The plain norm that every bound is worked out in, whatever the metric.

Bounds sum weighted gaps to the power 1 or 2, or take the largest. Cosine becomes the Euclidean chord between unit
vectors, Hamming a sum over categories, and any other Minkowski distance is bounded by the nearest of the three.
A bound may be too low by any amount: that costs time and never an answer.
"""

import math
from typing import NamedTuple

import numpy as np

from site_agent.search.distance import Floats, Space, normalised

LARGEST = 0
"""The `power` that takes the largest gap."""

ROUNDING = 1 + 1e-9
"""Far above the relative error of any float64 sum over the dimensions, here or in `distances`."""

TINY_GAP = 1e-200
"""Hamming counts a gap unless dividing it by its scale gives 0, which one this large never does."""

FAINT = 1e-140
"""The squares of a shorter vector may underflow."""


class Norm(NamedTuple):
    """A tuple, so that compiled code can take it."""

    exponent: float
    """The metric as a Minkowski p."""
    power: int
    stretch: float
    """The most that the norm of some gaps can be of their distance."""
    scales: Floats
    weights: Floats
    """What each dimension's gap is multiplied by."""
    numeric: int
    """Later dimensions have a gap of 0 or 1."""
    missing: float
    """The weighted gap of a missing value."""
    slack: float
    """Above twice the absolute error of a float64 distance: squares underflow, and unit vectors are rounded."""

    @staticmethod
    def of(space: Space) -> "Norm":
        scales = np.array(space.scales, dtype=np.float64)
        dimensions = len(space.scales)
        if space.metric == "cosine":
            # A row with a missing value is no neighbour, so any gap will do. No chord is longer than 2.
            return Norm(2.0, 2, 1.0, scales, np.ones(dimensions), dimensions, 3.0, 1e-10)
        if space.metric == "hamming":
            return Norm(1.0, 1, 1.0, scales, np.ones(dimensions), 0, float(space.missing_cost > 0), 0.0)
        p = float(space.p or {"manhattan": 1, "chebyshev": math.inf}.get(space.metric, 2))
        if p < 1.8:
            power = 1
        elif p < 4.5:
            power = 2
        else:
            power = LARGEST
        # By Hölder's inequality. A norm of a higher power than the distance never exceeds it.
        stretch = max(1.0, dimensions ** (1 / power - 1 / p)) if power else 1.0
        return Norm(p, power, stretch, scales, 1 / scales, int(space.numeric), float(space.missing_cost), 1e-150)


def embedded(space: Space, columns: Floats) -> Floats:
    """Rows or queries, shaped (dimensions, any number), as the points whose gaps the norm takes."""
    if space.metric != "cosine":
        return columns
    scaled = columns / space.scales[:, None]
    lengths = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
    faint = np.flatnonzero(lengths < FAINT)
    scaled[:, faint] = normalised(scaled[:, faint])
    lengths[faint] = 1
    scaled *= 1 / lengths
    return scaled


def medians(sample: Floats) -> Floats:
    """Of each dimension's present values; 0 if it has none. As a centre, they keep most rows precise in float32."""
    middle = np.sort(sample, axis=1)[np.arange(len(sample)), np.count_nonzero(sample == sample, axis=1) // 2]
    return np.where(np.isnan(middle), 0, middle)


def embedded_radius(space: Space, radius: Floats | float) -> Floats | float:
    return np.sqrt(radius) * math.sqrt(2) if space.metric == "cosine" else radius
