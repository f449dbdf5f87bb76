"""Each of a site's rules, with a request that it refuses and a twin that it admits."""

import dataclasses
import itertools
import random
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import grpc
import pytest

from coordinator import Federation, RefusedError, UnavailableError
from fedknn import limits
from fedknn.pki import certificates as certs
from fedknn.protocol import messages as m
from tests.support import clinic, pki, raw
from tests.support.harness import Trial, edit_toml, eventually

_names = (f"client{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("policy"), clinic.SCHEMA, clinic.tables("north")) as trial:
        yield trial.start()


class Asker:
    """A new client of the site, so that its allowances are whole."""

    def __init__(self, trial, **rules):
        self.trial, self.site, self.name = trial, trial["north"], next(_names)
        self.folder = pki.enrol_client(trial, self.name)
        self.allow(**rules)

    def allow(self, **rules):
        self.site.edit(lambda site: site["clients"].update({self.name: {"access": "neighbors", **rules}}))
        assert self.site.reload()

    def open(self):
        return Federation.open(self.folder / "federation.toml")

    def ask(self, points=1, k=5, **options):
        with self.open() as federation:
            return federation.query_many(clinic.points(points), k, **options)

    def raw(self):
        return raw.Client(self.site, self.folder, self.trial.schema)

    def log(self):
        return self.site.audit("--client", self.name)


@contextmanager
def refused(rule, advice="Retry"):
    with pytest.raises(RefusedError, match=rf"Site north refused: .*{advice}.*\(rule: {rule}\)"):
        yield


def test_max_k(trial):
    asker = Asker(trial, max_k=7)
    assert len(asker.ask(k=7)[0].neighbors) == 7
    with refused("max_k"):
        asker.ask(k=8)
    assert [entry["refused"] for entry in asker.log()] == [None, "max_k"]


def test_queries_per_day_counts_points_and_a_refusal_is_free(trial):
    asker = Asker(trial, queries_per_day=5)
    asker.ask(3)
    with refused("queries_per_day", f"2 of today's 5 .* after {datetime.now(UTC).date() + timedelta(1)} 00:00 UTC"):
        asker.ask(3)
    assert len(asker.ask(2)) == 2
    with refused("queries_per_day"):
        asker.ask(1)


def test_an_allowance_is_whole_again_the_next_day(trial):
    asker = Asker(trial, queries_per_day=1)
    asker.ask()
    with closing(sqlite3.connect(asker.site.folder / "state.sqlite")) as db, db:
        db.execute("UPDATE usage SET day = date(day, '-1 day') WHERE client = ?", [asker.name])
    assert asker.ask()[0].complete


def test_distances_per_day(trial):
    asker = Asker(trial, distances_per_day=10)
    asker.ask(k=6)
    with refused("distances_per_day"):
        asker.ask(k=5, strategy="gather")
    assert len(asker.ask(k=4)[0].neighbors) == 4


def test_a_count_is_charged_as_a_distance(trial):
    counting = m.Probes.of([m.Probe(0, [], (0.3, bytes(16)))])
    with Asker(trial, distances_per_day=2).raw() as client, client.stream() as stream:
        for request in (raw.opening(trial.schema, clinic.POINT, 9), counting, counting):
            stream.send(request)
        assert "distances_per_day" in raw.failure(stream.send, counting)[1]


def test_a_greatest_distance_is_charged_as_a_distance(trial):
    bracketing = dataclasses.replace(raw.opening(trial.schema, clinic.POINT, 9), max_distance=0.3)
    with Asker(trial, distances_per_day=1).raw() as client:
        client.converse(bracketing)
        assert "distances_per_day" in raw.failure(client.converse, bracketing)[1]


def test_a_lowered_max_k_binds_an_open_stream(trial):
    asker = Asker(trial)
    with asker.raw() as client, client.stream() as stream:
        stream.send(raw.opening(trial.schema, clinic.POINT, 50))
        asker.allow(max_k=5)
        assert "max_k" in raw.failure(stream.send, m.Claims.of([m.Claim(0, 50, [])]))[1]


def test_labels_per_day(trial):
    asker = Asker(trial, labels_per_day=10)
    asker.ask(k=6)
    with refused("labels_per_day"):
        asker.ask(k=5)
    assert len(asker.ask(k=4)[0].neighbors) == 4


def test_filters_are_refused_unless_allowed(trial):
    asker = Asker(trial)
    with refused("filters"):
        asker.ask(where="x>0.5")
    asker.allow(filters=True)
    assert asker.ask(where="x>0.5")[0].complete


def test_until_is_the_last_day(trial):
    today = datetime.now(UTC).date()
    asker = Asker(trial, until=today)
    assert asker.ask()[0].complete
    asker.allow(until=today - timedelta(1))
    with refused("until"):
        asker.ask()


def test_a_key_fingerprint_keeps_out_the_ca_s_holder(trial):
    asker = Asker(trial)
    asker.allow(key_fingerprint=certs.key_fingerprint(certs.read_key(asker.folder / "private.key").public_key()))
    assert asker.ask()[0].complete
    twin = pki.certify(f"{asker.name}.client.fedknn.internal", pki.issuer_of(trial), usages=[pki.CLIENT])
    with raw.Client(asker.site, pki.identity(trial, twin), trial.schema) as client:
        assert "key_fingerprint" in raw.failure(client.converse, raw.opening(trial.schema, clinic.POINT, 5))[1]


def test_removing_a_client_ends_its_open_stream(trial):
    asker = Asker(trial)
    with asker.raw() as client, client.stream() as stream:
        stream.send(raw.opening(trial.schema, clinic.POINT, 5))
        asker.site.edit(lambda site: site["clients"].pop(asker.name))
        assert asker.site.reload()
        assert "unlisted" in raw.failure(stream.send, m.Claims.of([m.Claim(0, 5, [])]))[1]
    with refused("unlisted"):
        asker.ask()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"access": "neighbors", "max_kk": 5}, "clients.ada: Unknown key `max_kk`"),
        ({"max_k": 5}, "clients.ada: Missing key `access`"),
        ({"access": "everything"}, "clients.ada.access"),
        ({"access": "neighbors", "max_k": -1}, "clients.ada.max_k"),
    ],
)
def test_a_mistake_in_the_policy_stops_the_agent(trial, rules, message):
    wrong = trial["north"].folder / "wrong.toml"
    wrong.write_bytes(trial["north"].config.read_bytes())
    edit_toml(wrong, lambda site: site["clients"].update(ada=rules))
    assert message in trial["north"].run("serve", "--config", wrong, status=2).stderr


