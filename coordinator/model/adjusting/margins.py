"""Cells of winners from two margins: how many are in each band of the score, and the totals of their outcome.

Totals do not cross the two, since a band with one patient would show that patient's outcome. So the outcomes are spread
over the bands as the model expects. The shift of a category or a mean depends on the margins alone. That of survival
depends a little on who is still at risk, and there the model's word is taken.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator.model.adjusting.adjuster import WinnerCells
from coordinator.model.model import Model
from fedknn.sums.bins import NumberBins
from fedknn.sums.tallies import NumberTally, ScoreTally
from fedknn.sums.vectors import Floats, Whole

_RAKINGS = 30
_TINY = 1e-12
_FARTHEST = Fraction(1e100)  # of a place, so that its square is finite


def cells_from(model: Model, band_counts: Whole, outcome_lines: NDArray[Any]) -> WinnerCells:
    """Both arrays have a line for each point, as `ScoreTally` and the outcome's tally read them."""
    in_use = band_counts.sum(axis=0) > 0
    in_use[len(in_use) // 2] = True  # a batch without winners still needs a band
    scores = ScoreTally.MIDDLES[in_use]
    counts = band_counts[:, in_use].astype(np.float64)
    expected = model.link.bins(model.fitted.curve.at(scores))
    if isinstance(model.layout.bins, NumberBins):
        bins = _spread_numbers(model.layout.bins, expected, counts, outcome_lines.tolist())
    else:
        bins = _raked(expected, counts, outcome_lines.astype(np.float64))
    return WinnerCells(np.broadcast_to(scores, counts.shape), bins)


def _raked(expected: Floats, counts: Floats, totals: Floats) -> Floats:
    """Iterative proportional fitting: scale the expected bins to each margin in turn."""
    expected = np.maximum(expected, _TINY)
    by_bin = np.ones_like(totals)
    for _ in range(_RAKINGS):
        by_band = counts / np.maximum(by_bin @ expected.T, _TINY**2)
        by_bin = totals / np.maximum(by_band @ expected, _TINY**2)
    bins: Floats = by_band[:, :, np.newaxis] * expected * by_bin[:, np.newaxis]
    return bins


def _spread_numbers(bins: NumberBins, expected: Floats, counts: Floats, lines: Sequence[Sequence[int]]) -> Floats:
    """Each band has the winners' whole variance, and not only what the model leaves. So intervals are wide."""
    means, variances = np.array([_moments_of_places(bins, line) for line in lines]).T
    by_model = expected[:, 1] * math.sqrt(2)
    shifts = means - counts @ by_model / np.maximum(counts.sum(axis=1), 1)
    places = by_model + shifts[:, np.newaxis]
    of_one = np.stack([np.ones_like(places), places, 1 - places**2 - variances[:, np.newaxis]], axis=-1)
    spread: Floats = of_one * counts[:, :, np.newaxis] / math.sqrt(2)
    return spread


def _moments_of_places(bins: NumberBins, line: Sequence[int]) -> tuple[float, float]:
    """The mean and the variance of the winners' places in the model's span."""
    if not line[0]:
        return 0.0, 0.0
    count, total, squares = NumberTally.moments(line)
    low, high = map(Fraction, bins.span)
    half = (high - low) / 2
    mean = min(max((total / count - low) / half - 1, -_FARTHEST), _FARTHEST)
    return float(mean), float(min(squares / count / half**2, _FARTHEST**2))
