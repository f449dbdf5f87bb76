"""Survival: the neighbours' Kaplan-Meier curve, whose median is the prediction."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coordinator import rows
from coordinator.estimates import CurvePoint, SurvivalEstimate
from coordinator.outcomes import drawing, intervals, life_table
from coordinator.outcomes.base import Compared, Kind
from coordinator.outcomes.curve import Curve, median
from coordinator.outcomes.scorers import SurvivalScorer
from coordinator.outcomes.scores import Forecast, Scorer
from coordinator.results import Neighbor, Result
from fedknn import limits
from fedknn.errors import InputError
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats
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


class Survival(Kind):
    usual_ks = (25, 50, 100)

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
        return isinstance(label, FollowUp) and 0 <= label.time <= limits.MAX_MAGNITUDE

    def neighbors(
        self, ids: Sequence[str], sites: Sequence[str], distances: Sequence[float], labels: list[Any]
    ) -> list[Neighbor]:
        times = [label.time for label in labels]
        events = [label.event for label in labels]
        return list(map(Neighbor, ids, sites, distances, times, events))

    def label_of(self, neighbor: Neighbor) -> FollowUp:
        return FollowUp(float(neighbor.label), bool(neighbor.event))

    def estimate(self, distances: Sequence[float], labels: list[Any]) -> SurvivalEstimate:
        curve = Curve(labels)
        points = list(map(curve.at, self.at)) if self.at and labels else curve.steps
        return SurvivalEstimate(median(curve.steps), points, warnings=beyond_follow_up(points))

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
            replace(on_grid, prediction=median(on_grid.survival), survival=points, warnings=beyond_follow_up(points))
        )

    def targets(self, layout: Layout, totals: Floats) -> Floats:
        scores = life_table.log_rank_scores(totals)
        targets: Floats = scores[:, np.newaxis] / np.abs(scores).max()
        return targets

    def from_bins(self, layout: Layout, sums: Floats, noise: float) -> SurvivalEstimate:
        on_grid = life_table.curve(layout.scope.at, sums, noise)
        points = [point for point in on_grid if point.time in self.at]
        warnings = beyond_follow_up(points, "Too few were")
        coarse_times = [
            point.time
            for step, point in enumerate(on_grid)
            if point.at_risk and point.time <= max(self.at) and life_table.is_coarse(sums, step, noise)
        ]
        if coarse_times:
            warnings += (
                f"Many were lost to follow-up in the step up to {coarse_times[-1]:g}, "
                "so survival may be overstated from there.",
            )
        return SurvivalEstimate(median(on_grid), points, standard_error=noise, conclusive=True, warnings=warnings)

    def higher_score(self, low: Result, high: Result) -> str:
        return "an earlier event"

    def subjects(self) -> list[dict[str, Any]]:
        return [{"time": time} for time in self.at or self.usual_times()]

    def compared(self, result: Result) -> list[Compared]:
        """Where a curve is 1 or 0 it has no band, and Wilson's interval for those who were followed stands in."""
        points = result.survival or []
        if result.neighbors and not self.at:
            points = list(map(self._curve_of(result.neighbors).at, self.usual_times()))
        followed = len(result.neighbors or ()) or max((point.at_risk for point in points), default=0)
        figures = []
        for point in points:
            patients = point.at_risk if point.probability else followed
            if not patients:
                continue
            bounds = (point.low, point.high)
            if None in bounds:
                bounds = intervals.wilson(point.probability * patients, patients)
            figures.append(Compared({"time": point.time}, point.probability, *bounds))
        return figures

    def shape(self) -> rows.Shape:
        return rows.Shape(times=self.at)

    def columns(self) -> dict[str, type]:
        """Without `at`, each point's curve has its own times, and so the whole of it is in one column."""
        if not self.at:
            return {"prediction": float, "survival": str}
        columns: dict[str, type] = {"prediction": float}
        for time in self.at:
            for figure, column in rows.curve_columns(time).items():
                columns[column] = int if figure == "at_risk" else float
        return columns

    def text(self, result: Result) -> list[str]:
        if result.prediction is None:
            return ["none (the median is not reached)" if result.survival or result.neighbors else "none"]
        meaning = "the median" if result.neighbors else "the median is at or before this time of the grid"
        return [f"{self.with_unit(result.prediction)} ({meaning})"]

    def drawing(self, result: Result) -> str:
        if result.neighbors:
            return drawing.text(result.survival or [], self.outcome.unit, self._curve_of(result.neighbors))
        return drawing.text(result.survival, self.outcome.unit) if result.survival else ""

    def read_truth(self, source: "Source", schema: Schema) -> list[Any]:
        from fedknn.tables.cells.queries import read_events

        assert self.outcome.event is not None
        times = super().read_truth(source, schema)
        negative = [row for row, time in enumerate(times) if time is not None and time < 0]
        if negative:
            place = source.place(negative[0])
            raise InputError(f"{place}: {self.outcome.column.name!r} is a negative time. Correct it.")
        pairs = zip(times, read_events(source, self.outcome.event), strict=True)
        return [None if time is None or event is None else FollowUp(time, event) for time, event in pairs]

    def times_to_score(self, truth: Sequence[Any]) -> tuple[float, ...]:
        """The deciles of the points' own events."""
        event_times = [label.time for label in truth if label.event]
        if not event_times:
            raise InputError("No point had the event, so there is nothing to rank. Check the event's column.")
        deciles = np.quantile(event_times, np.arange(1, 10) / 10, method="lower")
        return tuple(np.unique(deciles).tolist())

    def scorer(self, truth: Sequence[Any], forecasts: Sequence[Forecast]) -> Scorer:
        if len({tuple(forecast.curve) for forecast in forecasts}) > 1:
            raise InputError("The hubs gave survival at different times. Choose some with --at.", option="at")
        return SurvivalScorer(truth, list(forecasts[0].curve))

    def _curve_of(self, neighbors: Sequence[Neighbor]) -> Curve:
        return Curve(list(map(self.label_of, neighbors)))


def beyond_follow_up(points: Sequence[CurvePoint], who: str = "No neighbour was") -> tuple[str, ...]:
    """A warning, if the curve goes on after the last patient has left it."""
    for point in points:
        if point.probability and not point.at_risk:
            return (f"{who} followed as far as {point.time:g}. From there the curve only repeats itself.",)
    return ()
