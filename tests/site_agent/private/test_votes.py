"""Private votes through real agents. tests/site_agent/private/test_guarantee.py measures the guarantee itself."""

import json
import math
import random
import shutil
import statistics
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import grpc
import numpy as np
import pyarrow as pa
import pytest

from coordinator.client.shells import default_radii
from fedknn.errors import InputError, RefusedError
from fedknn.protocol import messages as m
from fedknn.protocol import questions
from fedknn.schema import Schema
from fedknn.schema.filters import Filter
from fedknn.schema.patient_ids import patient_key
from site_agent.search import compiling
from tests.support import inprocess, oracle, raw
from tests.support.harness import Trial, edit_toml
from tests.support.sites import confirm_other_patients

pytestmark = pytest.mark.slow

NOISE_WARNING = "These votes cannot be told from noise."
SCHEMA = {
    "id": "patient",
    "label": {"name": "outcome", "values": ["well", "ill", "dead"]},  # not in order of name, as the wire has them
    "features": {"x": {"kind": "number"}, "ward": {"kind": "category"}},
}
CLASSES = ["dead", "ill", "well"]
USUAL = {"epsilon": 1.0, "delta": 1e-6, "votes_per_record": 10}
# Noise of scale 0.12, which moves a count once in 1e14 draws, so that the ledger can be watched through the replies.
SHARP = {"epsilon": 100.0, "delta": 0.01, "votes_per_record": 2}
NOTHING = [0, 0, 0]


def point(x, ward="a"):
    return {"x": x, "ward": ward}


def crowd(x, count, outcome="ill", ward="a"):
    return [{"patient": f"p{x}-{outcome}-{ward}-{i}", "outcome": outcome, **point(x, ward)} for i in range(count)]


def private_trial(folder, tables, privacy, schema=SCHEMA, **members):
    trial = Trial(folder, schema, tables, **members)
    trial.allow(access="private", queries_per_day=10**6)
    for site in trial.sites.values():
        site.edit(lambda tables: tables.update(privacy=privacy))
    return trial


def opening(schema, *points, radii=(0.0,), **fields):
    return m.OpenPrivate(raw.question(schema, *points, **fields), radii)


def steward(site):
    return json.loads(site.run("privacy", "--json").stdout)


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """A full site and an empty one. Each test has a crowd of its own, so that none spends another's votes."""
    rows = [row for x in (0.0, 10.0, 20.0, 30.0) for row in crowd(x, 600) + crowd(x, 5, "well", "rare")]
    rows += crowd(40.0, 500, "well") + crowd(41.0, 1500) + crowd(42.0, 3000, "dead")
    tables = {"full": rows, "empty": pa.Table.from_pylist(rows).slice(0, 0)}
    privacy = USUAL | {"max_radius": 3.0}
    with private_trial(tmp_path_factory.mktemp("twins"), tables, privacy, hubs=["hub"], analysts=["ana"]) as trial:
        yield trial.start()


def transcript(trial, site, requests):
    """All that a caller sees on one stream, with only the number of noisy counts in place of their values."""
    seen = []
    with raw.Client(trial[site], trial.folder, trial.schema) as client, client.stream() as stream:
        for request in requests:
            try:
                reply = stream.send(request)
            except grpc.RpcError as error:
                return [*seen, (error.code().name, error.details(), error.trailing_metadata())]
            seen.append(len(reply.counts) if isinstance(reply, m.NoisyVotes) else reply)
    return seen


