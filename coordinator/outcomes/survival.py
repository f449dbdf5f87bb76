"""Survival: the neighbours' Kaplan-Meier curve, whose median is the prediction.

With competing events that curve is of being free of all events, and each of its points has the event's incidence too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coordinator import rows
from coordinator.estimates import CurvePoint, SurvivalEstimate
from coordinator.intervals import with_band
from coordinator.outcomes import drawing, phrases
from coordinator.outcomes.base import Compared, Kind
from coordinator.outcomes.curve import Curve, median
from coordinator.outcomes.scorers import SurvivalScorer, within_follow_up
from coordinator.outcomes.scores import Forecast, Scorer
from coordinator.results import CompetingNeighbor, Neighbor, Result
from fedknn import limits
from fedknn.errors import InputError
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Outcome, Schema
from fedknn.schema.columns import CENSORED, COMPETING, EVENT
from fedknn.text import fold

if TYPE_CHECKING:
    from fedknn.tables.base import Source

# From a month to five years, by the start of an outcome's `unit`.
_GRIDS: dict[str, tuple[float, ...]] = {
    "day": (30, 90, 180, 365, 730, 1095, 1825),
    "week": (4, 13, 26, 52, 104, 156, 260),
    "month": (1, 3, 6, 12, 24, 36, 60),
    "year": (0.25, 0.5, 1, 2, 3, 5),
}
_INCIDENCE = {"figure": "incidence"}


class Survival(Kind):
    usual_ks = (25, 50, 100)
    larger_ks = (250, 500)

    def check_options(self) -> None:
        if len(self.at) > limits.MAX_TIMES or not all(0 <= time < math.inf for time in self.at):
            raise InputError(
                f"--at takes up to {limits.MAX_TIMES} times of zero or more, such as 90,180,365.", option="at"
            )
        if self.weights != "uniform":
            raise InputError(
                "A survival curve counts every neighbour alike, so --weights distance does not apply.", option="weights"
            )

    def fits(self, label: object) -> bool:
        if not (isinstance(label, FollowUp) and 0 <= label.time <= limits.MAX_MAGNITUDE):
            return False
        return not label.competing or (self.outcome.competing and not label.event)

    def neighbors(
        self, ids: Sequence[str], sites: Sequence[str], distances: Sequence[float], labels: list[Any]
    ) -> list[Neighbor]:
        times = [label.time for label in labels]
        events = [label.event for label in labels]
        if not self.outcome.competing:
            return list(map(Neighbor, ids, sites, distances, times, events))
        competing = [label.competing for label in labels]
        return list(map(CompetingNeighbor, ids, sites, distances, times, events, competing))

    def label_of(self, neighbor: Neighbor) -> FollowUp:
        competing = isinstance(neighbor, CompetingNeighbor) and neighbor.competing
        return FollowUp(float(neighbor.label), bool(neighbor.event), competing)

    def plain_label(self, label: FollowUp) -> tuple[Any, ...]:
        return tuple(label) if self.outcome.competing else (label.time, label.event)

    def estimate(self, distances: Sequence[float], labels: list[Any]) -> SurvivalEstimate:
        curve = Curve(labels, competing=self.outcome.competing)
        points = list(map(curve.at, self.at)) if self.at and labels else curve.steps
        return SurvivalEstimate(median(curve.steps), points, warnings=beyond_follow_up(points, self.outcome))

    def estimate_in(self, result: Result) -> SurvivalEstimate:
        return SurvivalEstimate(
            None if result.prediction is None else float(result.prediction),
            result.survival or [],
            standard_error=result.standard_error,
            conclusive=result.conclusive,
        )

    def usual_times(self) -> tuple[float, ...]:
        unit = fold(self.outcome.unit or "")
        grid = next((grid for name, grid in _GRIDS.items() if unit.startswith(name)), _GRIDS["day"])
        return tuple(map(float, grid))

    def for_analyst(self, result: Result, *, intervals: bool) -> Result:
        """The true median is one patient's time, so the first time of the hub's grid at or after it stands in."""
        on_grid = self.estimate_in(result)
        points = [point for point in on_grid.survival if point.time in self.at]
        return result.with_estimate(
            replace(
                on_grid,
                prediction=median(on_grid.survival),
                survival=points,
                warnings=beyond_follow_up(points, self.outcome),
            )
        )

    def subjects(self) -> list[dict[str, Any]]:
        times = [{"time": time} for time in self.at or self.usual_times()]
        return [*(_INCIDENCE | time for time in times), *times] if self.outcome.competing else [*times]

    def compared(self, result: Result) -> list[Compared]:
        """With competing events, the incidences come first."""
        incidences = []
        survivals = []
        for point, patients in self._quoted(result):
            when = {"time": point.time}
            incidences.append(Compared(_INCIDENCE | when, *with_band(*point.risk, patients)))
            survivals.append(Compared(when, *with_band(point.probability, point.low, point.high, patients)))
        return incidences + survivals if self.outcome.competing else survivals

    def _quoted(self, result: Result) -> list[tuple[CurvePoint, int]]:
        """The curve at the times asked for, or else the usual ones, as far as anyone was followed.

        Each point comes with the patients that it rests on: those still at risk, or all once the curve has ended at 0.
        """
        points = result.survival or []
        if result.neighbors and not self.at:
            points = list(map(self._curve_of(result.neighbors).at, self.usual_times()))
        everyone = len(result.neighbors or ()) or max((point.at_risk for point in points), default=0)
        counted = ((point, point.at_risk if point.probability else everyone) for point in points)
        return [(point, patients) for point, patients in counted if patients]

    def shape(self) -> rows.Shape:
        return rows.Shape(times=self.at, incidence=self.outcome.competing)

    def columns(self) -> dict[str, type]:
        """Without `at`, each point's curve has its own times, and so the whole of it is in one column."""
        if not self.at:
            return {"prediction": float, "survival": str}
        columns: dict[str, type] = {"prediction": float}
        for time in self.at:
            for figure, column in rows.curve_columns(time).items():
                columns[column] = int if figure == "at_risk" else float
        return columns

    def risk_columns(self) -> dict[str, type]:
        if self.outcome.competing:
            return {column: float for time in self.at for column in rows.incidence_columns(time).values()}
        return {column: float for time in self.at for column in rows.risk_columns(time)}

    def text(self, result: Result) -> list[str]:
        what = "the median time to any event" if self.outcome.competing else "the median"
        if result.prediction is None:
            return [f"none ({what} is not reached)" if result.survival or result.neighbors else "none"]
        meaning = what if result.neighbors else f"{what} is at or before this time of the grid"
        return [f"{self.with_unit(result.prediction)} ({meaning})"]

    def drawing(self, result: Result) -> str:
        if not (result.neighbors or result.survival):
            return ""
        curve = self._curve_of(result.neighbors) if result.neighbors else None
        return drawing.text(result.survival or [], self.outcome.unit, curve, competing=self.outcome.competing)

    def read_truth(self, source: "Source", schema: Schema) -> list[Any]:
        from fedknn.tables.cells.follow_up import check_times
        from fedknn.tables.cells.queries import read_events

        assert self.outcome.event is not None
        times = super().read_truth(source, schema)
        negative = [row for row, time in enumerate(times) if time is not None and time < 0]
        if negative:
            place = source.place(negative[0])
            raise InputError(f"{place}: {self.outcome.column.name!r} is a negative time. Correct it.")
        endings = read_events(source, self.outcome.event)
        check_times(
            source.column(self.outcome.column.name),
            np.array([time is not None for time in times], bool),
            ended=np.array([ending in (EVENT, COMPETING) for ending in endings], bool),
            censored=np.array([ending == CENSORED for ending in endings], bool),
        )
        return [
            None if time is None or ending is None else FollowUp(time, ending == EVENT, ending == COMPETING)
            for time, ending in zip(times, endings, strict=True)
        ]

    def times_to_score(self, truth: Sequence[Any]) -> tuple[float, ...]:
        """The deciles of the points' own events. Points that cannot be scored are refused before any is sent."""
        if self.at:
            within_follow_up(truth, self.at)
        event_times = [label.time for label in truth if label.event]
        if not event_times:
            raise InputError("No point had the event, so there is nothing to rank. Check the event's column.")
        deciles = np.quantile(event_times, np.arange(1, 10) / 10, method="lower")
        return tuple(np.unique(deciles).tolist())

    def event_rate(self, truth: Sequence[Any]) -> float:
        return sum(1 for label in truth if label.event) / len(truth)

    def scorer(self, truth: Sequence[Any], forecasts: Sequence[Forecast]) -> Scorer:
        if len({tuple(forecast.curve) for forecast in forecasts}) > 1:
            raise InputError("The hubs gave survival at different times. Choose some with --at.", option="at")
        return SurvivalScorer(truth, within_follow_up(truth, list(forecasts[0].curve)))

    def _curve_of(self, neighbors: Sequence[Neighbor]) -> Curve:
        return Curve(list(map(self.label_of, neighbors)), competing=self.outcome.competing)


def beyond_follow_up(points: Sequence[CurvePoint], outcome: Outcome) -> tuple[str, ...]:
    """A warning, if the curve goes on after the last patient has left it."""
    unknown = [point.time for point in points if not point.is_known]
    return (phrases.not_followed(unknown[0], outcome),) if unknown else ()
