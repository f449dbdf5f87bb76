"""How much of a run today's allowances have room for.

A site charges a batch's queries when it opens, and may refuse its labels some rounds later. So no more points are in
flight than are sure to be finished. Near the end of an allowance that is one point, which is all that a refusal then
wastes. An outage or Ctrl-C can waste a whole flight, so a large one stakes no more than half of what is left.

A hub does not tell what is left at its sites. There a flight is a small part of the lowest cap, and so is the waste.
"""

import bisect
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from coordinator.client.faults import Fault, Faults
from coordinator.options import Options
from coordinator.results import Status
from fedknn.access import allowances, calendar
from fedknn.errors import FedknnError, RefusedError
from fedknn.protocol import permissions
from fedknn.protocol.permissions import Permissions
from fedknn.text import fold

USUAL_POINTS = 256
"""The size of a run's first flight."""

_UNLIMITED = 2**62
_PARTS_OF_A_CAP = 100


def answering(statuses: Sequence[Status], sites: Sequence[str] = ()) -> list[Status]:
    """The sites, or those named, or of hubs the one that leads."""
    hubs = [status for status in statuses if status.access == "answers"]
    if hubs:
        return hubs[:1]
    return [status for status in statuses if not sites or fold(status.name) in map(fold, sites)]


def k_step(rules: Sequence[Permissions], options: Options) -> int:
    """What k must be a multiple of. It is 1 unless the answers will be totals."""
    if options.private or not (options.totals or any(rule.totals_only for rule in rules)):
        return 1
    return math.lcm(*(rule.k_step for rule in rules))


