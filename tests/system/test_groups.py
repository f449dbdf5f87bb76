"""`--by` and `--sites`, through real agents and a hub, exactly and from a synopsis."""

import csv
import io
import json
import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from coordinator import InputError, RefusedError, Synopsis
from coordinator.client.similarity import SHARED
from tests.support import treated
from tests.support.harness import Trial
from tests.support.pair import call

ROWS = {name: treated.patients(6000, seed) for seed, name in enumerate(["north", "south", "west"])}
POOLED = pd.concat(ROWS.values())
ASKED = json.dumps(treated.POINT)
SICK = {"severity": 1.3, "age": 0.0}  # five in six are treated


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    tables = {name: pa.table(rows) for name, rows in ROWS.items()}
    with Trial(tmp_path_factory.mktemp("groups"), treated.SCHEMA, tables, hubs=["main"], analysts=["ana"]) as trial:
        for site in trial.sites.values():
            site.edit(lambda settings: settings.update(privacy={"epsilon": 20.0, "delta": 1e-6}))
        trial.allow(filters=False, synopsis_share=1)
        yield trial.start()


def nearest(rows, k):
    return rows.iloc[np.argsort(np.hypot(rows.severity, rows.age))[:k]]


def within_one_reach(k, most):
    """The pooled rows before the first with which both arms have more than k, or one has more than `most`."""
    line = nearest(POOLED, len(POOLED))
    counts = pd.get_dummies(line.arm).cumsum()
    passed = (counts.min(axis=1) > k) | (counts.max(axis=1) > most)
    return line.iloc[: passed.argmax()]


@pytest.mark.parametrize("analyst", [None, "ana"])
@pytest.mark.parametrize("by", ["ARM", "given"])
def test_the_groups_are_the_pooled_rows_within_one_reach(trial, analyst, by):
    with trial.open(analyst) as federation:
        result = federation.query(treated.POINT, 200, by=by, features=["severity", "age"])
    assert list(result.groups) == ["none", "drug"] and result.comparable and result.same_reach and not result.warnings
    assert min(group.patients for group in result.groups.values()) == 200
    for name, rows in within_one_reach(200, 999).groupby("arm"):
        assert result.groups[name].votes == rows.fate.value_counts().to_dict()
        assert result.groups[name].patients == len(rows)
        assert (result.groups[name].neighbors is None) == bool(analyst)
    ill = next(each for each in result.to_dict()["differences"] if each["class"] == "ill")
    assert (ill["group"], ill["against"]) == ("drug", "none") and ill["low"] < treated.FEWER_ILL < ill["high"]
    assert "as good as random" in result.caveat and result.prediction is None


@contextmanager
def ruled(member, table, **rules):
    """These rules hold for all of a site's `clients`, or a hub's `analysts`, within the block."""
    before = member.config.read_text()
    member.edit(lambda settings: [caller.update(rules) for caller in settings[table].values()])
    assert member.reload()
    try:
        yield
    finally:
        member.config.write_text(before)
        assert member.reload()


def test_a_site_s_max_k_bounds_the_larger_group_from_its_next_query(trial):
    with trial.open() as federation:
        wide = federation.query(SICK, 20, by="arm")
        with ruled(trial["south"], "clients", max_k=50):
            narrow = federation.query(SICK, 20, by="arm")
            with pytest.raises(RefusedError, match="k is 51, above the limit of 50"):
                federation.query(SICK, 51, by="arm")
    assert wide.groups["none"].patients == 20 and wide.groups["drug"].patients > 50
    assert narrow.groups["drug"].neighbors == wide.groups["drug"].neighbors[:49]
    assert (
        narrow.groups["none"].patients < 20
        and "In the group “none”: Fewer than 20 rows are in reach." in narrow.warnings
    )


