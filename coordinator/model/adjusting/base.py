"""What the shift of every kind of outcome can do. Arrays have the points along their first axis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator.estimates import Estimate
from coordinator.intervals import Z
from coordinator.model.links.base import Reading
from coordinator.model.model import Model
from coordinator.outcomes import Kind
from fedknn.sums.vectors import Floats

Evidence = Callable[[Floats], tuple[Floats, Floats]]
"""From each point's shift to the gradient and the information of its cells' likelihood."""

FARTHEST_SCORE = 12
"""Scores are cut to this many standard deviations."""

_MOST_STEPS = 40
_SETTLED = 1e-4
_NUDGE = 1e-4


class Shift(ABC):
    def __init__(self, model: Model) -> None:
        self.layout = model.layout
        self.link = model.link

    @abstractmethod
    def bins_of(self, labels: Sequence[Any]) -> Floats:
        """What each of these neighbours adds to a cell, as neighbours by bins."""

    @abstractmethod
    def solve(self, levels: Floats, bins: Floats, looseness: float) -> tuple[Floats, Floats]:
        """Each point's shift, and its covariance. The arrays are points by cells by levels or bins.

        The shift is drawn a little toward 0. `looseness` multiplies the standard deviation of the prior that does so.
        """

    @abstractmethod
    def read(self, levels: Floats, covariance: Floats, bins: Floats) -> Reading:
        """The patients' figures at these levels, with intervals. `bins` are those of all of a point's cells."""

    @abstractmethod
    def estimate(self, reading: Reading, plain: Estimate) -> Estimate:
        """For one point. `plain` is the estimate of its neighbours, whose counts are kept."""

    def columns(self, reading: Reading) -> dict[str, NDArray[Any]]:
        """What `estimate` would change in a table of all points. It is for the kinds that make their table at once."""
        return {}

    @abstractmethod
    def note(self, kind: Kind, plain: Estimate, adjusted: Estimate, gaps: Floats) -> str:
        """Both answers in words. `gaps` say how far each figure of the model is higher for the patient."""


def most_likely(evidence: Evidence, prior: Floats, points: int) -> tuple[Floats, Floats]:
    """Newton's method, under a normal prior with this covariance. No step is longer than 1, so none overshoots far."""
    precision = np.linalg.inv(prior)
    shifts = np.zeros((points, len(prior)))
    for _ in range(_MOST_STEPS):
        gradient, information = evidence(shifts)
        information = information + precision
        steps = np.linalg.solve(information, (gradient - shifts @ precision)[..., np.newaxis])[..., 0]
        lengths = np.abs(steps).max(axis=1, keepdims=True)
        if (lengths < _SETTLED).all():
            break
        steps[lengths[:, 0] < _SETTLED] = 0  # so that a point's answer does not depend on its batch
        shifts += steps / np.maximum(lengths, 1)
    return shifts, np.linalg.inv(information).astype(np.float64)


def chances_with_intervals(
    chances_at: Callable[[Floats], Floats], levels: Floats, covariance: Floats, scale: "Scale"
) -> Reading:
    """By the delta method, on a scale on which a chance's error is about normal."""
    chances = chances_at(levels)
    centres = scale.of(chances)
    nudged = scale.of(chances_at(levels[:, np.newaxis] + _NUDGE * np.eye(levels.shape[1])))
    slopes = (nudged - centres[:, np.newaxis]) / _NUDGE
    margins = Z * np.sqrt(np.maximum(np.sum(slopes * (covariance @ slopes), axis=1), 0))
    ends = np.stack([scale.back(centres - margins), chances, scale.back(centres + margins)])
    return Reading(chances, ends.min(axis=0), ends.max(axis=0))


class Scale(ABC):
    _TINY = 1e-12

    @abstractmethod
    def of(self, chances: Floats) -> Floats: ...

    @abstractmethod
    def back(self, numbers: Floats) -> Floats: ...

    def _inside(self, chances: Floats) -> Floats:
        return np.clip(chances, self._TINY, 1 - self._TINY)


class LogOdds(Scale):
    def of(self, chances: Floats) -> Floats:
        chances = self._inside(chances)
        log_odds: Floats = np.log(chances / (1 - chances))
        return log_odds

    def back(self, numbers: Floats) -> Floats:
        chances: Floats = (1 + np.tanh(numbers / 2)) / 2
        return chances


class LogLog(Scale):
    def of(self, chances: Floats) -> Floats:
        return np.log(-np.log(self._inside(chances)))

    def back(self, numbers: Floats) -> Floats:
        return np.exp(-np.exp(np.minimum(numbers, 50)))


def compared_with_patient(gap: float, least: float) -> str:
    """How the neighbours' figure stands to the patient's, which is higher by `gap`."""
    if abs(gap) < least:
        return "about the same as"
    return "lower than" if gap > 0 else "higher than"