class Pace:
    """The sizes of one run's flights."""

    def __init__(self, statuses: Sequence[Status], ask_status: Callable[[], list[Status]], options: Options) -> None:
        self._ask_status = ask_status
        self._options = options
        self._has_spent = False
        self._learn(statuses)

    def take(self, wanted: int) -> int:
        """The size of the next flight, from 1 to `wanted`."""
        if self._has_spent and max(self._room, 1) < min(wanted, self._largest_flight):
            self._learn(self._ask_status())  # most points cost less than their worst
        stake = max(self._room // 2, USUAL_POINTS)
        size = max(min(wanted, self._room, stake, self._largest_flight), 1)
        self._room -= size
        self._has_spent = True
        return size

    def _learn(self, statuses: Sequence[Status]) -> None:
        """Work out from fresh statuses how many points are sure to fit."""
        members = [status.permissions for status in answering(statuses)] or [None]
        prices = _prices(self._options, members)
        rooms = [_room(_left(member), prices) for member in members]
        # A site that has run out may be done without, and the others are then asked at their own pace.
        self._room = min(filter(None, rooms)) if _enough(rooms, self._options) else 0
        room_in_caps = min((_room(member.site_caps, prices) for member in members if member), default=_UNLIMITED)
        self._largest_flight = max(room_in_caps // _PARTS_OF_A_CAP, 1)
        self._has_spent = False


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
        if not self.certain:
            covered = f"perhaps only {self.least:,}"
        elif self.least == self.most:
            covered = f"{self.most:,}"
        else:
            covered = f"between {self.least:,} and {self.most:,}"
        smaller = f"use a k of {self.smaller_k:,} or less, " if self.smaller_k else ""
        return (
            f"Today's allowance covers {covered} of these {self.queries:,} queries. To finish today, "
            f"ask about fewer rows, {smaller}or answer from a synopsis."
        )


def shortfall(statuses: Sequence[Status], queries: int, options: Options) -> Shortfall | None:
    """None if the run fits, or if the members are too old to say."""
    members = [status.permissions for status in answering(statuses, options.sites)]
    if not members:
        return None
    least = _least(members, options)
    if least >= queries:
        return None
    return Shortfall(queries, least, min(_most(members, options), queries), _smaller_k(members, queries, options))


def refusal(statuses: Sequence[Status], queries: int, options: Options) -> FedknnError | None:
    """For a caller that wants all or nothing: what the members would say, if the run is sure not to fit."""
    short = shortfall(statuses, queries, options)
    if short is None or not short.certain:
        return None
    faults = [fault for status in answering(statuses) if (fault := _refusal_by(status, queries, options))]
    error = Faults(faults).error() if faults else RefusedError(code="site", site_rule="site")
    return error.followed_by(f"{short} Nothing was asked.")


def _refusal_by(member: Status, queries: int, options: Options) -> Fault | None:
    """What this member would say of the first of its allowances that the run could exceed."""
    allowed = member.permissions.allowances if member.permissions else {}
    for kind, price in _prices(options, [member.permissions]).items():
        if kind in allowed and allowed[kind].left < queries * price:
            said = allowances.refusal(kind, queries * price, allowed[kind], calendar.now().date())
            role = "hub" if member.access == "answers" else "site"
            return Fault(role, member.name, "refused", str(said), code=said.code, **said.facts)
    return None


def _prices(options: Options, members: Iterable[Permissions | None]) -> dict[str, int]:
    """The most that one point can cost at one site. The paper's counts are random, so theirs is a generous guess."""
    if options.private:
        return {"queries": 1}
    options = replace(options, group_limit=permissions.least(member.max_k for member in members if member))
    counts = 4 * options.k.bit_length() + 16 if options.strategy == "paper" else 1
    distances = options.list_length + counts
    labels = options.list_length
    if options.by:  # a site charges each distance as a label too, if the group is an outcome
        labels += distances
    elif options.outcome:
        labels = distances
    labels += distances * len(options.filtered_outcomes)
    if options.adjust:  # each winner's score is charged as a distance
        distances += options.list_length
    for_one_group = {"queries": 1, "labels": labels, "distances": distances}
    return {kind: price * options.groups for kind, price in for_one_group.items()}


def _left(member: Permissions | None) -> dict[str, int]:
    return {kind: allowance.left for kind, allowance in member.allowances.items()} if member else {}


def _room(amounts: dict[str, int], prices: dict[str, int]) -> int:
    """How many points these amounts pay for."""
    return min((amounts[kind] // price for kind, price in prices.items() if kind in amounts), default=_UNLIMITED)


def _least(members: Sequence[Permissions | None], options: Options) -> int:
    """How many points fit today, even if each costs its worst."""
    prices = _prices(options, members)
    rooms = [min(_room(_left(member), prices), _room(member.site_caps if member else {}, prices)) for member in members]
    return _enough(rooms, options)


def _most(members: Sequence[Permissions | None], options: Options) -> int:
    """How many points fit today at best."""
    queries_left = _enough([_left(member).get("queries", _UNLIMITED) for member in members], options)
    site_caps = [member.site_caps.get("queries", _UNLIMITED) for member in members if member]
    most = min([queries_left, *site_caps]) // options.groups
    may_take_fewer_labels = options.private or options.by or options.filters or options.max_distance < math.inf
    if may_take_fewer_labels:
        return most
    labels_left = sum(_left(member).get("labels", _UNLIMITED) for member in members)
    return min(most, labels_left // options.k)


def _smaller_k(members: Sequence[Permissions | None], queries: int, options: Options) -> int | None:
    """The largest allowed k, below the one asked for, at which all queries are sure to fit."""
    rules = [member for member in members if member]
    step = k_step(rules, options)
    fewest = max(1, *(rule.min_k for rule in rules))
    ks = range(math.ceil(fewest / step) * step, options.k, step)
    fitting = bisect.bisect(ks, False, key=lambda k: _least(members, replace(options, k=k)) < queries)
    return ks[fitting - 1] if fitting else None


def _enough(rooms: list[int], options: Options) -> int:
    """Of each site's room, the least among as many of the roomiest sites as an answer needs."""
    return min(sorted(rooms, reverse=True)[: options.min_sites])
