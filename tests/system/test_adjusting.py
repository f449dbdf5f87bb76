"""Models and adjusted answers through real agents and a hub."""

import csv
import io
import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from cryptography import x509

from coordinator import FittedModel, InputError, RefusedError, Result
from coordinator.sklearn import FederatedKNeighborsClassifier, FederatedKNeighborsRegressor
from fedknn.pki.certificates import key_fingerprint
from fedknn.schema import Schema
from site_agent.config import SiteConfig
from tests.support import inprocess, simulated, treated
from tests.support.harness import Trial, edit_toml
from tests.support.pair import NUMBER, call, schema_of

TABLES = {"north": treated.patients(900, 1), "south": treated.patients(900, 2)}
SICK = {"severity": 2.9, "age": 2.5, "arm": None}
GRID = [90.0, 180.0, 365.0]


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """No number has a range. The sites have a roster, and the analyst `bo` has the rules of an upgraded hub."""
    schema = json.loads(json.dumps(treated.SCHEMA))
    for column in (schema["outcomes"]["stay"], schema["features"]["severity"], schema["features"]["age"]):
        del column["range"]
    tables = {name: pa.table(table) for name, table in TABLES.items()}
    folder = tmp_path_factory.mktemp("adjusting")
    with Trial(folder, schema, tables, hubs=["main"], analysts=["ana", "bo"]) as trial:
        roster = {name: _fingerprint(site) for name, site in trial.sites.items()}
        privacy = {"epsilon": 1.0, "delta": 1e-6, "shared": {"honest": 2, "sites": roster}}
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy=privacy))
        trial["main"].edit(lambda hub: hub["hub"].update(grids={"death": GRID}))
        trial["main"].edit(lambda hub: hub["analysts"]["bo"].pop("adjust"))
        trial["main"].edit(lambda hub: hub["analysts"]["ana"].update(intervals=False, min_k=10))
        (folder / "q.json").write_text(json.dumps(SICK))
        treated.patients(200, 3).to_csv(folder / "held.csv", index=False)
        yield trial.start()


def _fingerprint(site):
    certificate = x509.load_pem_x509_certificate(SiteConfig.load(site.config).tls.certificate.read_bytes())
    return key_fingerprint(certificate.public_key())


@pytest.fixture(scope="module")
def models(trial):
    with trial.open() as federation:
        return {
            "fate": federation.fit(out=trial.folder / "fate.model"),
            "stay": federation.fit(outcome="stay"),
            "death": federation.fit(outcome="death", at=GRID),
        }


def command(trial, *arguments, status=0):
    return call("coordinator", *arguments, cwd=trial.folder, status=status)


def test_the_command_fits_under_masks_and_each_sum_is_charged_and_logged(trial):
    before = trial["north"].usage().get("queries", 0)
    done = command(trial, "fit", "--out", "first.model")
    assert "1,800 patients" in done.stdout and "masked" in done.stdout
    assert "not for publishing" in done.stderr
    assert "Not for publishing" in json.loads((trial.folder / "first.model").read_text())["notice"]
    logged = json.loads(
        call("site-agent", "audit", "show", "--json", cwd=trial["north"].folder).stdout.splitlines()[-1]
    )
    assert (logged["statistics"], logged["outcome"], logged["shared_with"]) == (
        "exact sums",
        "fate",
        ["north", "south"],
    )
    assert logged["queries"] == trial["north"].usage()["queries"] - before >= 4

    assert "something other than a model" in command(trial, "fit", "--out", "q.json", status=2).stderr
    assert json.loads((trial.folder / "q.json").read_text()) == SICK


def test_the_answer_shows_both_and_keeps_its_neighbours(trial, models):
    with trial.open() as federation:
        before = trial["north"].usage()
        plain = federation.query(SICK, 100)
        between = trial["north"].usage()
        adjusted = federation.query(SICK, 100, adjust=models["fate"])
        after = trial["north"].usage()
    assert (adjusted.neighbors, adjusted.votes) == (plain.neighbors, plain.votes)
    assert adjusted.shares["ill"] > plain.shares["ill"] + 0.05
    assert adjusted.adjusted and plain.adjusted is None
    assert Result.from_dict(json.loads(json.dumps(adjusted.to_dict()))) == adjusted

    plain_distances = between["distances"] - before.get("distances", 0)
    scores = after["distances"] - between["distances"] - plain_distances
    assert scores == sum(neighbor.site == "north" for neighbor in plain.neighbors)

    shown = command(trial, "query", "--point", "q.json", "--k", 100, "--adjust", "fate.model").stdout
    assert f"Adjusted: Of the 100 similar patients, {plain.votes['ill']} had “ill”" in shown
    assert "lower than this patient's" in shown and "Unadjusted" not in shown
    assert "Unadjusted" in command(trial, "query", "--point", "q.json", "--k", 100).stdout


