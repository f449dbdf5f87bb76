"""Whether predictions can be taken at their word: a slope of 1, and as much observed as expected."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coordinator.intervals import Z, wilson
from coordinator.outcomes.curve import Curve
from coordinator.outcomes.figures import Figure, Floats, Mask, fates
from fedknn.protocol.messages import FollowUp
from fedknn.protocol.runs import Ints

ALL = "all"
_ENDS = (("highest", 2), ("highest", 10), ("lowest", 10))  # in percent of the points
_LEAST_IN_A_BIN = 10
_NEWTON_STEPS = 30
_CERTAIN = 1e-12  # a risk within this of 0 or 1 is 0 or 1, but for rounding
_TO_99_PERCENT = 2.576 / Z
"""The slope and the ends are judged by wider intervals, or chance would fault one perfect evaluation in five."""


@dataclass(frozen=True)
class Part:
    """All the points, or those with the highest or the lowest predictions."""

    name: str
    points: int
    predicted: float
    observed: Figure

    @property
    def verdict(self) -> str | None:
        """Whether its predictions are clearly too high or too low."""
        widened = 1.0 if self.name == ALL else _TO_99_PERCENT
        return _verdict(self.observed, self.predicted, widened, below="too high", above="too low")

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"observed": vars(self.observed), "verdict": self.verdict}


@dataclass(frozen=True)
class Calibration:
    what: str
    """What is predicted, in words."""
    about: dict[str, Any]
    """The `class` or the `time` that it is for."""
    slope: Figure | None
    parts: list[Part]
    """All the points first, and then the ends. Empty if the points were not followed for long enough."""
    bins: list[dict[str, float]]
    brier: Figure | None = None

    @property
    def overall(self) -> Part | None:
        return next((part for part in self.parts if part.name == ALL), None)

    @property
    def observed_over_expected(self) -> Figure | None:
        """The predictions count as given, so the interval is that of what was observed."""
        if self.overall is None or not self.overall.predicted > 1e-200:
            return None
        observed = self.overall.observed
        expected = self.overall.predicted
        if observed.low is None or observed.high is None:
            return Figure(observed.value / expected)
        return Figure(observed.value / expected, observed.low / expected, observed.high / expected)

    @property
    def slope_verdict(self) -> str | None:
        if self.slope is None:
            return None
        return _verdict(self.slope, 1, _TO_99_PERCENT, below="too extreme", above="too moderate")

    @property
    def verdicts(self) -> list[str]:
        """What is clearly wrong with the predictions as a whole: their level, their spread, or both."""
        level = self.overall.verdict if self.overall else None
        return [verdict for verdict in (level, self.slope_verdict) if verdict]

    @property
    def has_fault(self) -> bool:
        return bool(self.slope_verdict) or any(part.verdict for part in self.parts)

    def to_dict(self) -> dict[str, Any]:
        figures = {"slope": self.slope, "observed_over_expected": self.observed_over_expected}
        if "time" in self.about:
            figures["brier"] = self.brier
        plain = self.about | {name: figure and vars(figure) for name, figure in figures.items()}
        plain["verdicts"] = self.verdicts
        plain["parts"] = [part.to_dict() for part in self.parts]
        plain["bins"] = self.bins
        return plain


def of_class(name: str, shares: Floats, is_it: Mask) -> Calibration:
    """The slope is that of a logistic regression on the shares' log odds."""

    def observed(rows: Ints) -> Figure:
        return Figure(float(is_it[rows].mean()), *wilson(float(is_it[rows].sum()), len(rows)))

    slope = _logistic_slope(shares, is_it, np.ones(len(shares)))
    bins = _bins(shares, lambda rows: is_it[rows].mean())
    return Calibration("risk", {"class": name}, slope, _parts(shares, observed), bins)


def of_number(predicted: Floats, truth: Floats) -> Calibration:
    """The slope is that of least squares."""

    def observed(rows: Ints) -> Figure | None:
        """Its interval comes from the errors, since the predictions count as given."""
        errors = truth[rows] - predicted[rows]
        if not np.ptp(errors):
            return Figure(float(truth[rows].mean()))
        return _normal(float(truth[rows].mean()), float(errors.var(ddof=1) / len(rows)))

    count = len(truth)
    centred = predicted - predicted.mean()
    slope = None
    with np.errstate(all="ignore"):
        if np.ptp(predicted) and count > 2:
            value = float(centred @ truth / (centred @ centred))
            residuals = truth - truth.mean() - value * centred
            slope = _normal(value, float(residuals @ residuals / (count - 2) / (centred @ centred)))
        parts = _parts(predicted, observed)
    return Calibration("mean", {}, slope, parts, _bins(predicted, lambda rows: truth[rows].mean()))