def test_an_analyst_s_max_k_bounds_each_group_and_one_below_min_k_is_withheld(trial):
    with trial.open("ana") as federation, ruled(trial["main"], "analysts", min_k=20, max_k=40):
        even, uneven = federation.query_many([treated.POINT, SICK], 40, by="arm", outcome="stay")
    assert even.comparable and max(group.patients for group in even.groups.values()) == 40
    assert (
        not uneven.comparable
        and "too few patients in the group “none”" in uneven.warnings[0]
        and not uneven.differences
    )
    withheld = uneven.groups["none"]
    assert uneven.groups["drug"].patients == 40 and withheld.patients is None and withheld.prediction is None


def test_a_hub_asks_in_parts_for_an_analyst_that_sizes_its_batches_by_k(trial, monkeypatch):
    points = treated.patients(70, 9)  # 65 fit a batch of two lists of 1,001 rows
    with trial.open("ana") as federation:
        expected = federation.query_many(points[-6:], 100, by="arm")
        monkeypatch.setattr("coordinator.client.limiter.batch_limit", lambda *_: 256)
        monkeypatch.setattr("coordinator.client.pacing.Pace.take", lambda _, wanted: wanted)
        assert federation.query_many(points, 100, by="arm")[-6:] == expected


def test_the_known_effect_is_recovered_where_the_crude_difference_has_the_wrong_sign(trial):
    points = treated.patients(60, 9)
    with trial.open() as federation:
        table = federation.query_many(points, 50, by="arm", outcome="stay").to_pandas()
    assert POOLED.groupby("arm").stay.mean().diff().iloc[1] < -0.5  # the untreated stay less
    assert table.drug_difference.mean() == pytest.approx(treated.SHORTER_STAY, abs=0.4)
    assert (table.drug_difference.isna() == ~table.comparable).all() and 0.5 < table.comparable.mean() < 1


@pytest.mark.parametrize("analyst", [None, "ana"])
def test_where_hardly_anyone_was_treated_there_is_no_headline(trial, analyst):
    def said(severity):
        point = json.dumps({"severity": severity, "age": 0})
        flags = ("--by", "arm", "--k", 50, "--outcome", "death", "--at", 365)
        done = call("coordinator", "query", "--point", point, *flags, cwd=trial.home(analyst))
        return done.stdout + done.stderr

    assert "the risk of “death” within a time of 365 is" in said(0) and "not comparable" not in said(0)
    assert re.search(r"rests on \d\d similar patients where arm is “none” and \d\d similar patients where", said(0))
    assert "percentage point" not in said(-2.8) and "patients in the group “drug” are much less like" in said(-2.8)


def test_it_is_off_until_allowed_and_is_charged_and_logged_for_each_group(trial):
    def left(federation):
        return federation.status()[0].permissions.allowances["queries"].left

    for analyst in (None, "ana"):
        with trial.open(analyst) as federation:
            before = left(federation)
            federation.query(treated.POINT, 10, by="arm")
            assert before - left(federation) == 2 and federation.status()[0].permissions.by == ("fate", "given", "arm")
    logged = [entry["terms"] for entry in trial["north"].audit()[-2:]]
    assert {"by": "arm", "group": "none"} in logged and {"by": "arm", "group": "drug"} in logged
    trial["south"].edit(lambda site: [rules.update(by=["given"]) for rules in site["clients"].values()])
    assert trial["south"].reload()
    try:
        for analyst in (None, "ana"):
            with trial.open(analyst) as federation:
                with pytest.raises(RefusedError, match="compare"):
                    federation.query(treated.POINT, 10, by="arm")
                with pytest.raises(RefusedError, match="compare"):
                    federation.synopsis(share=0.1, by="arm")
    finally:
        trial["south"].edit(lambda site: [rules.update(by=["given", "arm"]) for rules in site["clients"].values()])
        assert trial["south"].reload()
    with trial.open("ana") as federation, pytest.raises(RefusedError, match="minimum"):
        federation.query(treated.POINT, 2, by="arm")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "age"}, "Choose from fate, given, arm"),
        ({"by": "fate"}, "cannot be compared in it too"),
        ({"by": "arm", "private": True}, "Make a synopsis"),
        ({"sites": "north,nowhere"}, "'nowhere' is not a site"),
        ({"sites": []}, "at least one"),
    ],
)
def test_what_cannot_be_asked_says_why(trial, options, words):
    with trial.open() as federation, pytest.raises(InputError, match=words):
        federation.query(treated.POINT, **options)


