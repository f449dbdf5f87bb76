"""The figures of an evaluation, with 95% intervals in closed form."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from coordinator.intervals import Z, wilson

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_PAIRS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Figure:
    """The bounds are None where the points show no spread to estimate them from."""

    value: float
    low: float | None = None
    high: float | None = None


def accuracy(correct: Floats) -> Figure:
    """Wilson's interval, from a 1 or a 0 for each point."""
    return Figure(float(correct.mean()), *wilson(float(correct.sum()), len(correct)))


def auc(truth: Sequence[str], shares: Sequence[Mapping[str, float]]) -> Figure | None:
    """The mean over the true classes of each against the rest, with DeLong's variance on the logit scale."""
    classes = sorted(set(truth))
    if len(classes) < 2:
        return None
    value = 0.0
    influence = np.zeros(len(truth))
    for name in classes:
        positive, score = one_against_rest(name, truth, shares)
        beats = _share_below(score[positive], score[~positive])
        beaten = 1 - _share_below(score[~positive], score[positive])
        area = float(beats.mean())
        value += area
        influence[positive] += (beats - area) / positive.mean()
        influence[~positive] += (beaten - area) / (~positive).mean()
    return _share(value / len(classes), influence / len(classes))


def one_against_rest(name: str, truth: Sequence[str], shares: Sequence[Mapping[str, float]]) -> tuple[Mask, Floats]:
    """Which points are of this class, and its share of each point's votes."""
    is_of_class = np.array([true == name for true in truth])
    class_shares = np.array([by_class.get(name, 0.0) for by_class in shares])
    return is_of_class, class_shares


def roc(positive: Mask, score: Floats) -> list[tuple[float, float]]:
    """False and true positive rates, from (0, 0) to (1, 1)."""
    thresholds = np.unique(score)[::-1]

    def rates(scores: Floats) -> list[float]:
        """The share of these scores that reach each threshold."""
        return list((1 - np.searchsorted(np.sort(scores), thresholds) / len(scores)).tolist())

    return [(0.0, 0.0), *zip(rates(score[~positive]), rates(score[positive]), strict=True)]


def brier_errors(truth: Sequence[str], shares: Sequence[Mapping[str, float]], *, halved: bool) -> Floats:
    """Each point's squared error, summed over the classes. With two classes it is usual to count only one."""

    def error(true: str, by_class: Mapping[str, float]) -> float:
        return math.fsum((by_class.get(name, 0.0) - (name == true)) ** 2 for name in {true, *by_class})

    errors = np.array([error(true, by_class) for true, by_class in zip(truth, shares, strict=True)])
    return errors / 2 if halved else errors


