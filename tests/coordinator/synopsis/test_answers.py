"""What a synopsis answers, against the known truth, and what its file may hold."""

import json
import pickle

import numpy as np
import pytest
from sklearn.base import clone

from coordinator import InputError, Result, Synopsis
from coordinator.asker import engine_of
from coordinator.sklearn import FederatedKNeighborsClassifier, FederatedKNeighborsRegressor
from fedknn.schema import Schema
from site_agent.config import Privacy
from tests.support import inprocess, ward
from tests.support.answers import share_nothing
from tests.support.harness import ROOT
from tests.support.pair import call

SCHEMA = Schema.from_tables(ward.SCHEMA)
POINTS = ward.patients(500, 9)
RISK = ward.risk(POINTS.age, POINTS.smoker)


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    with inprocess.sites(tmp_path_factory.mktemp("sites"), ["north", "south"]) as sites:

        def make(rows=6000, epsilon=3, **options):
            for seed, site in enumerate(sites.values()):
                privacy = Privacy(epsilon, 1e-6, shared=inprocess.trusting(sites))
                site.serve(inprocess.table(SCHEMA, ward.patients(rows // 2, seed)), privacy)
            return inprocess.synopsis(sites, **options)

        yield make


@pytest.fixture(scope="module")
def made(make):
    return make()


def test_shares_follow_the_true_risk_and_votes_follow_the_shares(made):
    results = made.query_many(POINTS)
    table = results.to_pandas()
    assert np.abs(table.share_ill - RISK).mean() < 0.04
    assert np.abs(table.votes_ill / (table.votes_ill + table.votes_well) - table.share_ill).max() < 0.01


def test_an_answer_says_what_similar_means_and_what_moved_the_score(made):
    old, young = (made.query(point).to_dict() for point in (ward.OLD, ward.YOUNG))
    assert (old["prediction"], young["prediction"], old["conclusive"], old["warnings"]) == ("ill", "well", True, [])
    about = old["synopsis"]
    assert "alike in predicted outcome" in about["note"] and list(about["moved_by"])[:2] == ["age", "smoker"]
    assert (about["score"] > 0) == (about["higher_means"] == "more ill") and old["privacy"]["north"]["epsilon"] == 3
    assert made.query(ward.OLD, 4000).synopsis["patients"] >= 4000 > about["patients"]


def test_unknown_values_work_and_a_missing_main_one_warns(made):
    assert made.query(ward.OLD | {"noise": None, "scan": None}).warnings == []
    assert "Too little of the score" in made.query(ward.OLD | {"age": None}).warnings[-1]
    results = made.query_many([ward.OLD, ward.OLD | {"age": None, "smoker": "no"}])
    assert results.to_arrow()["conclusive"].to_pylist() == [each.conclusive for each in results] == [True, False]


def test_a_number_survival_and_three_classes(make):
    stay = make(outcome="stay").query_many(POINTS)
    assert np.abs(np.array([each.prediction for each in stay]) - (5 + 20 * RISK)).mean() < 1
    death = make(outcome="death", at=[90, 365]).query_many(POINTS)
    curves = np.array([[point.probability for point in each.survival] for each in death])
    assert np.abs(curves - np.exp(-np.outer(RISK, [90, 365]) / 200)).mean() < 0.04
    assert all(p.low <= p.probability <= p.high and p.low < p.high for each in death for p in each.survival)
    grade = make(outcome="grade")
    assert [grade.query(point).prediction for point in (ward.YOUNG, ward.OLD)] == ["low", "high"]


@pytest.mark.parametrize("outcome", ["fate", "stay", "death"])
@pytest.mark.parametrize("rows", [0, 60])
def test_a_table_that_is_too_small_gives_no_headline(make, tmp_path, outcome, rows):
    make(rows, 0.5, outcome=outcome).save(tmp_path / "s")
    done = call("coordinator", "query", "--synopsis", "s", "--point", json.dumps(ward.OLD), cwd=tmp_path)
    assert "there is no reliable estimate" in done.stdout and "Prediction: none" in done.stdout
    assert "too small for this budget" in done.stderr
    for command in ("describe", "tune"):
        assert "NaN" not in call("coordinator", command, "--synopsis", "s", "--json", cwd=tmp_path).stdout


def test_describe_has_errors_that_cover_the_truth_and_tune_keeps_what_matters(made):
    found = made.describe()
    age = found.features["age"]
    assert abs(age["mean"] - 60) < 0.7 + 5 * age["mean_error"] < 3 and abs(age["sd"] - 15) < 0.5 + 5 * age["sd_error"]
    assert abs(found.rows - 6000) < 5 * found.rows_error and found.features["noise"]["present"] == pytest.approx(
        5400, abs=200
    )
    assert sum(found.label["counts"].values()) == pytest.approx(6000, abs=150) and found.privacy
    effects = made.tune().effects
    assert effects["age"] > 2 * effects["smoker"] > 2 * effects["noise"]


def test_results_are_an_ordinary_list_whether_or_not_they_have_been_looked_at(made):
    results, again = made.query_many(POINTS), made.query_many(POINTS)
    table = results.to_arrow()
    assert pickle.loads(pickle.dumps(results)) == again and type(again[0]) is Result
    assert share_nothing([*again, *made.query_many([ward.OLD] * 2)])
    again.reverse()
    assert again.to_arrow().to_pylist() == table.to_pylist()[::-1]


def test_every_command_answers_with_no_configuration(made, tmp_path):
    made.save(tmp_path / "s")
    POINTS.to_parquet(tmp_path / "own.parquet")

    def run(*arguments, **options):
        return call("coordinator", *arguments, "--synopsis", "s", cwd=tmp_path, **options)

    assert "raised by this patient's age" in run("query", "--point", json.dumps(ward.OLD)).stdout
    run("predict", "--points", "own.parquet", "--out", "out.csv")
    assert (tmp_path / "out.csv").read_text().count("\np9-") == len(POINTS)
    scored = run("evaluate", "--points", "own.parquet", "--report", "r.html").stdout
    assert "nothing was sent" in scored and "±" in run("describe", "--report", "d.html").stdout
    assert "age" in run("tune", "--out", "scales.toml").stdout
    for flags in (["--where", "age>3"], ["--outcome", "stay"], ["--explain"], ["--scale", "age=3"]):
        assert "synopsis" in run("query", "--point", json.dumps(ward.OLD), *flags, status=2).stderr


def test_the_estimators_take_one(made, make, tmp_path):
    made.save(tmp_path / "s")
    for given in (made, tmp_path / "s"):
        model = pickle.loads(
            pickle.dumps(clone(FederatedKNeighborsClassifier(synopsis=given)).fit(POINTS, POINTS.fate))
        )
        with pytest.warns(UserWarning, match="told from noise"):
            assert np.abs(model.predict_proba(POINTS)[:, 1] - RISK).mean() < 0.04
    assert FederatedKNeighborsRegressor(synopsis=make(outcome="stay")).fit().score(POINTS, POINTS.stay) > 0.7


@pytest.mark.parametrize(
    "spoil",
    [
        lambda c: c["cells"].pop(),
        lambda c: c["totals"].append(1e300),
        lambda c: c["score"].update(terms=[999] * len(c["score"]["terms"])),
        lambda c: c["score"].update(units=[0] * len(c["score"]["units"])),
        lambda c: c["score"].update(effects={}),
        lambda c: c["plan"].update(features=["nobody"]),
        lambda c: c["terms"].update(noise=0),
        lambda c: c["schema"]["features"]["scan"].update(size=8000),
        lambda c: c.update(fedknn_synopsis=3),
        lambda c: c.update(fedknn_synopsis=1),
        lambda c: c.pop("regression"),
        lambda c: c["regression"]["products"].pop(),
        lambda c: c["regression"]["effects"].pop(),
        lambda c: c["regression"].update(products_norm=0),
        lambda c: c["regression"].update(terms=[term + 1 for term in c["regression"]["terms"]]),
        lambda c: c["regression"].update(targets=[1, 2, 3, 4], effects=c["regression"]["effects"] * 2),
        lambda c: c.update(padding="x" * 2**20),
    ],
)
def test_a_damaged_or_huge_file_is_refused(made, tmp_path, spoil):
    content = json.loads(engine_of(made).encoded())
    spoil(content)
    (tmp_path / "s").write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"damaged|larger than|Upgrade"):
        Synopsis.open(tmp_path / "s")


def test_the_first_stored_file_gives_the_true_risk_as_it_did():
    stored = ROOT / "tests/stored/synopsis-1"
    result = Synopsis.open(stored / "fate.synopsis").query(ward.OLD)
    votes_then = json.loads((stored / "expected.json").read_text())["votes"]
    low, high = result.intervals["ill"]
    assert high - low < 0.12 and low < ward.risk(80, "yes") < high
    assert result.shares["ill"] == pytest.approx(votes_then["ill"] / sum(votes_then.values()), abs=0.02)


@pytest.mark.parametrize("run", range(3))
def test_survival_is_not_invented_past_the_end_of_follow_up(make, run):
    """Nobody is followed past 900 days."""
    result = make(epsilon=1, outcome="death").query(ward.YOUNG)
    last = result.survival[-1]
    assert (last.time, last.at_risk, last.low) == (1825, 0, 0) and last.high > 0.53 and result.prediction is None
    assert any("Too few of the similar patients were followed" in each for each in result.warnings)


def test_one_long_step_with_many_lost_to_follow_up_warns(make):
    assert "may be understated" in make(epsilon=8, outcome="death", at=[730]).query({**ward.OLD, "age": 60}).warnings[0]