def test_an_empty_site_and_a_full_one_differ_only_in_their_noisy_counts(twins):
    schema, here, first = twins.schema, point(0), m.Shell([0])
    start = opening(schema, here, radii=(0.0, 1.0))
    probes, claims = m.Probes.of([m.Probe(0, [1], (1.0, bytes(16)))]), m.Claims.of([m.Claim(0, 1, [])])
    answered = [
        [start, first, first],
        [opening(schema, *[here] * 30), m.Shell(range(30))],  # past the last vote of every record in reach
        [opening(schema, point(0, "rare"), point(0, "unheard of"), point(1e100), point(None, "b")), m.Shell(range(4))],
        [opening(schema, here, filters=(Filter("ward", "=", "rare"),)), first],
        [opening(schema, here, filters=(Filter("ward", "=", "unheard of"), Filter("x", ">", 1e300))), first],
    ]
    failing = [
        ("PERMISSION_DENIED", [raw.opening(schema, here, 1, [1])]),
        ("PERMISSION_DENIED", [raw.opening(schema, here, 100_000)]),
        ("PERMISSION_DENIED", [probes]),
        ("PERMISSION_DENIED", [start, probes]),
        ("PERMISSION_DENIED", [start, first, claims]),
        ("PERMISSION_DENIED", [start, raw.opening(schema, here, 1, [1])]),
        ("PERMISSION_DENIED", [opening(schema, here, radii=(4.0,))]),
        ("INVALID_ARGUMENT", [first]),
        ("INVALID_ARGUMENT", [start, start]),
        ("INVALID_ARGUMENT", [start, first, first, first]),
        ("INVALID_ARGUMENT", [start, m.Shell([0, 0])]),
        ("INVALID_ARGUMENT", [start, m.Shell([1])]),
        ("INVALID_ARGUMENT", [start, m.Shell([])]),
        *(("INVALID_ARGUMENT", [opening(schema, here, radii=radii)]) for radii in [(), (1, 1), (-1,), (math.nan,)]),
        ("INVALID_ARGUMENT", [b"\xff"]),
    ]
    for code, requests in [*((None, each) for each in answered), *failing]:
        seen = transcript(twins, "full", requests)
        assert seen == transcript(twins, "empty", requests)
        assert len(seen) == len(requests)
        assert all(isinstance(each, m.Guarantee | int) for each in seen[:-1])
        assert seen[-1][0] == code if code else seen[-1] == len(CLASSES) * len(requests[-1].points)


def test_status_is_the_same_at_an_empty_site_and_a_full_one(twins):
    statuses = []
    for name in ("full", "empty"):
        with raw.Client(twins[name], twins.folder) as client:
            statuses.append(client.status())
        assert statuses[-1].certificates == (twins[name].folder / "certificate.pem").read_bytes()
        statuses[-1].ClearField("certificates")
    assert statuses[0] == statuses[1] and statuses[0].access == "private"


def test_an_exact_query_is_refused_with_advice(twins):
    with twins.open() as federation, pytest.raises(RefusedError, match="Retry with --private"):
        federation.query(point(0))


def noise(trial, site, points=1000):
    with raw.Client(trial[site], trial.folder, trial.schema) as client:
        stated, reply = client.converse(opening(trial.schema, *[point(-50)] * points), m.Shell(range(points)))
    return stated, list(reply.counts)


@pytest.mark.parametrize("site", ["full", "empty"])
def test_every_class_of_an_empty_shell_gets_noise_of_the_stated_scale(twins, site):
    stated, counts = noise(twins, site)
    assert (stated.epsilon, stated.delta) == (1.0, 1e-6)
    for draws in np.reshape(counts, (-1, len(CLASSES))).T:  # each bound is over six standard errors
        assert abs(draws.mean()) < 0.2 * stated.sigma
        assert draws.std() == pytest.approx(stated.sigma, rel=0.15)
    assert abs(statistics.correlation(counts[0::3], counts[1::3])) < 0.2


def test_a_result_has_noisy_votes_their_error_and_each_guarantee(twins):
    with twins.open() as federation:
        result = federation.query(point(10), k=300, private=True)
    assert (result.prediction, result.conclusive) == ("ill", not result.may_have_retired)  # other tests have asked here
    assert NOISE_WARNING not in result.warnings
    assert result.standard_error == pytest.approx(math.sqrt(2) * noise(twins, "full", 1)[0].sigma)
    assert result.votes == pytest.approx({"ill": 600, "well": 0, "dead": 0}, abs=7 * result.standard_error)
    assert result.privacy == {site: {"epsilon": 1.0, "delta": 1e-6} for site in ("full", "empty")}
    assert result.neighbors is None and (result.cost.labels, result.cost.other_distances) == (0, 0)


def test_shells_open_until_the_votes_reach_k(twins):
    with twins.open() as federation:
        near, middle, far = (federation.query(point(40), k, private=True, radii=[0, 1, 2]) for k in (100, 1000, 9000))
    assert [each.prediction for each in (near, middle, far)] == ["well", "ill", "dead"]
    assert [each.cost.round_trips for each in (near, middle, far)] == [2, 3, 4]
    assert far.standard_error == pytest.approx(math.sqrt(3) * near.standard_error)
    assert "fewer than 9000 patients" in far.warnings[-1] and "fewer than" not in str(middle.warnings)


