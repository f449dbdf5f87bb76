"""The answers of several groups of patients, set side by side."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from coordinator.outcomes import phrases
from coordinator.outcomes.base import Compared, Kind
from coordinator.results import Adjusted, Extra, Result
from fedknn.schema.groups import unlike_beyond

CAVEAT = (
    "The groups may differ in ways that the features do not hold. A difference shows a cause only if the group was as "
    "good as random among patients with these features."
)
UNADJUSTED = "These figures are not adjusted, so the groups may also differ in the features themselves."
AVERAGED = (
    "A synopsis gives the average difference among all patients with this predicted outcome. It cannot show who gains "
    "and who loses, as when a treatment helps only one sex."
)
EQUAL_K = (
    "This comparison took the k nearest of each group, as older versions do. A smaller group then reaches farther, "
    "which can show a difference where there is none. Upgrade the hub if there is one, and ask again."
)
_FEWEST = 5


@dataclass(frozen=True)
class Patients(Extra):
    patients: int
    """How many patients a group's figures, or totals, rest on."""


@dataclass(frozen=True)
class SameReach(Extra):
    same_reach: bool
    """Whether all groups were taken from within one distance of the point. Older versions took k of each."""


def of_neighbors(by: str, groups: Mapping[str, Result], kind: Kind, k: int, metric: str) -> Result:
    """Compare groups whose neighbours were selected within one reach."""
    distances = {name: [neighbor.distance for neighbor in group.neighbors or ()] for name, group in groups.items()}
    counted = {name: group.with_extra(Patients(len(distances[name]))) for name, group in groups.items()}
    return compare(by, counted, kind, _obstacles(distances, k, metric)).with_extra(SameReach(True))


def by_equal_k(result: Result, k: int) -> Result:
    """Mark a comparison that an older hub made. It calls groups comparable only if each has k patients."""
    groups = result.groups or {}
    if result.comparable:
        groups = {name: group.with_extra(Patients(k)) for name, group in groups.items()}
    return replace(result, groups=groups, warnings=[*result.warnings, EQUAL_K]).with_extra(SameReach(False))


def marked_if_older(record: dict[str, Any]) -> dict[str, Any]:
    """Mark a result's JSON if it is a comparison that an older version kept from a run that stopped early."""
    groups = (record.get("groups") or {}).values()
    if not groups or "same_reach" in record or any(group.get("synopsis") for group in groups):
        return record
    return record | {"warnings": [*record["warnings"], EQUAL_K], "same_reach": False}


def too_few_in(groups: Sequence[str]) -> str:
    return f"The groups are not comparable here: too few patients in {_named(groups)} are near this one."


def unlike(groups: Sequence[str]) -> str:
    return (
        f"The groups are not comparable here: the patients in {_named(groups)} are much less like this one than "
        "those in another."
    )


def _named(groups: Sequence[str]) -> str:
    names = phrases.listed(list(map(phrases.quoted, groups)))
    return f"the group {names}" if len(groups) == 1 else f"the groups {names}"


def too_few(patients: Mapping[str, int], k: int) -> list[str]:
    """Why groups of these sizes cannot be compared, if they cannot."""
    short = [name for name, count in patients.items() if count < min(k, _FEWEST)]
    return [too_few_in(short)] if short else []


def _obstacles(distances: Mapping[str, list[float]], k: int, metric: str) -> list[str]:
    """Why groups whose neighbours lie at these ascending distances cannot be compared, if they cannot.

    One reach does not make groups alike if one of them lies only at its edge, or to one side of the point. A sign of
    that is that the group's patients are much farther away than the same number of another group's nearest.
    """
    if obstacles := too_few({name: len(distances[name]) for name in distances}, k):
        return obstacles
    count = min(k, *map(len, distances.values()))
    means = {name: math.fsum(distances[name][:count]) / count for name in distances}
    bound = unlike_beyond(min(means.values()), metric)
    far = [name for name, mean in means.items() if mean > bound]
    return [unlike(far)] if far else []


def compare(by: str, groups: dict[str, Result], kind: Kind, obstacles: list[str]) -> Result:
    """Each group is set against the first."""
    (first_name, first), *others = groups.items()
    differences = [
        {"group": name, "against": first_name} | difference
        for name, result in others
        for difference in _differences(kind.compared(result), kind.compared(first))
    ]
    warnings = obstacles + _warnings_of(groups)
    if not (differences or obstacles):
        warnings.append("No time suits all the curves. Choose some with --at.")
    return Result(
        prediction=None,
        votes={},
        tie=False,
        complete=all(result.complete for result in groups.values()),
        leader=first.leader,
        privacy=copy.deepcopy(first.privacy),
        warnings=warnings,
        by=by,
        groups=groups,
        differences=differences,
        comparable=not obstacles,
        caveat=_caveat(list(groups.values())),
    )


def _caveat(groups: Sequence[Result]) -> str:
    if any(group.synopsis for group in groups):
        return f"{CAVEAT} {AVERAGED}"
    if any(group.extra(Adjusted) for group in groups):
        return CAVEAT
    return f"{CAVEAT} {UNADJUSTED}"


def _warnings_of(groups: Mapping[str, Result]) -> list[str]:
    """A warning that all groups have is said once, and any other with its group's name."""
    first, *others = groups.values()
    common = [warning for warning in first.warnings if all(warning in result.warnings for result in others)]
    particular = [
        f"In {_named([name])}: {warning}"
        for name, result in groups.items()
        for warning in result.warnings
        if warning not in common
    ]
    return common + particular


def _differences(figures: list[Compared], bases: list[Compared]) -> Iterator[dict[str, Any]]:
    """Each figure less the base that is about the same class or time."""
    for figure, base in itertools.product(figures, bases):
        if figure.about == base.about:
            yield figure.about | _difference(figure, base)


def _difference(figure: Compared, base: Compared) -> dict[str, float | None]:
    """The interval is put together from those of the two figures, as Newcombe does for two shares.

    Zou and Donner (Statistics in Medicine 2008;27:1693) show that this serves for other figures too.
    """
    estimate = figure.value - base.value
    if figure.low is None or figure.high is None or base.low is None or base.high is None:
        return {"estimate": estimate, "low": None, "high": None}
    low = estimate - math.hypot(figure.value - figure.low, base.high - base.value)
    high = estimate + math.hypot(figure.high - figure.value, base.value - base.low)
    return {"estimate": estimate, "low": low, "high": high}
