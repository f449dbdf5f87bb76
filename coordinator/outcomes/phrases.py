"""Names, figures and warnings as a clinician reads them, with the schema's titles and units."""

import math
from collections.abc import Mapping, Sequence

from coordinator.outcomes.scorers import coded_as_true
from fedknn.schema import Column, Outcome
from fedknn.text import fold, printable

_UNEVENTFUL = {
    "0",
    "absent",
    "alive",
    "benign",
    "false",
    "healthy",
    "negative",
    "no",
    "none",
    "normal",
    "survived",
    "well",
}
_NAMES_NO_EVENT = {"censor", "censored", "dfs", "event", "os", "outcome", "pfs", "rfs", "status", "time"}


def title(named: Column | Outcome) -> str:
    return printable(named.title or named.name)


def quoted(name: str) -> str:
    return f"“{printable(name)}”"


def listed(texts: Sequence[str]) -> str:
    *first, last = texts
    return f"{', '.join(first)} and {last}" if first else last


def rounded(value: float) -> str:
    """Three figures, or all that come before the point."""
    if abs(value) >= 100 and abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def with_unit(amount: str, outcome: Outcome) -> str:
    """One of a unit of time has no plural."""
    unit = printable(outcome.unit or "")
    if amount == "1" and is_duration(unit):
        unit = unit.removesuffix("s")
    return f"{amount} {unit}".rstrip()


def is_duration(unit: str | None) -> bool:
    return fold(unit or "").startswith(("second", "minute", "hour", "day", "night", "week", "month", "year"))


def duration(time: float, outcome: Outcome) -> str:
    amount = f"{time:,.12g}"
    return with_unit(amount, outcome) if outcome.unit else f"a time of {amount}"


def event(outcome: Outcome) -> str:
    """A survival outcome's own name often says what happened. Otherwise its column of events may."""
    names = [outcome.name, outcome.event.name] if outcome.event else [outcome.name]
    telling = [name for name in names if fold(name) not in _NAMES_NO_EVENT and "surviv" not in fold(name)]
    return quoted(telling[0]) if telling else "the event"


def classes_of_interest(shares: Mapping[str, float], outcome: Outcome) -> list[str]:
    """Of two classes, the one whose chance is the risk, if its code or the other's name tells. Or all, likeliest first.

    The likeliest class alone would never be a rare one, however much this patient's chance of it is raised.
    """
    classes = sorted(shares, key=lambda name: -shares[name])
    if len(classes) != 2:
        return classes
    if coded := coded_as_true(classes, outcome):
        return [coded]
    return [name for name in classes if fold(name) not in _UNEVENTFUL] or classes


def not_followed(time: float, outcome: Outcome) -> str:
    return (
        f"Too few of the similar patients were followed for {duration(time, outcome)}, "
        "so there is no estimate for that time or later."
    )


def lost_early(time: float, outcome: Outcome) -> str:
    return (
        f"Many of the similar patients were lost to follow-up before {duration(time, outcome)}, "
        "so the risk from then on is rough, and may be understated."
    )


def round_times(end: float) -> list[float]:
    """From three to eight round times, up to `end`."""
    if end <= 0:
        return [0.0]
    power = 10.0 ** math.floor(math.log10(end / 8))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= end / 8)
    return [float(f"{step * count:.12g}") for count in range(1, int(end / step) + 1)]
