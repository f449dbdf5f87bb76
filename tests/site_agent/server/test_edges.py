"""What an admitted client can try on a site's guards. Each attempt fails, and succeeds once its guard is taken out."""

import itertools
import json
import resource
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta

import grpc
import pytest

from fedknn.protocol import messages as m
from fedknn.schema.filters import Filter
from site_agent.private import pacing
from tests.support import clinic, oracle, pki, raw, unguarded
from tests.support.harness import Trial
from tests.support.pair import call

pytestmark = pytest.mark.slow

ROWS = clinic.rows("north")
LOOSE = {"epsilon": 1.0, "delta": 1e-6, "votes_per_record": 1000}
both_ways = pytest.mark.parametrize("guarded", [True, False], ids=["guarded", "unguarded"])
_names = (f"asker{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("edges"), clinic.SCHEMA, {"north": ROWS}) as trial:
        unguarded.enlist(trial["north"])
        trial["north"].edit(lambda site: site.update(privacy=LOOSE))
        yield trial.start()


@pytest.fixture
def admit(trial):
    """Makes a client with an allowance of its own."""
    with ExitStack() as stack:

        def admit(**rules):
            name, site = next(_names), trial["north"]
            site.edit(lambda tables: tables["clients"].update({name: {"access": "neighbors", "filters": True} | rules}))
            assert site.reload()
            client = stack.enter_context(raw.Client(site, pki.enrol_client(trial, name), trial.schema))
            client.name = name
            return client

        yield admit


def guard(trial, name, guarded):
    return unguarded.without(trial["north"], None if guarded else name)


def outcome(client, *requests):
    """The last reply, or the error that the client sees."""
    try:
        return client.converse(*requests)[-1]
    except grpc.RpcError as error:
        return error.code().name, error.details()


def steward(trial, *arguments):
    printed = call("site-agent", *arguments, "--json", cwd=trial["north"].folder).stdout
    return [json.loads(line) for line in printed.splitlines()]


def events(trial, client):
    with closing(sqlite3.connect(trial["north"].folder / "state.sqlite")) as db:
        entries = [json.loads(entry) for (entry,) in db.execute("SELECT entry FROM audit ORDER BY number")]
    return [entry["event"] for entry in entries if entry["client"] == client.name]


def private(trial, *points, radius=0.0, **fields):
    return m.OpenPrivate(raw.question(trial.schema, *points, **fields), [radius]), m.Shell(range(len(points)))


@both_ways
def test_a_retry_token_buys_no_new_noise(trial, admit, guarded):
    client = admit(access="private", queries_per_day=2)
    with guard(trial, "one payment for one noise", guarded):
        replies = [outcome(client, *private(trial, clinic.POINT, retry_token=b"t")) for _ in range(18)]
    assert sum(isinstance(reply, m.NoisyVotes) for reply in replies) == (2 if guarded else 18)


@both_ways
def test_a_retry_token_buys_no_other_exact_answer(trial, admit, guarded):
    client, schema = admit(queries_per_day=1), trial.schema
    first = raw.opening(schema, clinic.POINT, 3, [1], retry_token=b"t")
    others = [
        raw.opening(schema, clinic.POINT, 4, [1], retry_token=b"t"),
        raw.opening(schema, clinic.POINT, 3, [1], retry_token=b"t", filters=(Filter("x", "<", 0.3),)),
        m.Open(first.question, 3, first.probes, max_distance=0.1),
    ]
    with guard(trial, "receipt covers the question", guarded):
        assert outcome(client, first).answers == outcome(client, first).answers  # the same again is free
        answered = [isinstance(outcome(client, each), m.Answers) for each in others]
        assert trial["north"].reload()  # the rows may have changed
        answered.append(isinstance(outcome(client, first), m.Answers))
    assert answered == [not guarded] * 4


@both_ways
def test_a_client_spends_only_its_share_of_each_records_votes(trial, admit, guarded):
    def spent():
        with sqlite3.connect(trial["north"].folder / "state.sqlite") as db:
            return db.execute("SELECT coalesce(sum(spent), 0) FROM ledger").fetchone()[0]

    everyone = {"x": 0.5, "y": None, "ward": None}
    other, greedy, start = admit(access="private"), admit(access="private", votes_per_record=3), spent()
    other.converse(*private(trial, everyone, radius=9))
    one_vote_each = spent() - start
    with guard(trial, "share", guarded):
        for _ in range(2):
            greedy.converse(*private(trial, *[everyone] * 20, radius=9))
    assert (spent() - start) / one_vote_each - 1 == (3 if guarded else 40)


def test_a_private_reply_waits_for_its_deadline_and_an_overrun_is_counted(trial, admit):
    def stretch(factor):
        trial["north"].edit(lambda site: site["privacy"].update(deadline_factor=factor))
        return admit(access="private")

    opening, shell = private(trial, clinic.POINT)
    with stretch(10).stream() as stream:
        stream.send(opening)
        started = time.monotonic()
        stream.send(shell)
        assert time.monotonic() - started >= 10 * pacing.deadline(len(ROWS), 3, 2, 1)
    before = steward(trial, "privacy")[0]["overruns"]
    stretch(0.001).converse(opening, shell)
    assert steward(trial, "privacy")[0]["overruns"] == before + 1
    stretch(1)


@pytest.mark.parametrize(("guarded", "left"), [(True, 0), (True, 3), (False, 3)])
def test_a_refusal_is_the_same_however_many_rows_match(trial, admit, guarded, left):
    client, xs = admit(distances_per_day=left), sorted(row["x"] for row in ROWS)
    with guard(trial, "early refusal", guarded):
        seen = [
            outcome(client, raw.opening(trial.schema, clinic.POINT, 9, range(1, 10), filters=(Filter("x", "<", x),)))
            for x in (xs[0], xs[1], xs[6])
        ]
        seen += [
            outcome(
                client, m.Open(raw.question(trial.schema, clinic.POINT), 9, m.Probes.of([m.Probe(0, [1, 2, 3, 4])]), d)
            )
            for d in (0, 9)
        ]
    assert (len({repr(each) for each in seen}) == 1) == guarded


def test_a_claim_cannot_test_an_id_from_another_stream(trial, admit):
    client = admit()
    (key,) = client.converse(raw.opening(trial.schema, clinic.POINT, 1, [1]))[0].answers[0].keys
    claims = [m.Claims.of([m.Claim(0, 1, [row_id])]) for row_id in (key[1], bytes(16))]
    right, wrong = (outcome(client, raw.opening(trial.schema, clinic.POINT, 1), claim) for claim in claims)
    assert right == wrong and right[0] == "PERMISSION_DENIED"


@both_ways
def test_a_flood_of_refusals_is_slowed_down_and_summed_up(trial, admit, guarded):
    client = admit(max_k=1)
    refused = m.Open(raw.question(trial.schema, *clinic.points(1000)), 2, m.Probes.of([m.Probe(0, [1])]))
    with guard(trial, "slowed refusals", guarded), ThreadPoolExecutor(10) as pool:
        assert {code for code, _ in pool.map(lambda _: outcome(client, refused), range(10))} == {"PERMISSION_DENIED"}
    logged = steward(trial, "audit", "show", "--client", client.name)
    assert sum(batch["refusals"] for batch in logged) == 10
    assert sum(len(batch["points"]) for batch in logged) == (2000 if guarded else 10_000)


@both_ways
def test_a_client_holds_only_so_much_memory_and_others_go_on(trial, admit, guarded):
    greedy, other = admit(max_k=100_000), admit(max_k=100_000)
    large, opened = raw.opening(trial.schema, clinic.POINT, 100_000), 0
    with guard(trial, "memory", guarded), ExitStack() as streams:
        try:
            while opened < 26:
                streams.enter_context(greedy.stream()).send(large)
                opened += 1
        except grpc.RpcError as error:
            assert error.code().name == "RESOURCE_EXHAUSTED" and "memory" in error.details()
        assert isinstance(outcome(other, large), m.Answers)
    assert opened == (10 if guarded else 26)


@both_ways
def test_the_log_names_exactly_the_patients_whose_distance_or_label_left(trial, admit, guarded):
    client, condition = admit(), Filter("ward", "=", "a")
    rows = [row for row in ROWS if row["ward"] == "a"]
    nearest = [row["patient"] for _, row in oracle.neighbors(clinic.SCHEMA, rows, clinic.POINT, 8)]
    with guard(trial, "others in the log", guarded):
        opening = raw.opening(trial.schema, clinic.POINT, 8, [3, 6], filters=(condition,))
        client.converse(opening, m.Probes.of([m.Probe(0, [7])]), m.Claims.of([m.Claim(0, 2, [])]))
    named = [bool(steward(trial, "audit", "show", "--client", client.name, "--patient", each)) for each in nearest]
    assert named == [True, True, guarded, False, False, guarded, guarded, False]
    assert steward(trial, "audit", "show", "--client", client.name)[0]["filters"] == [str(condition)]


def test_probes_that_disclose_nothing_new_add_nothing_to_the_log(trial, admit):
    client = admit()
    client.converse(raw.opening(trial.schema, clinic.POINT, 3, [1]), *[m.Probes.of([m.Probe(0, [1])])] * 20)
    assert events(trial, client) == ["asked", "open"]


def test_refused_points_do_not_hide_a_burst(trial, admit):
    client = admit(max_k=1)
    for step in range(5):
        client.converse(raw.opening(trial.schema, clinic.POINT | {"x": step / 1000}, 1))
        if step == 3:
            outcome(client, m.Open(raw.question(trial.schema, *clinic.points(300)), 2, m.Probes.of([m.Probe(0, [1])])))
    assert steward(trial, "audit", "show", "--client", client.name)[-1]["flags"] == ["burst"]


def test_a_shell_leaves_sqlites_journal_as_empty_for_a_member_as_for_a_stranger(trial, admit):
    client, frames = admit(access="private"), []
    for point in (ROWS[0], clinic.POINT):
        client.converse(*private(trial, point))
        client.converse(private(trial, point)[0])
        with closing(sqlite3.connect(trial["north"].folder / "state.sqlite")) as db:
            frames.append(db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()[1])
    assert max(frames) < 12  # those of the last opening alone


@both_ways
def test_a_full_disk_shows_in_status(trial, admit, guarded):
    client, pid = admit(), trial["north"].process.pid
    with guard(trial, "trial write", guarded):
        usual = resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
        try:
            assert outcome(client, raw.opening(trial.schema, clinic.POINT, 1))[0] == "ABORTED"
            with trial.open() as federation:
                assert federation.status()[0].state == ("failing" if guarded else "ok")
        finally:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
    assert client.status().access == "neighbors"


@both_ways
def test_only_a_hub_may_name_an_analyst(trial, admit, guarded):
    client = admit()
    with guard(trial, "analyst rules", guarded):
        reply = outcome(client, raw.opening(trial.schema, clinic.POINT, 1, analyst="ana"))
    assert "rule: role" in reply[1] if guarded else isinstance(reply, m.Answers)


@both_ways
def test_a_pinned_role_keeps_out_another_member_of_that_name(trial, admit, guarded):
    with guard(trial, "role", guarded):
        reply = outcome(admit(role="hub"), raw.opening(trial.schema, clinic.POINT, 1))
    assert "rule: unlisted" in reply[1] if guarded else isinstance(reply, m.Answers)


@both_ways
def test_setting_the_clock_back_renews_neither_an_allowance_nor_access(tmp_path, guarded):
    with Trial(tmp_path, clinic.SCHEMA, {"north": ROWS}) as trial:
        site, asking = trial["north"], raw.opening(trial.schema, clinic.POINT, 1)
        unguarded.enlist(site)
        trial.allow(queries_per_day=1)
        ended = {"access": "neighbors", "until": datetime.now(UTC).date() - timedelta(1)}
        site.edit(lambda tables: tables["clients"].update(former=ended))
        trial.start()
        with raw.Client(site, trial.folder, trial.schema) as client:
            client.converse(asking)
        (site.folder / "clock").write_text("-2")
        site.restart()
        with (
            guard(trial, "calendar", guarded),
            raw.Client(site, trial.folder, trial.schema) as client,
            raw.Client(site, pki.enrol_client(trial, "former"), trial.schema) as former,
        ):
            assert [isinstance(outcome(each, asking), m.Answers) for each in (client, former)] == [not guarded] * 2


def test_a_list_that_cosine_cuts_short_is_charged_as_a_count(tmp_path):
    schema = {"metric": "cosine", "label": {"name": "y"}, "features": {n: {"kind": "number"} for n in ("age", "hiv")}}
    with Trial(tmp_path, schema, {"north": [{"age": 30 + i, "hiv": int(i < 2), "y": "a"} for i in range(9)]}) as trial:
        trial.allow(distances_per_day=1)
        trial.start()
        opening = raw.opening(trial.schema, {"age": 1, "hiv": 1}, 9, scales=(float("inf"), 1.0))
        with raw.Client(trial["north"], trial.folder, trial.schema) as client:
            assert isinstance(outcome(client, opening), m.Answers)
            assert "distances_per_day" in outcome(client, opening)[1]
