"""What patients like the one asked about suggest for its outcome, with one type for each kind of outcome.

An estimate does not say where it came from: neighbours, noisy votes and a synopsis all give the same types.
`Result.of` joins one to the rest of an answer.
"""

from collections.abc import Mapping
from dataclasses import dataclass

_WELL_FOLLOWED = 10  # patients still at risk


@dataclass(frozen=True)
class CurvePoint:
    time: float
    probability: float
    """That no event has happened by `time`, inclusive."""
    low: float | None
    high: float | None
    """The 95% band. Greenwood's formula gives none before the first event, or once the curve has reached 0."""
    at_risk: int
    """The neighbours who were followed to `time` at least."""

    @property
    def is_known(self) -> bool:
        """After the last patient's follow-up has ended, the figures only repeat the last that was known."""
        return bool(self.at_risk or not self.probability)

    @property
    def risk(self) -> tuple[float, float | None, float | None]:
        """The chance that the event has happened by `time`, and the low and high ends of its band."""
        if self.low is None or self.high is None:
            return 1 - self.probability, None, None
        return 1 - self.probability, 1 - self.high, 1 - self.low

    @property
    def spared(self) -> float:
        """The chance that the event has not happened by `time`, whatever else has."""
        return self.probability


@dataclass(frozen=True)
class IncidencePoint(CurvePoint):
    """For an outcome with competing events. Its `probability` is that of being free of all events."""

    incidence: float
    """The chance that the event has happened by `time`, inclusive."""
    incidence_low: float | None
    incidence_high: float | None
    """The 95% band. There is none while the incidence is 0, or once it is 1."""

    @property
    def risk(self) -> tuple[float, float | None, float | None]:
        return self.incidence, self.incidence_low, self.incidence_high

    @property
    def spared(self) -> float:
        return 1 - self.incidence


@dataclass(frozen=True, kw_only=True)
class _Common:
    standard_error: float | None = None
    """Of the noise that was added for privacy. None without noise."""
    conclusive: bool | None = None
    """Whether the estimate stands out from that noise. None without noise."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class CategoryEstimate(_Common):
    prediction: str | None
    votes: dict[str, float]
    """By class, most first. Noise can make a count negative."""
    tie: bool
    shares: dict[str, float]
    """Each class's estimated chance. They add up to 1, unless nobody voted and there are none."""
    intervals: dict[str, list[float]]
    """The 95% interval of each share."""


@dataclass(frozen=True)
class NumberEstimate(_Common):
    prediction: float | None
    """The mean."""
    interval: list[float] | None = None
    """The mean's 95% interval."""


@dataclass(frozen=True)
class SurvivalEstimate(_Common):
    prediction: float | None
    """The median, if the curve falls that far. With competing events it is that of the time to any event."""
    survival: list[CurvePoint]


Estimate = CategoryEstimate | NumberEstimate | SurvivalEstimate


def well_followed_times(curve: list[CurvePoint]) -> set[float]:
    """The times at which enough patients are left for an answer to lead with one.

    Of few patients, half are enough. To ask for nearly all would leave only the times before anyone had the event.
    """
    at_first = max((point.at_risk for point in curve), default=0)
    enough = min(_WELL_FOLLOWED, at_first / 2)
    return {point.time for point in curve if point.at_risk and point.at_risk >= enough}


def shares_of(votes: Mapping[str, float]) -> dict[str, float]:
    """A count that noise has made negative is taken as 0. If that leaves no votes, the classes get equal shares."""
    counts = {name: max(count, 0) for name, count in votes.items()}
    total = sum(counts.values())
    return {name: count / total if total else 1 / len(counts) for name, count in counts.items()}
