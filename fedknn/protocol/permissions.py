"""What a member says that its caller may ask. proto/fedknn/v1/site.proto explains each field.

It is advice, with which a caller avoids a refusal. The member still checks every request.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from fedknn.text import fold

N = TypeVar("N", int, float)

COUNTED = ("queries", "distances", "labels")


@dataclass(frozen=True)
class Allowance:
    per_day: int
    left: int


@dataclass(frozen=True, kw_only=True)
class Permissions:
    exact: bool = True
    private: bool = False
    min_k: int = 1
    max_k: int | None = None
    max_private_k: int | None = None
    outcomes: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    filters: bool = False
    scales: bool = False
    statistics: bool = False
    min_sites: int = 1
    max_radius: float | None = None
    times: dict[str, tuple[float, ...]] = field(default_factory=dict)
    allowances: dict[str, Allowance] = field(default_factory=dict)
    site_caps: dict[str, int] = field(default_factory=dict)
    sites: int = 0


def common(every: Sequence[Permissions]) -> Permissions:
    """What all of one or more allow. The first one's `times`, allowances and `sites` are kept."""
    first = every[0]
    return Permissions(
        exact=all(each.exact for each in every),
        private=all(each.private for each in every),
        min_k=max(each.min_k for each in every),
        max_k=least(each.max_k for each in every),
        max_private_k=least(each.max_private_k for each in every),
        outcomes=_in_all([each.outcomes for each in every]),
        by=_in_all([each.by for each in every]),
        filters=all(each.filters for each in every),
        scales=all(each.scales for each in every),
        statistics=all(each.statistics for each in every),
        min_sites=max(each.min_sites for each in every),
        max_radius=least(each.max_radius for each in every),
        times=first.times,
        allowances=first.allowances,
        site_caps=first.site_caps,
        sites=first.sites,
    )


def least(caps: Iterable[N | None]) -> N | None:
    """None stands for no cap."""
    return min((cap for cap in caps if cap is not None), default=None)


def _in_all(lists: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    shared = set.intersection(*(set(map(fold, names)) for names in lists))
    return tuple(name for name in lists[0] if fold(name) in shared)
