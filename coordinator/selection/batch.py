"""Runs a strategy for a batch, then claims the winners' labels."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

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


class Stream(NamedTuple):
    site: str
    number: int


Streams = Generator[Mapping[Stream, m.Request], Mapping[Stream, m.Reply], T]
"""Like `Rounds`, for a batch that has several streams to each site."""

Exchange = tuple[Ask, m.Answer] | tuple[m.Claim, m.Winners]
History = list[dict[int, tuple[m.Probes, m.Answers] | tuple[m.Claims, m.Labels]]]
"""Each round's request and reply, by the site's position."""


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
    rounds: History
    scores: NDArray[np.float64]
    """NaN where the site sent none."""

    def exchanges(self) -> Ints:
        """How many sites were asked about each point in each round, of shape (rounds, points)."""
        asked = [np.concatenate([request.points for request, _ in by_site.values()]) for by_site in self.rounds]
        return np.array([np.bincount(points, minlength=len(self.lengths)) for points in asked])

    def __iter__(self) -> Iterator[Selection]:
        winners = runs.split(list(zip(self.keys.tolist(), self.owners, self.labels, strict=True)), self.lengths)
        rounds: list[list[dict[str, Exchange]]] = [[{} for _ in self.rounds] for _ in winners]
        for number, by_site in enumerate(self.rounds):
            for site, pair in by_site.items():
                for point, exchange in _by_point(*pair):
                    rounds[point][number][self.sites[site]] = exchange
        for won, of_point, others in zip(winners, rounds, self.other_distances.tolist(), strict=True):
            yield Selection(list(won), list(filter(None, of_point)), others)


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
    history: History = []
    steps = strategy(known, rng)
    asked = next(steps)
    while True:
        answers = yield from probe(known, question, asked, history)
        try:
            asked = steps.send(answers)
        except StopIteration as finished:
            return (yield from claim(known, finished.value, fits, history))


def probe(
    known: Known, question: m.Question, asked: Mapping[int, m.Probes], history: History
) -> Rounds[dict[int, m.Answers]]:
    """One round, or none if nothing is asked. The first of a history opens the batch."""
    if not asked:
        return {}
    sites = known.sites
    requests: dict[str, m.Request] = {sites[site]: probes for site, probes in asked.items()}
    if not history:
        packed = len(question.points) > 1
        openings = {probes: m.Open(question, known.k, probes, known.max_distance, packed) for probes in asked.values()}
        requests = {sites[site]: openings[probes] for site, probes in asked.items()}
    replies = yield requests
    answers = {site: _reply(sites[site], replies, m.Answers, len(probes.points)) for site, probes in asked.items()}
    history.append({site: (probes, answers[site]) for site, probes in asked.items()})
    return answers


def side_by_side(conversations: Sequence[Rounds[T]]) -> Streams[list[T]]:
    """Each conversation gets a stream of its own to every site, and they share their round trips."""
    outcomes: dict[int, T] = {}
    running: dict[int, Mapping[str, m.Reply] | None] = dict.fromkeys(range(len(conversations)))
    while True:
        requests: dict[Stream, m.Request] = {}
        for number, last_replies in list(running.items()):
            conversation = conversations[number]
            try:
                by_site = next(conversation) if last_replies is None else conversation.send(last_replies)
            except StopIteration as finished:
                outcomes[number] = finished.value
                del running[number]
            else:
                requests |= {Stream(site, number): request for site, request in by_site.items()}
        if not running:
            return [outcomes[number] for number in range(len(conversations))]
        replies = yield requests
        for number in running:
            running[number] = {stream.site: reply for stream, reply in replies.items() if stream.number == number}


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


def claim(known: Known, counts: Ints, fits: Callable[[m.Label], bool], history: History) -> Rounds[Selections]:
    """The last round: ask for the winners' labels. `counts` has how many rows win, by point and site."""
    sites = known.sites
    shown: list[Sent] = []
    labels: list[m.Label] = []
    scores = [np.zeros(0)]
    claims = {site: m.Claims(np.flatnonzero(won), won[won > 0]) for site, won in enumerate(counts.T) if won.any()}
    if claims:
        replies = yield {sites[site]: request for site, request in claims.items()}
        history.append({})
    for site, request in claims.items():
        reply = _reply(sites[site], replies, m.Labels, len(request.points))
        known.check_lengths(site, reply.lengths, request.counts)
        if not all(map(fits, set(reply.labels))):
            raise Misbehaviour(sites[site], "its labels do not fit the schema")
        shown.append(Sent(site, request.points.repeat(request.counts), runs.places(request.counts) + 1, reply.keys))
        labels += reply.labels
        scores.append(np.array(reply.scores) if reply.scores else np.full(len(reply.labels), np.nan))
        history[-1][site] = (request, reply)
    known.learn(shown)
    known.check_ids()
    keys = m.Keys.join([m.Keys.of([]), *(sent.keys for sent in shown)])
    order = keys.order(np.concatenate([runs.ints(()), *(sent.points for sent in shown)]))
    owners = np.array(sites, object).repeat(counts.sum(axis=0))[order].tolist()
    lengths = counts.sum(axis=1)
    others = np.bincount(known.lists // len(sites), minlength=len(counts)) - lengths
    labels = [labels[at] for at in order.tolist()]
    return Selections(sites, lengths, keys[order], owners, labels, others, history, np.concatenate(scores)[order])


def _by_point(request: m.Probes | m.Claims, reply: m.Answers | m.Labels) -> Iterator[tuple[int, Exchange]]:
    if isinstance(request, m.Probes) and isinstance(reply, m.Answers):
        for (point, asked, pivot), answer in zip(request.probes, reply.answers, strict=True):
            yield point, (Ask(asked, pivot), answer)
    elif isinstance(request, m.Claims) and isinstance(reply, m.Labels):
        for claimed, winners in zip(request.claims, reply.winners, strict=True):
            yield claimed.point, (claimed, winners)
