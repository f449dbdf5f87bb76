"""One query among many sites in one process: the product's strategies, sessions and encoding, without a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

import numpy as np
from numpy.typing import NDArray

from coordinator.outcomes import kind_of
from coordinator.selection import batch
from coordinator.selection.view import Ask
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.schema import Schema, points
from site_agent.exact import ids
from site_agent.exact.session import Session
from site_agent.exact.shortlists import Shortlists

SCHEMA = Schema.from_tables({"label": {"name": "y", "kind": "number"}, "features": {"x": {"kind": "number"}}})


@dataclass(frozen=True)
class Counts:
    rounds: int
    """The paper's rounds, in which a link carries one value. Like `messages`, without the labels."""
    messages: int
    """The paper's messages, of one value each."""
    round_trips: int
    bytes: int
    other_distances: int
    kept: int | None
    """How many rows the first pruning leaves, for a strategy that prunes."""


def shortlist(distances: NDArray[np.number], secret: bytes, point: float) -> m.Keys:
    """A site's list for rows at these distances from the point."""
    rows = np.arange(len(distances))
    exact, row_ids = (
        distances.astype(np.float64),
        ids.IdMaker(secret).make([repr(point).encode()], np.array([len(rows)]), rows),
    )
    return m.Keys(exact, row_ids)[ids.best(exact, row_ids, len(rows))]


def simulate(lists: Sequence[m.Keys], point: float, k: int, strategy: str, rng: Random) -> Counts:
    """Each site offers the first k rows of its list. Raises if the answer is not that of pooled search."""
    offered = [each[:k] for each in lists]
    sessions = {str(site): Session(1, k) for site in range(len(offered))}
    for session, each in zip(sessions.values(), offered, strict=True):
        session.start(Shortlists(np.array([len(each)]), each, np.zeros(len(each)), np.arange(len(each)), None))
    question = m.Question(points.from_rows([[point]], SCHEMA), retry_token=bytes(m.ID_BYTES))
    size = 0

    def exchange(session: Session, request: m.Request) -> m.Reply:
        nonlocal size
        reply: m.Reply
        match request:
            case m.Claims():
                reply, _ = session.claim(request)
            case m.Open(probes=probes) | (m.Probes() as probes):
                reply, _ = session.probe(probes)
        size += len(wire.encode_request(request, SCHEMA)) + len(wire.encode_reply(reply))
        return reply

    steps = batch.select(list(sessions), question, k, kind_of(SCHEMA.outcome()).fits, batch.STRATEGIES[strategy], rng)
    try:
        requests = next(steps)
        while True:
            requests = steps.send({site: exchange(sessions[site], request) for site, request in requests.items()})
    except StopIteration as finished:
        (selection,) = finished.value
    pooled = np.sort(np.concatenate([each.distances for each in offered]))[:k]
    if [distance for (distance, _), _, _ in selection.winners] != pooled.tolist():
        raise AssertionError(f"{strategy} differs from pooled search")
    return _count(selection, size)


def _count(selection: batch.Selection, size: int) -> Counts:
    rounds = messages = 0
    kept = None
    for trip, exchanges in enumerate(selection.rounds):
        asked = [(ask, a) for ask, a in exchanges.values() if isinstance(ask, Ask) and isinstance(a, m.Answer)]
        # The opening is the query point alone, as in the paper, whose machines choose by themselves what to send.
        down = [len(ask.ranks) + (ask.count_up_to is not None) if trip else 1 for ask, _ in asked]
        up = [len(answer.keys) + (answer.counted is not None) for _, answer in asked]
        rounds += max(down, default=0) + max(up, default=0)
        messages += sum(down) + sum(up)
        if trip == 1 and (counts := [answer.counted for _, answer in asked if answer.counted is not None]):
            kept = sum(counts)
    return Counts(rounds, messages, len(selection.rounds), size, selection.other_distances, kept)
