"""Survival. The shift scales the hazard of each cause, nearly alike in all steps of the model's grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coordinator.estimates import CurvePoint, Estimate, IncidencePoint, SurvivalEstimate, well_followed_times
from coordinator.model.adjusting.base import (
    Evidence,
    LogLog,
    Shift,
    chances_with_intervals,
    compared_with_patient,
    most_likely,
)
from coordinator.model.links.base import Reading
from coordinator.model.model import Model
from coordinator.outcomes import Kind, phrases
from coordinator.outcomes.base import percent
from coordinator.outcomes.curve import median
from coordinator.outcomes.life_table import entering
from fedknn.sums.bins import Observed
from fedknn.sums.vectors import Floats

_PRIOR_SD = 0.7
_SHARED = 0.85  # of the prior's variance, that which all steps have in common
_LEVELS = (-50, 5)  # beyond these, nobody or everybody leaves


class SurvivalShift(Shift):
    """A step's last bin and level are those of censoring, which is not shifted."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._grid = self.layout.scope.at
        self._steps = len(self._grid)
        self._ways = (self.layout.bins.count - 1) // self._steps

    def bins_of(self, labels: Sequence[Any]) -> Floats:
        times = np.array([label.time for label in labels], np.float64)
        events = np.array([label.event for label in labels], np.bool_)
        competing = np.array([label.competing for label in labels], np.bool_)
        return self.layout.bins.of(Observed(times, (), events, competing)).T

    def solve(self, levels: Floats, bins: Floats, looseness: float) -> tuple[Floats, Floats]:
        steps = np.arange(self._steps)
        kinship = _SHARED + (1 - _SHARED) * 0.7 ** np.abs(steps[:, np.newaxis] - steps)
        prior = (_PRIOR_SD * looseness) ** 2 * np.kron(kinship, np.eye(self._ways))
        return most_likely(self._evidence(levels, bins), prior, len(levels))

    def _evidence(self, levels: Floats, bins: Floats) -> Evidence:
        """Those who outlive a step were exposed to all of its hazards, and those censored in it to half of them.

        Those who have an event in it were exposed to a part that depends on the shift, so they are kept apart.
        """
        points = len(levels)
        hazards = np.exp(np.clip(self._by_step(levels)[..., :-1], *_LEVELS))
        leaving = self._by_step(bins[..., :-1])
        events = leaving[..., :-1]
        any_event = events.sum(axis=-1)
        censored = leaving[..., -1]
        outliving = bins.sum(axis=-1, keepdims=True) - (any_event + censored).cumsum(axis=-1)
        exposure = np.einsum("pcs,pcsw->psw", np.maximum(outliving, 0) + censored / 2, hazards)
        observed = events.sum(axis=1)

        point, cell, step = np.nonzero(any_event)
        counts = any_event[point, cell, step][:, np.newaxis]
        hazards_of_events = hazards[point, cell, step]
        places = point * self._steps + step

        def summed(by_event: Floats) -> Floats:
            by_cause = [np.bincount(places, of_cause, points * self._steps) for of_cause in by_event.T]
            return np.stack(by_cause, axis=-1, dtype=np.float64).reshape(observed.shape)

        def evidence(shifts: Floats) -> tuple[Floats, Floats]:
            factors = np.exp(self._by_step(shifts)[..., :-1])
            shifted = hazards_of_events * factors[point, step]
            total = shifted.sum(axis=1, keepdims=True)
            parts = shifted / total
            spared = total / np.expm1(np.minimum(total, 700))
            suffered = 1 - spared  # the hazard that is expected to have been gone through before the event
            growth = spared * (total - suffered)  # how that changes with a shift

            gradient = np.zeros((points, self._steps, self._ways))
            gradient[..., :-1] = observed - exposure * factors - summed(counts * parts * suffered)
            information = np.zeros_like(gradient)
            of_events = parts * suffered - parts**2 * (suffered - growth)
            information[..., :-1] = exposure * factors + summed(counts * np.maximum(of_events, 0))
            return gradient.reshape(points, -1), information.reshape(points, -1, 1) * np.eye(shifts.shape[1])

        return evidence

    def read(self, levels: Floats, covariance: Floats, bins: Floats) -> Reading:
        """Once the last neighbour has left, the curve only repeats itself, as theirs does."""
        entered = entering(bins, self._steps)
        levels = np.where(entered.repeat(self._ways, axis=1) > 1e-9, levels, 2 * _LEVELS[0])
        return chances_with_intervals(self.link.figures, levels, covariance, LogLog())

    def estimate(self, reading: Reading, plain: Estimate) -> SurvivalEstimate:
        assert isinstance(plain, SurvivalEstimate)
        figures = list(zip(*(numbers.tolist() for numbers in reading), strict=True))
        on_grid: dict[float, CurvePoint] = {}
        for step, time in enumerate(self._grid):
            free, low, high = figures[step]
            if self.layout.outcome.competing:
                on_grid[time] = IncidencePoint(time, free, low, high, 0, *figures[self._steps + step])
            else:
                on_grid[time] = CurvePoint(time, free, low, high, 0)
        points = [replace(on_grid[point.time], at_risk=point.at_risk) for point in plain.survival]
        return SurvivalEstimate(median(list(on_grid.values())), points)

    def note(self, kind: Kind, plain: Estimate, adjusted: Estimate, gaps: Floats) -> str:
        """For the last time to which enough neighbours were followed, or else the first."""
        assert isinstance(plain, SurvivalEstimate) and isinstance(adjusted, SurvivalEstimate)
        times = well_followed_times(plain.survival)
        followed = [place for place, point in enumerate(plain.survival) if point.time in times]
        place = max(followed, default=0)
        if not plain.survival[place].is_known:
            return "Too few of the similar patients were followed for long enough to say how."
        time = plain.survival[place].time
        step = self._grid.index(time)
        risk_gap = gaps[self._steps + step] if self.layout.outcome.competing else -gaps[step]
        return (
            f"Among the similar patients, the risk within {phrases.duration(time, kind.outcome)} was "
            f"{percent(plain.survival[place].risk[0])}. "
            f"The model expected their risk to be {compared_with_patient(risk_gap, 0.005)} this patient's, which is "
            f"{percent(adjusted.survival[place].risk[0])}."
        )

    def _by_step(self, numbers: Floats) -> Floats:
        return numbers.reshape(*numbers.shape[:-1], self._steps, self._ways)
