"""What scoring is made of, for every kind of outcome: the forecasts that go in, and the figures that come out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from coordinator.outcomes.calibration import Calibration
from coordinator.outcomes.figures import Figure, Floats

Figures = dict[str, Figure | None]


class Forecast(NamedTuple):
    """As much of one point's answer as is scored, in one form for every kind of outcome."""

    prediction: str | float | None
    shares: dict[str, float]
    """By class. One that had neither a vote nor a share is left out."""
    curve: dict[float, float]
    """By time, the chance of not having had the event. With competing events that is 1 less the incidence."""


@dataclass(frozen=True, eq=False)
class Score:
    k: int
    figures: Figures
    """The first is the one that chooses the best k."""
    errors: Floats
    """Each point's part in that figure, which is their mean. Lower is better."""
    merits: Floats
    """Each point's part in the accuracy, in C, or in minus the mean absolute error."""
    estimates: Sequence[Forecast]
    calibrations: list[Calibration]
    """The first is the main one."""
    confusion: dict[str, dict[str, int]] | None = None
    """Counts by true class, then by predicted class. Zeros are left out."""
    classes: dict[str, Figures] = field(default_factory=dict)
    """Sensitivity and specificity, for each true class against the rest."""
    positive: str | None = None

    @property
    def main(self) -> Figure | None:
        return next(iter(self.figures.values()))

    @property
    def shares(self) -> list[dict[str, float]]:
        return [forecast.shares for forecast in self.estimates]

    def to_dict(self) -> dict[str, Any]:
        plain = {"k": self.k, **_plain(self.figures), "calibration": self._plain_calibration()}
        if self.confusion is None:
            return plain
        if self.positive is not None:
            plain |= {"sensitivity": None, "specificity": None}
            plain |= _plain(self.classes.get(self.positive, {}))
        plain["confusion"] = self.confusion
        plain["classes"] = {name: _plain(rates) for name, rates in self.classes.items()}
        return plain

    def _plain_calibration(self) -> dict[str, Any]:
        """The main calibration, with that of every time or class listed inside it."""
        main = self.calibrations[0].to_dict()
        every = [calibration.to_dict() for calibration in self.calibrations]
        if "time" in main:
            return main | {"times": sorted(every, key=lambda calibration: calibration["time"])}
        if "class" in main:
            return main | {"classes": every}
        return main


class Scorer(Protocol):
    positive: str | None = None
    """Of two classes, the one that sensitivity and calibration are for."""

    def score(self, k: int, forecasts: Sequence[Forecast]) -> Score: ...

    def among(self, chosen: Sequence[bool]) -> "Scorer":
        """A scorer for some of the points, with the same classes or times, so that their figures can be compared."""

    def baseline(self) -> Forecast:
        """The best guess for all points alike, knowing only how their outcomes are spread."""

    def describe_baseline(self, scored: str) -> str:
        """A sentence about that guess, around its figures."""

    def doubts(self, forecasts: Sequence[Forecast]) -> list[str]:
        """Warnings about the forecasts at the largest k."""
        return []


def _plain(figures: Figures) -> dict[str, Any]:
    return {name: figure and vars(figure) for name, figure in figures.items()}