def test_votes_that_are_only_noise_are_nearly_always_called_so(twins):
    with twins.open() as federation:
        results = federation.query_many([point(-50)] * 300, k=1, private=True)
    assert not any(NOISE_WARNING in each.warnings and each.conclusive for each in results)
    assert sum(NOISE_WARNING not in each.warnings for each in results) < 30


def test_the_command_line_shows_the_votes_the_guarantees_and_the_warning(twins):
    ask = ("query", "--point", "-", "--k", 300, "--private")
    result = json.loads(twins.run(*ask, "--radii", "0.5,0.75,1.1", "--json", input='[20, "a"]').stdout)
    assert "neighbors" not in result and result["prediction"] == "ill" and sorted(result["votes"]) == CLASSES
    assert result["standard_error"] > 0 and result["privacy"]["full"] == {"epsilon": 1.0, "delta": 1e-6}
    for _ in range(6):  # noise alone looks conclusive less than one time in twenty
        shown = twins.run(*ask, input='[-50, "a"]')
        if NOISE_WARNING in shown.stderr:
            break
    assert f"Warning: {NOISE_WARNING}" in shown.stderr
    assert "standard error" in shown.stdout and "full (epsilon 1, delta 1e-06)" in shown.stdout


def test_an_analyst_gets_private_votes_through_a_hub(twins):
    with twins.open("ana") as federation:
        result = federation.query(point(30), k=300, private=True)
        with pytest.raises(RefusedError, match="private votes only"):
            federation.query(point(30), k=10)
    assert (result.prediction, result.conclusive, result.leader) == ("ill", not result.may_have_retired, "hub")
    assert result.privacy == {site: {"epsilon": 1.0, "delta": 1e-6} for site in ("site 1", "site 2")}


def test_a_radius_above_the_cap_is_refused_and_one_at_it_is_admitted(twins):
    with twins.open() as federation:
        assert federation.query(point(-50), private=True, radii=[1, 3]).complete
        with pytest.raises(RefusedError, match=r"above the limit of 3\. .*rule: max_radius"):
            federation.query(point(-50), private=True, radii=[1, 3.001])


class Watched:
    """One site with next to no noise, and a hub whose certificate serves as a second client's."""

    def __init__(self, trial):
        self.trial, self.site, self.schema = trial, trial["only"], trial.schema
        self._fresh = self.site.folder.with_name("fresh")
        shutil.copytree(self.site.folder, self._fresh)

    def renew(self):
        self.site.kill()
        shutil.rmtree(self.site.folder)
        shutil.copytree(self._fresh, self.site.folder)

    def serve(self, rows=None, confirm=True, **privacy):
        if rows is not None:
            self.site.hold(rows)
        self.site.edit(lambda tables: tables["privacy"].update(privacy))
        if self.site.process is None or self.site.process.poll() is not None:
            self.site.start()
        else:
            assert self.site.reload(), self.site.log()
        if confirm:
            confirm_other_patients(self.site)

    def client(self, name="coordinator"):
        return raw.Client(self.site, self.trial["hub"].folder if name == "hub" else self.trial.folder, self.schema)

    def ask(self, *xs, client="coordinator", radius=0.0):
        """The counts of dead, ill and well for each point in turn."""
        with self.client(client) as caller:
            replies = caller.converse(opening(self.schema, *map(point, xs), radii=(radius,)), m.Shell(range(len(xs))))
        return list(replies[1].counts)

    def stated(self):
        with self.client() as caller:
            return caller.converse(opening(self.schema, point(0)))[0]


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """Its ledger holds what earlier tests spent, so each test brings patients of its own."""
    with private_trial(tmp_path_factory.mktemp("watched"), {"only": crowd(0.0, 1)}, SHARP, hubs=["hub"]) as trial:
        yield Watched(trial)


@pytest.fixture
def fresh(watched):
    """The site as `init` left it, not yet started."""
    watched.renew()
    yield watched
    watched.renew()


