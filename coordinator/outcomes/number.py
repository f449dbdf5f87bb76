"""A number: the prediction is the neighbours' mean."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coordinator import intervals, rows
from coordinator.estimates import NumberEstimate
from coordinator.outcomes.base import Columns, Compared, Kind
from coordinator.outcomes.scorers import NumberScorer
from coordinator.outcomes.scores import Forecast, Scorer
from coordinator.results import Result
from fedknn import limits
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints
from fedknn.sums.vectors import Floats


class Number(Kind):
    def fits(self, label: object) -> bool:
        return isinstance(label, float) and abs(label) <= limits.MAX_MAGNITUDE

    def estimate(self, distances: Sequence[float], labels: list[Any]) -> NumberEstimate:
        if not labels:
            return NumberEstimate(None)
        weights = self.weights_at(distances)
        mean = math.fsum(map(operator.mul, weights, labels)) / math.fsum(weights)
        return NumberEstimate(mean, intervals.of_mean(labels, weights, mean))

    def estimates(self, lengths: Ints, distances: Floats, labels: list[Any]) -> Columns | None:
        if self.weights != "uniform":
            return None
        means = np.array(list(map(math.fsum, runs.split(labels, lengths)))) / lengths
        answers = {"prediction": means, "tie": np.zeros(len(lengths), bool)}
        if lengths.max() < 2:
            return Columns(answers, {})
        ends = intervals.of_many_means(np.array(labels), lengths, means)
        return Columns(answers, dict(zip(rows.MEAN_COLUMNS, ends, strict=True)))

    def estimate_in(self, result: Result) -> NumberEstimate:
        mean = result.prediction if isinstance(result.prediction, float) else None
        return NumberEstimate(mean, result.interval, standard_error=result.standard_error, conclusive=result.conclusive)

    def for_analyst(self, result: Result, *, intervals: bool) -> Result:
        """The interval shows the neighbours' spread."""
        return result if intervals else replace(result, interval=None)

    def compared(self, result: Result) -> list[Compared]:
        estimate = self.estimate_in(result)
        if estimate.prediction is None:
            return []
        return [Compared({}, estimate.prediction, *estimate.interval or ())]

    def shape(self) -> rows.Shape:
        return rows.Shape(mean=True)

    def risk_columns(self) -> dict[str, type]:
        return dict.fromkeys(rows.MEAN_COLUMNS, float)

    def leading_columns(self) -> dict[str, type]:
        return self.columns() | self.risk_columns()

    def text(self, result: Result) -> list[str]:
        return ["none" if result.prediction is None else f"{self.with_unit(result.prediction)} (the mean)"]

    def scorer(self, truth: Sequence[Any], forecasts: Sequence[Forecast]) -> Scorer:
        return NumberScorer(truth)
