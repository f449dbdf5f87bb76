"""The Kaplan-Meier curve of the neighbours, and with competing events Aalen and Johansen's cumulative incidence.

Both have 95% bands on the log-log scale. The variances are Greenwood's, and Aalen's as R's `cmprsk` has it.
"""

import bisect
import itertools
import math
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from coordinator.estimates import CurvePoint, IncidencePoint
from coordinator.intervals import Z
from fedknn.protocol.messages import FollowUp

_HALF = 0.5 + 1e-12  # a product of fractions may miss an exact half by its rounding
_ALL = 1 - 1e-12  # and a sum of them may miss 1
_WIDEST_MARGIN = 700  # past this an exponential overflows, and the band is from 0 to 1 anyway
_TIED = math.sqrt(sys.float_info.epsilon)  # as in R's survfit


class Curve:
    """Those censored at the time of an event were at risk of it. Times that differ by rounding alone are tied.

    With `competing`, its points are `IncidencePoint`s, whether or not any of these patients had a competing event.
    """

    def __init__(self, patients: Sequence[FollowUp], *, competing: bool = False) -> None:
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
        events = Counter(tied_to[patient.time] for patient in patients if patient.event)
        others = Counter(tied_to[patient.time] for patient in patients if patient.competing)
        self.steps = self._steps(events + others)
        """One for each time of an event, competing or not."""
        self._start = CurvePoint(0.0, 1.0, None, None, 0)
        if competing:
            self.steps = _with_incidence(self.steps, events, others)
            self._start = IncidencePoint(0.0, 1.0, None, None, 0, 0.0, None, None)

    def at(self, time: float) -> CurvePoint:
        passed = bisect.bisect_right(self.steps, time + self._slack, key=lambda step: step.time)
        last = self.steps[passed - 1] if passed else self._start
        return replace(last, time=time, at_risk=self._at_risk(time - self._slack))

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


def _with_incidence(steps: Sequence[CurvePoint], events: Counter[float], others: Counter[float]) -> list[CurvePoint]:
    """In each step, those still free of all events have the event at the rate at which those at risk had it."""
    points: list[CurvePoint] = []
    free_before = 1.0
    incidence = 0.0
    variance = _AalenVariance()
    band: tuple[float | None, float | None] = (None, None)
    for step in steps:
        incidence = min(incidence + free_before * events[step.time] / step.at_risk, 1.0)
        per_survivor = 1 / step.probability if step.probability else 0.0
        noise_of_others = free_before**2 * _variance_of_rate(others[step.time], step.at_risk)
        noise_of_events = free_before**2 * _variance_of_rate(events[step.time], step.at_risk)
        variance.add(noise_of_others, incidence * per_survivor, per_survivor)
        variance.add(noise_of_events, 1 + incidence * per_survivor, per_survivor)
        if events[step.time]:
            band = _log_log_band(incidence, variance.at(incidence))
        points.append(IncidencePoint(step.time, step.probability, step.low, step.high, step.at_risk, incidence, *band))
        free_before = step.probability
    return points


class _AalenVariance:
    """The sum of `noise * (offset - slope * incidence)²` over the steps so far, for any later incidence."""

    def __init__(self) -> None:
        self._constant = 0.0
        self._linear = 0.0
        self._quadratic = 0.0

    def add(self, noise: float, offset: float, slope: float) -> None:
        self._constant += noise * offset**2
        self._linear += noise * offset * slope
        self._quadratic += noise * slope**2

    def at(self, incidence: float) -> float:
        return max(self._constant - 2 * incidence * self._linear + incidence**2 * self._quadratic, 0.0)


def _variance_of_rate(events: int, at_risk: int) -> float:
    """With the usual correction for events that share a time."""
    ties = (at_risk - events) / (at_risk - 1) if events > 1 else 1.0
    return ties * events / at_risk**2


def _log_log_band(chance: float, variance: float) -> tuple[float | None, float | None]:
    if chance > _ALL or not variance:
        return None, None
    margin = Z * math.sqrt(variance) / (chance * -math.log(chance))
    spread = math.exp(min(margin, _WIDEST_MARGIN))
    return chance**spread, chance ** (1 / spread)


def median(points: Sequence[CurvePoint]) -> float | None:
    """The first of these times by which the curve has fallen to a half."""
    return next((point.time for point in points if point.probability <= _HALF), None)
