"""Runs a strategy for a batch, then claims the winners' labels."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import NamedTuple, TypeVar

import numpy as np

from coordinator.selection import gather, paper, ranks
from coordinator.selection.known import Known, Misbehaviour, Sent, Strategy
from coordinator.selection.view import Ask, for_each_point
from fedknn.protocol import messages as m
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints

STRATEGIES: dict[str, Strategy] = {
    "ranks": ranks.select,
    "paper": for_each_point(paper.select),
    "gather": for_each_point(gather.select),
}

T = TypeVar("T")
Rounds = Generator[Mapping[str, m.Request], Mapping[str, m.Reply], T]
"""Yields each round's requests by site, and is sent the replies."""

Exchange = tuple[Ask, m.Answer] | tuple[m.Claim, m.Winners]
_Round = dict[int, tuple[m.Probes, m.Answers] | tuple[m.Claims, m.Labels]]


class Selection(NamedTuple):
    """One point's part of `Selections`."""

    winners: list[tuple[m.Key, str, m.Label]]
    """Key, site and label, nearest first."""
    rounds: list[dict[str, Exchange]]
    """What each site was asked about this point and what it replied, by round trip."""
    other_distances: int


@dataclass(frozen=True, eq=False)
class Selections:
    """A batch's winners, end to end and each point's nearest first."""

    sites: Sequence[str]
    lengths: Ints
    keys: m.Keys
    owners: list[str]
    labels: list[m.Label]
    other_distances: Ints
    rounds: list[_Round]

    def exchanges(self) -> Ints:
        """How many sites were asked about each point in each round, of shape (rounds, points)."""
        asked = [np.concatenate([request.points for request, _ in each.values()]) for each in self.rounds]
        return np.array([np.bincount(points, minlength=len(self.lengths)) for points in asked])

    def __iter__(self) -> Iterator[Selection]:
        winners = runs.split(list(zip(self.keys.tolist(), self.owners, self.labels, strict=True)), self.lengths)
        rounds: list[list[dict[str, Exchange]]] = [[{} for _ in self.rounds] for _ in winners]
        for number, each in enumerate(self.rounds):
            for site, pair in each.items():
                for point, exchange in _by_point(*pair):
                    rounds[point][number][self.sites[site]] = exchange
        for won, own, others in zip(winners, rounds, self.other_distances.tolist(), strict=True):
            yield Selection(list(won), [each for each in own if each], others)


def select(
    sites: Sequence[str],
    question: m.Question,
    k: int,
    fits: Callable[[m.Label], bool],
    strategy: Strategy,
    rng: Random,
    max_distance: float = math.inf,
) -> Rounds[Selections]:
    """`fits` says whether an honest site could have sent a label."""
    known = Known(sites, len(question.points), k, max_distance)
    steps, rounds = strategy(known, rng), list[_Round]()
    asked = next(steps)
    while True:
        requests: dict[str, m.Request] = {sites[site]: probes for site, probes in asked.items()}
        if not rounds:
            packed = len(question.points) > 1
            openings = {each: m.Open(question, k, each, max_distance, packed) for each in asked.values()}
            requests = {sites[site]: openings[each] for site, each in asked.items()}
        replies = yield requests
        answers = {site: _reply(sites[site], replies, m.Answers, len(each.points)) for site, each in asked.items()}
        rounds.append({site: (each, answers[site]) for site, each in asked.items()})
        try:
            asked = steps.send(answers)
        except StopIteration as finished:
            return (yield from _claim(known, finished.value, fits, rounds))


def expect(site: str, reply: m.Reply, kind: type[T]) -> T:
    if not isinstance(reply, kind):
        raise Misbehaviour(site, "its reply is of the wrong kind")
    return reply


R = TypeVar("R", m.Answers, m.Labels)


def _reply(site: str, replies: Mapping[str, m.Reply], kind: type[R], points: int) -> R:
    reply = expect(site, replies[site], kind)
    if len(reply.lengths) != points:
        raise Misbehaviour(site, f"it answered for {len(reply.lengths)} points when asked about {points}")
    return reply


def _claim(known: Known, counts: Ints, fits: Callable[[m.Label], bool], rounds: list[_Round]) -> Rounds[Selections]:
    sites, shown, labels = known.sites, list[Sent](), list[m.Label]()
    claims = {site: m.Claims(np.flatnonzero(own), own[own > 0]) for site, own in enumerate(counts.T) if own.any()}
    if claims:
        replies = yield {sites[site]: made for site, made in claims.items()}
        rounds.append({})
    for site, made in claims.items():
        reply = _reply(sites[site], replies, m.Labels, len(made.points))
        known.check_lengths(site, reply.lengths, made.counts)
        if not all(map(fits, set(reply.labels))):
            raise Misbehaviour(sites[site], "its labels do not fit the schema")
        shown.append(Sent(site, made.points.repeat(made.counts), runs.places(made.counts) + 1, reply.keys))
        labels += reply.labels
        rounds[-1][site] = (made, reply)
    known.learn(shown)
    known.check_ids()
    keys = m.Keys.join([m.Keys.of([]), *(each.keys for each in shown)])
    order = keys.order(np.concatenate([runs.ints(()), *(each.points for each in shown)]))
    owners = np.array(sites, object).repeat(counts.sum(axis=0))[order].tolist()
    lengths = counts.sum(axis=1)
    others = np.bincount(known.lists // len(sites), minlength=len(counts)) - lengths
    return Selections(sites, lengths, keys[order], owners, [labels[at] for at in order.tolist()], others, rounds)


def _by_point(request: m.Probes | m.Claims, reply: m.Answers | m.Labels) -> Iterator[tuple[int, Exchange]]:
    if isinstance(request, m.Probes) and isinstance(reply, m.Answers):
        for (point, asked, pivot), answer in zip(request.probes, reply.answers, strict=True):
            yield point, (Ask(asked, pivot), answer)
    elif isinstance(request, m.Claims) and isinstance(reply, m.Labels):
        for claim, winners in zip(request.claims, reply.winners, strict=True):
            yield claim.point, (claim, winners)
