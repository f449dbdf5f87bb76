"""`coordinator evaluate` through real agents, against scikit-learn on the pooled rows."""

import json
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from lifelines import KaplanMeierFitter
from lifelines.utils import concordance_index
from sklearn import metrics
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from typer.testing import CliRunner

from coordinator import InputError, RefusedError, Synopsis
from coordinator.asker import engine_of
from coordinator.cli import app
from fedknn.protocol.permissions import Allowance
from tests.support.harness import Trial

pytestmark = pytest.mark.slow

STORED_SYNOPSIS = min((Path(__file__).parents[2] / "stored").rglob("*.synopsis"))
FEATURES = ["a", "b", "c"]
MARKUP = '<script>alert("x")</script> & [1]'


def draw(rng, size, kind, lean=0.0):
    table = pd.DataFrame(rng.normal(size=(size, 3)), columns=FEATURES)
    signal = table.a + table.b + rng.normal(lean, 0.7, size)
    (fate,) = rng.spawn(1)
    table["days"], table["died"] = np.ceil(fate.exponential(100 * np.exp(-signal))), fate.random(size) < 0.7
    return table.assign(y=signal * 10 if kind == "number" else np.where(signal > 0, MARKUP, "Well"))


def federate(folder, kind, **members):
    """South holds few rows, which lean to one side, and spells a class its own way."""
    rng = np.random.default_rng(0)
    rows = {"north": draw(rng, 150, kind), "south": draw(rng, 20, kind, lean=2)}
    served = {"north": rows["north"], "south": rows["south"].replace("Well", "WELL")}
    schema = {"label": {"name": "y", "kind": kind}, "features": {name: {"kind": "number"} for name in FEATURES}}
    schema["outcomes"] = {"death": {"kind": "survival", "time": "days", "event": "died"}}
    trial = Trial(folder, schema, {name: pa.Table.from_pandas(table) for name, table in served.items()}, **members)
    return SimpleNamespace(trial=trial, rows=rows | {"all": pd.concat(rows.values())}, points=draw(rng, 60, kind))


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    data = federate(tmp_path_factory.mktemp("classes"), "category", hubs=["main"], analysts=["ana"])
    with data.trial:
        data.trial["main"].edit(lambda hub: hub["analysts"]["ana"].update(min_k=7))
        data.trial.start()
        yield data


@pytest.fixture(scope="module")
def numbers(tmp_path_factory):
    data = federate(tmp_path_factory.mktemp("numbers"), "number")
    with data.trial:
        data.trial.start()
        yield data


def evaluate(data, points, *arguments, analyst=None):
    """In this process, which saves starting Python each time."""
    path, config = data.trial.folder / "points.csv", data.trial.home(analyst) / "federation.toml"
    points.to_csv(path, index=False)
    command = ["evaluate", "--points", path, "--config", config, *arguments]
    return CliRunner().invoke(app, list(map(str, command)), catch_exceptions=False)


def as_json(data, points, *arguments):
    return json.loads(evaluate(data, points, "--json", *arguments).stdout)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_class_figures_equal_scikit_learn_s(classes, weights):
    found = as_json(classes, classes.points, "--k", "15,1,5,5", "--each-site", "--weights", weights)
    X, y = classes.points[FEATURES], classes.points.y
    best = {}
    least = {}
    for name, run in (found["sites"] | {"all": found["federation"]}).items():
        assert [score["k"] for score in run["scores"]] == [1, 5, 15]
        accuracies = {}
        briers = {}
        for score in run["scores"]:
            rows = classes.rows[name]
            model = KNeighborsClassifier(score["k"], weights=weights).fit(rows[FEATURES], rows.y)
            accuracies[score["k"]] = model.score(X, y)
            assert score["accuracy"]["value"] == pytest.approx(accuracies[score["k"]])
            assert score["auc"]["value"] == pytest.approx(metrics.roc_auc_score(y, model.predict_proba(X)[:, 1]))
            briers[score["k"]] = metrics.brier_score_loss(y == "Well", model.predict_proba(X)[:, 1])
            assert score["brier"]["value"] == pytest.approx(briers[score["k"]])
            for figure, among in (("sensitivity", y == found["positive"]), ("specificity", y != found["positive"])):
                assert score[figure]["value"] == pytest.approx(model.score(X[among], y[among]))
            matrix = [[score["confusion"][true].get(each, 0) for each in model.classes_] for true in model.classes_]
            assert matrix == metrics.confusion_matrix(y, model.predict(X)).tolist()
        assert run["best_k"] == min(briers, key=briers.get)
        best[name] = accuracies[run["best_k"]]
        least[name] = min(briers.values())
    for name in ("north", "south"):
        assert found["sites"][name]["gain"]["value"] == pytest.approx(best["all"] - best[name])
        assert found["sites"][name]["brier_gain"]["value"] == pytest.approx(least[name] - least["all"])
    assert (found["points"], found["matches"], found["warnings"]) == (60, 0, [])
    assert found["baseline"]["prediction"] == y.mode()[0]
    assert found["baseline"]["accuracy"]["value"] == pytest.approx(y.value_counts(normalize=True).max())