@pytest.mark.parametrize("outcome", ["fate", "stay", "death"])
def test_a_hub_gives_the_same_answer_and_no_more_than_its_rules_allow(trial, models, outcome):
    points = [SICK, {"severity": None, "age": 0.0, "arm": "drug"}]
    with trial.open() as federation, trial.open("ana") as analyst:
        direct = federation.query_many(points, 60, adjust=models[outcome])
        through_hub = analyst.query_many(points, 60, adjust=analyst.fit(outcome=outcome))
        compared = federation.query(treated.POINT, 60, adjust=models[outcome], by="arm")
        compared_through_hub = analyst.query(treated.POINT, 60, adjust=models[outcome], by="arm")
    for ours, theirs in zip(direct, through_hub, strict=True):
        for name in ("prediction", "votes", "shares", "intervals", "survival", "adjustment"):
            assert getattr(ours, name) == getattr(theirs, name)
        assert theirs.neighbors is None and theirs.interval is None
    estimates = [difference["estimate"] for difference in compared.differences]
    assert estimates == [difference["estimate"] for difference in compared_through_hub.differences]
    assert direct.to_arrow().to_pylist() == type(direct)(list(direct)).to_arrow().to_pylist()


@pytest.mark.parametrize("asker", [None, "ana"])
def test_every_asker_is_warned_when_the_model_undoes_a_condition(trial, models, asker):
    points = [treated.POINT | {"arm": arm} for arm in ("drug", "none")]
    with trial.open(asker) as federation:
        meets, fails = federation.query_many(points, 60, adjust=models["fate"], where=["arm=drug"])
    assert not meets.warnings
    assert "does not meet the condition arm=drug" in fails.warnings[0]


@pytest.mark.parametrize("asker", [None, "ana"])
def test_every_asker_gets_the_caveats_in_the_result_itself(trial, models, asker):
    with trial.open(asker) as federation:
        assert "lacks values that weigh much" in str(
            federation.query({"severity": None, "age": 0, "arm": None}, 60, adjust=models["fate"]).warnings
        )
        assert "not adjusted" in federation.query(treated.POINT, 60, by="arm").to_dict()["caveat"]
        assert "not adjusted" not in federation.query(treated.POINT, 60, by="arm", adjust=models["fate"]).caveat


def test_an_unadjusted_comparison_says_that_it_may_be_biased(trial):
    assert "biases the difference" in command(trial, "query", "--point", "q.json", "--k", 50, "--by", "arm").stdout


def test_a_hub_refuses_what_its_rules_do_not_allow(trial, models):
    with trial.open("bo") as analyst:
        for asking in (analyst.fit, lambda: analyst.query(SICK, 50, adjust=models["fate"])):
            with pytest.raises(RefusedError, match="rule: adjust"):
                asking()
    with trial.open() as federation, trial.open("ana") as analyst:
        finer = federation.fit(outcome="death", at=[90, 91])
        with pytest.raises(RefusedError, match="rule: grids"):
            analyst.query(SICK, 50, adjust=finer, at=90)
        with pytest.raises(RefusedError, match="rule: grids"):
            analyst.fit(outcome="death", at=[90, 91])
        few = analyst.query(SICK, 50, adjust=models["fate"], where=["severity>2.9", "age>1"])
    assert (few.prediction, few.shares, few.adjustment) == (None, {}, None)


def test_a_site_refuses_until_its_rule_is_set(pair, models):
    pair.serve(treated.SCHEMA, *(pa.table(table) for table in TABLES.values()))
    with pair.open() as federation:
        before = pair["north"].usage()
        for asking in (federation.fit, lambda: federation.query(SICK, 50, adjust=models["fate"])):
            with pytest.raises(RefusedError, match="rule: adjust"):
                asking()
    assert pair["north"].usage() == before


