"""Selection for real links: few round trips, and no site sees another's distances.

Each site holds between `low` and `high` winners. The leader asks for the keys at a few ranks in that interval,
and narrows all intervals by how those keys interleave. Every step serves all points at once: `low` and `high` have the
shape (points, sites).
"""

import math
from random import Random
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator.selection.known import Known, Narrowing
from fedknn.protocol import messages as m
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints


class _Open(NamedTuple):
    """The known keys of the points that are not settled, in order of list and rank."""

    lists: Ints
    points: Ints
    ranks: Ints
    order: Ints
    """The positions that sort them by point, and then by key."""
    first: NDArray[np.bool_]
    """Whether each is the first known in its list."""
    last: NDArray[np.bool_]


def select(known: Known, rng: Random) -> Narrowing:
    points, sites = known.sizes.shape
    width = ranks_per_round(known.k)
    ranks = _opening_ranks(known.k, sites, width)
    opening = m.Probes(np.arange(points), np.full(points, len(ranks)), np.tile(ranks, points))
    asked = dict.fromkeys(range(sites), opening)
    known.record(asked, (yield asked))
    low = np.zeros_like(known.sizes)
    high = known.sizes.copy()
    total = np.minimum(known.k, high.sum(axis=1))
    while True:
        keys = _still_open(known, (high - low).sum(axis=1) > 0)
        while (low < high).any() and _narrow(keys, total, low, high):
            pass
        if (low == high).all():
            return low
        # With every rank of every interval known, narrowing closes them all; so there is something to ask.
        asked = _by_site(*_next_ranks(keys, total, low, high, width), sites)
        known.record(asked, (yield asked))


def ranks_per_round(k: int) -> int:
    """2, 4 and 8 at k = 10, 100 and 1,000, which keeps the number of rounds nearly level."""
    return max(2, round(2 ** math.log10(k)))


def _opening_ranks(k: int, sites: int, width: int) -> list[int]:
    """Geometric from a site's fair share up to k, since a site may hold anything from none to all."""
    share = max(k / sites, 1)
    return sorted({round(share * (k / share) ** (step / width)) for step in range(width)})


def _still_open(known: Known, unsettled: NDArray[np.bool_]) -> _Open:
    kept = unsettled[known.lists // len(known.sites)]
    lists = known.lists[kept]
    points = lists // len(known.sites)
    ends = np.ones(len(lists) + 1, bool)
    ends[1:-1] = lists[1:] != lists[:-1]
    return _Open(lists, points, known.ranks[kept], known.keys[kept].order(points), ends[:-1], ends[1:])


def _narrow(keys: _Open, total: Ints, low: Ints, high: Ints) -> bool:
    """Tighten the intervals in place, in one sweep over the known keys. True if any changed."""
    before = (high - low).sum()
    lows = low.reshape(-1)  # these two are views, by list
    highs = high.reshape(-1)

    # Going up: were this row a winner, so would be all known rows before it, at the other sites too.
    floor = np.maximum(keys.ranks, lows[keys.lists])
    rise = floor - np.where(keys.first, lows[keys.lists], np.roll(floor, 1))
    elsewhere = low.sum(axis=1)[keys.points] + _running_sums(rise, keys.order, keys.points) - floor
    np.minimum.at(highs, keys.lists, np.maximum(keys.ranks - 1, total[keys.points] - elsewhere))

    # Going down: were this row a loser, so would be all known rows after it.
    ceiling = np.minimum(keys.ranks - 1, highs[keys.lists])
    fall = np.where(keys.last, highs[keys.lists], np.roll(ceiling, -1)) - ceiling
    elsewhere = high.sum(axis=1)[keys.points] - _running_sums(fall, keys.order[::-1], -keys.points) - ceiling
    np.maximum.at(lows, keys.lists, np.minimum(keys.ranks, total[keys.points] - elsewhere))

    # The winners add up to the total.
    spare = (total - low.sum(axis=1))[:, None]
    excess = (high.sum(axis=1) - total)[:, None]
    raised = np.maximum(low, high - excess)
    high[:] = np.minimum(high, low + spare)
    low[:] = raised
    return bool((high - low).sum() < before)


def _running_sums(steps: Ints, order: Ints, groups: Ints) -> Ints:
    """For each element, the sum of its group's steps up to and with its own, taken in `order`. Groups ascend in it."""
    ordered = steps[order]
    sums = np.empty_like(steps)
    running = ordered.cumsum()
    sums[order] = running - (running - ordered)[np.searchsorted(groups[order], groups[order])]
    return sums


def _next_ranks(keys: _Open, total: Ints, low: Ints, high: Ints, width: int) -> tuple[Ints, Ints]:
    """The list and the rank of each key to ask for: up to `width` unknown ones, evenly spaced in each interval.

    For a site that may hold most winners, and one that trails it and may hold none, the answer is often at an end of
    the interval, where even spacing would be slow to arrive. So that end is asked for too.
    """
    leading, trailing = _lead(keys, total, low.shape)
    lows = low.reshape(-1)
    highs = high.reshape(-1)
    spans = (high - low).reshape(-1)
    unknown = np.ones(spans.sum(), bool)
    inside = (keys.ranks > lows[keys.lists]) & (keys.ranks <= highs[keys.lists])
    unknown[(runs.starts(spans)[keys.lists] + keys.ranks - lows[keys.lists] - 1)[inside]] = False
    lists = runs.owners(spans)[unknown]
    ranks = lows[lists] + runs.places(spans)[unknown] + 1
    counts = np.bincount(lists, minlength=len(spans))
    at_bottom = (ranks == 1) & trailing[lists]
    at_top = (ranks == highs[lists]) & leading[lists]

    widths = np.full(len(spans), width)
    widths[lists[at_bottom]] = min(width // 2, width - 2)
    widths = np.minimum(widths, counts)
    asking = runs.owners(widths)
    wanted = at_bottom | at_top
    evenly = (runs.places(widths) + 1) * (counts[asking] + 1) // (widths[asking] + 1) - 1
    wanted[runs.starts(counts)[asking] + evenly] = True
    return lists[wanted], ranks[wanted]


def _lead(keys: _Open, total: Ints, shape: tuple[int, ...]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """By list: whether it leads, and whether all that is known of it lies beyond the one that does.

    Of the lists that are known as far as half the total, the leader is the one whose last known key is least.
    """
    standing = np.empty_like(keys.order)
    standing[keys.order] = np.arange(len(standing))
    lead = np.full(shape[0], len(standing))
    halves = keys.last & (2 * keys.ranks >= total[keys.points])
    np.minimum.at(lead, keys.points[halves], standing[halves])
    leading, trailing = np.zeros((2, math.prod(shape)), bool)
    leading[keys.lists[standing == lead[keys.points]]] = True
    trailing[keys.lists[keys.first & (standing > lead[keys.points])]] = True
    return leading, trailing


def _by_site(lists: Ints, ranks: Ints, sites: int) -> dict[int, m.Probes]:
    points, owners = np.divmod(lists, sites)
    asked = {}
    for site in np.flatnonzero(np.bincount(owners)).tolist():
        at_site = owners == site
        lengths = np.bincount(points[at_site])
        asked[site] = m.Probes(np.flatnonzero(lengths), lengths[lengths > 0], ranks[at_site])
    return asked
