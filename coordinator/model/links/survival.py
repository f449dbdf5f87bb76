"""Survival, on a grid of times.

A step of the grid has a bin for each way of leaving in it: the event, the competing event if there is one, and
censoring. Each such bin has a level, the log of its cumulative hazard within the step. Those who are censored in a
step are taken to be at risk for half of it.

The figures are the chance of being free of all events at each time, and then the event's incidence at each time.
"""

from dataclasses import replace

import numpy as np

from coordinator.estimates import CurvePoint, IncidencePoint, SurvivalEstimate
from coordinator.model.links.base import CountingLink, Prior, Reading, Support
from coordinator.model.totals import Overview
from coordinator.outcomes import phrases
from coordinator.outcomes.curve import median
from coordinator.outcomes.life_table import coarse_steps, entering
from fedknn.model import Curve
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats

_LEVELS = (-50, 5)  # beyond these, nobody or everybody leaves
_SHARED = 0.8  # how nearly the score is expected to act alike in all steps, as in Cox's model
_COMPETING = (
    "The model goes by a patient's risk of the event, and not by that of the competing event. If the competing event "
    "is unusually likely, as for a very old patient, the answer can be much too high. If it is unusually rare, the "
    "answer can be too low."
)


class SurvivalLink(CountingLink):
    def __init__(self, layout: Layout, overview: Overview) -> None:
        super().__init__(layout, overview)
        self.grid = layout.scope.at
        self._outcome = layout.outcome
        leaving_bins = layout.bins.count - 1  # the last bin holds those who outlast the grid
        self._ways_of_leaving = leaving_bins // len(self.grid)
        self._has_competing = self._ways_of_leaving > 2  # the event and censoring are always two of them
        if self._has_competing:
            self.caveats = (_COMPETING,)

    def targets(self) -> Floats:
        """The log-rank test's scores: the event, less the hazard of it that the patient went through."""
        leaving = self._by_step(self.shares[:-1])
        hazards = leaving[:, 0] / self._exposed(self.shares)
        through = hazards.cumsum()
        by_step = np.tile((hazards / 2 - through)[:, np.newaxis], self._ways_of_leaving)
        by_step[:, 0] = 1 - through
        scores = np.append(by_step.ravel(), -through[-1])
        scores -= scores @ self.shares
        targets: Floats = scores[:, np.newaxis] / np.abs(scores).max()
        return targets

    def prior(self, totals: Floats, error: float, trend: Floats | None) -> Prior:
        counts = self.above_zero(totals, error)
        chances = self._by_step(counts[:-1]) / entering(counts, len(self.grid))[:, np.newaxis]
        steps = np.arange(len(self.grid))
        nearness = 0.7 ** np.abs(steps[:, np.newaxis] - steps)
        sds = np.ones_like(chances)
        sds[:, -1] = 0.3  # censoring seldom has much to do with the score
        return Prior(
            levels=np.log(-np.log1p(-chances)).ravel(),
            level_sds=np.ones(chances.size),
            slopes=np.zeros(chances.size),
            slope_sds=sds.ravel(),
            bend_sds=sds.ravel() / 3,
            kinship=np.kron(_SHARED + (1 - _SHARED) * nearness, np.eye(self._ways_of_leaving)),
        )

    def bins(self, levels: Floats) -> Floats:
        hazards = self._hazards(levels)
        events = _chances(hazards[..., :-1])
        censored = _chances(hazards[..., -1:])
        leaving = np.concatenate(
            [events * (1 - censored / 2), censored * (1 - events.sum(axis=-1, keepdims=True) / 2)], axis=-1
        )
        staying = np.exp(-hazards.sum(axis=-1).cumsum(axis=-1))
        by_step = leaving * _before(staying)[..., np.newaxis]
        return np.concatenate([by_step.reshape(levels.shape), staying[..., -1:]], axis=-1)

    def figures(self, levels: Floats) -> Floats:
        hazards = self._hazards(levels)[..., :-1]
        free: Floats = np.exp(-hazards.sum(axis=-1).cumsum(axis=-1))
        if not self._has_competing:
            return free
        incidence = (_chances(hazards)[..., 0] * _before(free)).cumsum(axis=-1)
        return np.concatenate([free, incidence], axis=-1)

    def estimate(self, reading: Reading, support: Support, at: tuple[float, ...]) -> SurvivalEstimate:
        """From the first step with too few at risk, the curve only repeats itself, and nobody is at risk."""
        enough = self._exposed(support.totals) >= support.least
        followed = len(self.grid) if enough.all() else int(enough.argmin())
        if not followed:
            warning = phrases.not_followed(self.grid[0], self._outcome)
            return SurvivalEstimate(prediction=None, survival=[], conclusive=False, warnings=(warning,))

        near = support.bins * support.patients
        remaining = np.append(entering(near, len(self.grid))[1:], near[-1])
        points = [self._point(reading, step, max(round(remaining[step]), 1)) for step in range(followed)]
        points += [_repeated(points[-1], time) for time in self.grid[followed:]]
        shown = [point for point in points if point.time in at]
        return SurvivalEstimate(
            prediction=median(points),
            survival=shown,
            standard_error=support.noise,
            conclusive=True,
            warnings=self._warnings(points, near, max(at)),
        )

    def _point(self, reading: Reading, step: int, at_risk: int) -> CurvePoint:
        free, low, high = (numbers.item(step) for numbers in reading)
        if not self._has_competing:
            return CurvePoint(self.grid[step], free, low, high, at_risk)
        incidence = (numbers.item(len(self.grid) + step) for numbers in reading)
        return IncidencePoint(self.grid[step], free, low, high, at_risk, *incidence)

    def _warnings(self, points: list[CurvePoint], near: Floats, last_time: float) -> tuple[str, ...]:
        coarse = coarse_steps(near, len(self.grid))
        warnings = []
        for point in points:
            if not point.at_risk and point.time <= last_time:
                warnings.append(phrases.not_followed(point.time, self._outcome))
                break
        for point, is_coarse in zip(points, coarse, strict=True):
            if is_coarse and point.at_risk and point.time <= last_time:
                warnings.append(phrases.lost_early(point.time, self._outcome))
                break
        return tuple(warnings)

    def no_estimate(self) -> SurvivalEstimate:
        return SurvivalEstimate(prediction=None, survival=[])

    def higher_means(self, curve: Curve) -> str:
        return "an earlier event"

    def _by_step(self, numbers: Floats) -> Floats:
        """With the last axis split into steps, and ways of leaving."""
        return numbers.reshape(*numbers.shape[:-1], len(self.grid), self._ways_of_leaving)

    def _hazards(self, levels: Floats) -> Floats:
        return self._by_step(np.exp(np.clip(levels, *_LEVELS)))

    def _exposed(self, bins: Floats) -> Floats:
        """How many are at risk in each step."""
        return entering(bins, len(self.grid)) - self._by_step(bins[:-1])[:, -1] / 2


def _chances(hazards: Floats) -> Floats:
    """The chance of each way of leaving, if those along the last axis were the only ones."""
    total = hazards.sum(axis=-1, keepdims=True)
    chances: Floats = -np.expm1(-total) * hazards / total
    return chances


def _before(staying: Floats) -> Floats:
    """The share that is left at the start of each step, from that at its end."""
    return np.concatenate([np.ones_like(staying[..., :1]), staying[..., :-1]], axis=-1)


def _repeated(last: CurvePoint, time: float) -> CurvePoint:
    point = replace(last, time=time, low=0.0, at_risk=0)
    return replace(point, incidence_high=1.0) if isinstance(point, IncidencePoint) else point