def test_shells_hold_exactly_the_rows_between_their_radii(watched):
    rng = random.Random(0)
    rows = [
        {"patient": f"s{i}", "outcome": rng.choice(CLASSES), **point(rng.choice([None, *range(8)]), rng.choice("abc"))}
        for i in range(300)
    ]
    watched.serve(rows)
    radii, shell = (0.0, 1.0, 2.5), m.Shell([0])
    with watched.client() as client:
        every = client.converse(opening(watched.schema, point(3), radii=radii), shell, shell, shell)
        only_b = (Filter("ward", "=", "b"),)
        filtered = client.converse(opening(watched.schema, point(3), radii=radii, filters=only_b), shell, shell, shell)
    for replies, allowed in [(every, rows), (filtered, [row for row in rows if row["ward"] == "b"])]:
        found = oracle.neighbors(SCHEMA, allowed, point(3), len(rows))
        for reply, inner, outer in zip(replies[1:], (-1, *radii), radii, strict=False):
            expected = Counter(row["outcome"] for distance, row in found if inner < distance <= outer)
            assert list(reply.counts) == [expected[name] for name in CLASSES]
    assert all(all(reply.counts) for reply in every[1:])


def test_only_records_in_reach_pay_and_each_for_itself(watched):
    watched.serve(crowd(1.0, 3) + crowd(2.0, 4, "well"))
    assert watched.ask(1) == [0, 3, 0]
    assert watched.ask(1.5, 1.5, 1.5, radius=0.5) == [0, 3, 4, 0, 0, 4, 0, 0, 0]


def test_opening_and_refused_shells_spend_nothing(watched):
    watched.serve(crowd(3.0, 5))
    with watched.client() as client:
        for _ in range(3):
            client.converse(opening(watched.schema, point(3)))
            raw.failure(client.converse, opening(watched.schema, point(3)), m.Shell([0, 1]))
    assert watched.ask(3, 3) == [0, 5, 0] * 2


def test_all_clients_draw_on_one_ledger_even_at_once(watched):
    watched.serve(crowd(4.0, 50))
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda name: watched.ask(4, client=name), ["coordinator", "hub"] * 4))
    assert sorted(replies) == [NOTHING] * 6 + [[0, 50, 0]] * 2


def test_spent_votes_survive_a_kill(watched):
    watched.serve(crowd(5.0, 5))
    assert watched.ask(5) == [0, 5, 0]
    watched.site.restart()
    assert watched.ask(5, 5) == [0, 5, 0, *NOTHING]


def test_the_same_site_started_twice_gives_other_noise(fresh):
    draws = []
    for _ in range(2):
        fresh.renew()
        fresh.serve(**USUAL)
        draws.append(fresh.ask(*[-50] * 20))
    assert draws[0] != draws[1]


def test_spent_votes_follow_a_record_that_moves_changes_leaves_and_returns(watched):
    spent, other = crowd(6.0, 1), crowd(7.0, 1, "well")
    watched.serve(spent + other)
    assert watched.ask(6, 6) == [0, 1, 0] * 2
    watched.serve()
    assert watched.ask(6) == NOTHING
    watched.serve(other + spent)
    assert watched.ask(6, 7) == [*NOTHING, 0, 0, 1]
    watched.serve(other)
    watched.serve([spent[0] | {"x": 7.0, "outcome": "dead"}, *other])
    assert watched.ask(7) == [0, 0, 1]


def test_spent_votes_survive_another_spelling_of_the_ids(watched):
    def numbered(*ids):
        return [{"patient": each, "outcome": "ill", **point(8)} for each in ids]

    watched.serve(numbered("0071", "72", "Ab-73"))
    assert watched.ask(8, 8) == [0, 3, 0] * 2
    for ids in [(71, 72, 74), (71.0, 72.0, 75.0), (" aB-73 ", "00072", "76")]:
        watched.serve(numbered(*ids))
        assert watched.ask(8) == [0, 1, 0]
    assert len({patient_key(each) for each in ("0", "10", "1", "0a", "a", "1.5", "-1")}) == 7


def test_new_ids_hold_the_votes_over_a_restart_until_the_steward_decides(fresh):
    rows = crowd(8.5, 12)
    fresh.serve(rows)
    assert fresh.ask(8.5, 8.5) == [0, 12, 0] * 2
    fresh.serve([row | {"patient": "new " + row["patient"]} for row in rows], confirm=False)
    assert "confirm-ids" in fresh.site.log()
    assert "on hold" in raw.failure(fresh.stated)[1]
    fresh.site.restart()
    assert "on hold" in raw.failure(fresh.stated)[1]
    fresh.site.run("confirm-ids", "--same-patients")
    assert fresh.stated().epsilon > 100 and fresh.ask(8.5) == [0, 12, 0]


