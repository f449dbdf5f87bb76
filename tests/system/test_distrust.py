"""Replies that no honest site would send, and requests that no honest coordinator would."""

import asyncio
import math
import random
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator import UnavailableError
from coordinator.selection import batch
from coordinator.selection.known import Misbehaviour
from fedknn import limits
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.v1 import site_pb2 as pb
from site_agent.server import service
from tests.support import clinic, clock, raw
from tests.support.harness import Trial
from tests.support.listed_site import FITS, Site
from tests.support.relay import Relay

TABLES = clinic.tables("north", "south")
POINT = clinic.POINT


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("distrust"), clinic.SCHEMA, TABLES) as trial:
        with Relay(trial.start()["south"], trial.folder) as trial.relay:
            yield trial


def put(values, position, value):
    values[position] = value


def drop_last_winner(winners):
    del winners.distances[-1], winners.categories[-1]
    winners.ids = winners.ids[:-16]


def add_winner(winners):
    winners.distances.append(99)
    winners.categories.append("ill")
    winners.ids += bytes(16)


ANSWERS = {
    "unsorted": lambda a: a.distances.reverse(),
    "negative": lambda a: put(a.distances, 0, -1),
    "NaN": lambda a: put(a.distances, 0, math.nan),
    "infinite": lambda a: put(a.distances, -1, math.inf),
    "repeated ID": lambda a: setattr(a, "ids", a.ids[:16] * len(a.distances)),
    "short ID": lambda a: setattr(a, "ids", a.ids[:-1]),
    "longer than k": lambda a: setattr(a, "size", 21),
    "shorter than its keys": lambda a: setattr(a, "size", 1),
    "unasked count": lambda a: setattr(a, "count", 3),
}
WINNERS = {
    "a label too few": lambda w: w.categories.pop(),
    "a label too many": lambda w: w.categories.append("ill"),
    "a row too few": drop_last_winner,
    "a row too many": add_winner,
    "undeclared label": lambda w: put(w.categories, 0, "\x1b[2Jcured"),
    "changed distance": lambda w: put(w.distances, 0, w.distances[0] / 2),
}
WHOLE = {
    "not protobuf": b"\xff\xff\xff",
    "empty": b"",
    "wrong kind": wire.encode_reply(m.NoisyVotes([1, 2])),
    "no answers": wire.encode_reply(m.Answers.of([])),
    "too large": bytes(limits.MAX_REPLY_BYTES + 1),
}


@pytest.mark.parametrize("lie", [*ANSWERS, *WINNERS, *WHOLE])
def test_a_lying_site_is_named_or_left_out(trial, lie):
    def change(data):
        reply = pb.QueryResponse.FromString(data)
        for answer in reply.answers.answers if lie in ANSWERS else ():
            ANSWERS[lie](answer)
        for winners in reply.labels.winners if lie in WINNERS else ():
            WINNERS[lie](winners)
        return WHOLE.get(lie, reply.SerializeToString())

    trial.relay.change = change
    with trial.open() as federation:
        with pytest.raises(UnavailableError, match=r"^Site south misbehaves"):
            federation.query(POINT, 20, strategy="gather")
        result = federation.query(POINT, 20, strategy="gather", min_sites=1)
    assert result.sites == {"north": "ok", "south": "misbehaving"}
    clinic.assert_exact(result, [TABLES["north"]], POINT, 20)


def test_a_count_that_contradicts_the_site_s_distances_is_caught(trial):
    def change(data):
        reply = pb.QueryResponse.FromString(data)
        for answer in reply.answers.answers:
            if answer.HasField("count"):
                answer.count = 0 if answer.count > answer.size / 2 else answer.size
        return reply.SerializeToString()

    trial.relay.change = change
    with trial.open() as federation, pytest.raises(UnavailableError, match="south misbehaves: its counts contradict"):
        federation.query(POINT, 20, strategy="paper")