def test_a_synopsis_brings_its_outcome_and_features(trial):
    rows = inprocess.table(Schema.from_tables(treated.SCHEMA), treated.patients(5000, 4))
    synopsis = simulated.synopsis(rows, 0, outcome="stay", features=["severity"])
    for analyst in (None, "ana"):
        with trial.open(analyst) as federation:
            adjusted = federation.query({"severity": 3.0}, 300, adjust=synopsis)
            plain = federation.query({"severity": 3.0}, 300, outcome="stay", features="severity")
        assert abs(adjusted.prediction - 27.1) < 1 < abs(plain.prediction - 27.1) - 1


def test_the_configuration_names_a_model_for_every_way_of_asking(trial, models):
    def shares(*flags):
        printed = command(trial, "predict", "--points", "held.csv", "--k", 50, *flags).stdout
        return [float(row["share_ill"]) for row in csv.DictReader(io.StringIO(printed))]

    held = treated.patients(200, 3)[["severity", "age", "arm"]]
    plain = shares()
    flagged = shares("--adjust", "fate.model")
    edit_toml(trial.config, lambda tables: tables.update(models={"fate": "fate.model"}))
    try:
        assert shares() == flagged != plain == shares("--adjust", "none")
        classifier = FederatedKNeighborsClassifier(trial.config, 50).fit()
        assert classifier.predict_proba(held)[:, list(classifier.classes_).index("ill")] == pytest.approx(flagged)
        with trial.open() as federation:
            assert federation.query(SICK, 50, outcome="stay").adjusted is None
            scores = federation.evaluate(trial.folder / "held.csv", [20, 50]).to_dict()["federation"]["scores"]
    finally:
        edit_toml(trial.config, lambda tables: tables.pop("models"))
    ill = treated.patients(200, 3).fate == "ill"
    assert scores[1]["brier"]["value"] == pytest.approx(np.mean((flagged - ill) ** 2), abs=1e-6)

    regressor = pickle.loads(pickle.dumps(FederatedKNeighborsRegressor(trial.config, 50, adjust=models["stay"]).fit()))
    with trial.open() as federation:
        assert regressor.predict(held[:1]) == [
            federation.query(dict(held.iloc[0]), 50, adjust=models["stay"]).prediction
        ]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"outcome": "stay"}, "is of 'death'"),
        ({"at": 100}, "only at 90,180,365"),
        ({"private": True}, "cannot be adjusted"),
    ],
)
def test_a_model_answers_only_its_own_question(trial, models, options, complaint):
    with trial.open() as federation, pytest.raises(InputError, match=complaint):
        federation.query(SICK, 50, adjust=models["death"], **options | ({"at": ()} if "outcome" in options else {}))


def test_a_model_opens_as_it_was_saved(trial, models):
    assert pickle.dumps(FittedModel.open(trial.folder / "fate.model")) == pickle.dumps(models["fate"])


def test_tune_turns_to_the_sums_where_statistics_are_withheld(pair):
    """Two sites of 210 rows are too small to give statistics on 64 columns."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(420, 64))).add_prefix("x")
    table["y"] = np.where(table.x0 + table.x1 + 2 * abs(table.x2) - 1.6 + rng.normal(0, 0.3, 420) > 0, "a", "b")
    schema = schema_of({"values": ["a", "b"]}, **dict.fromkeys(table.columns[:64], NUMBER))
    pair.serve(schema, pa.table(table[:210]), pa.table(table[210:].reset_index(drop=True)), adjust=True)
    with pair.open() as federation:
        tuning = federation.tune()
    kept = {name for name, scale in tuning.scales.items() if scale < 3 * tuning.scales["x0"]}
    assert (tuning.rows, kept, tuning.reasons["x2"]) == (420, {"x0", "x1", "x2"}, "a curve")
    assert json.loads(pair.call("tune", "--sites", "north", "--json").stdout)["rows"] == 210


def test_a_fit_names_the_hospital_that_lacks_a_feature(pair):
    north, south = TABLES.values()
    pair.serve(treated.SCHEMA, pa.table(north), pa.table(south.assign(age=np.nan)), adjust=True)
    done = pair.call("fit", "--out", "lacking.model")
    assert "at south have age" in done.stderr and "masked" not in done.stdout
