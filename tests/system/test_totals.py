"""Totals through real agents and a hub. `coordinator` is trusted with neighbours too, and the hub only with totals."""

import functools
import json
import math
import random
import shutil

import pandas as pd
import pytest
from cryptography.hazmat.primitives import serialization

from coordinator import Federation, InputError, RefusedError, UnavailableError
from coordinator.setup import trial as setup
from coordinator.sklearn import FederatedKNeighborsClassifier
from fedknn.errors import ProtocolError
from fedknn.protocol import messages as m
from fedknn.protocol import totals, wire
from fedknn.schema.points import from_rows
from fedknn.sums.scope import Scope
from fedknn.sums.totals import Totals
from tests.site_agent.totals.test_winners import TABLES
from tests.support import raw
from tests.support.harness import Trial
from tests.support.relay import Cut, Relay
from tests.support.relayed import opens

pytestmark = pytest.mark.slow

SITES = ("north", "south", "west")


def patient(rng, name):
    x = rng.choice([round(rng.gauss(0, 2)), rng.gauss(0, 2)])  # half of them tie
    y = rng.randrange(3)
    days = rng.expovariate(2 ** (x / 2) / 300)
    followed = rng.uniform(100, 1500)
    cause = rng.choice([1, 1, 2]) if days < followed else 0
    return {
        "id": name,
        "x": float(x),
        "y": float(y),
        "arm": rng.choices(["new", "old", "none"], [1, 3, 2])[0],
        "class": "a" if x + rng.gauss(0, 2) > 1 else rng.choice("bc"),
        "cost": 100 + 10 * x + rng.gauss(0, 20),
        "days": min(days, followed),
        "end": min(cause, 1),
        "cause": cause,
    }


POINTS = [patient(random.Random(seed), "") for seed in range(12)]


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    rng = random.Random(0)
    sizes = dict(zip(SITES, (400, 250, 3), strict=True))
    tables = {site: [patient(rng, f"{site}-{row}") for row in range(size)] for site, size in sizes.items()}
    folder = tmp_path_factory.mktemp("totals")
    create = functools.partial(setup.create, totals=True)
    with Trial(folder, TABLES, tables, hubs=["main"], analysts=["ana"], create=create) as trial:
        for site in trial.sites.values():
            site.edit(lambda tables: tables["clients"]["coordinator"].update(access="neighbors"))
        trial["south"].edit(lambda tables: tables["clients"]["main"].update(min_k=20))
        yield trial.start()


@pytest.fixture(scope="module")
def trusted(trial):
    with trial.open() as federation:
        yield federation


@pytest.fixture(scope="module")
def limited(trial):
    """Asks the sites directly with the hub's key, and so may have only totals."""
    with Federation.open(trial["main"].config) as federation:
        yield federation


@pytest.fixture(scope="module")
def analyst(trial):
    with trial.open("ana") as federation:
        yield federation


@pytest.mark.parametrize("options", [{}, {"where": "x>4.5"}, {"features": "y,arm"}, {"outcome": "cost"}], ids=str)
def test_totals_equal_the_ordinary_answer(trusted, limited, analyst, options):
    ordinary = trusted.query_many(POINTS, 40, **options)
    for results in (
        trusted.query_many(POINTS, 40, totals=True, **options),
        limited.query_many(POINTS, 40, **options),
        analyst.query_many(POINTS, 40, **options),
        analyst.query_many(POINTS, 40, totals=True, **options),
    ):
        for result, due in zip(results, ordinary, strict=True):
            if len(due.neighbors) < 20 and not result.patients:
                assert "withhold" in result.warnings[0]
                continue
            assert (result.votes, result.tie, result.intervals) == (due.votes, due.tie, due.intervals)
            assert result.tie or result.prediction == due.prediction
            assert result.interval == pytest.approx(due.interval)
            assert result.patients == len(due.neighbors)
            assert result.reach[0] <= due.neighbors[-1].distance <= result.reach[1]
            assert "neighbors" not in result.to_dict()


def test_groups_and_curves(trusted, limited, analyst):
    ordinary = trusted.query_many(POINTS, 20, by="arm")
    for asker in (limited, analyst):
        for result, due in zip(asker.query_many(POINTS, 20, by="arm"), ordinary, strict=True):
            assert result.differences == due.differences
            assert [group.patients for group in result.groups.values()] == [g.patients for g in due.groups.values()]
            assert result.same_reach and result.reach
        for outcome in ("life", "relapse"):
            due = trusted.query(POINTS[0], 200, outcome=outcome, at=[90, 365])
            result = asker.query(POINTS[0], 200, outcome=outcome, at=[90, 365])
            assert result.survival[0].risk[0] == pytest.approx(due.survival[0].risk[0])  # nobody is censored so early
            assert result.survival[1].risk[0] == pytest.approx(due.survival[1].risk[0], abs=0.015)


