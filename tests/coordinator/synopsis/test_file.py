"""What a synopsis's file holds, and that stored ones of each format still answer."""

import copy
import json
import math

import pytest

from coordinator import InputError, Synopsis
from coordinator.options import Options
from coordinator.synopsis import making
from fedknn.schema import Schema
from site_agent.config import Privacy
from tests.support import inprocess, ward
from tests.support.harness import ROOT

STORED = ROOT / "tests/stored/synopses-255c09e"
CASES = sorted(path.stem for path in STORED.glob("*.synopsis"))


def assert_holds(now, then):
    """All that was there then is there now. There may be more."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for one_now, one_then in zip(now, then, strict=True):
            assert_holds(one_now, one_then)
    else:
        assert now == (pytest.approx(then, rel=1e-9, abs=1e-12) if isinstance(then, float) else then)


def assert_read_alike(now, then):
    """A curve has replaced the nearest cells, so the figures differ a little."""
    assert now.keys() >= then.keys() and now["privacy"] == then["privacy"]
    assert now["synopsis"]["higher_means"] == then["synopsis"]["higher_means"]
    if then["synopsis"]["known"] == 1:
        assert now["synopsis"]["score"] == then["synopsis"]["score"]
    if now["synopsis"]["known"] < 2 / 3:
        assert not now.get("conclusive") and not now.get("comparable")
        return
    for name, group in then.get("groups", {}).items():
        if then["comparable"]:
            assert_read_alike(now["groups"][name], group)
    for name, interval in then.get("intervals", {}).items():
        assert overlap(now["intervals"][name], interval)
    if "interval" in then:
        assert overlap(now["interval"], then["interval"]) or abs(now["prediction"] - then["prediction"]) < 1
    for points in zip(now.get("survival", ()), then.get("survival", ()), strict=True):
        assert overlap(*((point["low"], point["high"]) for point in points))


def overlap(one, other):
    return one[0] <= other[1] and other[0] <= one[1]


def as_json(value):
    return json.loads(json.dumps(value.to_dict()))


@pytest.mark.parametrize("case", CASES)
def test_a_synopsis_of_version_0_3_0_gives_answers_like_those_that_it_gave(case):
    synopsis = Synopsis.open(STORED / f"{case}.synopsis")
    then = json.loads((STORED / f"{case}.json").read_text())
    for point, answer in zip(then["points"], then["answers"], strict=True):
        assert_read_alike(as_json(synopsis.query(point, by=then["options"].get("by"))), answer)
    assert_holds(as_json(synopsis.describe()), then["description"])
    if "tuning" in then:
        assert_holds(as_json(synopsis.tune()), then["tuning"])


@pytest.mark.parametrize("point", [ward.OLD, ward.YOUNG])
def test_synopses_of_version_0_3_0_now_have_intervals_that_hold_the_true_figures(point):
    """Version 0.3.0 gave the young patient a stay of 6.6 to 7.7 days, where 6.4 is true."""
    risk = float(ward.risk(point["age"], point["smoker"]))
    grade = Synopsis.open(STORED / "classes.synopsis").query(point)
    stay = Synopsis.open(STORED / "number.synopsis").query(point)
    death = Synopsis.open(STORED / "survival.synopsis").query(point)
    assert grade.intervals["high"][0] < risk**2 < grade.intervals["high"][1]
    assert stay.interval[0] < 5 + 20 * risk < stay.interval[1]
    assert all(at.low < math.exp(-risk * at.time / 200) < at.high for at in death.survival)


def figures_of(answer):
    """Its shares, its mean over the range's width, or its chances of survival; for each group if it has any."""
    if "groups" in answer:
        return [figure for group in answer["groups"].values() for figure in figures_of(group)]
    if "shares" in answer:
        return [answer["shares"]["ill"]]
    return [point["probability"] for point in answer.get("survival", ())] or [answer["prediction"] / 40]


@pytest.mark.parametrize("case", ["fate", "stay", "death"])
def test_a_stored_synopsis_of_format_2_gives_the_figures_that_it_gave(case):
    """A later reading may move them a little. In these files, the absence of `noise` is a sign."""
    path = ROOT / f"tests/stored/synopsis-2/{case}.synopsis"
    then = json.loads(path.with_suffix(".json").read_text())
    synopsis = Synopsis.open(path)
    assert json.loads(path.read_text())["fedknn_synopsis"] == 2
    for point, answer in zip(then["points"], then["answers"], strict=True):
        now = as_json(synopsis.query(point, by=then["options"].get("by")))
        assert figures_of(now) == pytest.approx(figures_of(answer), abs=0.02)
        assert now["synopsis"]["known"] == pytest.approx(answer["synopsis"]["known"], abs=0.02)