def test_changing_the_settings_refunds_nothing_and_the_largest_budget_is_stated(fresh):
    fresh.serve(crowd(9.0, 5) + crowd(10.0, 7))
    assert fresh.ask(9, 9, 10) == [0, 5, 0, 0, 5, 0, 0, 7, 0]
    before = steward(fresh.site)
    assert (before["epsilon"], before["delta"], before["votes_per_record"]) == (100, 0.01, 2)
    assert (before["records_that_voted"], before["records_retired"]) == (12, 5)

    fresh.serve(votes_per_record=1)  # one vote now costs the whole budget, and half of it is gone
    assert fresh.ask(9, 10) == NOTHING * 2
    fresh.serve(votes_per_record=3)  # a third of the budget fits in that half once
    assert fresh.ask(9, 10, 10) == [*NOTHING, 0, 7, 0, *NOTHING]

    fresh.serve(epsilon=1.0)
    fresh.ask(9)
    assert fresh.stated().epsilon == pytest.approx(100, abs=1e-3)
    shown = fresh.site.run("privacy")
    assert "because votes were given under a larger budget" in shown.stderr
    assert shown.stdout.split()[:2] == ["epsilon", "100"] and "records retired" in shown.stdout
    assert steward(fresh.site)["rho"] == pytest.approx(before["rho"])
    fresh.serve(**SHARP)
    assert fresh.ask(9, 10) == NOTHING * 2


def test_the_stated_guarantee_does_not_show_whether_anyone_voted(fresh):
    fresh.serve(epsilon=3.0)
    fresh.serve(epsilon=2.0)
    assert fresh.stated().epsilon == 2.0  # nothing was answered under the larger budget
    fresh.ask(-50)
    fresh.serve(epsilon=1.0)
    assert fresh.stated().epsilon == 2.0


def test_an_open_stream_survives_a_reload_but_not_a_change_of_settings(watched):
    watched.serve(crowd(11.0, 5) + crowd(12.0, 7))
    with watched.client() as client, client.stream() as stream:
        stream.send(opening(watched.schema, point(11), radii=(0.0, 1.0)))
        watched.serve()
        assert list(stream.send(m.Shell([0])).counts) == [0, 5, 0]
        watched.serve(epsilon=99.0)
        code, text = raw.failure(stream.send, m.Shell([0]))
    assert code == "PERMISSION_DENIED" and "settings changed" in text
    watched.serve(**SHARP)
    assert watched.ask(12, 12) == [0, 7, 0] * 2


def test_another_id_column_is_refused_and_all_new_ids_earn_a_warning(fresh):
    rows = [row | {"visit": f"v{i}"} for i, row in enumerate(crowd(13.0, 5))]
    fresh.serve(rows)
    assert fresh.ask(13, 13) == [0, 5, 0] * 2
    fresh.serve(rows[1:] + crowd(14.0, 1))
    assert "second budget" not in fresh.site.log()
    fresh.serve([row | {"patient": row["visit"]} for row in rows])
    assert "second budget" in fresh.site.log()

    fresh.serve(rows)
    edit_toml(fresh.site.folder / "schema.toml", lambda schema: schema.update(id="visit"))
    assert not fresh.site.reload()
    assert fresh.ask(13) == NOTHING
    fresh.site.kill()
    assert "another id would refund every record" in fresh.site.run("serve", status=2).stderr


def test_a_lost_ledger_stops_the_votes_and_is_not_recreated(fresh):
    fresh.serve(crowd(15.0, 5))
    state = fresh.site.folder / "state.sqlite"
    with fresh.client() as client, client.stream() as stream:
        stream.send(opening(fresh.schema, point(15)))
        for path in fresh.site.folder.glob("state.sqlite*"):
            path.unlink()
        assert raw.failure(stream.send, m.Shell([0]))[0] == "ABORTED"
    fresh.site.kill()
    assert "refund what was spent" in fresh.site.run("serve", status=2).stderr
    fresh.site.run("init", "only", status=2)
    assert not state.exists()
    state.touch()
    assert "Restore it from a backup" in fresh.site.run("serve", status=2).stderr


TWO = crowd(0.0, 2)
NUMBER_LABEL = SCHEMA | {"label": {"name": "outcome", "kind": "number"}}
UNDECLARED = SCHEMA | {"label": {"name": "outcome"}}


