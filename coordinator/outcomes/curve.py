"""The Kaplan-Meier curve of the neighbours, with Greenwood's 95% band on the log-log scale."""

import bisect
import itertools
import math
import sys
from collections import Counter
from collections.abc import Sequence

from coordinator.outcomes.intervals import Z
from coordinator.results import CurvePoint
from fedknn.protocol.messages import FollowUp

_HALF = 0.5 + 1e-12  # a product of fractions may miss an exact half by its rounding
_TIED = math.sqrt(sys.float_info.epsilon)  # as in R's survfit


class Curve:
    def __init__(self, patients: Sequence[FollowUp]) -> None:
        """Those censored at the time of an event were at risk of it. Times that differ by rounding alone are tied."""
        distinct = sorted({each.time for each in patients})
        self._slack = _TIED * max(sum(distinct) / max(len(distinct), 1), 1)
        tied = {time: time for time in distinct}
        for earlier, later in itertools.pairwise(distinct):
            if later - earlier <= self._slack:
                tied[later] = tied[earlier]
        self._times = sorted(tied[each.time] for each in patients)
        self.steps: list[CurvePoint] = []
        """One for each time of an event."""
        probability, variance = 1.0, 0.0
        for time, events in sorted(Counter(tied[each.time] for each in patients if each.event).items()):
            at_risk = self._at_risk(time)
            probability *= (at_risk - events) / at_risk
            low = high = None
            if probability:
                variance += events / (at_risk * (at_risk - events))
                spread = math.exp(Z * math.sqrt(variance) / -math.log(probability))
                low, high = probability**spread, probability ** (1 / spread)
            self.steps.append(CurvePoint(time, probability, low, high, at_risk))

    def at(self, time: float) -> CurvePoint:
        passed = bisect.bisect_right(self.steps, time + self._slack, key=lambda step: step.time)
        last = self.steps[passed - 1] if passed else CurvePoint(time, 1.0, None, None, 0)
        return CurvePoint(time, last.probability, last.low, last.high, self._at_risk(time - self._slack))

    def _at_risk(self, time: float) -> int:
        return len(self._times) - bisect.bisect_left(self._times, time)


def median(points: Sequence[CurvePoint]) -> float | None:
    """The first of these times by which the curve has fallen to a half."""
    return next((point.time for point in points if point.probability <= _HALF), None)