def test_predict_sets_the_groups_side_by_side(trial, tmp_path):
    (tmp_path / "points.csv").write_text("patient,severity,age\na,0,0\nb,-2.8,0\n")
    flags = ("predict", "--points", tmp_path / "points.csv", "--by", "arm", "--k", 50)
    shown = call("coordinator", *flags, cwd=trial.folder).stdout
    call("coordinator", *flags, "--out", tmp_path / "out.csv", cwd=trial.folder)
    near, far = csv.DictReader(io.StringIO(shown))
    assert shown == (tmp_path / "out.csv").read_text() and "as good as random" in near["warnings"]
    drug, none = (int(near[f"{arm}_votes_ill"]) / int(near[f"{arm}_patients"]) for arm in ("drug", "none"))
    assert float(near["drug_difference_ill"]) == pytest.approx(drug - none)
    assert (far["patient"], far["comparable"], far["drug_difference_ill"]) == ("b", "false", "")


@pytest.mark.parametrize(("analyst", "by"), [(None, "arm"), ("ana", "given")])
def test_a_synopsis_compares_the_groups_too(trial, tmp_path, analyst, by):
    flags = ("--share", 0.3, "--by", by, "--outcome", "stay", "--features", "severity,age", "--out", tmp_path / "s")
    call("coordinator", "synopsis", *flags, cwd=trial.home(analyst))
    made = Synopsis.open(tmp_path / "s")
    result, far = made.query_many([treated.POINT, {"severity": -3, "age": 0}], 400, by=by)
    (difference,) = result.differences
    assert result.comparable and difference["estimate"] == pytest.approx(treated.SHORTER_STAY, abs=0.6)
    assert not far.comparable and re.search("too few patients in the groups? “drug”", far.warnings[0])
    assert "all groups together" in made.query(treated.POINT).warnings[-1] and by in made.describe().features
    shown = call(
        "coordinator", "query", "--synopsis", tmp_path / "s", "--point", ASKED, "--by", by, cwd=tmp_path
    ).stdout
    assert f"days lower where {by} is “drug”" in shown and "alike in predicted outcome" in shown


def test_chosen_sites_give_a_complete_answer_and_no_other_is_asked(trial, tmp_path):
    before = len(trial["west"].audit())
    with trial.open() as federation:
        result = federation.query(treated.POINT, 30, sites="South, north", features="severity,age")
        made = federation.synopsis(share=0.1, sites=["north", "south"])
        scored = federation.evaluate(treated.patients(40, 9), 15, sites="north")
    assert result.complete and result.sites == {"north": "ok", "south": "ok"} and set(made.privacy) == set(result.sites)
    assert result.votes == nearest(pd.concat([ROWS["north"], ROWS["south"]]), 30).fate.value_counts().to_dict()
    assert scored.to_dict()["evaluated"]["sites"] == ["north"] and len(trial["west"].audit()) == before
    with trial.open("ana") as federation, pytest.raises(InputError, match="--sites does not apply"):
        federation.query(treated.POINT, sites="north")


def test_a_feature_with_an_infinite_scale_is_said_to_have_no_effect(trial):
    with trial.open() as federation:
        (warning,) = federation.query(treated.POINT | {"arm": "drug"}, scales={"arm": float("inf")}).warnings
    assert "no effect on the answer: arm" in warning


def test_sites_that_share_patients_are_noticed_and_a_hub_names_none(trial):
    point = treated.POINT | {"arm": "none"}
    trial["west"].hold(pa.table(ROWS["north"]))
    assert trial["west"].reload()
    for analyst in (None, "ana"):
        with trial.open(analyst) as federation:
            assert federation.query(point, 30).warnings == [SHARED]
    with trial.open() as federation:
        assert not federation.query(point, 30, sites="north,south").warnings
