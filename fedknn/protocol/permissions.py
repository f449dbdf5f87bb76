"""What a member says that its caller may ask. proto/fedknn/v1/site.proto explains each field.

It is advice, with which a caller avoids a refusal. The member still checks every request.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from fedknn import limits
from fedknn.protocol.agreement import Agreement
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
    adjust: bool = False
    min_sites: int = 1
    max_radius: float | None = None
    times: dict[str, tuple[float, ...]] = field(default_factory=dict)
    allowances: dict[str, Allowance] = field(default_factory=dict)
    site_caps: dict[str, int] = field(default_factory=dict)
    sites: int = 0
    totals: bool = False
    k_step: int = 1
    totals_only: bool = False
    agreement: Agreement | None = None


def common(members: Sequence[Permissions]) -> Permissions:
    """What all of these members allow. The first one's `times`, allowances and `sites` are kept."""
    first = members[0]
    return Permissions(
        exact=all(member.exact for member in members),
        private=all(member.private for member in members),
        min_k=max(member.min_k for member in members),
        max_k=least(member.max_k for member in members),
        max_private_k=least(member.max_private_k for member in members),
        outcomes=_in_all([member.outcomes for member in members]),
        by=_in_all([member.by for member in members]),
        filters=all(member.filters for member in members),
        scales=all(member.scales for member in members),
        statistics=all(member.statistics for member in members),
        adjust=all(member.adjust for member in members),
        min_sites=max(member.min_sites for member in members),
        max_radius=least(member.max_radius for member in members),
        times=first.times,
        allowances=first.allowances,
        site_caps=first.site_caps,
        sites=first.sites,
        totals=all(member.totals for member in members),
        k_step=min(math.lcm(*(member.k_step for member in members)), limits.MAX_K + 1),
        totals_only=any(member.totals_only for member in members),
    )


def least(caps: Iterable[N | None]) -> N | None:
    """The lowest of the caps. None stands for no cap."""
    return min((cap for cap in caps if cap is not None), default=None)


def _in_all(lists: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """The names that every list has, as the first one spells them."""
    shared = set.intersection(*(set(map(fold, names)) for names in lists))
    return tuple(name for name in lists[0] if fold(name) in shared)
