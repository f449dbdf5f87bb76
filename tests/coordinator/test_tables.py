"""A table's bad cells, blank rows and IDs, and the workbook that explains its columns. All in memory."""

import base64
import csv
import io
import json
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pytest

from coordinator import InputError, RefusedError, gaps
from coordinator.asker import engine_of
from coordinator.options import Options
from coordinator.predicting.output import Output
from coordinator.predicting.table import Predictions
from coordinator.web import bodies
from coordinator.web.runs import Runs
from fedknn.schema import Schema
from fedknn.schema.points import from_rows
from fedknn.tables.options import TableOptions
from site_agent.config import Privacy
from tests.support import inprocess, ward

HEADER = "patient,age,noise,smoker\n"
FEATURES = {name: feature for name, feature in ward.SCHEMA["features"].items() if name != "scan"}


@pytest.fixture(scope="module")
def synopses(tmp_path_factory):
    schema = Schema.from_tables(ward.SCHEMA | {"features": FEATURES})
    with inprocess.sites(tmp_path_factory.mktemp("sites"), ["only"]) as sites:
        made = {}
        for name, options in {"plain": {}, "groups": {"outcome": "death", "by": "smoker"}}.items():
            sites["only"].serve(inprocess.table(schema, ward.patients(4000, 1)), Privacy(8.0, 1e-6))
            made[name] = inprocess.synopsis(sites, **options)
    return made


def predict(asker, folder, text, out="out.csv", **options):
    (folder / "in.csv").write_text(HEADER + text)
    Output(asker, folder / "in.csv", TableOptions(), None, 1, 1, options).to_file(folder / out, False)
    return folder / out


def test_all_bad_cells_are_reported_at_once(synopses, tmp_path):
    with pytest.raises(InputError) as caught:
        predict(synopses["plain"], tmp_path, "a,old,0,no\nb,50,0,no\nc,300,x,often\nd,young,0,no\ne,,y,\n")
    assert [fault.removeprefix(f"{tmp_path / 'in.csv'}, ") for fault in caught.value.facts["faults"]] == [
        "row 1 (line 2), column 'age': the cell is not a number. Write a number, or leave it empty. "
        "The same goes for row 4 (line 5).",
        "row 3 (line 4), column 'noise': the cell is not a number. Write a number, or leave it empty. "
        "The same goes for row 5 (line 6).",
        "row 3 (line 4), column 'smoker': the cell is not one of the `values` that the schema declares (yes, no).",
        "row 3 (line 4): 'age' is 300, outside its range of 0 to 120.",
    ]


@pytest.mark.parametrize("shape", [list, pd.DataFrame])
def test_python_gets_all_bad_cells_too_and_a_bad_column_hides_no_other(synopses, shape):
    good = {"age": 50, "noise": 0, "smoker": "no"}
    rows = [good | {"age": "old"}, good | {"noise": 99, "smoker": "often"}, good]
    with pytest.raises(InputError, match=r"row 1.*'age'.*row 2.*'smoker'.*row 2: 'noise' is 99"):
        synopses["plain"].query_many(shape(rows))
    with pytest.raises(InputError, match=r"'age'.*row 19.*'smoker'.*There may be more") as caught:
        synopses["plain"].query_many(shape(rows[:2] + [rows[0]] * 500))
    assert len(caught.value.facts["faults"]) == 3


def test_a_patient_without_values_stops_no_table(synopses, tmp_path, capsys):
    asker, point = synopses["plain"], {"age": 80, "noise": 0, "smoker": "yes"}
    out = predict(asker, tmp_path, "a,,,\nb,80,0,yes\nb,n/a,?,\n,80,0,yes\n")
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert [(row["patient"], row["prediction"]) for row in rows] == [("a", ""), ("b", "ill"), ("b", ""), ("", "ill")]
    assert rows[0]["warnings"] == gaps.NO_VALUES and float(rows[1]["share_ill"]) == asker.query(point).shares["ill"]
    said = capsys.readouterr().err
    assert "1 row without an ID, in 'patient' (numbered 5 in the file)" in said
    assert "2 rows with an ID that another row has too, in 'patient' (numbered 3, 4 in the file)" in said
    assert "1 cell of 'age' taken as missing: n/a" in said

    frame = asker.query_many([dict.fromkeys(point), point]).to_pandas()
    assert frame["prediction"].isna().tolist() == [True, False] and frame["conclusive"][1]
    with pytest.raises(InputError, match="every feature is missing"):
        asker.query_many([dict.fromkeys(point)])


