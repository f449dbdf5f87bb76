"""Survival: the neighbours' Kaplan-Meier curve, whose median is the prediction."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from coordinator.outcomes import calibration, drawing, figures, intervals
from coordinator.outcomes.base import Compared, Fields, Kind
from coordinator.outcomes.curve import Curve, median
from coordinator.outcomes.scores import Estimate, Score, Scorer
from coordinator.results import CurvePoint, Result, curve_columns
from fedknn import limits
from fedknn.errors import InputError
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema
from fedknn.synopsis.layout import Floats, Layout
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
_COARSE = 0.04  # a step's share of events times its share of censorings, past which their order within it matters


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

    def neighbor_fields(self, labels: list[Any]) -> Sequence[Sequence[Any]]:
        return [[each.time for each in labels], [each.event for each in labels]]

    def estimate(self, distances: Sequence[float], labels: list[Any]) -> Fields:
        curve = Curve(labels)
        points = list(map(curve.at, self.at)) if self.at and labels else curve.steps
        found = {"prediction": median(curve.steps), "survival": points, "warnings": _warnings(points)}
        return found | {"votes": {}, "tie": False}

    def usual_times(self) -> tuple[float, ...]:
        unit = fold(self.outcome.unit or "")
        return tuple(map(float, next((grid for name, grid in _GRIDS.items() if unit.startswith(name)), _GRIDS["day"])))

    def for_analyst(self, result: Result, *, intervals: bool) -> Result:
        """The true median is one patient's time, so the first time of the hub's grid at or after it stands in."""
        whole = result.survival or []
        points = [point for point in whole if point.time in self.at]
        warnings = result.warnings + _warnings(points)
        return dataclasses.replace(result, prediction=median(whole), survival=points, warnings=warnings)

    def from_hub(self, result: Result) -> Result:
        return dataclasses.replace(result, survival=result.survival or [])

    def targets(self, layout: Layout, totals: Floats) -> Floats:
        """The log-rank test's scores: the event, less the hazard that the patient went through."""
        counts = np.maximum(totals, 1)
        hazards = counts[:-1:2] / _at_risk(counts)
        through = hazards.cumsum()
        scores = np.append(np.column_stack([1 - through, hazards / 2 - through]).ravel(), -through[-1])
        scores -= scores @ counts / counts.sum()
        targets: Floats = scores[:, np.newaxis] / np.abs(scores).max()
        return targets

    def from_bins(self, layout: Layout, sums: Floats, noise: float) -> Fields:
        """A life table, in which those who are censored in a step count as half at risk in it."""
        chances, variances = _life_table(sums), np.maximum(sums, 0) + noise**2
        slopes = np.array([_life_table(sums + step / 2) - _life_table(sums - step / 2) for step in np.eye(len(sums))])
        margins = intervals.Z * np.sqrt(variances @ slopes**2)  # by the delta method
        rows = max(float(sums.sum()), 1)
        whole, at_risk, notes = [CurvePoint(0, 1, 1, 1, 0)], _at_risk(sums), []
        for step, time in enumerate(layout.plan.at):
            last, later = whole[-1], sums[2 * step :]
            if (step and not last.at_risk) or at_risk[step] < max(3 * noise * math.sqrt(len(later)), 5):
                whole.append(CurvePoint(time, last.probability, 0.0, last.high, 0))  # noise alone would move it
                continue
            chance = float(min(max(chances[step], 0), last.probability))
            low, high = intervals.wilson(chance * rows, rows)
            low, high = min(low, chances[step] - margins[step]), max(high, chances[step] + margins[step])
            whole.append(
                CurvePoint(time, chance, float(max(low, 0)), float(min(high, 1)), max(round(later[2:].sum()), 1))
            )
            if later[0] * later[1] > _COARSE * later.sum() ** 2 and later[1] > 3 * noise and time <= max(self.at):
                notes = [
                    f"Many were lost to follow-up in the step up to {time:g}, so survival may be overstated from there."
                ]
        points = [point for point in whole[1:] if point.time in self.at]
        found = {"prediction": median(whole), "survival": points, "warnings": _warnings(points, "Too few were") + notes}
        return found | {"votes": {}, "tie": False, "standard_error": noise, "conclusive": True}

    def subjects(self) -> list[dict[str, Any]]:
        return [{"time": time} for time in self.at or self.usual_times()]

    def compared(self, result: Result) -> list[Compared]:
        """Where a curve is 1 or 0 it has no band, and Wilson's interval for those who were followed stands in."""
        points = result.survival or []
        if result.neighbors and not self.at:
            curve = Curve([FollowUp(float(each.label), bool(each.event)) for each in result.neighbors])
            points = list(map(curve.at, self.usual_times()))
        found, followed = [], len(result.neighbors or ()) or max((each.at_risk for each in points), default=0)
        for point in points:
            count = point.at_risk if point.probability else followed
            bounds = (point.low, point.high)
            bounds = intervals.wilson(point.probability * count, count) if None in bounds else bounds
            found += [Compared({"time": point.time}, point.probability, *bounds)] if count else []
        return found

    def higher_score(self, low: Fields, high: Fields) -> str:
        return "an earlier event"

    def columns(self) -> dict[str, type]:
        names = [pair for time in self.at for pair in curve_columns(time).items()]
        curve = {column: int if name == "at_risk" else float for name, column in names}
        return {"prediction": float, **(curve or {"survival": str})}

    def text(self, result: Result) -> list[str]:
        if result.prediction is None:
            return ["none" + " (the median is not reached)" * bool(result.survival or result.neighbors)]
        on_grid = " is at or before this time of the grid" * (not result.neighbors)
        return [f"{self.with_unit(result.prediction)} (the median{on_grid})"]

    def drawing(self, result: Result) -> str:
        return drawing.text(result, self.outcome.unit) if result.survival or result.neighbors else ""

    def read_truth(self, source: "Source", schema: Schema) -> list[Any]:
        from fedknn.tables.cells.queries import read_events

        assert self.outcome.event is not None
        times = super().read_truth(source, schema)
        for row in (row for row, time in enumerate(times) if time is not None and time < 0):
            raise InputError(f"{source.place(row)}: {self.outcome.column.name!r} is a negative time. Correct it.")
        pairs = zip(times, read_events(source, self.outcome.event), strict=True)
        return [None if time is None or event is None else FollowUp(time, event) for time, event in pairs]

    def times_to_score(self, truth: Sequence[Any]) -> tuple[float, ...]:
        """The deciles of the points' own events."""
        if not (events := [each.time for each in truth if each.event]):
            raise InputError("No point had the event, so there is nothing to rank. Check the event's column.")
        return tuple(np.unique(np.quantile(events, np.arange(1, 10) / 10, method="lower")).tolist())

    def scorer(self, truth: Sequence[Any], estimates: Sequence[Estimate]) -> Scorer:
        if len({tuple(each.curve) for each in estimates}) > 1:
            raise InputError("The hubs gave survival at different times. Choose some with --at.", option="at")
        return _Scorer(truth, list(estimates[0].curve))


