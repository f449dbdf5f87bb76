"""Selects the patients of several groups within one reach, so that the groups can be compared.

The k nearest of each group cannot be: a small group's lie farther out, and around a very sick patient farther out means
healthier. So picture the rows of all groups in one line, nearest first. We walk along it, and stop at the first row
that passes the `Reach`. The rows before that one win.

Where we stop depends only on how many rows of each group we have met. The row at which we stop is left out, since it
alone is tied to a place: it is always the farthest, and most often of the rarest group. Given the counts, a group that
was assigned at random is then equally likely to hold any of the winners' places. So the rule adds no bias, at any k.

A site has one list for each group, each on a stream of its own. As in `ranks`, the leader asks for the keys at a few
ranks of each list, and narrows down how many of its rows win. Only the winners' labels are claimed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coordinator.selection import batch, ranks
from coordinator.selection.known import Known
from fedknn.protocol import messages as m


class Reach(NamedTuple):
    k: int
    """How many rows the rarest group should get."""
    most: int
    """How many rows any group may get."""

    def passed(self, counts: Sequence[int]) -> bool:
        """Whether a row is out of reach, given each group's count up to and including that row."""
        return min(counts) > self.k or max(counts) > self.most


@dataclass
class _List:
    """What is known of one site's rows of one group, for one point."""

    group: int
    site: int
    size: int
    keys: dict[int, m.Key] = field(default_factory=dict)
    """By rank, in ascending order."""


def select(
    sites: Sequence[str],
    questions: Sequence[m.Question],
    reach: Reach,
    fits: Callable[[m.Label], bool],
    max_distance: float = math.inf,
) -> batch.Streams[list[batch.Selections]]:
    """Each question is for one group, and they have the same points. Gives each group's winners."""
    points = len(questions[0].points)
    length = reach.most + 1
    knowns = [Known(sites, points, length, max_distance) for _ in questions]
    histories: list[batch.History] = [[] for _ in questions]
    opening = m.Probes.of([m.Probe(point, _opening_ranks(reach, len(sites))) for point in range(points)])
    asked = [dict.fromkeys(range(len(sites)), opening) for _ in questions]
    winners = np.zeros((len(questions), points, len(sites)), np.int64)
    unsettled = list(range(points))
    while unsettled:
        probing = map(batch.probe, knowns, questions, asked, histories)
        answers = yield from batch.side_by_side(list(probing))
        for known, probes, replies in zip(knowns, asked, answers, strict=True):
            known.record(probes, replies)
        asked, unsettled = _next_round(knowns, unsettled, reach, winners)
    claiming = [batch.claim(knowns[group], winners[group], fits, histories[group]) for group in range(len(questions))]
    return (yield from batch.side_by_side(claiming))


def _opening_ranks(reach: Reach, sites: int) -> list[int]:
    """A site's fair share of the rarest group, and some multiples of it for the larger groups."""
    share = math.ceil(reach.k / sites)
    return sorted({min(share * times, reach.most + 1) for times in (1, 2, 4)})


def _next_round(
    knowns: Sequence[Known], points: Sequence[int], reach: Reach, winners: np.ndarray
) -> tuple[list[dict[int, m.Probes]], list[int]]:
    """What to ask next by group and site, and the points that it is about. It fills in `winners` as far as known."""
    probes: list[dict[int, list[m.Probe]]] = [{} for _ in knowns]
    unsettled = []
    for point in points:
        lists = [rows for group, known in enumerate(knowns) for rows in _lists_of(known, group, point)]
        fewest, most = _bounds(lists, len(knowns), reach)
        if fewest != most:
            unsettled.append(point)
        for rows, low, high in zip(lists, fewest, most, strict=True):
            winners[rows.group, point, rows.site] = low
            unknown = [rank for rank in range(low + 1, high + 1) if rank not in rows.keys]
            if unknown:
                wanted = _evenly_spaced(unknown, ranks.ranks_per_round(reach.k))
                probes[rows.group].setdefault(rows.site, []).append(m.Probe(point, wanted))
    return [{site: m.Probes.of(of_site) for site, of_site in of_group.items()} for of_group in probes], unsettled


def _lists_of(known: Known, group: int, point: int) -> list[_List]:
    sites = len(known.sites)
    lists = [_List(group, site, size) for site, size in enumerate(known.sizes[point].tolist())]
    start, end = np.searchsorted(known.lists, [point * sites, (point + 1) * sites])
    owners = (known.lists[start:end] % sites).tolist()
    for site, rank, key in zip(owners, known.ranks[start:end].tolist(), known.keys[start:end].tolist(), strict=True):
        lists[site].keys[rank] = key
    return lists


def _bounds(lists: Sequence[_List], groups: int, reach: Reach) -> tuple[list[int], list[int]]:
    """The fewest and the most rows that can win in each list.

    It walks along the known keys. At each, it knows at least and at most how many rows of every list it has met. Once
    every rank between a list's two bounds is known, in all lists, the bounds meet.
    """
    at_least = [0] * len(lists)
    at_most = [_before_next_known(rows, 0) for rows in lists]
    surely_in = list(at_least)

    def passed(counts: Sequence[int]) -> bool:
        by_group = [0] * groups
        for rows, count in zip(lists, counts, strict=True):
            by_group[rows.group] += count
        return reach.passed(by_group)

    line = sorted((key, place, rank) for place, rows in enumerate(lists) for rank, key in rows.keys.items())
    for _, place, rank in line:
        at_least[place] = rank
        if passed(at_least):  # this row is out, and so are all after it
            return surely_in, at_most
        at_most[place] = rank
        if not passed(at_most):  # this row is in, and so are all before it
            surely_in = list(at_least)
        at_most[place] = _before_next_known(lists[place], rank)
    if not passed(at_most):  # the lists end within reach
        return at_most, at_most
    return surely_in, at_most


def _before_next_known(rows: _List, rank: int) -> int:
    """The last rank before the next known one, or else the list's last."""
    return next((known_rank - 1 for known_rank in rows.keys if known_rank > rank), rows.size)


def _evenly_spaced(candidates: list[int], count: int) -> list[int]:
    if len(candidates) <= count:
        return candidates
    return [candidates[step * (len(candidates) + 1) // (count + 1) - 1] for step in range(1, count + 1)]