def of_survival(time: float, survival: Floats, truth: Sequence[FollowUp], brier: Figure | None) -> Calibration:
    """Of the risk of the event by `time`, which is 1 less `survival`. Competing events make it an incidence.

    The slope is that of a logistic regression of the fate at `time`, weighted for censoring. Cox's coefficient would
    fault true risks whenever the hazards are not proportional.
    """
    what = f"risk by {time:g}"
    if time > known_until(truth):
        return Calibration(what, {"time": time}, None, [], [])
    risks = 1 - survival
    competing = any(label.competing for label in truth)

    def risk_among(rows: Ints) -> Figure:
        risk, low, high = Curve([truth[row] for row in rows], competing=competing).at(time).risk
        if low is None or high is None:  # none had the event, or all did
            known = sum(time <= known_until([truth[row]]) for row in rows)
            low, high = wilson(risk * known, known)
        return Figure(risk, low, high)

    def observed(rows: Ints) -> Figure | None:
        return risk_among(rows) if time <= known_until([truth[row] for row in rows]) else None

    times, events, rivals = map(np.array, zip(*truth, strict=True))
    spared, weights = fates(times, events, [time], rivals)
    slope = _logistic_slope(risks, ~spared[:, 0], weights[:, 0])
    bins = _bins(risks, lambda rows: risk_among(rows).value)
    return Calibration(what, {"time": time}, slope, _parts(risks, observed), bins, brier)


def known_until(truth: Sequence[FollowUp]) -> float:
    """The last time at which these patients' risk can be told. There is no such limit if the last one had an event."""
    end = max(label.time for label in truth)
    last_was_censored = any(label.time == end and not (label.event or label.competing) for label in truth)
    return end if last_was_censored else math.inf


def _rows_for_slope(risks: Floats) -> Ints:
    """A risk of 0 or 1 has no log odds, and any stand-in for it would bend the slope. So those points are left out.

    If they are most of the points, all are left out, since a slope would not speak for them.
    """
    rows = np.flatnonzero((risks > _CERTAIN) & (risks < 1 - _CERTAIN))
    return rows if 2 * len(rows) >= len(risks) else rows[:0]


def _logistic_slope(risks: Floats, happened: Mask, weights: Floats) -> Figure | None:
    """Of a regression on the risks' log odds, by Newton's method. A point counts for as many as its weight.

    None if the likelihood has no peak, as when the risks separate the truth.
    """
    rows = _rows_for_slope(risks)
    rows = rows[weights[rows] > 0]
    risks, happened, weights = risks[rows], happened[rows], weights[rows]
    if not (0 < happened.sum() < len(rows) and np.ptp(risks)):
        return None
    terms = np.column_stack([np.ones(len(rows)), np.log(risks / (1 - risks))])
    coefficients = np.zeros(2)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            fitted = 1 / (1 + np.exp(-terms @ coefficients))
            variances = fitted * (1 - fitted)
            information = terms.T * (weights * variances) @ terms
            if not np.linalg.det(information) > 1e-12:
                break
            inverse = np.linalg.inv(information)
            step = inverse @ terms.T @ (weights * (happened - fitted))
            coefficients = coefficients + step / max(float(np.abs(step).max()), 1)
            if np.abs(step).max() < 1e-9:
                # A weight adds no patients, so the variance is a sandwich. With weights of 1 it is the usual one.
                covariance = inverse @ (terms.T * (weights**2 * variances) @ terms) @ inverse
                return _normal(float(coefficients[1]), float(covariance[1, 1]))
    return None


def _normal(value: float, variance: float) -> Figure | None:
    if not math.isfinite(value + variance):
        return None
    return Figure(value, value - Z * math.sqrt(variance), value + Z * math.sqrt(variance))


def _verdict(figure: Figure, ideal: float, widened: float, *, below: str, above: str) -> str | None:
    """`below` or `above`, if the figure's interval, `widened` by this factor, lies on that side of the ideal."""
    if figure.low is None or figure.high is None:
        return None
    if figure.value + widened * (figure.high - figure.value) < ideal - _CERTAIN:
        return below
    if figure.value - widened * (figure.value - figure.low) > ideal + _CERTAIN:
        return above
    return None


def _parts(predicted: Floats, observed: Callable[[Ints], Figure | None]) -> list[Part]:
    """All the points, and each end that has ten or more. Equal predictions stay together, so an end may be larger."""
    rows_by_name = {ALL: np.arange(len(predicted))}
    for end, percent in _ENDS:
        size = len(predicted) * percent // 100
        if size < _LEAST_IN_A_BIN:
            continue
        heights = predicted if end == "highest" else -predicted
        rows = np.flatnonzero(heights >= np.sort(heights)[-size])
        if not any(np.array_equal(rows, earlier) for earlier in rows_by_name.values()):
            rows_by_name[f"{end} {percent}%"] = rows
    parts = []
    for name, rows in rows_by_name.items():
        figure = observed(rows)
        if figure is not None:
            parts.append(Part(name, len(rows), float(predicted[rows].mean()), figure))
    return parts


def _bins(predicted: Floats, observed: Callable[[Ints], float]) -> list[dict[str, float]]:
    """Groups of ten or more, so that none shows one patient's outcome. Equal predictions stay together."""
    order = np.argsort(predicted, kind="stable")
    least = max(_LEAST_IN_A_BIN, len(predicted) // 10)
    cuts = [0]
    for cut in (np.flatnonzero(np.diff(predicted[order])) + 1).tolist():
        if min(cut - cuts[-1], len(predicted) - cut) >= least:
            cuts.append(cut)
    return [
        {"points": len(rows), "predicted": float(predicted[rows].mean()), "observed": float(observed(rows))}
        for rows in np.split(order, cuts[1:])
    ]
