"""Survival from counts by step of a grid of times, such as totals over the winners hold.

The counts are called bins. Each step has one for its events, one for its competing events if the outcome has such, and
one for its censorings. A last bin holds those who were followed beyond the grid. Those who are censored in a step count
as half at risk in it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from coordinator import intervals
from coordinator.estimates import CurvePoint, IncidencePoint
from coordinator.outcomes.figures import Floats

_COARSE = 0.02  # by how much the order within the steps may move the curve before that is worth a warning
_NOBODY = 1e-12
_FEWEST_AT_RISK = 5


def entering(bins: Floats, steps: int) -> Floats:
    """How many begin each step. The last axis has the bins, and becomes the steps."""
    from_each_bin = np.flip(np.flip(bins, -1).cumsum(axis=-1), -1)
    return from_each_bin[..., : -1 : (bins.shape[-1] - 1) // steps]


def coarse_steps(bins: Floats, steps: int) -> NDArray[np.bool_]:
    """The steps at whose end the curve may be too high, since the order of events and losses within a step is unknown.

    The curve takes each loss to be at risk for half of its step. It is set against the curve that follows if events and
    losses each come at a steady rate. The last axis has the bins, as counts or shares, and becomes the steps.
    """
    leaving = bins[..., :-1].reshape(*bins.shape[:-1], steps, -1)
    entered = np.maximum(entering(bins, steps), _NOBODY)
    events = leaving[..., :-1].sum(axis=-1) / entered
    lost = leaving[..., -1] / entered
    free_by_halves = 1 - events / (1 - lost / 2)
    free_at_steady_rates = np.maximum(1 - events - lost, 0) ** (events / np.maximum(events + lost, _NOBODY))
    coarse: NDArray[np.bool_] = free_by_halves.cumprod(axis=-1) - free_at_steady_rates.cumprod(axis=-1) > _COARSE
    return coarse


@dataclass(frozen=True)
class LifeTable:
    bins: Floats
    competing: bool = False

    def curve(self, grid: Sequence[float]) -> list[CurvePoint]:
        """A point for each time of the grid.

        From the first step in which too few are at risk, the curve only repeats itself, with nobody at risk.
        """
        chances = self._free_of_events()
        margins = self._margins(LifeTable._free_of_events)
        at_risk = self._at_risk()
        points: list[CurvePoint] = []
        for step, time in enumerate(grid):
            last = points[-1] if points else CurvePoint(0, 1, 1, 1, at_risk=1)
            if not last.at_risk or at_risk[step] < _FEWEST_AT_RISK:
                points.append(CurvePoint(time, last.probability, 0.0, last.high, at_risk=0))
                continue
            chance = float(min(max(chances[step], 0), last.probability))
            low, high = self._band(chance, chances[step], margins[step])
            points.append(CurvePoint(time, chance, low, high, at_risk=max(round(self._from(step + 1).sum()), 1)))
        return self._with_incidence(points) if self.competing else points

    def _with_incidence(self, points: Sequence[CurvePoint]) -> list[CurvePoint]:
        """The incidence never falls, and never rises by more than the chance of being free of all events falls."""
        incidences = self._incidences()
        margins = self._margins(LifeTable._incidences)
        incidence = 0.0
        low = 0.0
        free_before = 1.0
        with_incidence: list[CurvePoint] = []
        for step, point in enumerate(points):
            if point.at_risk:
                most = incidence + free_before - point.probability
                incidence = float(min(max(incidences[step], incidence), most))
                low, high = self._band(incidence, incidences[step], margins[step])
            else:
                high = 1.0
            with_incidence.append(
                IncidencePoint(
                    point.time, point.probability, point.low, point.high, point.at_risk, incidence, low, high
                )
            )
            free_before = point.probability
        return with_incidence

    @property
    def _width(self) -> int:
        """The bins in a step."""
        return 3 if self.competing else 2

    def _steps(self) -> Floats:
        """The bins but the last, with a row for each step."""
        return self.bins[:-1].reshape(-1, self._width)

    def _from(self, step: int) -> Floats:
        """The bins of all who entered that step."""
        return self.bins[self._width * step :]

    def _at_risk(self) -> Floats:
        entered = entering(self.bins, len(self._steps()))
        at_risk: Floats = np.maximum(entered - self._steps()[:, -1] / 2, 1)
        return at_risk

    def _free_of_events(self) -> Floats:
        """At the end of each step."""
        hazards = np.clip(self._steps()[:, :-1].sum(axis=1) / self._at_risk(), -1, 1)
        return np.cumprod(1 - hazards, dtype=np.float64)

    def _incidences(self) -> Floats:
        free_at_start = np.append(1, self._free_of_events()[:-1])
        hazards = np.clip(self._steps()[:, 0] / self._at_risk(), -1, 1)
        return np.cumsum(free_at_start * hazards, dtype=np.float64)

    def _margins(self, figures: Callable[["LifeTable"], Floats]) -> Floats:
        """Half the width of the 95% interval of each step's figure, by the delta method."""
        slopes = [
            figures(replace(self, bins=self.bins + nudge)) - figures(replace(self, bins=self.bins - nudge))
            for nudge in np.eye(len(self.bins)) / 2
        ]
        variances = np.maximum(self.bins, 0)
        margins: Floats = intervals.Z * np.sqrt(variances @ np.square(slopes))
        return margins

    def _band(self, chance: float, unclipped: float, margin: float) -> tuple[float, float]:
        """The margin about the figure as it came, and at least Wilson's interval, which has a width at 0 and 1 too."""
        patients = max(float(self.bins.sum()), 1)
        low, high = intervals.wilson(chance * patients, patients)
        return float(max(min(low, unclipped - margin), 0)), float(min(max(high, unclipped + margin), 1))
