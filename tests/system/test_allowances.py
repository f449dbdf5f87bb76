"""Runs that are larger than the day's allowance, under the caps that `admit` writes."""

import csv
import json
import random
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from coordinator.client.link import Link
from coordinator.setup.listing import ANALYST_CAPS
from fedknn.errors import RefusedError
from site_agent.cli.joining import _CAPS
from tests.support.harness import Trial
from tests.support.pair import call

pytestmark = pytest.mark.slow

SCHEMA = {
    "id": "patient",
    "label": {"name": "y", "values": ["a", "b"]},
    "features": {"x": {"kind": "number"}},
    "outcomes": {"stay": {"kind": "number"}, "death": {"kind": "survival", "time": "stay", "event": "died"}},
}


def rows(seed, count):
    rng = random.Random(seed)
    return [{"patient": i, "x": rng.random(), "y": rng.choice("ab"), "stay": 3, "died": 1} for i in range(count)]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    tables = {site: rows(site, 200) for site in ("north", "south")}
    with Trial(tmp_path_factory.mktemp("allowances"), SCHEMA, tables, hubs=["main"], analysts=["ana"]) as trial:
        trial.allow(**_CAPS)
        trial["main"].edit(lambda hub: hub["analysts"]["ana"].update(ANALYST_CAPS))
        trial["south"].edit(lambda site: site["clients"]["main"].update(outcomes=["y", "death"], max_k=80))
        for name, radius in (("north", 0.3), ("south", 0.25)):
            privacy = {"epsilon": 1.0, "delta": 1e-6, "max_radius": radius}
            trial[name].edit(lambda site, privacy=privacy: site.update(privacy=privacy))
        yield trial.start()


@pytest.fixture
def trial(running):
    next_day(running)
    return running


def next_day(trial):
    for member in trial.members.values():
        with closing(sqlite3.connect(member.folder / "state.sqlite")) as db, db:
            db.execute("DELETE FROM usage")


def run(trial, command, folder, count, *flags, analyst=None, status=0):
    points = folder / "points.csv"
    points.write_text("x,y\n" + "".join(f"{row['x']},{row['y']}\n" for row in rows("asked", count)))
    return call("coordinator", command, "--points", points, *flags, cwd=trial.home(analyst), status=status)


def answered(done):
    return len(list(csv.DictReader(done.stdout.splitlines())))


def test_a_run_uses_up_the_labels_and_wastes_one_query(trial, tmp_path):
    done = run(trial, "predict", tmp_path, 300, "--k", 100, status=3)
    assert "covers between 50 and 100 of these 300 queries" in done.stderr
    assert "use a k of 16 or less" in done.stderr and done.stderr.count("refused") == 1
    used = [site.usage() for site in trial.sites.values()]
    assert [each["queries"] for each in used] == [answered(done) + 1] * 2
    assert max(each["labels"] for each in used) > 4900
    next_day(trial)
    assert "allowance" not in run(trial, "predict", tmp_path, 300, "--k", 16).stderr


def test_an_analyst_gets_the_days_200_rows_and_the_rest_the_next_day(trial, tmp_path):
    flags = ("--out", tmp_path / "out.csv")
    said = run(trial, "predict", tmp_path, 300, *flags, analyst="ana", status=3).stderr
    assert "covers 200 of these 300 queries" in said and "200 finished rows" in said and "use a k" not in said
    next_day(trial)
    assert "allowance" not in run(trial, "predict", tmp_path, 300, *flags, analyst="ana").stderr
    assert trial["main"].usage("ana") == {"queries": 100}


def test_an_analyst_wastes_little_when_a_site_runs_out_first(trial, tmp_path):
    done = run(trial, "predict", tmp_path, 200, "--k", 80, analyst="ana", status=3)
    assert "perhaps only 62" in done.stderr and answered(done) > 100
    assert trial["main"].usage("ana") == {"queries": answered(done) + 1}


def test_an_evaluation_goes_on_the_next_day_and_scores_the_same(trial, tmp_path):
    said = run(trial, "evaluate", tmp_path, 100, "--json", analyst="ana", status=3).stderr
    assert "200 of these 300 queries" in said and "200 answers are kept" in said
    (kept, _) = (trial.home("ana") / "unfinished").iterdir()
    kept.write_bytes(kept.read_bytes() * 2 + b'\n[100,[{"predic')  # a second run's lines, and a crash's
    next_day(trial)
    assert "make 100 queries" in run(trial, "evaluate", tmp_path, 100, "--dry-run", analyst="ana").stdout
    resumed = json.loads(run(trial, "evaluate", tmp_path, 100, "--json", analyst="ana").stdout)
    assert trial["main"].usage("ana") == {"queries": 100} and not kept.parent.exists()
    assert "200 of the answers were kept from a run that stopped early." in resumed["warnings"]
    direct = json.loads(run(trial, "evaluate", tmp_path, 100, "--json", "--k", "10,15,51").stdout)
    assert resumed["federation"] == direct["federation"]


def test_query_many_asks_nothing_if_it_cannot_finish_and_keeps_what_it_paid_for(trial):
    with trial.open() as federation:
        with pytest.raises(RefusedError, match=r"The same goes for site south\..*Nothing was asked") as refused:
            federation.query_many(rows("asked", 300), 100)
        assert refused.value.code == "labels_per_day" and trial["north"].usage() == {}
        with pytest.raises(RefusedError, match="rows are done") as refused:
            federation.query_many([{"x": 0}] * 100, 100)  # one site holds more than half of these neighbours
    assert len(refused.value.facts["results"]) == trial["north"].usage()["queries"] - 1


def test_members_that_say_nothing_are_asked_as_before(trial, monkeypatch):
    status = Link.status

    async def older(link, timeout, **how):
        return replace(await status(link, timeout, **how), permissions=None)

    monkeypatch.setattr(Link, "status", older)
    for analyst in (None, "ana"):
        with trial.open(analyst) as federation:
            assert len(federation.query_many(rows("asked", 30), 10)) == 30


def test_an_analyst_is_told_what_all_allow_and_nothing_that_rows_can_change(trial):
    with trial.open("ana") as federation:
        before = federation.status()[0].permissions
        federation.query({"x": 0.5}, 20)
        after = federation.status()[0].permissions
    assert (before.min_k, before.max_k, before.max_private_k, before.min_sites) == (ANALYST_CAPS["min_k"], 80, 100, 2)
    assert (before.outcomes, before.filters, before.max_radius, before.by) == (("y", "death"), False, 0.25, ("y",))
    assert before.sites == 2
    assert before.site_caps == {"queries": 500, "distances": 10_000, "labels": 5000} and 365 in before.times["death"]
    assert after == replace(before, allowances={"queries": replace(before.allowances["queries"], left=199)})


@pytest.mark.parametrize("analyst", [None, "ana"])
@pytest.mark.parametrize("scales", [None, {"x": 3}])
def test_default_radii_stay_within_max_radius(trial, analyst, scales):
    with trial.open(analyst) as federation:
        assert federation.query({"x": 0.5}, 50, private=True, scales=scales).standard_error > 0
