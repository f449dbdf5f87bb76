"""Sites that die, freeze, reload or drain."""

import asyncio
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from coordinator import InputError, UnavailableError
from coordinator.client.faults import classify
from coordinator.client.limiter import BatchLimiter
from coordinator.client.retries import Retries
from coordinator.options import Options
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from tests.support import clinic, clock, raw
from tests.support.harness import Trial, eventually
from tests.support.relay import Cut, Relay

pytestmark = pytest.mark.slow

TABLES = clinic.tables("north", "south", "east")
WITHOUT_EAST = [TABLES["north"], TABLES["south"]]
POINT = clinic.POINT


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("faults"), clinic.SCHEMA, TABLES) as trial:
        with Relay(trial.start()["east"], trial.folder) as trial.relay:
            yield trial


@pytest.fixture
def federation(trial):
    with trial.open() as federation:
        eventually(lambda: all(status.state == "ok" for status in federation.status()))
        trial.relay.queries.clear()
        yield federation
    trial.relay.change = lambda reply: reply


@contextmanager
def frozen(site):
    site.signal(signal.SIGSTOP)
    try:
        yield
    finally:
        site.signal(signal.SIGCONT)


def cut_when(condition):
    def change(reply):
        if condition(reply):
            raise Cut
        return reply

    return change


def test_a_dead_site_fails_the_query_by_name_and_is_used_again_on_its_return(trial, federation):
    trial["south"].kill()
    try:
        with pytest.raises(UnavailableError, match=r"^Site south is unavailable: nothing listens at 127"):
            federation.query(POINT, timeout=1.5)
        partial = trial.run("query", "--point", "-", "--min-sites", 2, "--json", input=json.dumps(POINT))
        assert "Warning: Incomplete answer. Site south" in partial.stderr
        result = json.loads(partial.stdout)
        assert result["complete"] is False and result["sites"] == {"north": "ok", "south": "down", "east": "ok"}
        assert "south (down)" in trial.run("status", status=4).stderr
    finally:
        trial["south"].start()
    clinic.assert_exact(federation.query(POINT), TABLES.values(), POINT, 10)


def test_a_frozen_site_fails_the_query_or_is_left_out(trial, federation):
    with frozen(trial["south"]):
        with pytest.raises(UnavailableError, match=r"^Site south is unavailable: it did not answer in time"):
            federation.query(POINT, timeout=2)
        result = federation.query(POINT, timeout=4, min_sites=2)
    assert not result.complete
    clinic.assert_exact(result, [TABLES["north"], TABLES["east"]], POINT, 10)


@pytest.mark.parametrize("strategy", ["ranks", "paper", "gather"])
def test_min_sites_is_exact_over_the_rest_whichever_round_a_site_dies_in(trial, federation, strategy):
    relay, lost = trial.relay, []
    for fatal in (1, 2, 3, "labels"):

        def dead(reply, fatal=fatal):
            is_labels = isinstance(wire.decode_reply(reply), m.Labels)
            if is_labels if fatal == "labels" else len(relay.queries) >= fatal or is_labels:
                lost.append(fatal)
            return fatal in lost

        relay.queries.clear()
        relay.change = cut_when(dead)
        result = federation.query(POINT, 30, strategy=strategy, min_sites=2)
        assert fatal in lost and not result.complete and result.sites["east"] == "down"
        assert "Site east" in result.warnings[0]
        clinic.assert_exact(result, WITHOUT_EAST, POINT, 30)


def test_min_sites_fails_when_too_few_remain(trial, federation):
    trial.relay.change = cut_when(lambda _: True)
    with frozen(trial["south"]), pytest.raises(UnavailableError, match=r"(?=.*south)(?=.*east)"):
        federation.query(POINT, min_sites=2, timeout=2)
    with pytest.raises(InputError, match="has 3 sites"):
        federation.query(POINT, min_sites=4)


def test_a_brief_fault_is_retried_and_the_point_is_charged_once(trial, federation):
    def charged():
        return trial["north"].usage()["queries"]

    federation.query(POINT)
    before = charged()
    trial.relay.queries.clear()
    trial.relay.change = cut_when(lambda _: len(trial.relay.queries) <= 2)
    result = federation.query(POINT, 30)
    assert result.complete and len(trial.relay.queries) > 3 and charged() == before + 1
    clinic.assert_exact(result, TABLES.values(), POINT, 30)


