"""What patients like the one asked about suggest for its outcome, with one type for each kind of outcome.

An estimate does not say where it came from: neighbours, noisy votes and a synopsis all give the same types.
`Result.of` joins one to the rest of an answer.
"""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class CurvePoint:
    time: float
    probability: float
    """That the event has not happened by `time`, inclusive."""
    low: float | None
    high: float | None
    """The 95% band. Greenwood's formula gives none before the first event, or once the curve has reached 0."""
    at_risk: int
    """The neighbours who were followed to `time` at least."""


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
    """The median, if the curve falls that far."""
    survival: list[CurvePoint]


Estimate = CategoryEstimate | NumberEstimate | SurvivalEstimate


def shares_of(votes: Mapping[str, float]) -> dict[str, float]:
    """A count that noise has made negative is taken as 0. If that leaves no votes, the classes get equal shares."""
    counts = {name: max(count, 0) for name, count in votes.items()}
    total = sum(counts.values())
    return {name: count / total if total else 1 / len(counts) for name, count in counts.items()}
