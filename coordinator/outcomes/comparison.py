"""The answers of several groups of patients, set side by side."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from coordinator.outcomes.base import Compared, Kind
from coordinator.results import Result
from fedknn.text import some

CAVEAT = (
    "The groups may differ in ways that the features do not hold. A difference shows a cause only if the group was as "
    "good as random among patients with these features."
)
UNLIKE = (
    "The groups are not comparable here: the patients of {} are much less like this one than those of another group."
)
TOO_FEW = "The groups are not comparable here: too few patients of {} are near this one."
_FARTHER = 1.5
_CALIPER = 0.1  # scales, or a fifth of a standard deviation. Matching studies take a smaller gap for none


def obstacles(groups: Mapping[str, Result], k: int, *, cosine: bool) -> list[str]:
    """Why these groups' neighbours cannot be compared, if they cannot."""
    if short := [name for name, result in groups.items() if len(result.neighbors or ()) < k]:
        return [TOO_FEW.format(some(short))]
    if len({str(result.sites) for result in groups.values()}) > 1:
        return ["The groups are not comparable here: not every site answered for all of them."]
    mean_distances = {
        name: math.fsum(neighbor.distance for neighbor in result.neighbors or ()) / k for name, result in groups.items()
    }
    nearest = min(mean_distances.values())
    caliper = _CALIPER**2 / 2 if cosine else _CALIPER
    far = [name for name, mean in mean_distances.items() if mean > max(_FARTHER * nearest, nearest + caliper)]
    return [UNLIKE.format(some(far))] if far else []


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
        caveat=CAVEAT,
    )


def _warnings_of(groups: Mapping[str, Result]) -> list[str]:
    """A warning that all groups have is said once, and any other with its group's name."""
    first, *others = groups.values()
    common = [warning for warning in first.warnings if all(warning in result.warnings for result in others)]
    particular = [
        f"For {name}: {warning}"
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
