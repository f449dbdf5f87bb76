"""Exports from REDCap and from registries, whose rows and columns are not what they seem."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pytest

from coordinator.evaluation.held_out import HeldOut
from coordinator.options import Options
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.tables.cells.queries import read_points
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from site_agent.data.check import report
from tests.support.sites import loaded

AGE = {"age": {"kind": "number"}}
SCHEMA = {"id": "record_id", "label": {"name": "result"}, "features": AGE}
EVENTS = """\
record_id,redcap_event_name,age,result
1,baseline_arm_1,63,
1,followup_arm_1,,ill
2,baseline_arm_1,50,
2,followup_arm_1,,well
"""
REPEATS = """\
record_id,redcap_repeat_instrument,redcap_repeat_instance,age,result
1,,,63,
1,labs,1,,ill
1,labs,2,,well
2,,,50,
2,labs,1,,well
"""


def served(folder, text, schema=SCHEMA, **data):
    (folder / "export.csv").write_text(text)
    return loaded(folder, schema, {"path": "export.csv", **data})


@pytest.mark.parametrize("text", [EVENTS, REPEATS])
@pytest.mark.parametrize("data", [{}, {"per_patient": "one"}, {"per_patient": "all"}])
def test_an_outcome_on_a_later_row_gets_a_message_whose_join_works(tmp_path, text, data):
    with pytest.raises(InputError, match="REDCap export") as caught:
        served(tmp_path, text, **data)
    pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")
    query = re.search("SELECT .*", str(caught.value))[0]
    dataset = served(tmp_path, text, path=".", query=query, **data)
    assert dataset.values.tolist() == [[63, 50]] and dataset.outcome().labels(np.arange(2)).tolist() == ["ill", "well"]


def test_unk_is_missing_in_a_redcap_export_and_gets_a_message_elsewhere(tmp_path):
    text = "record_id,age,result,visit_complete\n1,63,ill,2\n2,50,UNK,2\n3,40,well,2\n"
    dataset = served(tmp_path, text)
    assert dataset.outcome().classes == ("ill", "well") and "REDCap's code UNK" in report(dataset, "t")
    elsewhere = served(tmp_path, text.replace("visit_complete", "visits"))
    assert "kept as the category UNK; if it means no value" in report(elsewhere, "t")
    with pytest.raises(InputError, match=r"row 2.*`missing`"):
        served(tmp_path, text, SCHEMA | {"label": {"name": "result", "values": ["ill", "well"]}})


CHECKBOXES = """\
record_id,age,result,intake_complete,seen_on,has___1,has___2,history_complete
1,60,a,2,,0,0,0
2,61,a,2,,0,0,
3,62,a,2,,0,0,2
4,63,a,2,,0,1,0
5,64,a,2,2021-03-01,0,0,0
6,65,a,2,,1,0,0
"""
TICKED = [None, None, 0, 0, 0, 1]
WITH_BOX = SCHEMA | {"features": AGE | {"has___1": {"kind": "number"}}}


def ticked(numbers):
    return [None if np.isnan(number) else number for number in numbers]


def test_a_checkbox_on_a_form_that_was_never_filled_in_is_missing(tmp_path):
    dataset = served(tmp_path, CHECKBOXES, WITH_BOX)
    assert ticked(dataset.values[1]) == TICKED and "2 cells of 'has___1' taken as missing" in report(dataset, "t")
    source = open_table(tmp_path / "export.csv", TableOptions(), ["age", "has___1"])
    assert ticked(read_points(source, Schema.from_tables(WITH_BOX)).numbers[:, 1]) == TICKED


@pytest.mark.parametrize("name", ["t.json", "t.parquet", "t.xlsx"])
def test_so_it_is_in_other_formats(tmp_path, name):
    (tmp_path / "t.csv").write_text(CHECKBOXES)
    (tmp_path / "t.json").write_text(json.dumps(list(csv.DictReader(CHECKBOXES.splitlines()))))
    frame = pd.read_csv(tmp_path / "t.csv", parse_dates=["seen_on"])
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    assert ticked(loaded(tmp_path, WITH_BOX, {"path": name}).values[1]) == TICKED


@pytest.mark.parametrize("columns", ["*", "record_id, age, result, has___1"])
def test_so_it_is_in_a_query(tmp_path, columns):
    pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")
    query = f"SELECT {columns} FROM export ORDER BY record_id"
    assert ticked(served(tmp_path, CHECKBOXES, WITH_BOX, path=".", query=query).values[1]) == TICKED


def test_so_it_is_in_an_export_with_labels(tmp_path):
    text = "Record ID,result,age,Complete?,Has (choice=Gout),Complete?\n1,a,60,Complete,Unchecked,Incomplete\n"
    text += "2,a,61,Incomplete,Unchecked,Complete\n"
    schema = {"label": {"name": "result"}, "features": AGE | {"Has (choice=Gout)": {"kind": "category"}}}
    assert ticked(served(tmp_path, text, schema).values[1]) == [None, 0]


SURVIVAL = "age,dead,days_to_death,days_to_last_contact\n60,1,10,\n61,1,20,\n62,0,,30\n63,0,,40\n"


def survival_by(time):
    outcome = {"kind": "survival", "time": time, "event": "dead"}
    return {"label": {"name": "dead"}, "outcomes": {"death": outcome}, "features": AGE}


@pytest.mark.parametrize(("time", "kind"), [("days_to_death", "is censored"), ("days_to_last_contact", "not censored")])
def test_days_to_death_and_to_last_contact_in_two_columns(tmp_path, time, kind):
    with pytest.raises(InputError, match=rf"{time}.*{kind}.*last contact in another.*coalesce"):
        served(tmp_path, SURVIVAL, survival_by(time))
    source = open_table(tmp_path / "export.csv", TableOptions())
    with pytest.raises(InputError, match="last contact in another"):
        HeldOut.read(lambda _: source, Schema.from_tables(survival_by(time)), Options(1, outcome="death"), None)


def test_times_that_are_mostly_missing_for_one_ending_get_a_notice(tmp_path):
    mostly = served(tmp_path, SURVIVAL + "64,0,50,50\n", survival_by("days_to_death"))
    assert "2 cells of 'days_to_death' missing among 3 rows censored" in report(mostly, "t")
    few = served(tmp_path, SURVIVAL.replace(",,30", ",30,"), survival_by("days_to_death"))
    assert "coalesce" not in report(few, "t")
