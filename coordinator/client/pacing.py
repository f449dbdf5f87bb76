"""How much of a run today's allowances have room for.

A site charges a batch's queries when it opens, and may refuse its labels some rounds later. So no batch is larger than
is sure to be finished. Near the end of an allowance that is one point, which is all that a refusal then wastes.

A hub does not tell what is left at its sites. There a batch is a small part of the lowest cap, and so is the waste.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from coordinator.client.faults import Fault, Faults
from coordinator.options import Options
from coordinator.results import Status
from fedknn.access import allowances, calendar
from fedknn.errors import FedknnError, RefusedError
from fedknn.protocol.permissions import Permissions
from fedknn.text import fold

_UNLIMITED = 2**62
_PARTS_OF_A_CAP = 100


def answering(statuses: Sequence[Status], sites: Sequence[str] = ()) -> list[Status]:
    """The sites, or those named, or of hubs the one that leads."""
    hubs = [each for each in statuses if each.access == "answers"]
    return hubs[:1] or [each for each in statuses if not sites or fold(each.name) in map(fold, sites)]


class Pace:
    """The sizes of one run's batches."""

    def __init__(self, first: Sequence[Status], status: Callable[[], list[Status]], options: Options) -> None:
        self._status, self._options = status, options
        self._room, self._step, self._stale = 0, 1, False
        self._learn(first)

    def take(self, wanted: int) -> int:
        if self._stale and max(self._room, 1) < min(wanted, self._step):
            self._learn(self._status())  # most points cost less than their worst
        size = max(min(wanted, self._room, self._step), 1)
        self._room, self._stale = self._room - size, True
        return size

    def _learn(self, statuses: Sequence[Status]) -> None:
        members, prices = [each.permissions for each in answering(statuses)] or [None], _prices(self._options)
        rooms = [_room(_left(each), prices) for each in members]
        # A site that has run out may be done without, and the others are then asked at their own pace.
        self._room = min(filter(None, rooms)) if _enough(rooms, self._options) else 0
        caps = min((_room(each.site_caps, prices) for each in members if each), default=_UNLIMITED)
        self._step, self._stale = max(caps // _PARTS_OF_A_CAP, 1), False


@dataclass(frozen=True)
class Shortfall:
    """A run that today's allowances may not cover."""

    queries: int
    least: int
    most: int
    smaller_k: int | None
    """The largest k at which all of it would fit."""

    @property
    def certain(self) -> bool:
        return self.most < self.queries

    def __str__(self) -> str:
        covered = f"{self.most:,}" if self.least == self.most else f"between {self.least:,} and {self.most:,}"
        covered = covered if self.certain else f"perhaps only {self.least:,}"
        smaller = f"use a k of {self.smaller_k:,} or less, " if self.smaller_k else ""
        return (
            f"Today's allowance covers {covered} of these {self.queries:,} queries. To finish today, "
            f"ask about fewer rows, {smaller}or answer from a synopsis."
        )


def shortfall(statuses: Sequence[Status], queries: int, options: Options) -> Shortfall | None:
    """None if the run fits, or if the members are too old to say."""
    members = [each.permissions for each in answering(statuses, options.sites)]
    if not members or (least := _least(members, options)) >= queries:
        return None
    most = _enough([_left(each).get("queries", _UNLIMITED) for each in members], options)
    most = min([most, *(each.site_caps.get("queries", most) for each in members if each)]) // options.groups
    if not (
        options.private or options.by or options.filters or options.max_distance < math.inf
    ):  # so each point takes k labels
        most = min(most, sum(_left(each).get("labels", _UNLIMITED) for each in members) // options.k)
    lowest, highest = max(each.min_k for each in members if each) - 1, options.k
    floor = lowest
    while highest - lowest > 1:
        middle = (lowest + highest) // 2
        fits = _least(members, replace(options, k=middle)) >= queries
        lowest, highest = (middle, highest) if fits else (lowest, middle)
    return Shortfall(queries, least, min(most, queries), lowest if lowest > floor else None)


def refusal(statuses: Sequence[Status], queries: int, options: Options) -> FedknnError | None:
    """For a caller that wants all or nothing: what the members would say, if the run is sure not to fit."""
    found = shortfall(statuses, queries, options)
    if found is None or not found.certain:
        return None
    faults, prices = [], _prices(options)
    for member in answering(statuses):
        own = member.permissions.allowances if member.permissions else {}
        if kind := next((kind for kind in prices if kind in own and own[kind].left < queries * prices[kind]), None):
            said = allowances.refusal(kind, queries * prices[kind], own[kind], calendar.now().date())
            role = "hub" if member.access == "answers" else "site"
            faults.append(Fault(role, member.name, "refused", str(said), code=said.code, **said.facts))
    error = Faults(faults).error() if faults else RefusedError(code="site", site_rule="site")
    return error.followed_by(f"{found} Nothing was asked.")


def _prices(options: Options) -> dict[str, int]:
    """The most that one point can cost at one site. The paper's counts are random, so theirs is a generous guess."""
    if options.private:
        return {"queries": 1}
    counts = 4 * options.k.bit_length() + 16 if options.strategy == "paper" else 1
    distances = options.k + counts
    labels = options.k
    if options.by:  # a site charges each distance as a label too, if the group is an outcome
        labels += distances
    elif options.outcome:
        labels = distances
    for_one_group = {"queries": 1, "labels": labels, "distances": distances}
    return {kind: price * options.groups for kind, price in for_one_group.items()}


def _left(member: Permissions | None) -> dict[str, int]:
    return {kind: each.left for kind, each in member.allowances.items()} if member else {}


def _room(amounts: dict[str, int], prices: dict[str, int]) -> int:
    return min((amounts[kind] // price for kind, price in prices.items() if kind in amounts), default=_UNLIMITED)


def _least(members: Sequence[Permissions | None], options: Options) -> int:
    prices = _prices(options)
    rooms = [min(_room(_left(each), prices), _room(each.site_caps if each else {}, prices)) for each in members]
    return _enough(rooms, options)


def _enough(rooms: list[int], options: Options) -> int:
    """How far as many sites as an answer needs can go."""
    return sorted(rooms, reverse=True)[: options.min_sites][-1]