@pytest.mark.parametrize(("outcome", "within"), [("class", 0.01), ("cost", 0.3), ("life", 0.015), ("relapse", 0.015)])
def test_fitting_and_adjusting(trusted, limited, analyst, outcome, within):
    def figures(result):
        if result.survival:
            return [point.risk[0] for point in result.survival[:4]]
        return [result.shares[name] for name in "abc"] if result.shares else [result.prediction]

    model = limited.fit(outcome=outcome)
    points = [POINTS[0] | {"x": x} for x in (-5.0, 0.0, 5.0)]
    ordinary = trusted.query_many(points, 100, adjust=model)
    for asker in (limited, analyst):
        for result, due in zip(asker.query_many(points, 100, adjust=model), ordinary, strict=True):
            assert result.adjusted
            assert figures(result) == pytest.approx(figures(due), abs=within)
    grouped = limited.query(points[2], 20, adjust=model, by="arm")
    for name, due in trusted.query(points[2], 20, adjust=model, by="arm").groups.items():
        assert figures(grouped.groups[name]) == pytest.approx(figures(due), abs=3 * within)


def test_tuning_takes_the_pooled_sums_of_a_model(limited):
    scales = limited.tune().scales
    assert scales["x"] < 2 * scales.get("y", math.inf)  # only x bears on the class


def test_each_site_keeps_its_own_min_k(limited, analyst):
    with pytest.raises(RefusedError, match=r"south refused.*multiple of 20"):
        limited.query(POINTS[0], 30)
    with pytest.raises(RefusedError, match="multiple of its min_k") as refused:
        analyst.query(POINTS[0], 30)
    assert "south" not in str(refused.value)
    assert analyst.status()[0].permissions.k_step == 20


def test_nothing_else_is_given_that_shows_a_share(trial, limited, analyst):
    for asker in (limited, analyst):
        with pytest.raises(RefusedError, match="totals"):
            asker.query(POINTS[0], 20, private=True)
        with pytest.raises(InputError, match="one site's share"):
            asker.query(POINTS[0], 20, min_sites=2)
    with pytest.raises((InputError, RefusedError), match=r"share|roster"):
        limited.fit(sites="north,south")

    schema = trial.schema
    question = m.Question(from_rows(POINTS[:1], schema))
    unmasked = m.ExactSum(Scope(outcome="class"), Totals())
    for requests, reason in [
        ([m.Open(question, 20, m.Probes.of([m.Probe(0, [1])]))], "own share"),
        ([m.OpenSums("", SITES), unmasked], "own share"),
        ([m.OpenSums("", SITES[:2])], "only 2 of the 3"),
        ([totals.OpenTotals(question, 20, SITES[:2])], "only 2 of the 3"),
        ([totals.OpenTotals(question, 20, SITES), m.Probes.of([m.Probe(0, [1])])], "own share"),
        ([totals.OpenTotals(question, 20, SITES), totals.Relay()], "0 keys"),
        ([totals.Relay()], "out of order"),
    ]:
        client = raw.Client(trial["north"], trial["main"].folder)
        with client.channel, client.stream() as stream, pytest.raises(Exception, match=reason):
            for request in requests:
                stream.send(wire.encode_request(request, schema))


def test_the_log_names_the_patients_who_were_summed(trial, trusted, limited):
    point = POINTS[1] | {"x": 0.123}
    ordinary = trusted.query(point, 20)
    before = trial["north"].usage("main")
    limited.query(point, 20)
    assert trial["north"].usage("main") == {"queries": before.get("queries", 0) + 1}
    *_, asked, summed = trial["north"].audit()
    assert len(summed["summed"]) == sum(neighbor.site == "north" for neighbor in ordinary.neighbors) > 0
    assert [row["patient"] for row in summed["summed"]] == [row["patient"] for row in asked["winners"]]
    assert (summed["winners"], summed["distances"], summed["shared_with"]) == ([], 0, list(SITES))


def test_totals_are_no_way_around_a_trusted_client_s_caps(trial, trusted):
    before = trial["west"].usage()
    trusted.query(POINTS[0], 30, totals=True)
    assert trial["west"].usage()["labels"] == before.get("labels", 0) + 30


