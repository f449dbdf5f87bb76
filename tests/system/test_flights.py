"""A long run has several batches under way at once, and ends as if they had gone one by one."""

import asyncio
import sqlite3
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing

import pytest

from coordinator.asker import engine_of
from coordinator.batches import Listed
from coordinator.client import flights
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.limiter import BatchLimiter
from coordinator.options import Options
from coordinator.results import Status
from fedknn import files, limits
from fedknn.access.state import fact
from fedknn.errors import RefusedError, UnavailableError
from fedknn.protocol import messages as m
from tests.support import clinic, clock, raw
from tests.support.harness import Trial

pytestmark = pytest.mark.slow

TABLES = clinic.tables("north", "south")
POINTS = clinic.points(2500)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("flights"), clinic.SCHEMA, TABLES, hubs=["main"], analysts=["ana"]) as trial:
        trial.allow(queries_per_day=10**9)
        trial["main"].edit(lambda hub: hub["analysts"]["ana"].update(queries_per_day=10**9))
        yield trial.start()


@pytest.fixture
def under_way(monkeypatch):
    """For each batch as it starts, how many are then under way. Flights grow as if the machine were idle."""
    counts = []
    running = set()

    def counting(ask):
        async def counted(client, question, options):
            running.add(question.retry_token)
            counts.append(len(running))
            try:
                return await ask(client, question, options)
            finally:
                running.remove(question.retry_token)

        return counted

    for client in (SiteClient, HubClient):
        monkeypatch.setattr(client, "ask", counting(client.ask))
    learn = flights.FlightSizes.learn
    monkeypatch.setattr(flights.FlightSizes, "learn", lambda sizes, points, _: learn(sizes, points, 1e-4))
    return counts


def charged(trial):
    return trial["north"].usage().get("queries", 0)


@pytest.mark.parametrize("analyst", [None, "ana"])
def test_batches_overlap_and_their_answers_keep_their_order(trial, under_way, analyst):
    with trial.open(analyst) as federation:
        results = federation.query_many(POINTS, 15)
    assert under_way == [1, 1, 2, 3]
    with trial.open() as federation:
        alone = federation.query_many(POINTS[::25], 15)
    assert [result.votes for result in results[::25]] == [result.votes for result in alone]
    assert results.to_arrow()["prediction"].to_pylist()[::25] == [result.prediction for result in alone]


def test_a_caller_who_stops_has_been_given_all_that_it_was_charged_for(trial, under_way):
    before = charged(trial)
    with trial.open() as federation:
        engine = engine_of(federation)
        options = engine.options(3, {})
        run = engine.batches(engine.points(POINTS * 4, options), options)
        given = len(next(run)) + len(next(run))
    assert max(under_way) == 8 and charged(trial) - before == given < 4 * len(POINTS)


def test_overlapping_batches_stop_exactly_at_the_allowance(trial, under_way):
    before = charged(trial)
    trial["north"].edit(lambda site: site["clients"]["coordinator"].update(queries_per_day=before + 3000))
    trial["north"].reload()
    given = []
    try:
        with trial.open() as federation, pytest.raises(RefusedError, match="queries_per_day"):
            engine = engine_of(federation)
            options = engine.options(3, {})
            for answers in engine.batches(engine.points(POINTS * 2, options), options):
                given.append(len(answers))
    finally:
        trial.allow(queries_per_day=10**9)
        trial["north"].reload()
    assert max(under_way) == 2 and sum(given) == charged(trial) - before == 3000
    assert given[:2] == [256, (3000 - 256) // 2]


def sizes_after(trial, seconds, latency_ms=100, **keywords):
    statuses = [Status("north", "", "ok", latency_ms=latency_ms)]
    sizes = flights.FlightSizes(statuses, Options(**{"k": 10} | keywords), trial.schema, whole=False)
    sizes.learn(sizes.wanted, seconds)
    return sizes.wanted


def test_flights_grow_with_the_distance_but_not_for_slow_sites_or_private_votes(trial):
    assert sizes_after(trial, 0.45) > 5000
    assert sizes_after(trial, 0.1, latency_ms=1) == 256
    assert sizes_after(trial, 10) == 256
    assert sizes_after(trial, 0.45, timeout=1) < 300
    assert sizes_after(trial, 0.45, private=True) == 256
    assert 100 * sizes_after(trial, 0.01, k=100) <= limits.MAX_HELD_PER_CLIENT // 2


def landed_despite(failures):
    """Three batches of one point. The second meets these failures, one each time that it is asked."""

    async def ask(points):
        await asyncio.sleep(0.01 if points == ["a"] else 0)
        if points == ["b"] and failures:
            raise failures.pop(0)
        return Listed(points)

    landed = clock.run(flights.fly(ask, [["a"], ["b"], ["c"]]))
    return [answer for answers in landed.answers for answer in answers], landed.failure


def test_a_gap_before_answers_that_were_paid_for_is_asked_about_again():
    assert landed_despite([UnavailableError("Down.")]) == (["a", "b", "c"], None)


@pytest.mark.parametrize("failures", [[RefusedError("No.")], [UnavailableError("Down."), UnavailableError("No.")]])
def test_a_gap_that_stays_ends_the_run_before_it_and_says_what_is_lost(failures):
    answers, failure = landed_despite(failures)
    assert answers == ["a"] and str(failure) == "No. The answers to 1 later row were charged, and cannot be kept."


def test_heavy_batches_wait_for_memory_while_streams_are_free():
    async def queue():
        limiter = BatchLimiter()
        quarter = limits.MAX_HELD_PER_CLIENT // 4
        async with limiter.take(Options(1), quarter):
            async with limiter.take(Options(1), quarter):
                with pytest.raises(UnavailableError, match="behind other queries"):
                    await limiter.take(Options(1, timeout=0.02), 1).__aenter__()
            async with limiter.take(Options(1, timeout=5), quarter):
                pass

    asyncio.run(queue())


def test_a_step_takes_the_write_lock_only_to_be_logged_and_its_reply_waits_for_that(trial):
    site = trial["north"]
    with (
        raw.Client(site, trial.folder, trial.schema) as client,
        client.stream() as stream,
        ThreadPoolExecutor() as pool,
    ):
        first = stream.send(raw.opening(trial.schema, clinic.POINT, 3, [1]))
        with files.locked(site.folder / "site.secret", 30):
            repeated = stream.send(m.Probes.of([m.Probe(0, [1])]))
            assert repeated.keys.tolist() == first.keys.tolist()
            unseen = pool.submit(stream.send, m.Probes.of([m.Probe(0, [2])]))
            assert not wait([unseen], timeout=0.2).done
        assert len(unseen.result().keys.tolist()) == 1


@pytest.mark.parametrize("analyst", [None, "ana"])
def test_the_status_call_before_a_run_makes_no_trial_write(trial, analyst):
    def last_trial_write():
        with closing(sqlite3.connect(trial["north"].folder / "state.sqlite")) as db:
            return fact(db, "trial write")

    with trial.open(analyst) as federation:
        federation.status()
        before = last_trial_write()
        federation.query_many(POINTS[:2], 15)
        assert last_trial_write() == before
        federation.status()
        assert last_trial_write() != before
