"""The Kaplan-Meier curve of the neighbours, with Greenwood's 95% band on the log-log scale."""

import bisect
import itertools
import math
import sys
from collections import Counter
from collections.abc import Sequence

from coordinator.estimates import CurvePoint
from coordinator.outcomes.intervals import Z
from fedknn.protocol.messages import FollowUp

_HALF = 0.5 + 1e-12  # a product of fractions may miss an exact half by its rounding
_TIED = math.sqrt(sys.float_info.epsilon)  # as in R's survfit


class Curve:
    """Those censored at the time of an event were at risk of it. Times that differ by rounding alone are tied."""

    def __init__(self, patients: Sequence[FollowUp]) -> None:
        distinct = sorted({patient.time for patient in patients})
        mean_time = sum(distinct) / max(len(distinct), 1)
        self._slack = _TIED * max(mean_time, 1)
        tied_to = {time: time for time in distinct}
        for earlier, later in itertools.pairwise(distinct):
            if later - earlier <= self._slack:
                tied_to[later] = tied_to[earlier]
        self._times = sorted(tied_to[patient.time] for patient in patients)
        self.end = max(distinct, default=0.0)
        """The longest time for which anyone was followed."""
        self.steps = self._steps(Counter(tied_to[patient.time] for patient in patients if patient.event))
        """One for each time of an event."""

    def at(self, time: float) -> CurvePoint:
        passed = bisect.bisect_right(self.steps, time + self._slack, key=lambda step: step.time)
        last = self.steps[passed - 1] if passed else CurvePoint(time, 1.0, None, None, 0)
        return CurvePoint(time, last.probability, last.low, last.high, self._at_risk(time - self._slack))

    def _steps(self, events_by_time: Counter[float]) -> list[CurvePoint]:
        steps = []
        probability = 1.0
        variance = 0.0  # of the probability's logarithm
        for time, events in sorted(events_by_time.items()):
            at_risk = self._at_risk(time)
            probability *= (at_risk - events) / at_risk
            if not probability:
                steps.append(CurvePoint(time, probability, None, None, at_risk))
                continue
            variance += events / (at_risk * (at_risk - events))
            spread = math.exp(Z * math.sqrt(variance) / -math.log(probability))
            steps.append(CurvePoint(time, probability, probability**spread, probability ** (1 / spread), at_risk))
        return steps

    def _at_risk(self, time: float) -> int:
        return len(self._times) - bisect.bisect_left(self._times, time)


def median(points: Sequence[CurvePoint]) -> float | None:
    """The first of these times by which the curve has fallen to a half."""
    return next((point.time for point in points if point.probability <= _HALF), None)
