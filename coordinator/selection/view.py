"""Runs a strategy that is written for one point over a whole batch, with the points sharing each round trip."""

import itertools
from collections.abc import Callable, Generator, Sequence
from random import Random
from typing import NamedTuple, NoReturn

import numpy as np

from coordinator.selection.known import Known, Misbehaviour, Narrowing, Strategy
from fedknn.protocol import runs
from fedknn.protocol.messages import Answer, Key, Probe, Probes


class Ask(NamedTuple):
    """A strategy's question to one site about one point."""

    ranks: Sequence[int] = ()
    count_up_to: Key | None = None


class SiteView:
    """What one site has said about one point. `Known` checks its keys, and this its counts."""

    def __init__(self, site: str) -> None:
        self.site = site
        self.size = -1
        """The length of the site's list; known after the first answer."""
        self.keys: dict[int, Key] = {}
        """The keys disclosed so far, by rank."""
        self.counts: dict[Key, int] = {}
        """For each key asked about, how many of the site's keys are at most that one."""

    def record(self, ask: Ask, answer: Answer) -> None:
        self.size = answer.size
        self.keys.update(zip(ask.ranks, answer.keys, strict=False))  # ranks past the list's end get no key
        if ask.count_up_to is not None and answer.counted is not None:
            if answer.counted > self.size:
                self._reject("it sent a count that does not fit the question")
            if self.counts.setdefault(ask.count_up_to, answer.counted) != answer.counted:
                self._reject("its counts contradict each other")
        if self.counts:
            self._check_counts()

    def _check_counts(self) -> None:
        # In key order, ranks and counts must never fall, and a row must lie beyond every count before it.
        facts = [(key, False, rank) for rank, key in self.keys.items()]
        facts += [(key, True, count) for key, count in self.counts.items()]
        for (lower, _, before), (upper, is_count, after) in itertools.pairwise(sorted(facts)):
            if after < before or (after == before and not is_count) or (lower == upper and after != before):
                self._reject("its counts contradict its distances or each other")

    def _reject(self, reason: str) -> NoReturn:
        raise Misbehaviour(self.site, reason)


Selecting = Generator[dict[int, Ask], None, list[int]]
"""Yields a round's questions by position in the views, reads the answers from the views, and returns how many
rows win at each site. The first round must go to every site."""


def for_each_point(select: Callable[[Sequence[SiteView], int, Random], Selecting]) -> Strategy:
    def strategy(known: Known, rng: Random) -> Narrowing:
        views = [[SiteView(site) for site in known.sites] for _ in known.sizes]
        running = {point: select(point_views, known.k, rng) for point, point_views in enumerate(views)}
        counts = np.zeros_like(known.sizes)
        while (asked := _next_round(running, counts)) or running:
            probes = {site: Probes.of([Probe(point, *ask) for point, ask in asks]) for site, asks in asked.items()}
            replies = yield probes
            known.record(probes, replies)
            for site, asks in asked.items():
                for (point, ask), answer in zip(asks, replies[site].answers, strict=True):
                    views[point][site].record(ask, answer)
        return counts

    return strategy


def _next_round(running: dict[int, Selecting], counts: runs.Ints) -> dict[int, list[tuple[int, Ask]]]:
    """What each site is asked next, by point. A point whose strategy has ended moves from `running` to `counts`."""
    asked: dict[int, list[tuple[int, Ask]]] = {}
    for point, steps in list(running.items()):
        try:
            for site, ask in next(steps).items():
                asked.setdefault(site, []).append((point, ask))
        except StopIteration as finished:
            counts[point] = finished.value
            del running[point]
    return asked