def test_number_figures_equal_scikit_learn_s(numbers, tmp_path):
    found = as_json(numbers, numbers.points, "--k", "1,8", "--each-site", "--report", tmp_path / "out.html")
    X, y = numbers.points[FEATURES], numbers.points.y
    least = {}
    for name, run in (found["sites"] | {"all": found["federation"]}).items():
        for score in run["scores"]:
            rows = numbers.rows[name]
            predicted = KNeighborsRegressor(score["k"]).fit(rows[FEATURES], rows.y).predict(X)
            assert score["mae"]["value"] == pytest.approx(metrics.mean_absolute_error(y, predicted))
            assert score["r2"]["value"] == pytest.approx(metrics.r2_score(y, predicted))
        least[name] = min(score["mae"]["value"] for score in run["scores"])
    assert found["sites"]["south"]["gain"]["value"] == pytest.approx(least["south"] - least["all"])
    assert found["baseline"]["mae"]["value"] == pytest.approx((y - y.mean()).abs().mean())
    page = Page(tmp_path / "out.html")
    assert page.tags.count("figure") == 3 and any("Federating beats south alone" in text for text in page.texts)


def test_one_query_a_point_and_the_disclosure_is_what_the_sites_logged(classes):
    sites = classes.trial.sites
    disclosed = as_json(classes, classes.points, "--k", "1,3,9")["disclosed"]["federation"]
    logged = {name: [entry for entry in site.audit() if entry["k"] == 9] for name, site in sites.items()}
    assert disclosed["queries"] == 60 and [len(entry["points"]) for entry in logged["south"]] == [60]
    assert disclosed["labels"] == {name: entry["labels"] for name, (entry,) in logged.items()}
    assert disclosed["other_distances"] + 60 * 9 == sum(entry["distances"] for (entry,) in logged.values())


def test_the_command_prints_tables_and_a_report_in_which_labels_stay_text(classes, tmp_path):
    classes.points.to_csv(tmp_path / "points.csv", index=False)
    report = tmp_path / "out.html"
    report.write_text("an earlier one")
    done = classes.trial.run("evaluate", "--points", tmp_path / "points.csv", "--each-site", "--report", report)
    assert "Federating beats south alone. Against north alone, the difference could be chance." in done.stdout
    assert "at south alone: Only 20 of the 51" in done.stderr
    page = Page(report)
    assert MARKUP in page.texts and "What was disclosed" in page.texts and page.tags.count("figure") == 5
    assert "script" not in page.tags and not page.attributes & {"src", "href"} and "url(" not in report.read_text()
    assert sorted(each.name for each in tmp_path.iterdir()) == ["out.html", "points.csv"]


@pytest.mark.parametrize(("count", "plots"), [(5, 5), (30, 3)])
def test_a_report_draws_a_few_classes_and_passes_over_many(classes, tmp_path, count, plots):
    points = classes.points.assign(y=[f"class {row % count}" for row in range(60)])
    done = evaluate(classes, points, "--k", "3", "--report", tmp_path / "out.html")
    page = Page(tmp_path / "out.html")
    assert page.tags.count("figure") == plots
    assert ("Confusion matrix" in done.stdout) == ("class 4" in page.texts) == (count == 5)