def _at_risk(bins: Floats) -> Floats:
    """In each step of a synopsis's grid."""
    found: Floats = np.maximum(bins[::-1].cumsum()[::-1][:-1:2] - bins[1::2] / 2, 1)
    return found


def _life_table(bins: Floats) -> Floats:
    """Noise can take it a little above 1, or upward. Clipping each step would bias it downward."""
    return np.cumprod(1 - np.clip(bins[:-1:2] / _at_risk(bins), -1, 1), dtype=np.float64)


def _warnings(points: Sequence[CurvePoint], who: str = "No neighbour was") -> list[str]:
    for point in points:
        if point.probability and not point.at_risk:
            return [f"{who} followed as far as {point.time:g}. From there the curve only repeats itself."]
    return []


class _Scorer(Scorer):
    def __init__(self, truth: Sequence[FollowUp], times: Sequence[float]) -> None:
        self._truth, self._grid = truth, times
        self._times = np.array([each.time for each in truth], dtype=np.float64)
        self._events = np.array([each.event for each in truth])

    def score(self, k: int, estimates: Sequence[Estimate]) -> Score:
        curves = np.array([[each.curve[time] for time in self._grid] for each in estimates])
        # Rounded, so that equal curves tie whichever way their products were taken.
        index, merits = figures.concordance(self._times, self._events, curves.mean(axis=1).round(12))
        brier = figures.censored_brier(self._times, self._events, self._grid, curves)
        calibrations = []
        for step, time in enumerate(self._grid):
            own = figures.censored_brier(self._times, self._events, [time], curves[:, [step]])
            calibrations.append(calibration.of_survival(time, curves[:, step], self._truth, k, own))
        calibrations.insert(0, calibrations.pop(len(calibrations) // 2))
        found = {"c_index": index, "brier": brier}
        return Score(k, found, index.value if index else 0.5, merits, estimates, calibrations)

    def baseline(self) -> Estimate:
        curve = Curve(self._truth)
        return Estimate(None, {}, {time: curve.at(time).probability for time in self._grid})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, one curve for all: {scored}. Scored at {', '.join(f'{time:g}' for time in self._grid)}."