def test_a_blank_first_row_leaves_nothing_behind_a_run_that_is_refused(synopses, tmp_path, monkeypatch):
    def refuse(*_, whole):
        raise RefusedError("No.")
        yield

    monkeypatch.setattr(type(engine_of(synopses["plain"])), "batches", refuse)
    with pytest.raises(RefusedError, match=r"^No\.$"):
        predict(synopses["plain"], tmp_path, "a,,,\nb,80,0,yes\n", "out.jsonl")
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_a_second_sheet_that_fits_is_named(synopses, tmp_path, capsys):
    frame = pd.DataFrame({"age": [50], "noise": [0], "smoker": ["no"]})
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame.assign(patient="x").to_excel(book, sheet_name="Example", index=False)
        frame.to_excel(book, sheet_name="Patients", index=False)
    Output(synopses["plain"], tmp_path / "two.xlsx", TableOptions(), None, 1, 1, {})
    assert "sheet 'Example': 1 sheet with such columns left out: 'Patients'" in capsys.readouterr().err
    body = {"table": base64.b64encode((tmp_path / "two.xlsx").read_bytes()).decode()}
    ((record,),) = bodies.predictions(synopses["plain"], json.dumps(body).encode()).batches()
    assert "from the sheet 'Example'. To read 'Patients'" in record["warnings"][-1]


def test_an_evaluation_leaves_out_a_patient_without_values(synopses):
    rows = ward.patients(40, 2).drop(columns="scan")
    whole = synopses["plain"].evaluate(rows[1:])
    rows.loc[0, ["age", "noise", "smoker"]] = None
    with_blank = synopses["plain"].evaluate(rows)
    assert with_blank.truth == whole.truth
    assert set(with_blank.warnings) - set(whole.warnings) == {"Rows without any feature's value were left out: 1."}


def test_groups_can_be_joined_trusted_and_read(synopses):
    asker = synopses["groups"]
    table = base64.b64encode((HEADER + "a,80,0,\n\nb,,,\n").encode()).decode()
    body = {"table": table, "by": "smoker", "at": [365], "id_column": "patient", "name": "ward.csv"}
    runs = Runs(asker)
    run = runs.read(json.dumps(body).encode())
    first, blank = csv.DictReader(io.StringIO("".join(step["csv"] for step in run.steps())))
    assert (first["source_row"], first["against"], first["conclusive"]) == ("2", "yes", "true")
    assert (blank["source_row"], blank["comparable"], blank["yes_risk_365"]) == ("4", "false", "")
    expected = asker.query({"age": 80, "noise": 0}, by="smoker", at=365).groups["no"].survival[0]
    assert [float(first[f"no_risk_365{end}"]) for end in ("", "_low", "_high")] == list(expected.risk)

    results, about = openpyxl.load_workbook(io.BytesIO(run.workbook(2))).worksheets
    runs.close()
    header = [cell.value for cell in results[1]]
    assert header[:5] == ["source_row", "patient", "comparable", "conclusive", "yes_risk_365"]
    assert results.freeze_panes == "B2" and results["E2"].number_format == "0.0%"
    said = {row[0]: row[1] for row in about.values if row[0]}
    assert said["Table"] == "ward.csv: 2 rows" and said["Groups"] == "smoker: no, against yes"
    assert "where smoker is no, minus the same where it is yes" in said["no_difference_365"]
    assert all(said[name] for name in header)


def test_a_blank_row_is_not_taken_for_an_older_comparison(synopses, tmp_path):
    out = predict(synopses["groups"], tmp_path, "a,,,\nb,80,0,\n", "out.jsonl", by="smoker")
    assert json.loads(out.read_text().splitlines()[0])["warnings"] == [gaps.NO_VALUES]


def test_a_csv_file_with_accents_points_to_the_workbook(synopses, tmp_path, capsys):
    assert predict(synopses["plain"], tmp_path, "Müller,50,0,no\n").read_bytes().startswith(b"patient,")
    assert "For Excel, end the name in .xlsx" in capsys.readouterr().err
    assert pd.read_excel(predict(synopses["plain"], tmp_path, "Müller,50,0,no\n", "out.xlsx"))["patient"][0] == "Müller"
    assert "Excel" not in capsys.readouterr().err


@pytest.mark.parametrize("mode", [{}, {"totals": True}, {"private": True}, {"adjust": object()}])
@pytest.mark.parametrize("by", ["", "smoker"])
@pytest.mark.parametrize("outcome", ["", "stay", "death", "relapse", "remark"])
def test_every_column_is_explained(outcome, by, mode):
    relapse = {
        "kind": "survival",
        "time": "t",
        "event": "e",
        "values": {"event": [1], "competing": [2], "censored": [0]},
    }
    outcomes = ward.SCHEMA["outcomes"] | {"relapse": relapse, "remark": {"kind": "category"}}
    schema = Schema.from_tables(ward.SCHEMA | {"outcomes": outcomes})
    engine = SimpleNamespace(schema=schema, role="coordinator", member_names=["north"])
    for at in {(), (30.0, 90.0) if outcome in ("death", "relapse") else ()}:
        options = Options(50, outcome=outcome, by=by, at=at, **mode)
        table = Predictions(SimpleNamespace(schema=schema, _engine=engine), options, from_rows([ward.OLD], schema))
        legend = table.legend("t.csv", 1)
        assert [name for name in table.columns() if not legend.of(name).text] == []
        assert ("adjusted by the model" in legend.of(f"{'no_' if by else ''}prediction").text) == ("adjust" in mode)