def test_tables_studies_and_estimators(trial, trusted, limited):
    frame = pd.DataFrame(POINTS)
    due = trusted.query_many(frame, 20).to_pandas()
    frame.to_csv(trial.folder / "points.csv", index=False)
    trial.run("predict", "--points", trial.folder / "points.csv", "--k", 20, "--out", "out.csv", analyst="ana")
    assert pd.read_csv(trial.home("ana") / "out.csv")["share_a"].tolist() == pytest.approx(due["share_a"].tolist())

    classifier = FederatedKNeighborsClassifier(trial.config, 20, totals=True).fit()
    assert classifier.predict_proba(frame[["x", "y", "arm"]])[:, 0].tolist() == pytest.approx(due["share_a"].tolist())
    with pytest.raises(InputError, match="no neighbours"):
        classifier.kneighbors(frame[["x", "y", "arm"]])

    study = limited.evaluate(frame)
    ks = [scores.k for scores in study.federation.scores]
    assert study.received == "totals"
    assert all(k % 20 == 0 for k in ks)
    ordinary = trusted.evaluate(frame, ks).to_dict()["federation"]["scores"]
    for scores, due in zip(study.to_dict()["federation"]["scores"], ordinary, strict=True):
        assert scores["brier"] == pytest.approx(due["brier"])


def test_the_command(trial):
    done = trial.run("query", "--point", json.dumps(POINTS[0]), "--k", 100, "--totals")
    assert "The farthest of the patients is between" in done.stdout
    assert "no ID, distance or single label" in done.stdout


@pytest.fixture
def relayed(trial, tmp_path):
    """A copy of the coordinator's folder, from which every site is reached through a relay."""
    for file in filter(lambda path: path.is_file(), trial.folder.iterdir()):
        shutil.copy(file, tmp_path)
    with (
        Relay(trial["north"], tmp_path) as north,
        Relay(trial["south"], tmp_path) as south,
        Relay(trial["west"], tmp_path) as west,
        Federation.open(tmp_path / "federation.toml") as federation,
    ):
        yield federation, [north, south, west]


def test_a_recording_does_not_open_with_the_coordinator_s_keys(trial, trusted, relayed):
    federation, relays = relayed
    neighbors = trusted.query(POINTS[1], 20).neighbors
    federation.query(POINTS[1], 20, totals=True)
    recording = b"".join(request + reply for relay in relays for request, reply in relay.queries)
    for neighbor in neighbors:
        assert bytes.fromhex(neighbor.id) not in recording
    assert not any(site.encode() + b"-" in recording for site in SITES)

    keys = [wire.decode_reply(relay.queries[0][1]).key for relay in relays]
    sealed = wire.decode_reply(relays[0].queries[1][1]).sealed
    held = [trial.folder / "private.key", trial["main"].folder / "private.key", *(trial.folder / "ca").glob("*.key")]
    assert len(held) == 3
    for path in held:
        assert not opens(serialization.load_pem_private_key(path.read_bytes(), None), keys, sealed)


def test_a_failure_in_any_round_gives_no_wrong_answer(trusted, relayed):
    federation, (_, south, _) = relayed
    due = trusted.query(POINTS[1], 20, totals=True)
    rounds = due.cost.round_trips

    def cut(reply):
        raise Cut

    def garble(reply):
        return reply[:-20] + bytes([reply[-20] ^ 1]) + reply[-19:]

    for spoil in (cut, garble):
        for target in range(rounds):
            replies = iter(range(1000))
            south.change = lambda reply, r=replies, t=target, s=spoil: s(reply) if next(r) == t else reply
            if spoil is cut:  # the next attempt starts again at every site
                assert federation.query(POINTS[1], 20, totals=True).votes == due.votes
            else:
                with pytest.raises((RefusedError, ProtocolError)):
                    federation.query(POINTS[1], 20, totals=True)
    south.change = cut
    with pytest.raises(UnavailableError, match="south"):
        federation.query(POINTS[1], 20, totals=True, timeout=1)


def test_a_change_to_totals_is_followed_without_the_flag(trial, trusted):
    """It changes the rules, and so comes last."""
    assert trusted.query(POINTS[0], 20).neighbors
    trial["west"].edit(lambda tables: tables["clients"]["coordinator"].update(access="totals"))
    assert trial["west"].reload()
    result = trusted.query(POINTS[0], 20)
    assert (result.neighbors, result.patients) == (None, 20)