def concordance(
    times: Floats, events: Mask, outlook: Floats, competing: Mask | None = None
) -> tuple[Figure | None, Floats]:
    """Harrell's C, where a higher outlook means a longer life, and each point's part in it by the delta method.

    A pair counts if one's event came while the other was still followed. Equal outlooks count half.
    Whoever had a `competing` event is known never to have this one, and so counts as followed for ever.
    """
    if competing is not None:
        times = np.where(competing, np.inf, times)
    pairs = np.zeros(len(times))  # how many pairs each point is in
    right = np.zeros(len(times))  # and how many of those were ranked rightly
    with_event = np.flatnonzero(events)
    step = max(1, _PAIRS_AT_ONCE // len(times))
    for start in range(0, len(with_event), step):
        first = with_event[start : start + step]
        later = (times > times[first, None]) | ((times == times[first, None]) & ~events)
        agrees = later * (np.sign(outlook - outlook[first, None]) + 1) / 2
        for total, counted in ((pairs, later), (right, agrees)):
            total += counted.sum(axis=0)
            total[first] += counted.sum(axis=1)
    if not pairs.any():
        return None, np.full(len(times), 0.5)
    value = float(right.sum() / pairs.sum())
    influence = 2 * (right - value * pairs) / pairs.mean()
    return _share(value, influence), value + influence


class Followed:
    """The chance of not having been censored by a time, by Kaplan and Meier. Events come first in a tie."""

    def __init__(self, times: Floats, censored: Mask) -> None:
        self._ends, lost = np.unique(times[censored], return_counts=True)
        at_risk = len(times) - np.searchsorted(np.sort(times), self._ends, "right") + lost
        self._chances: Floats = np.concatenate([[1.0], np.cumprod(1 - lost / at_risk)])

    def up_to(self, times: Floats) -> Floats:
        return self._chances[np.searchsorted(self._ends, times, "left")]


def censored_brier_errors(
    times: Floats, events: Mask, grid: Sequence[float], curves: Floats, competing: Mask | None = None
) -> Floats:
    """Each point's part in Graf's Brier score at each time. Like `curves`, it has a row a point and a column a time."""
    spared, weights = fates(times, events, grid, competing)
    errors: Floats = (spared - curves) ** 2 * weights
    return errors


def fates(times: Floats, events: Mask, grid: Sequence[float], competing: Mask | None = None) -> tuple[Mask, Floats]:
    """Whether each point was spared the event at each time, and its weight, which is 0 if that is not known.

    A point whose fate is known stands in for those censored earlier, by the inverse of its chance to be followed.
    The fate of one with a `competing` event is known: it is spared this event. So is that of one who is censored at the
    very time that is scored, as all survivors are on a study's last day.
    """
    ended = events if competing is None else events | competing
    scored_times = np.array(grid)
    spared = (times[:, None] > scored_times) | ~events[:, None]
    known = (times[:, None] >= scored_times) | ended[:, None]
    chance = Followed(times, ~ended).up_to(np.minimum(times[:, None], scored_times))
    return spared, np.divide(1, chance, out=np.zeros(chance.shape), where=known)


def mean_error(errors: Floats) -> Figure:
    """The mean of each point's error, such as its absolute error or its part in a Brier score."""
    return _positive(float(errors.mean()), errors)


def r2(truth: Floats, errors: Floats) -> Figure | None:
    """The share of the truth's variance that the predictions explain. None if it has no variance."""
    if truth.min() == truth.max():
        return None
    deviations = truth - truth.mean()
    unit = np.abs(deviations).max()
    residual = (errors / unit) ** 2
    total = (deviations / unit) ** 2
    ratio = float(residual.mean() / total.mean())
    unexplained = _positive(ratio, (residual - ratio * total) / total.mean())
    if unexplained.low is None or unexplained.high is None:
        return Figure(1 - ratio)
    return Figure(1 - ratio, 1 - unexplained.high, 1 - unexplained.low)


def gain(differences: Floats) -> Figure:
    """The mean of a difference that is measured on each point."""
    value = float(differences.mean())
    margin = _margin(differences)
    return Figure(value, value - margin, value + margin) if margin else Figure(value)


def _share(value: float, influence: Floats) -> Figure:
    """A normal interval on the logit scale, which keeps it between 0 and 1."""
    margin = _margin(influence)
    if not margin or not 0 < value < 1:
        return Figure(value)
    odds = value / (1 - value)
    factor = math.exp(margin / (value * (1 - value)))
    return Figure(value, odds / (odds + factor), odds / (odds + 1 / factor))


def _positive(value: float, influence: Floats) -> Figure:
    """A normal interval on the log scale, which keeps it above zero."""
    if not (margin := _margin(influence)):
        return Figure(value)
    factor = math.exp(margin / value)
    return Figure(value, value / factor, value * factor)


def _margin(influence: Floats) -> float:
    """Half the width of a mean's 95% interval, from each point's part in that mean."""
    if influence.min() == influence.max():
        return 0.0
    return Z * float(influence.std(ddof=1)) / math.sqrt(len(influence))


def _share_below(values: Floats, others: Floats) -> Floats:
    """For each value, the share of `others` below it. An equal one counts half."""
    ordered = np.sort(others)
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / (2 * len(others))
