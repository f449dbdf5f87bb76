"""The Kaplan-Meier curve of the neighbours, with Greenwood's 95% band on the log-log scale."""

import bisect
import math
from collections import Counter
from collections.abc import Sequence

from coordinator.outcomes.intervals import Z
from coordinator.results import CurvePoint
from fedknn.protocol.messages import FollowUp

_HALF = 0.5 + 1e-12  # a product of fractions may miss an exact half by its rounding


class Curve:
    def __init__(self, patients: Sequence[FollowUp]) -> None:
        """Those censored at the time of an event were at risk of it."""
        self._times = sorted(each.time for each in patients)
        self.steps: list[CurvePoint] = []
        """One for each time of an event."""
        probability, variance = 1.0, 0.0
        for time, events in sorted(Counter(each.time for each in patients if each.event).items()):
            at_risk = self._at_risk(time)
            probability *= (at_risk - events) / at_risk
            low = high = 0.0
            if probability:
                variance += events / (at_risk * (at_risk - events))
                spread = math.exp(Z * math.sqrt(variance) / -math.log(probability))
                low, high = probability**spread, probability ** (1 / spread)
            self.steps.append(CurvePoint(time, probability, low, high, at_risk))

    def at(self, time: float) -> CurvePoint:
        passed = bisect.bisect_right(self.steps, time, key=lambda step: step.time)
        last = self.steps[passed - 1] if passed else CurvePoint(time, 1.0, 1.0, 1.0, 0)
        return CurvePoint(time, last.probability, last.low, last.high, self._at_risk(time))

    def _at_risk(self, time: float) -> int:
        return len(self._times) - bisect.bisect_left(self._times, time)


def median(points: Sequence[CurvePoint]) -> float | None:
    """The first of these times by which the curve has fallen to a half."""
    return next((point.time for point in points if point.probability <= _HALF), None)
