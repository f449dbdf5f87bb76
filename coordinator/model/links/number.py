"""A number. The levels are the mean and the log variance of its place in its range, and the one figure is its mean.

The variance is fitted because it sharpens the mean: near an end of the range, where a skewed number lies, the bin of
squares says much more about the mean than the bin of places does.
"""

import math

import numpy as np

from coordinator.estimates import NumberEstimate
from coordinator.model.links.base import Link, Prior, Reading, Support
from coordinator.model.totals import Overview
from fedknn.model import Curve
from fedknn.sums.bins import NumberBins
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats

_ROOT_2 = math.sqrt(2)
_LEAST_VARIANCE = 1e-10
_HEAVY_TAILS = 8  # the variance of a squared deviation, over the variance squared. A normal number has 2


class NumberLink(Link):
    def __init__(self, layout: Layout, overview: Overview) -> None:
        assert isinstance(layout.bins, NumberBins)
        self.span = layout.bins.span
        self._name = layout.outcome.name
        self._mean, self._variance = _moments(overview.bins, overview.error / overview.stress)
        # Near an end of the range, noise leaves the variance vague, and the distance to that end bounds the bulk.
        from_end = 1 - abs(self._mean) + overview.error / max(overview.rows, 1)
        self._unit = _ROOT_2 * max(min(math.sqrt(self._variance), 1.2 * from_end), math.sqrt(_LEAST_VARIANCE))

    def targets(self) -> Floats:
        """A site shrinks a target to 1, which is two standard deviations. So a few huge values cannot set the score."""
        return np.array([[-self._mean / self._unit], [1 / self._unit], [0]])

    def target_covariance(self) -> Floats:
        return np.array([[0.2]])

    def lean(self) -> float:
        return -self._mean

    def prior(self, totals: Floats, error: float, trend: Floats | None) -> Prior:
        mean, variance = _moments(totals, error)
        sd = math.sqrt(self._variance)
        slope = 0.0 if trend is None else trend.item() * self._unit * _ROOT_2
        return Prior(
            levels=np.array([mean, math.log(variance)]),
            level_sds=np.array([sd, 1.5]),
            slopes=np.array([slope, 0.0]),
            slope_sds=np.array([sd / 2, 0.5]),
            bend_sds=np.array([sd / 2.5, 0.2]),
            kinship=np.eye(2),
        )

    def bins(self, levels: Floats) -> Floats:
        mean = levels[..., 0]
        variance = np.exp(np.minimum(levels[..., 1], 0))
        return np.stack([np.ones_like(mean), mean, 1 - mean**2 - variance], axis=-1) / _ROOT_2

    def bin_products(self, bins: Floats) -> Floats:
        mean = bins[..., 1] * _ROOT_2
        variance = np.maximum(1 - mean**2 - bins[..., 2] * _ROOT_2, _LEAST_VARIANCE)
        products: Floats = bins[..., np.newaxis] * bins[..., np.newaxis, :]
        products[..., 1, 1] += variance / 2
        products[..., 1, 2] -= mean * variance
        products[..., 2, 1] -= mean * variance
        products[..., 2, 2] += 2 * mean**2 * variance + _HEAVY_TAILS * variance**2 / 2
        return products

    def figures(self, levels: Floats) -> Floats:
        low, high = self.span
        means: Floats = low + (np.clip(levels[..., :1], -1, 1) + 1) / 2 * (high - low)
        return means

    def estimate(self, reading: Reading, support: Support, at: tuple[float, ...]) -> NumberEstimate:
        low, high = self.span
        noise_on_sum = support.noise * _ROOT_2 * (high - low) / 2
        return NumberEstimate(
            prediction=reading.figures.item(),
            interval=[reading.lows.item(), reading.highs.item()],
            standard_error=noise_on_sum / support.patients,
            conclusive=True,
        )

    def no_estimate(self) -> NumberEstimate:
        return NumberEstimate(prediction=None)

    def higher_means(self, curve: Curve) -> str:
        return f"a higher {self._name}"


def _moments(totals: Floats, error: float) -> tuple[float, float]:
    """The mean and variance of the places. A variance is never taken to be less than the noise could hide."""
    rows = max(float(totals[0]), 1)
    mean = min(max(float(totals[1]) / rows, -1), 1)
    variance = 1 - float(totals[2]) / rows - mean**2
    return mean, min(max(variance, error / rows, _LEAST_VARIANCE), 1)