def test_an_allowance_holds_under_concurrent_streams_and_a_kill(trial):
    asker = Asker(trial, queries_per_day=25)

    def answered(point):
        try:
            return federation.query(point).complete
        except RefusedError:
            return False

    with asker.open() as federation, ThreadPoolExecutor(12) as pool:
        assert sum(pool.map(answered, clinic.points(60))) == 25
        asker.site.restart()
        assert not answered(clinic.POINT)


def test_a_retry_token_frees_only_the_same_batch_and_only_so_often(trial):
    token = b"t" * 16
    with Asker(trial, queries_per_day=1).raw() as client:
        again = raw.opening(trial.schema, clinic.POINT, 5, retry_token=token)
        client.converse(again)
        for point, k in [(clinic.POINT | {"x": 0.6}, 5), (clinic.POINT, 6)]:
            other = raw.opening(trial.schema, point, k, retry_token=token)
            assert "queries_per_day" in raw.failure(client.converse, other)[1]
        for _ in range(limits.MAX_FREE_RETRIES):
            client.converse(again)
        assert "queries_per_day" in raw.failure(client.converse, again)[1]


def test_nothing_is_answered_while_the_log_cannot_be_written(trial):
    asker, state = Asker(trial), trial["north"].folder / "state.sqlite"
    with closing(sqlite3.connect(state)) as db:
        db.execute("CREATE TRIGGER full BEFORE INSERT ON audit BEGIN SELECT raise(FAIL, 'disk full'); END")
        with pytest.raises(UnavailableError, match=r"north.*cannot write its audit log"):
            asker.ask()
        db.execute("DROP TRIGGER full")
    state.rename(state.with_suffix(".moved"))
    with pytest.raises(UnavailableError, match="cannot write its audit log"):
        asker.ask()
    assert "north (failing)" in trial.run("status", status=4).stderr
    state.with_suffix(".moved").rename(state)
    assert asker.ask()[0].complete


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("kills", [15, pytest.param(50, marks=pytest.mark.soak)])
def test_kills_leave_no_answer_unlogged_and_no_allowance_overspent(trial, kills):
    """The allowance grows after each kill, and the clients race to use it up, so that kills come on both sides."""
    asker, rng, stop = Asker(trial, queries_per_day=0), random.Random(kills), threading.Event()
    opened, won = [], []

    def charged_queries():
        return asker.site.usage(asker.name).get("queries", 0)

    def hammer(seed):
        own = random.Random(seed)
        with asker.raw() as client:
            while not stop.is_set():
                try:
                    with client.stream() as stream:
                        opened.append(stream.send(raw.opening(trial.schema, clinic.point(own), 3, [1])))
                        won.extend(
                            key[1].hex() for key in stream.send(m.Claims.of([m.Claim(0, 3, [])])).winners[0].keys
                        )
                except grpc.RpcError:
                    time.sleep(0.01)

    with ThreadPoolExecutor(4) as pool:
        hammers = [pool.submit(hammer, seed) for seed in range(4)]
        try:
            cap = used_up = 0
            for _ in range(kills):
                cap = charged_queries() + rng.randint(10, 40)
                first = len(opened) + 1
                target = first + rng.randint(0, 50)
                asker.allow(queries_per_day=cap)
                eventually(lambda first=first: len(opened) >= first)
                eventually(lambda target=target, cap=cap: len(opened) >= target or charged_queries() >= cap)
                asker.site.kill()
                used_up += charged_queries() == cap
                asker.site.start()
                assert len(opened) <= charged_queries() <= cap
                eventually(lambda cap=cap: charged_queries() >= cap)
        finally:
            stop.set()
    for each in hammers:
        each.result()
    log = asker.log()
    charged = [entry for entry in log if entry["distances"]]
    print(f"{kills} kills, {used_up} at the cap: {len(opened)} answered, {len(charged)} logged, {cap} allowed")
    assert kills <= len(opened) <= len(charged) <= cap
    assert won and set(won) <= {winner["id"] for entry in log for winner in entry["winners"]}
    asker.site.run("audit", "verify")