@pytest.mark.parametrize("strategy", batch.STRATEGIES)
@settings(max_examples=100)
@given(seed=st.integers(0, 2**32), k=st.integers(1, 40))
def test_a_site_that_changes_its_story_is_blamed_and_never_causes_a_loop(trial, strategy, seed, k):
    rng = random.Random(seed)

    def site():
        return Site([[rng.random() for _ in range(50)]], k, rng)

    honest, stories = site(), [site(), site()]
    question = raw.question(trial.schema, POINT)
    rounds, replies = batch.select(["honest", "liar"], question, k, FITS, batch.STRATEGIES[strategy], rng), None
    try:
        for _ in range(limits.MAX_ROUNDS):
            requests, replies = rounds.send(replies), {}
            for name, request in requests.items():
                if name == "liar" and isinstance(request, m.Open):  # a story answers only once it has opened
                    for story in stories:
                        story.reply(request)
                replies[name] = (honest if name == "honest" else rng.choice(stories)).reply(request)
    except Misbehaviour as error:
        assert error.site == "liar"
    except StopIteration as finished:
        assert len(finished.value.keys) == k
    else:
        pytest.fail("selection did not end")


def spoiled(trial, change):
    request = pb.QueryRequest.FromString(wire.encode_request(raw.opening(trial.schema, POINT, 5), trial.schema))
    change(request.open)
    return request.SerializeToString()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda o: o.question.numbers.append(1), "schema's length"),
        (lambda o: o.question.categories.pop(), "schema's length"),
        (lambda o: setattr(o.question, "points", 2**32 - 1), "a batch must hold"),
        (lambda o: setattr(o.question, "schema", b"other"), "schema differs"),
        (lambda o: put(o.question.numbers, 0, math.inf), "infinite"),
        (lambda o: put(o.question.categories, 0, "a" * 201), "longer than"),
        (lambda o: setattr(o.question, "analyst", "\x1b[2J"), "malformed"),
        (lambda o: o.question.filters.add(feature="patient", operator="=", category="north-0-1"), "patient"),
        # A condition on an outcome changes the fingerprint that the question must carry.
        (lambda o: o.question.filters.add(feature="outcome", operator="=", category="ill"), "schema differs"),
        (lambda o: setattr(o, "k", 0), "k must be"),
        (lambda o: setattr(o, "k", 2**32 - 1), "k must be"),
        (lambda o: setattr(o, "max_distance", math.nan), "greatest distance"),
        (lambda o: o.probes.probes[0].ranks.extend([2, 1]), "ranks must ascend"),
        (lambda o: o.probes.probes[0].ranks.append(6), "ranks must ascend"),
        (lambda o: o.probes.probes.add(point=0), "ascending order"),
    ],
)
def test_a_site_rejects_a_malformed_opening(trial, change, cause):
    with raw.Client(trial["north"], trial.folder) as client:
        code, text = raw.failure(client.converse, spoiled(trial, change))
    assert code == "INVALID_ARGUMENT" and cause in text


def test_a_site_rejects_the_wrong_order_and_endless_rounds(trial):
    opening, probe = raw.opening(trial.schema, POINT, 5), m.Probes.of([m.Probe(0, [1])])
    claim = m.Claims.of([m.Claim(0, 1, [])])
    with raw.Client(trial["north"], trial.folder, trial.schema) as client:
        for requests in ([probe], [claim], [m.Shell([0])], [opening, opening], [opening, m.Shell([0])]):
            assert "out of order" in raw.failure(client.converse, *requests)[1]
        assert "is over" in raw.failure(client.converse, opening, claim, probe)[1]
        assert "at most 256 rounds" in raw.failure(client.converse, opening, *[probe] * limits.MAX_ROUNDS)[1]


def test_a_site_ends_an_idle_stream():
    def wait(deadline, silence):
        context = SimpleNamespace(read=lambda: asyncio.sleep(silence, b"late"), time_remaining=lambda: deadline)
        return clock.run(service._next_request(context))

    with pytest.raises(UnavailableError, match="idle"):
        wait(None, limits.MAX_IDLE_SECONDS + 1)
    assert wait(3600, limits.MAX_IDLE_SECONDS + 1) == b"late"
    with pytest.raises(UnavailableError, match="idle"):
        wait(3600, limits.MAX_WAITING_SECONDS + 1)
