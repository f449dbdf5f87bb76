"""`per_patient` and `order_by`."""

import datetime
import random
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from coordinator.outcomes.curve import Curve
from fedknn import templates
from fedknn.access.state import State
from fedknn.errors import InputError
from site_agent.cli import statement
from site_agent.config import SiteConfig
from site_agent.data.check import report
from site_agent.data.patients import ANOTHER_ROW, NO_ID
from site_agent.private.votes import ledger_keys
from tests.support.sites import PRIVACY, from_r, loaded, site_config

SCHEMA = {
    "id": "id",
    "label": {"name": "y", "values": ["a", "b"]},
    "features": {"x": {"kind": "number", "missing": [-1]}},
}
VISITS = "id,on,x,y\n7,2021-10-02,1,a\n8,2020-01-01,2,b\n7,2021-09-30,3,a\n7,2022-01-05,4,b\n"


def served(folder, text=VISITS, schema=SCHEMA, tables=None, **data):
    (folder / "t.csv").write_text(text)
    return loaded(folder, schema, {"path": "t.csv", **data}, **tables or {})


def test_one_stops_at_a_repeat_and_names_rows_but_no_patient(tmp_path):
    with pytest.raises(InputError, match=r"row 3 .* same 'id' as .*row 1 .*4 rows belong to 2 patients.*order_by") as e:
        served(tmp_path, VISITS.replace("7,", "secret,"), per_patient="one")
    assert "secret" not in str(e.value)
    assert len(served(tmp_path, "id,x,y\n1,1,a\n10,2,a\n,3,a\n,4,a\n", per_patient="one")) == 4


@pytest.mark.parametrize(("data", "warns"), [({}, True), ({"per_patient": "all"}, False)])
def test_every_row_is_served_and_only_a_site_that_has_not_chosen_is_warned(tmp_path, caplog, data, warns):
    assert len(served(tmp_path, **data)) == 4
    assert any(each.levelname == "WARNING" and "per_patient" in each.message for each in caplog.records) == warns


def test_a_new_folder_takes_one_row_for_each_patient(tmp_path):
    (tmp_path / "site.toml").write_text(templates.site("north", "localhost:7001", {}))
    assert SiteConfig.load(tmp_path / "site.toml").data.per_patient == "one"


DAYS = [datetime.date(2021, 10, 2), datetime.date(2020, 1, 1), datetime.date(2021, 9, 30), datetime.date(2022, 1, 5)]


@pytest.mark.parametrize("ending", ["parquet", "csv", "xlsx", "jsonl"])
@pytest.mark.parametrize(
    "on",
    [
        DAYS,
        pd.to_datetime(DAYS),
        [10, 0, 9, 100],
        ["10", "0", "9", "1e2"],
        [f"{day:%Y/%m/%d}" for day in DAYS],
        ["2021-01-01T09:00Z", "NA", "2021-01-01 10:00+02:00", "2021-01-01 09:30"],
    ],
)
def test_first_and_last_follow_numbers_and_dates_in_every_format(tmp_path, ending, on):
    frame, path = pd.DataFrame({"id": [7, 8, 7, 7], "On": on, "x": [1, 2, 3, 4], "y": "a"}), tmp_path / f"t.{ending}"
    if ending == "jsonl":
        frame.to_json(path, orient="records", lines=True, date_format="iso")
    else:
        getattr(frame, f"to_{ending.replace('xlsx', 'excel')}")(path, index=False)
    for choice, expected in [("first", [2, 3]), ("last", [2, 4])]:
        found = loaded(tmp_path, SCHEMA, {"path": path.name, "per_patient": choice, "order_by": "on"})
        assert found.values[0].tolist() == expected and found.left_out == {ANOTHER_ROW: 2}


@pytest.mark.parametrize("choice", ["first", "last"])
def test_the_choice_equals_a_plain_loop_with_ties_and_gaps(tmp_path, choice):
    rng = random.Random(0)
    rows = [
        {"id": rng.choice([None, *range(60)]), "on": rng.choice([None, 1, 2, 3]), "x": 1, "y": "a"} for _ in range(200)
    ]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "t.parquet")
    expected = []
    for patient in {row["id"] for row in rows} - {None}:
        own = [i for i, row in enumerate(rows) if row["id"] == patient]
        dated = sorted((i for i in own if rows[i]["on"]), key=lambda i: rows[i]["on"]) or own
        expected.append(dated[0 if choice == "first" else -1])
    found = loaded(tmp_path, SCHEMA, {"path": "t.parquet", "per_patient": choice, "order_by": "on"})
    assert found.source_rows.tolist() == sorted(expected)
    assert found.left_out[NO_ID] == sum(row["id"] is None for row in rows) > 0
    assert "does not tell the patient's rows apart" in (said := report(found, "t")) and "passed over" in said
    assert "Most rows are left out" not in said


def test_no_later_visit_stands_in_for_a_baseline_without_a_label(tmp_path):
    found = served(tmp_path, VISITS.replace("3,a", "3,"), per_patient="first", order_by="on")
    assert found.patients.to_pylist() == ["8"] and found.left_out == {ANOTHER_ROW: 2, "no label": 1}


def test_a_feature_orders_by_either_name_and_its_missing_code_is_not_first(tmp_path):
    tables = {"columns": {"x": {"name": "day"}}}
    for name in ("x", "day"):
        found = served(tmp_path, "id,day,y\n1,-1,a\n1,5,a\n1,3,a\n", tables=tables, per_patient="first", order_by=name)
        assert found.values.tolist() == [[3]] and "1 cell of 'day' taken as missing: -1" in found.notices