def test_tune_leaves_out_what_the_groups_are_made_by():
    assert Synopsis.open(STORED / "by-outcome.synopsis").tune().scales["age"] < math.inf
    tuned = Synopsis.open(STORED / "by-feature.synopsis").tune()
    assert (tuned.scales["smoker"], tuned.reasons["smoker"]) == (math.inf, "not chosen")


def test_tune_takes_its_features_and_a_misspelt_argument_is_an_error():
    synopsis = Synopsis.open(STORED / "class.synopsis")
    assert [name for name, scale in synopsis.tune(features="smoker").scales.items() if scale < math.inf] == ["smoker"]
    for method in (synopsis.tune, synopsis.describe):
        with pytest.raises(TypeError, match="featurs"):
            method(featurs="age")


def scribble(value):
    """Empty every list and dict that can be reached."""
    parts = vars(value) if hasattr(value, "__dict__") else value
    if isinstance(parts, dict | list | tuple):
        for part in list(parts.values() if isinstance(parts, dict) else parts):
            scribble(part)
    if isinstance(value, dict | list):
        value.clear()


@pytest.mark.parametrize("case", CASES)
def test_changing_one_answer_changes_no_other(case):
    synopsis = Synopsis.open(STORED / f"{case}.synopsis")
    by = json.loads((STORED / f"{case}.json").read_text())["options"].get("by")
    for ask in (lambda: synopsis.query(ward.OLD, by=by), synopsis.describe, synopsis.tune):
        before = as_json(ask())
        scribble(ask())
        assert as_json(ask()) == before


@pytest.fixture
def make(tmp_path):
    with inprocess.sites(tmp_path, ["north"]) as sites:

        def make(tables, **options):
            rows = ward.patients(500).assign(doctor="Dr 7")
            sites["north"].serve(inprocess.table(Schema.from_tables(tables), rows), Privacy(8, 1e-6))
            inprocess.synopsis(sites, **options).save(tmp_path / "s")
            return Synopsis.open(tmp_path / "s"), (tmp_path / "s").read_text()

        yield make


def test_the_file_holds_only_the_plans_columns(make):
    tables = copy.deepcopy(ward.SCHEMA)
    tables["features"]["doctor"] = {"kind": "category", "values": [f"Dr {number}" for number in range(400)]}
    synopsis, written = make(tables, outcome="stay", features=["smoker", "age"], by="grade")
    schema = json.loads(written)["schema"]
    assert (list(schema["features"]), list(schema["outcomes"])) == (["smoker", "age"], ["stay", "grade"])
    assert not any(word in written for word in ("doctor", "Dr 7", '"well"'))
    assert synopsis.query(["yes", 80]) == synopsis.query(ward.OLD)
    assert "does not know" in synopsis.tune().warnings[-1]


def test_the_file_keeps_the_metric_and_the_cost_of_a_missing_value(make):
    synopsis, _ = make(ward.SCHEMA | {"metric": "minkowski", "p": 3, "missing_cost": 0.25})
    assert (synopsis.schema.metric, synopsis.schema.p, synopsis.schema.missing_cost) == ("minkowski", 3, 0.25)


def test_under_cosine_a_value_may_still_be_unknown(make):
    numbers = {name: ward.SCHEMA["features"][name] for name in ("age", "scan")}
    synopsis, written = make(ward.SCHEMA | {"metric": "cosine", "features": numbers})
    assert json.loads(written)["schema"]["metric"] == "cosine"
    assert synopsis.query(ward.OLD | {"scan": None}) == synopsis.query(ward.OLD, features="age")


def test_a_plan_whose_file_would_be_too_large_is_refused_before_anything_is_asked():
    tables = copy.deepcopy(ward.SCHEMA)
    tables["features"]["smoker"]["values"] = {"no": ["no"], "yes": [f"{number:0150}" for number in range(8000)]}
    schema = Schema.from_tables(tables)
    with pytest.raises(InputError, match="Nothing was spent"):
        making.plan(schema, Options(1), 1.0, False)


def test_a_file_in_which_version_0_3_0_wrote_a_huge_unused_category_opens(tmp_path):
    content = json.loads((STORED / "class.synopsis").read_text())
    content["schema"]["features"]["doctor"] = {"kind": "category", "values": [f"{n:0150}" for n in range(8000)]}
    (tmp_path / "s").write_text(json.dumps(content))
    assert (tmp_path / "s").stat().st_size > 2**20 and Synopsis.open(tmp_path / "s").query(ward.OLD).prediction == "ill"
