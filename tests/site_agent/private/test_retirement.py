"""An asker is told when earlier questions could have retired records, and that tells nothing about the rows."""

import json

import pyarrow as pa
import pytest

from fedknn.protocol import messages as m
from fedknn.protocol import supports
from fedknn.schema import Schema
from site_agent.config import Privacy
from tests.site_agent.private.test_votes import SCHEMA, SHARP, crowd, opening, point, private_trial
from tests.support import inprocess
from tests.support.pair import call


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    tables = {"north": crowd(0.0, 50) + crowd(1.0, 80, "well")}
    privacy = SHARP | {"votes_per_record": 4}
    with private_trial(tmp_path_factory.mktemp("retiring"), tables, privacy, hubs=["hub"], analysts=["ana"]) as trial:
        yield trial.start()


def use(trial, analyst=None):
    (status,) = json.loads(call("coordinator", "status", "--json", cwd=trial.home(analyst)).stdout)
    assert status["supports"] == list(supports.ALL)
    return status["private"]


def test_status_counts_each_clients_questions(trial):
    assert use(trial) == {"questions": 0, "votes_per_record": 4, "share": 4, "left": 4}
    with trial.open() as federation:
        federation.query_many([point(0.0)] * 3, 1000, private=True, radii=[0.5, 2])
    assert use(trial) == {"questions": 3, "votes_per_record": 4, "share": 4, "left": 1}
    assert use(trial, "ana") == {"questions": 0, "votes_per_record": 4, "share": 4, "left": 1}


def test_a_run_says_what_it_can_spend_before_it_does(trial, tmp_path):
    (tmp_path / "points.csv").write_text("x,ward,outcome\n" + "0,a,ill\n" * 30)
    before = use(trial)
    for command in ("predict", "evaluate"):
        done = call(
            "coordinator", command, "--points", tmp_path / "points.csv", "--private", "--dry-run", cwd=trial.folder
        )
        assert "30 queries" in done.stdout and "can retire most" in done.stdout
    assert use(trial) == before and "private questions asked" in call("coordinator", "status", cwd=trial.folder).stdout


def test_an_answer_that_retirement_can_reverse_is_not_conclusive(trial):
    """One vote is left near 0. The near crowd is ill, and the one behind it well."""
    for analyst, expected in [
        (None, ("ill", False, True)),
        (None, ("well", True, False)),
        ("ana", ("well", True, False)),
    ]:
        with trial.open(analyst) as federation:
            result = federation.query(point(0.0), 40, private=True, radii=[0.5, 2])
        if analyst is None:
            assert result.prediction == expected[0]
        assert (result.may_have_retired, result.conclusive) == expected[1:]
        assert any("used up the votes" in each for each in result.warnings) == result.may_have_retired


def test_only_an_asker_s_own_far_questions_are_left_out_of_the_count(tmp_path):
    schema = Schema.from_tables(SCHEMA)
    with inprocess.sites(tmp_path, ["full", "empty"]) as sites:
        for site, rows in zip(sites.values(), (9, 0), strict=True):
            columns = pa.Table.from_pylist(crowd(0.0, 9)).slice(0, rows)
            site.serve(inprocess.table(schema, columns), Privacy(**SHARP))
            flags = []
            for x, analyst in [(0, ""), (0.1, ""), (5, ""), (5.1, ""), (0.2, ""), (9, "other")]:
                stream = inprocess.Stream(site)
                stream.send(opening(schema, point(x), radii=[0.3], analyst=analyst))
                flags += stream.send(m.Shell([0])).may_have_retired
            assert flags == [False, False, False, False, True, True]


def test_default_radii_follow_the_values_that_a_point_has(trial):
    with trial.open() as federation:
        federation.query_many([point(0.0), point(0.0, None), point(1.0)], private=True)
    asked = [(len(entry["points"]), entry["terms"]["radii"]) for entry in trial["north"].audit()[-2:]]
    assert asked == [(2, [0.32, 0.47, 0.71]), (1, [0.23, 0.34, 0.5])]


def test_an_asker_that_there_is_no_room_to_remember_still_gets_every_shell(tmp_path, monkeypatch):
    monkeypatch.setattr("site_agent.private.votes._ASKERS", 0)
    schema = Schema.from_tables(SCHEMA)
    with inprocess.sites(tmp_path, ["north"]) as sites:
        sites["north"].serve(inprocess.table(schema, pa.Table.from_pylist(crowd(0.0, 9))), Privacy(**SHARP))
        stream = inprocess.Stream(sites["north"])
        stream.send(opening(schema, point(0), radii=[0.3, 0.6]))
        assert [list(stream.send(m.Shell([0])).may_have_retired) for _ in range(2)] == [[False], [False]]
