"""The answers of several groups of patients, set side by side."""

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
    distances = {name: [each.distance for each in result.neighbors or ()] for name, result in groups.items()}
    if short := [name for name, own in distances.items() if len(own) < k]:
        return [TOO_FEW.format(some(short))]
    if len({str(each.sites) for each in groups.values()}) > 1:
        return ["The groups are not comparable here: not every site answered for all of them."]
    means = {name: math.fsum(own) / k for name, own in distances.items()}
    least, caliper = min(means.values()), _CALIPER**2 / 2 if cosine else _CALIPER
    far = [name for name, mean in means.items() if mean > max(_FARTHER * least, least + caliper)]
    return [UNLIKE.format(some(far))] if far else []


def compare(by: str, groups: dict[str, Result], kind: Kind, obstacles: list[str]) -> Result:
    """Each group is set against the first. A warning that all groups have is said once."""
    (against, first), *others = groups.items()
    common = [each for each in first.warnings if all(each in result.warnings for _, result in others)]
    own = [f"For {name}: {each}" for name, result in groups.items() for each in result.warnings if each not in common]
    differences = [
        {"group": name, "against": against} | difference
        for name, result in others
        for difference in _differences(kind.compared(result), kind.compared(first))
    ]
    own += [] if differences or obstacles else ["No time suits all the curves. Choose some with --at."]
    return Result(
        None,
        {},
        False,
        complete=all(each.complete for each in groups.values()),
        leader=first.leader,
        privacy=first.privacy,
        warnings=obstacles + common + own,
        by=by,
        groups=groups,
        differences=differences,
        comparable=not obstacles,
        caveat=CAVEAT,
    )


def _differences(own: list[Compared], base: list[Compared]) -> Iterator[dict[str, Any]]:
    """Each interval is put together from those of its two figures, as Newcombe does for two shares.

    Zou and Donner (Statistics in Medicine 2008;27:1693) show that this serves for other figures too.
    """
    for a, b in ((a, b) for a in own for b in base if a.about == b.about):
        estimate, low, high = a.value - b.value, None, None
        if not (a.low is None or a.high is None or b.low is None or b.high is None):
            low = estimate - math.hypot(a.value - a.low, b.high - b.value)
            high = estimate + math.hypot(a.high - a.value, b.value - b.low)
        yield a.about | {"estimate": estimate, "low": low, "high": high}