@pytest.mark.parametrize(("others_take", "answering"), [(3.7, ["north", "south", "east"]), (0.1, ["north", "south"])])
def test_a_slow_site_is_waited_for_only_when_there_is_no_time_to_start_again(others_take, answering):
    async def answer(seconds, _):
        await asyncio.sleep(seconds)

    async def ask():
        seconds_by_site = {"north": others_take, "south": others_take, "east": 4.5}
        retries = Retries(seconds_by_site, None, Options(1, min_sites=2, timeout=7))
        answers, _ = await retries.run(lambda attempt: attempt.each(answer))
        return list(answers)

    assert clock.run(ask()) == answering


def test_waiting_for_a_turn_counts_towards_the_timeout():
    async def queue():
        limiter = BatchLimiter(1)
        async with limiter.take(Options(1)):
            with pytest.raises(UnavailableError, match="behind other queries"):
                await limiter.take(Options(1, timeout=0.05)).__aenter__()
            waiting = asyncio.create_task(limiter.take(Options(1, timeout=60)).__aenter__())
            await asyncio.sleep(10)
        assert (await waiting).timeout == pytest.approx(50)

    clock.run(queue())


def test_retries_are_bounded(trial, federation):
    trial.relay.change = cut_when(lambda _: True)
    with pytest.raises(UnavailableError, match="Site east"):
        federation.query(POINT, timeout=600)
    assert 2 <= len(trial.relay.queries) <= 6


def test_a_reload_leaves_open_streams_on_the_old_rows_and_a_bad_file_changes_nothing(trial, federation):
    site, newer = trial["north"], clinic.rows("north", seed=1)
    opening, claim = raw.opening(trial.schema, POINT, 5), m.Claims.of([m.Claim(0, 5, [])])
    try:
        with raw.Client(site, trial.folder, trial.schema) as client, client.stream() as stream:
            _, old = client.converse(opening, claim)
            stream.send(opening)
            site.hold(newer)
            assert site.reload()
            assert stream.send(claim).winners == old.winners != client.converse(opening, claim)[1].winners
        (site.folder / "patients.parquet").write_bytes(b"PAR1 half an export")
        assert not site.reload()
        good = site.config.read_text()
        site.config.write_text(good + "\nnot toml")
        assert not site.reload()
        site.config.write_text(good)
        clinic.assert_exact(federation.query(POINT), (TABLES | {"north": newer}).values(), POINT, 10)
    finally:
        site.hold(TABLES["north"])
        assert site.reload()


def test_sigterm_lets_an_open_stream_finish(trial):
    site = trial["north"]
    with raw.Client(site, trial.folder, trial.schema) as client:
        health = health_pb2_grpc.HealthStub(client.channel)
        assert health.Check(health_pb2.HealthCheckRequest()).status == health_pb2.HealthCheckResponse.SERVING
        assert site.run("health").stdout == "serving\n"
        with client.stream() as stream:
            stream.send(raw.opening(trial.schema, POINT, 5))
            site.signal(signal.SIGTERM)
            eventually(lambda: "Draining" in site.log())
            assert len(stream.send(m.Claims.of([m.Claim(0, 5, [])])).winners[0].labels) == 5
    assert site.process.wait(60) == 0
    site.run("health", status=4)
    site.start()


def test_one_federation_serves_many_threads(federation):
    points, start = clinic.points(48), threading.Barrier(24)

    def ask(point):
        start.wait()
        return federation.query(point, 5)

    with ThreadPoolExecutor(24) as pool:
        for point, result in zip(points, pool.map(ask, points), strict=True):
            clinic.assert_exact(result, TABLES.values(), point, 5)


def test_a_handshake_that_gets_no_reply_is_not_blamed_on_a_certificate():
    said = "failed to connect to all addresses; last error: UNAVAILABLE: Handshake read failed (Endpoint closing)"
    fault = classify("site", "south", "host:1", grpc.StatusCode.UNAVAILABLE, said)
    assert "frozen" in fault.detail and "certificate" not in fault.detail
