"""What scoring is made of, for every kind of outcome: the estimates that go in, and the figures that come out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from coordinator.outcomes.calibration import Calibration
from coordinator.outcomes.figures import Figure, Floats

Figures = dict[str, Figure | None]


class Estimate(NamedTuple):
    prediction: str | float | None
    votes: dict[str, float]
    curve: dict[float, float]
    """The probability of survival, by time."""


@dataclass(frozen=True, eq=False)
class Score:
    k: int
    figures: Figures
    """The first is the one that chooses the best k."""
    merit: float
    """That figure, or minus it where lower is better."""
    merits: Floats
    """Each point's part in it: their mean is `merit`."""
    estimates: Sequence[Estimate]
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
        return [shares_of(each.votes) for each in self.estimates]

    def to_dict(self) -> dict[str, Any]:
        main, each = self.calibrations[0], [each.to_dict() for each in self.calibrations]
        every = {"times": sorted(each, key=lambda one: one["time"])} if "time" in main.about else {"classes": each}
        plain = {"k": self.k, **_plain(self.figures), "calibration": each[0] | (every if main.about else {})}
        if self.confusion is None:
            return plain
        if self.positive is not None:
            plain |= {"sensitivity": None, "specificity": None} | _plain(self.classes.get(self.positive, {}))
        return plain | {"confusion": self.confusion, "classes": {c: _plain(f) for c, f in self.classes.items()}}


class Scorer(Protocol):
    positive: str | None = None
    """Of two classes, the one that sensitivity and calibration are for."""

    def score(self, k: int, estimates: Sequence[Estimate]) -> Score: ...

    def baseline(self) -> Estimate:
        """The best guess for all points alike, knowing only how their outcomes are spread."""

    def describe_baseline(self, scored: str) -> str:
        """A sentence about that guess, around its figures."""

    def doubts(self, estimates: Sequence[Estimate]) -> list[str]:
        """Warnings about the estimates at the largest k."""
        return []


def _plain(found: Figures) -> dict[str, Any]:
    return {name: figure and vars(figure) for name, figure in found.items()}


def shares_of(votes: dict[str, float]) -> dict[str, float]:
    """Noise can make a count negative, and even leave none above zero."""
    total = sum(max(count, 0) for count in votes.values())
    return {name: max(count, 0) / total if total else 1 / len(votes) for name, count in votes.items()}
