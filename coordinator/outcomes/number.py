"""A number: the prediction is the neighbours' mean."""

import dataclasses
import math
import operator
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from coordinator.outcomes import calibration, figures, intervals
from coordinator.outcomes.base import Compared, Fields, Kind
from coordinator.outcomes.scores import Estimate, Score, Scorer
from coordinator.results import Result
from fedknn import limits
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints
from fedknn.synopsis.layout import Floats, Layout

_SWAMPED = (
    "Noise is a large part of this mean, which lies near an end of the outcome's range. A narrower range has less."
)


class Number(Kind):
    def fits(self, label: object) -> bool:
        return isinstance(label, float) and abs(label) <= limits.MAX_MAGNITUDE

    def estimate(self, distances: Sequence[float], labels: list[Any]) -> Fields:
        if not labels:
            return {"prediction": None, "votes": {}, "tie": False}
        shares = self.shares(distances)
        mean = math.fsum(map(operator.mul, shares, labels)) / math.fsum(shares)
        return {"prediction": mean, "votes": {}, "tie": False, "interval": intervals.of_mean(labels, shares, mean)}

    def estimates(self, lengths: Ints, distances: Floats, labels: list[Any]) -> dict[str, Any] | None:
        if self.weights != "uniform":
            return None
        sums = np.array(list(map(math.fsum, runs.split(labels, lengths))))
        return {"prediction": sums / lengths, "tie": np.zeros(len(lengths), bool)}

    def for_analyst(self, result: Result, *, intervals: bool) -> Result:
        """The interval shows the neighbours' spread."""
        return result if intervals else dataclasses.replace(result, interval=None)

    def targets(self, layout: Layout, totals: Floats) -> Floats:
        mean, variance = _moments(totals)
        unit = math.sqrt(2 * max(variance, 0.01))
        return np.array([[-mean / unit], [1 / unit], [0.0]])

    def from_bins(self, layout: Layout, sums: Floats, noise: float) -> Fields:
        (mean, variance), rows = _moments(sums), max(float(layout.patients(sums)), 1)
        (low, high), blur = layout.span, noise * math.sqrt(2 * (1 + mean**2)) / rows
        margin = intervals.Z * math.sqrt(variance / rows + blur**2)
        middle, *ends = (
            low + (min(max(each, -1), 1) + 1) / 2 * (high - low) for each in (mean, mean - margin, mean + margin)
        )
        found = {"prediction": middle, "interval": ends, "standard_error": blur * (high - low) / 2}
        swamped = intervals.Z * blur > (1 - abs(mean)) / 2
        return found | {"votes": {}, "tie": False, "conclusive": not swamped, "warnings": [_SWAMPED] * swamped}

    def compared(self, result: Result) -> list[Compared]:
        return [Compared({}, result.prediction, *result.interval or ())] if isinstance(result.prediction, float) else []

    def text(self, result: Result) -> list[str]:
        bounds = " (the mean; 95% interval {:.4g} to {:.4g})".format(*result.interval) if result.interval else ""
        return [self.with_unit(result.prediction) + bounds]

    def scorer(self, truth: Sequence[Any], estimates: Sequence[Estimate]) -> Scorer:
        return _Scorer(truth)


def _moments(sums: Floats) -> tuple[float, float]:
    """The mean and variance of the outcome's place in its range, from a synopsis's bins."""
    rows = max(float(sums[0]), 1)
    mean = min(max(float(sums[1]) / rows, -1), 1)
    return mean, max(min(1 - float(sums[2]) / rows, 1) - mean**2, 0)


class _Scorer(Scorer):
    def __init__(self, truth: Sequence[float]) -> None:
        self._truth = np.array(truth, dtype=np.float64)

    def score(self, k: int, estimates: Sequence[Estimate]) -> Score:
        predicted = np.array([each.prediction for each in estimates], dtype=np.float64)
        errors, calibrated = np.abs(predicted - self._truth), calibration.of_number(predicted, self._truth)
        mae = figures.mae(errors)
        return Score(
            k, {"mae": mae, "r2": figures.r2(self._truth, errors)}, -mae.value, -errors, estimates, [calibrated]
        )

    def baseline(self) -> Estimate:
        return Estimate(statistics.fmean(self._truth), {}, {})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, always the mean, {self.baseline().prediction:.4g}: {scored}."
