"""Survival in words: the risk of the event by each time, as far as patients were followed."""

from collections.abc import Mapping
from typing import Any

from coordinator.estimates import CurvePoint, well_followed_times
from coordinator.intervals import with_band
from coordinator.outcomes import phrases
from coordinator.outcomes.base import Compared, percent
from coordinator.outcomes.curve import Curve
from coordinator.results import Adjusted, Neighbor, Result
from coordinator.wording.base import Finding, Passage, Wording

_FEWEST_TIMES = 3


class SurvivalWording(Wording):
    choice = "Give the risk within"

    def passages(self, result: Result) -> list[Passage]:
        if result.conclusive is False:
            return self.unreliable()
        points = self._points(result)
        if not points:
            return self.unreliable("Too few of the similar patients were followed for long enough.")
        leading = self._leading_time([points])
        return [self._passage(point, result, leads=point.time == leading) for point in points]

    def measure(self, about: Mapping[str, Any]) -> str:
        risk = f"the risk of {phrases.event(self.outcome)}"
        return f"{risk} within {self.label(about)}" if about else risk

    def label(self, about: Mapping[str, Any]) -> str:
        return phrases.duration(about["time"], self.outcome)

    def stated(self, figure: Compared) -> Compared | None:
        if self.outcome.competing:
            return figure if "figure" in figure.about else None
        return _taken_from(1, figure)

    def stated_difference(self, difference: Compared) -> Compared:
        return difference if self.outcome.competing else _taken_from(0, difference)

    def competing(self, about: Mapping[str, Any], figures: list[Compared]) -> float | None:
        if not self.outcome.competing:
            return None
        incidence_and_free = [figure.value for figure in figures if figure.about["time"] == about["time"]]
        return max(round(1 - sum(incidence_and_free), 9), 0)

    def leading(self, subjects: list[dict[str, Any]], groups: Mapping[str, Result]) -> dict[str, Any]:
        time = self._leading_time(list(map(self._points, groups.values())))
        return next((subject for subject in subjects if subject["time"] == time), subjects[0])

    def _points(self, result: Result) -> list[CurvePoint]:
        """The curve at the times asked for, or else at those that clinicians quote, where it is known."""
        points = result.survival or []
        if result.neighbors and not self.kind.at:
            curve = self._curve_of(result.neighbors)
            times = [time for time in self.kind.usual_times() if time <= curve.end]
            points = list(map(curve.at, times if len(times) >= _FEWEST_TIMES else phrases.round_times(curve.end)))
        return [point for point in points if point.is_known]

    def _curve_of(self, neighbors: list[Neighbor]) -> Curve:
        return Curve(list(map(self.kind.label_of, neighbors)), competing=self.outcome.competing)

    def _leading_time(self, curves: list[list[CurvePoint]]) -> float | None:
        """The last at which every curve has enough patients left, or else the first of all."""
        followed = list(map(well_followed_times, curves))
        first = min((point.time for curve in curves for point in curve), default=None)
        return max(set.intersection(*followed), default=first)

    def _passage(self, point: CurvePoint, result: Result, *, leads: bool) -> Passage:
        about = {"time": point.time}
        risk, low, high = with_band(*point.risk, point.at_risk if point.probability else self.count(result))
        sentences = [f"The 95% interval is {self.span(low, high)}."]
        if self.outcome.competing:
            competing = percent(max(round(1 - point.probability - risk, 9), 0))
            sentences.append(f"Another {competing} have a competing event first, which rules this one out.")
        followed = f"about {point.at_risk:,}" if result.privacy else f"{point.at_risk:,}"
        were = "was" if point.at_risk == 1 else "were"
        sentences.append(f"{self.basis(result)}, of whom {followed} {were} still being followed at that time.")
        marks = [self.mark("this patient", Compared(about, risk, low, high), result)]
        if result.neighbors and result.extra(Adjusted):
            theirs, _, _ = self._curve_of(result.neighbors).at(point.time).risk
            sentences.append(f"Their own risk was {percent(theirs)}.")
            marks.append(self.mark("the similar patients", Compared(about, theirs), result))
        sentences.append(self._median(result))
        headline = self.headed(f"{self.measure(about)} is {percent(risk)}")
        finding = Finding(headline, " ".join(filter(None, sentences)), (self.label(about), percent(risk)))
        return Passage([finding], marks, self.label(about), point.time, leads)

    def _median(self, result: Result) -> str:
        if result.prediction is None:
            return ""
        event = "any event" if self.outcome.competing else phrases.event(self.outcome)
        median = phrases.duration(float(result.prediction), self.outcome)
        is_exact = result.neighbors and not result.extra(Adjusted)
        return f"The risk of {event} reaches a half {'at' if is_exact else 'no later than'} {median}."


def _taken_from(whole: float, figure: Compared) -> Compared:
    if figure.low is None or figure.high is None:
        return Compared(figure.about, whole - figure.value)
    return Compared(figure.about, whole - figure.value, whole - figure.high, whole - figure.low)
