"""What the leader knows of every site's lists for a batch. It accepts only what some true lists could give."""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from random import Random
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import ProtocolError
from fedknn.protocol import messages as m
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints


class Misbehaviour(ProtocolError):
    """A site's reply that no honest site could have sent."""

    def __init__(self, site: str, reason: str) -> None:
        super().__init__(reason)
        self.site = site


class Sent(NamedTuple):
    """Keys that one site has sent."""

    site: int
    points: Ints
    ranks: Ints
    keys: m.Keys


class Known:
    """A list is one site's for one point, and has the number `point * sites + site`."""

    def __init__(self, sites: Sequence[str], points: int, k: int, max_distance: float = math.inf) -> None:
        self.sites = sites
        self.k = k
        self.max_distance = max_distance
        self.sizes = np.full((points, len(sites)), -1)
        """Each list's length; known after the first answer."""
        self.keys = m.Keys.of([])
        """All that have been disclosed, in order of list and rank, which the next two give."""
        self.lists = runs.ints(())
        self.ranks = runs.ints(())

    def record(self, asked: Mapping[int, m.Probes], answers: Mapping[int, m.Answers]) -> None:
        shown = []
        for site, probes in asked.items():
            answer = answers[site]
            before = self.sizes[probes.points, site]
            if ((answer.sizes > self.k) | ((before >= 0) & (before != answer.sizes))).any():
                self._reject(site, "its list is longer than k, or changed length")
            if answer.counted.keys() != probes.pivots.keys():
                self._reject(site, "it sent a count that does not fit the question")
            self.sizes[probes.points, site] = answer.sizes
            entries = runs.owners(probes.lengths)
            due = probes.ranks <= answer.sizes[entries]
            self.check_lengths(site, answer.lengths, np.bincount(entries[due], minlength=len(before)))
            shown.append(Sent(site, probes.points[entries[due]], probes.ranks[due], answer.keys))
        self.learn(shown)

    def check_lengths(self, site: int, sent: Ints, due: Ints) -> None:
        if (sent != due).any():
            at = (sent != due).argmax()
            self._reject(site, f"it sent {sent[at]} rows where {due[at]} were due")

    def learn(self, shown: Sequence[Sent]) -> None:
        lists = np.concatenate([self.lists, *(sent.points * len(self.sites) + sent.site for sent in shown)])
        ranks = np.concatenate([self.ranks, *(sent.ranks for sent in shown)])
        order = np.argsort(lists * (self.k + 1) + ranks, kind="stable")
        lists = lists[order]
        ranks = ranks[order]
        keys = m.Keys.join([self.keys, *(sent.keys for sent in shown)])[order]
        distances = keys.distances
        high, low = keys.words()
        possible = (distances >= 0) & (distances <= self.max_distance) & (distances < math.inf)
        self._check(lists, ~possible, "it sent a distance that is negative, not finite or out of range")

        # Each key against the one before it in its list.
        follows = lists[1:] == lists[:-1]
        tied = distances[1:] == distances[:-1]
        again = follows & (ranks[1:] == ranks[:-1])
        same_id = (high[1:] == high[:-1]) & (low[1:] == low[:-1])
        self._check(lists, again & ~(tied & same_id), "it gave two rows the same rank")
        self._check(lists, follows & ~again & same_id, "it repeated an ID")
        lower_id = (high[1:] < high[:-1]) | ((high[1:] == high[:-1]) & (low[1:] < low[:-1]))
        falls = (distances[1:] < distances[:-1]) | (tied & lower_id)
        self._check(lists, follows & falls, "its distances are not in order")
        fresh = np.ones(len(lists), bool)
        fresh[1:] = ~again
        self.lists = lists[fresh]
        self.ranks = ranks[fresh]
        self.keys = keys[fresh]

    def check_ids(self) -> None:
        """No two rows have one ID for one point. Once is enough, since a repeat cannot keep selection from ending."""
        points = self.lists // len(self.sites)
        hashes = np.sort(self.keys.words()[1] ^ points.astype(np.uint64))
        if (hashes[1:] != hashes[:-1]).all():
            return
        owners: dict[tuple[int, bytes], int] = {}
        for number, row_id in zip(self.lists.tolist(), self.keys.ids.tolist(), strict=True):
            point, site = divmod(number, len(self.sites))
            if (other := owners.get((point, row_id))) == site:
                self._reject(site, "it repeated an ID")
            if other is not None:
                raise ProtocolError(
                    f"Sites {self.sites[other]} and {self.sites[site]} sent the same ID. "
                    "One misbehaves, or holds a copy of the other's secret."
                )
            owners[point, row_id] = site

    def _check(self, lists: Ints, wrong: NDArray[np.bool_], reason: str) -> None:
        if wrong.any():
            self._reject(lists[wrong.argmax()] % len(self.sites), reason)

    def _reject(self, site: int, reason: str) -> NoReturn:
        raise Misbehaviour(self.sites[site], reason)


Narrowing = Generator[Mapping[int, m.Probes], Mapping[int, m.Answers], Ints]
"""Yields a round's questions by site, is sent the answers, and returns how many rows win, of shape (points, sites).

The first round must ask every site about every point. All keys that it is sent must end up in `Known`.
"""

Strategy = Callable[[Known, Random], Narrowing]