def test_under_privacy_the_budget_stays_with_the_patient_whose_last_row_changes(tmp_path):
    settings = {"tables": {"privacy": PRIVACY}, "per_patient": "last", "order_by": "on"}
    before, after = (served(tmp_path, VISITS + more, **settings) for more in ("", "7,2023-01-01,5,a\n"))
    assert (before.values.tolist(), after.values.tolist()) == ([[2, 4]], [[2, 5]])
    assert ledger_keys(before) == ledger_keys(after) == ["8", "7"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"per_patient": "first"}, "needs `order_by`"),
        ({"per_patient": "one", "order_by": "on"}, "no other choice takes it"),
        ({"per_patient": "last", "order_by": "when"}, "no column 'when'.*`order_by`"),
        ({"per_patient": "all", "tables": {"privacy": PRIVACY}}, "needs one row for each patient"),
        ({"per_patient": "last", "order_by": "on", "schema": {k: SCHEMA[k] for k in ("label", "features")}}, "`id`"),
        ({"per_patient": "last", "order_by": "on", "text": "id,on,x,y\n1,03/04/2021,1,a\n"}, "row 1.*like 2021-03-14"),
        ({"per_patient": "last", "order_by": "on", "text": VISITS + "9,12,1,a\n"}, "row 5.*is not a date"),
    ],
)
def test_what_cannot_be_done_is_said(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        served(tmp_path, **settings)


@pytest.mark.slow
def test_the_first_visits_of_pbcseq_are_its_baseline_rows(tmp_path):
    visits = pd.read_csv(from_r("pbcseq", tmp_path / "r.csv")).sample(frac=1, random_state=0)
    death = {"kind": "survival", "time": "futime", "event": "status", "values": {"event": [2], "censored": [0, 1]}}
    features = {name: {"kind": "number"} for name in ("age", "bili", "albumin", "chol")}
    schema = {"id": "id", "label": {"name": "status"}, "outcomes": {"death": death}, "features": features}
    first = served(tmp_path, visits.to_csv(index=False), schema, per_patient="first", order_by="day")
    baseline = served(tmp_path, visits[visits.day == 0].to_csv(index=False), schema, per_patient="one")
    assert (len(visits), len(first)) == (1945, 312) and first.patients == baseline.patients
    np.testing.assert_array_equal(first.values, baseline.values)
    curve = Curve(first.outcome("death").labels(np.arange(312)))
    assert curve.at(1826).probability == pytest.approx(0.71, abs=0.01)


@pytest.mark.parametrize(
    ("data", "words"), [({}, "counts rows, not patients"), ({"per_patient": "first", "order_by": "on"}, "first row")]
)
def test_the_policy_says_what_its_figures_count(tmp_path, data, words):
    clients = {"ada": {"access": "neighbors", "max_k": 5, "queries_per_day": 5}}
    config = site_config(tmp_path, SCHEMA, {"path": "t.csv", **data}, clients=clients)
    State.create(config.state, config.secret)
    with closing(State(config.state, config.secret)) as state:
        assert words in " ".join(statement.text(statement.facts(config, state)).split())


@pytest.mark.parametrize("other", ["p7", "'P7", "\u200eP7", '"=""P7"""'])
def test_two_spellings_of_an_id_are_one_patient(tmp_path, other):
    text = f"id,on,x,y\nP7,2,1,a\n{other},1,2,a\n007,1,3,a\n7,2,4,a\n"
    with pytest.raises(InputError, match="4 rows belong to 2 patients"):
        served(tmp_path, text, per_patient="one")
    first = served(tmp_path, text, per_patient="first", order_by="on")
    assert first.values.tolist() == [[2, 3]] and "2 cells of 'id' taken for another spelling" in report(first, "t")
    assert "repeated in 2 rows" in report(served(tmp_path, text), "t")


def test_ids_that_a_spreadsheet_rounded_are_not_taken_for_one_patient(tmp_path):
    text = "id,on,x,y\n1e+05,1,1,a\n" + "1.23457E+11,1,1,a\n" * 3
    with pytest.raises(InputError, match=r"row 2.*rounded.*as text"):
        served(tmp_path, text, per_patient="first", order_by="on")
    assert "3 cells of 'id' rounded" in report(served(tmp_path, text), "t")


@pytest.mark.parametrize("ending", ["parquet", "csv", "xlsx"])
@pytest.mark.parametrize("choice", ["first", "last"])
def test_under_privacy_a_tie_depends_on_no_order_and_favours_no_outcome(tmp_path, choice, ending):
    visits = pd.DataFrame({"id": np.repeat(range(200), 2), "on": 1, "x": [1, 2.5] * 200, "y": ["a", "b"] * 200})

    def chosen(frame):
        getattr(frame, f"to_{ending.replace('xlsx', 'excel')}")(tmp_path / f"t.{ending}", index=False)
        data = {"path": f"t.{ending}", "per_patient": choice, "order_by": "on", "guess_rows": False}
        dataset = loaded(tmp_path, SCHEMA, data, privacy=PRIVACY)
        return dict(zip(ledger_keys(dataset), dataset.values[0].tolist(), strict=True))

    everyone = chosen(visits)
    assert 70 < list(everyone.values()).count(1) < 130
    del everyone["0"]
    assert chosen(visits[2:].sample(frac=1, random_state=0)) == everyone