@pytest.mark.parametrize(
    ("schema", "rows", "privacy", "message"),
    [
        ({key: SCHEMA[key] for key in ("label", "features")}, TWO, USUAL, "needs `id` in the schema"),
        (SCHEMA, [TWO[0], TWO[1] | {"patient": None}], USUAL, "'patient' is missing in row 2"),
        (SCHEMA, [*TWO, TWO[0] | {"patient": TWO[0]["patient"].upper()}], USUAL, "row 3 has the same 'patient'"),
        (UNDECLARED, TWO, USUAL, "needs `values` under [label]"),
        (SCHEMA, TWO, USUAL | {"seed": 1}, "seed"),
        pytest.param(SCHEMA, TWO, None, "needs a [privacy] table", marks=pytest.mark.slow),
    ],
)
def test_an_agent_that_cannot_keep_the_guarantee_does_not_start(tmp_path, schema, rows, privacy, message):
    with private_trial(tmp_path, {"only": rows}, privacy or USUAL, schema) as trial:
        if privacy is None:
            trial["only"].edit(lambda tables: tables.pop("privacy"))
        said = trial["only"].run("serve", status=2).stderr
    assert message in said and TWO[0]["patient"] not in said.lower()


@pytest.mark.parametrize(
    ("schema", "options", "message"),
    [
        (NUMBER_LABEL, {"private": True}, "Private votes count classes, and the label 'outcome' is a number"),
        (UNDECLARED, {"private": True}, "`values` declared"),
        (SCHEMA, {"private": True, "radii": [2, 1]}, "ascending distances"),
        (SCHEMA, {"private": True, "weights": "distance"}, "show no distances"),
        (SCHEMA, {"radii": [1]}, "Add --private"),
    ],
)
def test_the_coordinator_refuses_what_private_votes_cannot_give(tmp_path, schema, options, message):
    with Trial(tmp_path, schema, {"only": TWO}).open() as federation, pytest.raises(InputError, match=message):
        federation.query(point(0), **options)


def numeric_schema(dimensions, **settings):
    features = {f"x{i}": {"kind": "number", "scale": 2} for i in range(dimensions)}
    return SCHEMA | {"features": features} | settings


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "minkowski", "hamming", "cosine"])
def test_default_radii_are_valid_for_any_schema(metric):
    for dimensions in (1, 2, 5, 30, 384):
        tables = numeric_schema(dimensions, metric=metric, **({"p": 3} if metric == "minkowski" else {}))
        questions.check_radii(default_radii(Schema.from_tables(tables), dimensions))


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
@pytest.mark.parametrize("dimensions", [2, 5, 10])
def test_default_radii_reach_some_rows_and_spare_most(metric, dimensions):
    tables, rng = numeric_schema(dimensions, metric=metric), random.Random(0)
    rows = [{name: rng.gauss(0, 1) for name in tables["features"]} for _ in range(2000)]
    distances = np.array([oracle.distance(tables, a, b) for a, b in pairwise(rows)])
    assert 0.05 < np.mean(distances <= default_radii(Schema.from_tables(tables), dimensions)[-1]) < 0.5


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_large_table_s_index_puts_each_row_in_the_shell_that_its_own_values_give(missing):
    """The index depends on every row, so it must make no difference to any, nor fail on any point."""
    rows, schema, rng = 70_000, Schema.from_tables(numeric_schema(2)), np.random.default_rng(0)
    values = np.where(rng.random((rows, 2)) < [missing, 0], np.nan, rng.integers(-40, 40, (rows, 2)))
    values[0] = 1e100
    columns = {"patient": np.arange(rows), "outcome": ["ill"] * rows, "x0": values[:, 0], "x1": values[:, 1]}
    table = inprocess.table(schema, columns)
    assert table._index.method == "blocks" and compiling.wait()
    for query in [(0, 0), (3, None), (1e100, 1e100), (-1e100, 1e-300)]:
        given = [i for i in range(2) if query[i] is not None]
        gaps = (values[:, given] - [query[i] for i in given]) / 2
        distances = np.where(np.isnan(gaps).all(axis=1), np.inf, np.sqrt((np.nan_to_num(gaps, nan=1) ** 2).sum(axis=1)))
        for inner, outer in [(-math.inf, 0), (0, 2.5), (2.5, 1e308)]:
            (found,) = table.shells(raw.question(schema, query), inner, outer, np.ones(len(table), dtype=bool))
            assert np.array_equal(np.sort(found), np.flatnonzero((inner < distances) & (distances <= outer)))
