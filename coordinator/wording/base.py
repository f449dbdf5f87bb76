"""The parts of an answer in words, and what the wording of every kind of outcome can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from coordinator.outcomes import Kind, phrases
from coordinator.outcomes.base import Compared, percent
from coordinator.outcomes.comparison import Patients
from coordinator.results import Adjusted, Result
from fedknn.text import counted


@dataclass(frozen=True)
class Finding:
    headline: str
    detail: str = ""
    figures: tuple[str, ...] = ()
    """The parts of the headline to stress, in their order."""


@dataclass(frozen=True)
class Mark:
    """One bar, dot or curve of a plot."""

    name: str
    value: float
    interval: tuple[float, float] | None
    text: str
    """The value and its interval, in words."""
    stressed: bool = False
    group: str | None = None


@dataclass(frozen=True)
class Passage:
    """What an answer says about one subject, such as a class or a time."""

    findings: list[Finding]
    marks: list[Mark] = field(default_factory=list)
    label: str = ""
    time: float | None = None
    leads: bool = False
    """Whether it is the one to show first."""
    remarks: list[str] = field(default_factory=list)
    """They hold for this subject alone."""


class Wording(ABC):
    """For one kind of outcome. Unless it says otherwise, its figures are chances."""

    choice = ""
    """What to call the choice between its passages."""

    def __init__(self, kind: Kind, k: int) -> None:
        self.kind = kind
        self.k = k
        self.outcome = kind.outcome

    @abstractmethod
    def passages(self, result: Result) -> list[Passage]:
        """For a result that has an estimate, and no groups."""

    @abstractmethod
    def measure(self, about: Mapping[str, Any]) -> str:
        """What a figure is, such as "the mean". `about` is as in `Compared`."""

    def score_measure(self, higher_means: str) -> str:
        """What rises with a synopsis's score."""
        return self.measure({})

    def label(self, about: Mapping[str, Any]) -> str:
        """A subject's name, among the choices."""
        return ""

    def stated(self, figure: Compared) -> Compared | None:
        """A group's figure as it is said, or None if it is not said."""
        return figure

    def stated_difference(self, difference: Compared) -> Compared:
        return difference

    def competing(self, about: Mapping[str, Any], figures: list[Compared]) -> float | None:
        """From a group's figures, the chance that another event forestalls this one, if any can."""
        return None

    def leading(self, subjects: list[dict[str, Any]], groups: Mapping[str, Result]) -> dict[str, Any]:
        """The subject of a comparison that is shown first."""
        return subjects[0]

    def amount(self, value: float) -> str:
        return percent(value)

    def span(self, low: float, high: float) -> str:
        return f"{percent(low)} to {percent(high)}"

    def gap(self, size: float) -> tuple[str, str]:
        """The size of a difference, and its unit."""
        points = f"{round(100 * size, 1):g}"
        return points, "percentage point" if points == "1" else "percentage points"

    def interval(self, figure: Compared, result: Result) -> tuple[float, float] | None:
        return None if figure.low is None or figure.high is None else (figure.low, figure.high)

    def mark(self, name: str, figure: Compared, result: Result, **others: Any) -> Mark:
        interval = self.interval(figure, result)
        text = self.amount(figure.value)
        if interval:
            text += f" ({self.span(*interval)})"
        return Mark(name, figure.value, interval, text, **others)

    def headed(self, words: str) -> str:
        """A headline, which stands alone because it starts with the outcome's title."""
        return f"{phrases.title(self.outcome)}: {words}."

    def count(self, result: Result) -> int:
        """How many patients a result rests on. Outside a comparison, a hub says only whether it found fewer than k."""
        if result.synopsis:
            return int(result.synopsis["patients"])
        if patients := result.extra(Patients):
            return patients.patients
        if result.neighbors is not None:
            return len(result.neighbors)
        if result.votes and self.kind.weights == "uniform":
            return round(sum(max(votes, 0) for votes in result.votes.values()))
        return self.k

    def patients(self, result: Result) -> str:
        count = self.count(result)
        words = counted(count, "similar patient")
        if result.privacy:
            return f"about {words}"
        is_short = any(warning.startswith(f"Fewer than {self.k} ") for warning in result.warnings)
        return f"fewer than {words}" if is_short and count == self.k else words

    def basis(self, result: Result) -> str:
        """A sentence on whom a figure rests, without its full stop."""
        if result.extra(Adjusted):
            return f"The estimate is adjusted for how this patient differs from {self.patients(result)}"
        if self.kind.weights == "distance":
            return f"The estimate rests on {self.patients(result)}, with more weight for the nearer"
        return f"The estimate rests on {self.patients(result)}"

    def unreliable(self, detail: str = "") -> list[Passage]:
        return [Passage([Finding(self.headed("there is no reliable estimate"), detail)])]