@pytest.mark.parametrize("kind", ["classes", "numbers"])
def test_points_that_the_sites_hold_are_counted_even_after_rounding(request, kind):
    data = request.getfixturevalue(kind)
    held = data.rows["all"].tail(25)
    rounded = held.astype(dict.fromkeys(held.select_dtypes("number"), "float32"))
    relabelled = data.rows["north"].head(4).assign(y=77)
    done = evaluate(data, pd.concat([data.points, rounded, relabelled]), "--k", "1,5")
    assert "25 of the 89 points appear to be in the sites' data" in done.stderr


def test_unlabelled_rows_are_not_sent_and_an_unknown_class_is_named(classes, tmp_path):
    points = classes.points.head(3).assign(y=["Wel", None, "Wel"])
    found = as_json(classes, points, "--k", "3", "--report", tmp_path / "out.html")
    assert found["points"] == found["disclosed"]["federation"]["queries"] == 2
    assert found["federation"]["scores"][0]["auc"] is None
    for part in ("without a label were left out: 1", "fewer than 30 points", "No neighbour had the label 'Wel'"):
        assert any(part in warning for warning in found["warnings"])


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda p: p, ["--k", "1;5"], "--k takes whole numbers"),
        (lambda p: p, ["--k", "0,5"], "k must be"),
        (lambda p: p, ["--report", "points.csv"], "does not end in .html"),
        (lambda p: p, ["--report", "absent/out.html"], "Cannot write"),
        (lambda p: p.drop(columns="y"), [], "has no column 'y'"),
        (lambda p: p.assign(y=None), [], "no row with a label"),
    ],
)
def test_bad_input_is_explained(classes, change, arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(classes, change(classes.points), *arguments)


def test_an_analyst_gets_the_same_figures_at_the_ks_that_the_hub_allows(classes, tmp_path):
    with classes.trial.open("ana") as hub, classes.trial.open() as sites:
        found, direct = hub.evaluate(classes.points).to_dict(), sites.evaluate(classes.points, [7, 15, 51]).to_dict()
        assert found["federation"] == direct["federation"] and found["matches"] is None
        assert found["disclosed"]["federation"] == {"queries": 180, "labels": {}, "other_distances": 0, "bytes": 0}
        with pytest.raises(RefusedError, match="minimum of 7"):
            hub.evaluate(classes.points, [5, 15])
        with pytest.raises(InputError, match="--each-site does not apply"):
            hub.evaluate(classes.points, each_site=True)
    evaluate(classes, classes.points, "-k", 7, "--outcome", "death", "--report", tmp_path / "a.html", analyst="ana")
    assert "predicted risk by 365" in Page(tmp_path / "a.html").texts


@pytest.mark.parametrize("analyst", [None, "ana"])
def test_harrell_s_c_equals_lifelines_under_chosen_features_and_scales(classes, analyst):
    rows, points = classes.rows["all"], classes.points.drop(columns=["c", "y"])
    options = "--outcome", "death", "--at", "30,90", "--features", "a,b", "--scale", "b=2", "-k", "12", "--json"
    found = json.loads(evaluate(classes, points, *options, analyst=analyst).stdout)
    outlook = []
    for point in points.itertuples():
        near = rows.iloc[np.argsort(np.hypot(rows.a - point.a, (rows.b - point.b) / 2).to_numpy())[:12]]
        outlook.append(KaplanMeierFitter().fit(near.days, near.died).predict([30, 90]).mean().round(12))
    (score,) = found["federation"]["scores"]
    assert score["c_index"]["value"] == pytest.approx(concordance_index(points.days, outlook, points.died))
    assert score["c_index"]["low"] > found["baseline"]["c_index"]["value"] == 0.5 and found["times"] == [30, 90]


def test_python_takes_mappings_and_a_filter_and_chooses_times_for_survival(classes):
    with classes.trial.open() as federation:
        found = federation.evaluate(classes.points.to_dict("records"), 3, where="a>0").to_dict()
        assert len(federation.evaluate(classes.points, 9, outcome="death").to_dict()["times"]) == 9
        with pytest.raises(InputError, match="No point had the event"):
            federation.evaluate(classes.points.assign(died=0), outcome="death")
        with pytest.raises(InputError, match="negative time"):
            federation.evaluate(classes.points.assign(days=-1), outcome="death")
    rows = classes.rows["all"].query("a > 0")
    expected = KNeighborsClassifier(3).fit(rows[FEATURES], rows.y).score(classes.points[FEATURES], classes.points.y)
    assert found["federation"]["scores"][0]["accuracy"]["value"] == pytest.approx(expected)


def test_private_access_is_scored_from_one_query_a_point_and_only_when_asked_for(tmp_path):
    schema = {"id": "id", "label": {"name": "y", "values": [0, 1]}, "features": {"a": {"kind": "number"}}}
    rows = [{"id": row, "a": 10 * (row % 2), "y": row % 2} for row in range(600)]
    with Trial(tmp_path, schema, {"north": rows}) as trial:
        trial.allow(access="private")
        trial["north"].edit(lambda site: site.update(privacy={"epsilon": 3.0, "delta": 1e-6, "votes_per_record": 10}))
        data, points = SimpleNamespace(trial=trial.start()), pd.DataFrame(rows[:10])
        with pytest.raises(RefusedError, match="private votes from north"):
            evaluate(data, points)
        assert trial["north"].usage() == {}
        found = as_json(data, points, "--private", "--radii", "1", "--report", tmp_path / "out.html")
        assert trial["north"].usage()["queries"] == 10
    (score,) = found["federation"]["scores"]
    assert (score["k"], score["accuracy"]["value"], found["positive"]) == (51, 1, "1")
    assert score["brier"]["value"] < 0.01


def test_points_and_sites_with_no_row_in_reach_are_left_out(numbers, request):
    def serve(**absent):
        for name, site in numbers.trial.sites.items():
            site.hold(pa.Table.from_pandas(numbers.rows[name].assign(**dict.fromkeys(absent.get(name, ()), np.nan))))
            assert site.reload()

    request.addfinalizer(serve)
    serve(north=["c"], south=["b", "c"])
    points = numbers.points.copy()
    points.loc[0, ["a", "b"]] = points.loc[1, "a"] = np.nan
    found = as_json(numbers, points, "--k", "3", "--each-site")
    assert found["points"] == 59 and list(found["sites"]) == ["north"]
    assert "no row in reach were left out: 1" in found["warnings"][0] and "south alone" in found["warnings"][-1]
    with pytest.raises(InputError, match="nothing to score"):
        evaluate(numbers, points.head(1))


def test_each_group_is_scored_as_its_points_alone_are_and_the_report_says_what_was_evaluated(classes, tmp_path):
    points = classes.points.assign(ward=np.where(classes.points.c > 0, "<b>east", "west"))
    flags = ("-k", "5,15", "--group", "Ward", "--where", "c>-9", "--scale", "b=2", "--report", tmp_path / "a.html")
    found = json.loads(evaluate(classes, points, *flags, "--json").stdout)
    with classes.trial.open() as federation:
        alone = federation.evaluate(points[points.ward == "west"], [5, 15], scales={"b": 2}).to_dict()
    assert list(found["groups"]) == ["<b>east", "west"] and found["groups"]["west"]["points"] == alone["points"]
    for own, expected in zip(found["groups"]["west"]["scores"], alone["federation"]["scores"], strict=True):
        assert (own["accuracy"], own["auc"]) == (expected["accuracy"], expected["auc"])
        assert own["calibration"]["class"] == found["positive"]
    texts = Page(tmp_path / "a.html").texts
    assert {"<b>east", "Filters: c>-9", "Scales: a 1, b 2, c 1", "Sites: north, south", "Outcome: y"} <= set(texts)


def test_survival_has_its_own_ks_and_calibration_at_each_time_and_an_analyst_is_warned_of_overlap(classes):
    with classes.trial.open("ana") as hub:
        found = hub.evaluate(classes.points, outcome="death", at=[30, 90]).to_dict()
    assert [each["k"] for each in found["federation"]["scores"]] == [25, 50, 100]
    score = found["federation"]["scores"][0]
    times = score["calibration"]["times"]
    assert [each["time"] for each in times] == [30, 90] and all(each["slope"] and each["bins"] for each in times)
    assert np.mean([each["brier"]["value"] for each in times]) == pytest.approx(score["brier"]["value"])
    assert any("cannot be checked" in each for each in found["warnings"])


def pretend(monkeypatch, asker, change):
    """The asker sees each member's real status with this change."""
    engine = engine_of(asker)
    statuses = [change(status) for status in engine.status()]
    monkeypatch.setattr(engine, "status", lambda: statuses)


def with_rules(**rules):
    return lambda status: replace(status, permissions=replace(status.permissions, **rules))


@pytest.mark.parametrize(
    ("analyst", "rules", "ks", "warning"),
    [
        (None, {}, [1, 5, 15, 51, 151, 501], None),
        (None, {"max_k": 30}, [1, 5, 15, 30], "up to 501, but your `max_k` reaches only 30"),
        (None, {"allowances": {"labels": Allowance(9999, 3000)}}, [1, 5, 15, 51, 151], "allowance reaches only 151"),
        ("ana", {"max_k": 100}, [7, 15, 51, 100], "`max_k` reaches only 100"),
        ("ana", {"allowances": {"queries": Allowance(200, 50)}}, [7, 15, 51], "allowance reaches only 51"),
    ],
)
def test_the_default_ks_reach_what_a_rare_outcome_needs_as_far_as_allowed(
    classes, monkeypatch, analyst, rules, ks, warning
):
    points = classes.points.head(15).assign(y=[MARKUP] + ["Well"] * 14)
    with classes.trial.open(analyst) as asker:
        pretend(monkeypatch, asker, with_rules(**rules))
        evaluation = asker.evaluate(points).to_dict()
    assert [score["k"] for score in evaluation["federation"]["scores"]] == ks
    limits = [text for text in evaluation["warnings"] if "this rare" in text]
    assert len(limits) == bool(warning) and all(warning in text for text in limits)


def test_a_run_that_stopped_goes_on_at_its_own_ks(classes, monkeypatch):
    points = classes.points.head(15).assign(y=[MARKUP] + ["Well"] * 14)
    with classes.trial.open() as federation:
        with monkeypatch.context() as patch:
            patch.setattr("coordinator.client.unfinished.Unfinished.discard", lambda self: None)
            pretend(patch, federation, with_rules(allowances={"labels": Allowance(9999, 3000)}))
            federation.evaluate(points)
        resumed = federation.evaluate(points).to_dict()
    assert resumed["federation"]["scores"][-1]["k"] == 151 and "15 of the answers were kept" in resumed["warnings"][-1]


def test_times_after_the_points_follow_up_are_not_scored(classes):
    short = classes.points.assign(
        days=classes.points.days.clip(upper=60), died=classes.points.eval("died & days <= 60")
    )
    with classes.trial.open() as federation:
        evaluation = federation.evaluate(short, 20, outcome="death", at=[30, 60, 90]).to_dict()
        asked = classes.trial["north"].usage()
        with pytest.raises(InputError, match="followed until 60"):
            federation.evaluate(short, 20, outcome="death", at=90)
    assert evaluation["times"] == [30, 60] and any("not scored: 90" in text for text in evaluation["warnings"])
    assert classes.trial["north"].usage() == asked


def test_each_point_is_scored_without_the_site_that_it_names(classes, tmp_path):
    held = pd.concat([classes.rows["north"].head(40).assign(at="North"), classes.rows["south"].assign(at="south")])
    points = held.sample(frac=1, random_state=0)
    before = {name: site.usage().get("queries", 0) for name, site in classes.trial.sites.items()}
    done = evaluate(classes, points, "-k", "1,5", "--leave-out", "at", "--report", tmp_path / "a.html")
    asked = {name: site.usage()["queries"] - before[name] for name, site in classes.trial.sites.items()}
    assert asked == {"north": 20, "south": 40}
    assert "each answered without its own site" in done.stdout and "Observed / expected, with a line" in done.stdout
    page = Page(tmp_path / "a.html")
    assert {"Does it hold at another hospital?", "Observed / expected", "north"} <= set(page.texts)

    with classes.trial.open() as federation:
        evaluation = federation.evaluate(points, [1, 5], leave_out="at").to_dict()
    assert (evaluation["leave_out"], evaluation["matches"]) == ("at", 0)
    for site, other in (("north", "south"), ("south", "north")):
        here, rows = points[points["at"].str.lower() == site], classes.rows[other]
        risks = KNeighborsClassifier(5).fit(rows[FEATURES], rows.y).predict_proba(here[FEATURES])[:, 1]
        score = evaluation["groups"][site]["scores"][1]
        assert score["brier"]["value"] == pytest.approx(metrics.brier_score_loss(here.y == "Well", risks))


@pytest.mark.parametrize(
    ("analyst", "site", "arguments", "message"),
    [
        ("ana", "north", [], "A hub answers from all its sites"),
        (None, "nort", [], "'nort', which is not a site. Did you mean"),
        (None, None, [], "missing.*not a site"),
        (None, "north", ["--sites", "north"], "Without north there is no site"),
        (None, "north", ["--each-site"], "its own points"),
        (None, "north", ["--group", "y"], "does not go with --group"),
    ],
)
def test_leaving_out_is_refused_where_it_cannot_work(classes, analyst, site, arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(classes, classes.points.assign(at=site), "--leave-out", "at", *arguments, analyst=analyst)


def test_no_site_is_left_out_of_totals(classes, monkeypatch):
    with classes.trial.open() as federation:
        pretend(monkeypatch, federation, lambda status: replace(status, access="totals"))
        with pytest.raises(InputError, match="all sites or none"):
            federation.evaluate(classes.points.assign(at="north"), leave_out="at")


def test_no_site_is_left_out_of_a_synopsis():
    synopsis = Synopsis.open(STORED_SYNOPSIS)
    with pytest.raises(InputError, match="A synopsis holds all its sites"):
        synopsis.evaluate([], leave_out="at")


def test_a_site_at_which_the_risks_do_not_hold_is_named_in_the_summary(classes):
    """South's few rows are nearly all of one class, which says little of north's patients."""
    points = pd.concat([classes.rows[site].assign(at=site) for site in ("north", "south")])
    with classes.trial.open() as federation:
        summary = federation.evaluate(points, 15, leave_out="at").to_dict()["summary"]
    assert any(sentence.startswith("At north, the risks of 'Well' are too low") for sentence in summary)
    assert "--adjust" in summary[-1]


def test_adjusted_answers_are_scored_as_they_are_given_and_a_shared_model_is_owned_up_to(classes):
    points = classes.points.assign(at="south")
    with classes.trial.open() as federation:
        model = federation.fit(outcome="death", at=[30, 90])
        evaluation = federation.evaluate(points, [10, 30], adjust=model, leave_out="at").to_dict()
        plain = federation.evaluate(points, [10, 30], outcome="death", at=[30, 90], leave_out="at").to_dict()
        for score, unadjusted in zip(evaluation["federation"]["scores"], plain["federation"]["scores"], strict=True):
            results = federation.query_many(points, score["k"], adjust=model, sites="north")
            risk = np.mean([1 - result.survival[1].probability for result in results])
            assert score["calibration"]["parts"][0]["predicted"] == pytest.approx(risk)
            assert unadjusted["calibration"]["parts"][0]["predicted"] != pytest.approx(risk)
    assert (evaluation["disclosed"]["federation"]["queries"], evaluation["matches"]) == (120, 0)
    assert "the left-out site shaped the model" in evaluation["warnings"][0]
    assert "model" not in str(plain["warnings"])
