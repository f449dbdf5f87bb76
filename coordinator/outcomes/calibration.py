"""Whether predictions can be taken at their word: a slope of 1, and as much observed as expected."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coordinator.outcomes.curve import Curve
from coordinator.outcomes.figures import Figure, Floats, Followed, Mask
from coordinator.outcomes.intervals import Z, wilson
from fedknn.protocol.messages import FollowUp
from fedknn.protocol.runs import Ints

_LEAST_IN_A_BIN = 10
_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Calibration:
    what: str
    """What is predicted, in words."""
    about: dict[str, Any]
    """The `class` or the `time` that it is for."""
    slope: Figure | None
    observed_over_expected: Figure | None
    bins: list[dict[str, float]]
    brier: Figure | None = None

    def to_dict(self) -> dict[str, Any]:
        figures = {"slope": self.slope, "observed_over_expected": self.observed_over_expected}
        if self.brier:
            figures["brier"] = self.brier
        plain_figures = {name: figure and vars(figure) for name, figure in figures.items()}
        return self.about | plain_figures | {"bins": self.bins}


def of_class(name: str, shares: Floats, is_it: Mask, k: int) -> Calibration:
    """The slope is that of a logistic regression on the shares' log odds."""
    risks = _inside(shares, k)
    terms = np.column_stack([np.ones(len(risks)), np.log(risks / (1 - risks))])

    def derivatives(weights: Floats) -> tuple[Floats, Floats]:
        fitted = 1 / (1 + np.exp(-terms @ weights))
        return terms.T @ (is_it - fitted), terms.T * (fitted * (1 - fitted)) @ terms

    observed = Figure(float(is_it.mean()), *wilson(float(is_it.sum()), len(is_it)))
    slope = None
    if np.ptp(risks) and 0 < is_it.sum() < len(is_it):
        slope = _newton(derivatives, 2)
    bins = _bins(shares, lambda rows: is_it[rows].mean())
    return Calibration("share", {"class": name}, slope, _over_expected(observed, shares), bins)


def of_number(predicted: Floats, truth: Floats) -> Calibration:
    """The slope is that of least squares."""
    count = len(truth)
    centred = predicted - predicted.mean()
    slope = None
    with np.errstate(all="ignore"):
        if np.ptp(predicted) and count > 2:
            value = float(centred @ truth / (centred @ centred))
            residuals = truth - truth.mean() - value * centred
            slope = _normal(value, float(residuals @ residuals / (count - 2) / (centred @ centred)))
        observed = _normal(float(truth.mean()), float(truth.var() / max(count - 1, 1)))
    ratio = _over_expected(observed, predicted) if observed else None
    return Calibration("mean", {}, slope, ratio, _bins(predicted, lambda rows: truth[rows].mean()))


def of_survival(time: float, survival: Floats, truth: Sequence[FollowUp], k: int, brier: Figure) -> Calibration:
    """Of the risk of the event by `time`, which is 1 less `survival`. Competing events make it an incidence."""
    risks = 1 - survival
    competing = any(label.competing for label in truth)

    def observed(labels: Sequence[FollowUp]) -> Figure:
        return Figure(*Curve(labels, competing=competing).at(time).risk)

    bins = _bins(risks, lambda rows: observed([truth[row] for row in rows]).value)
    slope = _hazard_slope(np.log(-np.log(_inside(survival, k))), truth, time)
    return Calibration(f"risk by {time:g}", {"time": time}, slope, _over_expected(observed(truth), risks), bins, brier)


def _hazard_slope(terms: Floats, truth: Sequence[FollowUp], until: float) -> Figure | None:
    """Cox's coefficient for these terms, with Breslow's ties, from the events up to a time.

    With competing events it is Fine and Gray's: whoever had one stays at risk, by its chance to be followed since.
    """
    longest_first = np.argsort([-label.time for label in truth], kind="stable")
    terms = terms[longest_first]
    times, events, competing = (np.array(column)[longest_first] for column in zip(*truth, strict=True))
    followed = Followed(times, ~(events | competing)).up_to(times)
    events &= times <= until
    if not (np.ptp(terms) and events.any()):
        return None
    last_followed = np.searchsorted(-times, -times[events], "right") - 1

    def over_those_at_risk(values: Floats) -> Floats:
        """For each event, the sum of the values of those who were at risk of it."""
        of_competing = (values * competing / followed).cumsum()
        left_earlier = of_competing[-1] - of_competing[last_followed]
        sums: Floats = values.cumsum()[last_followed] + followed[events] * left_earlier
        return sums

    def derivatives(weights: Floats) -> tuple[Floats, Floats]:
        total, first, second = (over_those_at_risk(np.exp(weights[0] * terms) * terms**power) for power in range(3))
        mean = first / total
        return np.array([(terms[events] - mean).sum()]), np.array([[(second / total - mean**2).sum()]])

    return _newton(derivatives, 1)


def _inside(shares: Floats, k: int) -> Floats:
    """A share of 0 or 1 has no log odds, so it is taken as half a vote from there."""
    edge = 0.5 / max(k, 2)
    return np.clip(shares, edge, 1 - edge)


def _newton(derivatives: Callable[[Floats], tuple[Floats, Floats]], size: int) -> Figure | None:
    """The last weight at the likelihood's peak.

    None if there is no peak, as when the predictions separate the truth.
    """
    weights = np.zeros(size)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            gradient, information = derivatives(weights)
            if not np.linalg.det(information) > 1e-12:
                break
            step = np.linalg.solve(information, gradient)
            weights = weights + step / max(float(np.abs(step).max()), 1)
            if np.abs(step).max() < 1e-9:
                return _normal(float(weights[-1]), float(np.linalg.inv(information)[-1, -1]))
    return None


def _normal(value: float, variance: float) -> Figure | None:
    if not math.isfinite(value + variance):
        return None
    return Figure(value, value - Z * math.sqrt(variance), value + Z * math.sqrt(variance))


def _over_expected(observed: Figure, predicted: Floats) -> Figure | None:
    """The predictions count as given, so the interval is that of what was observed."""
    expected = float(predicted.mean())
    if not expected > 1e-200:
        return None
    return Figure(observed.value / expected, *(end and end / expected for end in (observed.low, observed.high)))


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
