"""One row must not change how the others are read, or it would move a private count by far more than one."""

import itertools

import numpy as np
import openpyxl
import pytest

from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.schema.points import from_rows
from fedknn.tables.cells.identifiers import read_identifiers
from fedknn.tables.opening import open_table
from fedknn.tables.options import ColumnMapping, TableOptions
from site_agent.data.loading import load, wanted
from tests.support import raw
from tests.support.exports import workbook
from tests.support.harness import Trial

LABEL = {"name": "y", "values": ["ill", "well"]}
NUMBERS = ["1,100", "1.100", "99,5", "0.5", "7", "1.100,5", "1,100.5", "9,0"]
CATEGORIES = ["yes", "no", "None", "former", "t", "f", "true", "1,0", "1.0", "0.5"]


def read(path, rows, kind, *, delimiter=",", isolated=True, decimal=None):
    """Each row's number, or the categories that it matches in a query."""
    rows = [["x", "other", "y"], *([*row, "ill"][:3] for row in rows)]
    if delimiter:
        path.write_text("".join(delimiter.join(f'"{cell}"' for cell in row) + "\n" for row in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    schema = Schema.from_tables({"label": LABEL, "features": {"x": {"kind": kind}, "other": {"kind": "number"}}})
    source = open_table(path, TableOptions(decimal=decimal), wanted(schema, {}))
    if isolated:
        source.isolate_rows()
    dataset = load(source, schema, {"x": ColumnMapping(values={"9": 3})} if kind == "number" else {})
    column = dataset.values[schema.offsets["x"]]
    if kind == "number":
        return list(map(str, column))
    asked = dataset.encode(from_rows([[each, 0] for each in CATEGORIES], schema))[:, schema.offsets["x"]]
    return ["missing" if np.isnan(code) else tuple(np.flatnonzero(asked == code)) for code in column]


@pytest.mark.parametrize("isolated", [True, False], ids=["guarded", "unguarded"])
@pytest.mark.parametrize(("kind", "cells"), [("number", NUMBERS), ("category", CATEGORIES)])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.slow
def test_a_cell_has_one_meaning_whatever_the_other_rows_hold(tmp_path, delimiter, kind, cells, isolated):
    meanings = {}
    for held in itertools.chain(*(itertools.combinations(cells, size) for size in (1, 2, 3))):
        try:
            found = read(tmp_path / "t", [[c, "1"] for c in held], kind, delimiter=delimiter, isolated=isolated)
        except InputError as error:
            assert "`decimal`" in str(error)
        else:
            for cell, meaning in zip(held, found, strict=True):
                meanings.setdefault(cell, set()).add(meaning)
    assert meanings.keys() == set(cells)
    assert all(len(each) == 1 for each in meanings.values()) == isolated


def test_the_decimal_setting_settles_a_comma_that_other_rows_may_not(tmp_path):
    rows = [["1,100", "1"], ["99,5", "1"]]
    with pytest.raises(InputError, match=r"row 1 .*column 'x'.*`decimal`"):
        read(tmp_path / "t", rows, "number")
    assert read(tmp_path / "t", rows, "number", decimal=",") == ["1.1", "99.5"]


@pytest.mark.parametrize("delimiter", [",", None], ids=["text", "workbook"])
@pytest.mark.parametrize(("above", "below"), [([["kg", "cm", ""]], []), ([], [["15", "150"]])], ids=["units", "totals"])
def test_no_row_is_left_out_for_how_it_compares_with_the_others(tmp_path, delimiter, above, below):
    patients = [[str(i), str(10 * i)] for i in range(1, 6)]
    assert len(read(tmp_path / "t", patients, "number", delimiter=delimiter)) == 5
    with pytest.raises(InputError, match=r"Under \[privacy\]"):
        read(tmp_path / "t", above + patients + below, "number", delimiter=delimiter)


def test_no_row_is_left_out_for_how_its_formula_compares_with_the_others(tmp_path):
    source = open_table(workbook(tmp_path / "t.xlsx", [["x"], [1], [2], ["=SUM(A2:A3)"]]), TableOptions(), ["x"])
    assert source.rows == 2
    with pytest.raises(InputError, match=r"Under \[privacy\]"):
        source.isolate_rows()


def test_no_row_shifts_the_columns_of_the_others(tmp_path):
    def first_x(last, row_names=None):
        rows = [f"{2 * i},100,0.5," for i in range(1, 20)]
        (tmp_path / "t.csv").write_text("\n".join(["other,x,y", *rows, *last]) + "\n")
        source = open_table(tmp_path / "t.csv", TableOptions(row_names=row_names), ["x"])
        source.isolate_rows()
        return source.names.index("x")

    assert first_x([]) == first_x(["99,900,500,1"], row_names=False) == 1
    assert first_x(["99,900,500,1"], row_names=True) == 2
    with pytest.raises(InputError, match=r"Under \[privacy\].*`row_names`"):
        first_x(["99,900,500,1"])


@pytest.mark.parametrize("more", [0.5, 99, "NA"])
def test_a_rounded_sas_zero_is_zero_whatever_the_type_of_other_cells(tmp_path, more):
    assert read(tmp_path / "t.xlsx", [[5.4e-79, 1], [more, 1]], "number", delimiter=None)[0] == "0.0"


def test_no_row_gives_another_a_new_id(tmp_path):
    def first_id(more, decimal=None):
        (tmp_path / "t").write_text(f"id\tcode\n1,0\t7\n2,0\t{more}\n")
        source = open_table(tmp_path / "t", TableOptions(decimal=decimal), ["id"])
        source.isolate_rows()
        return read_identifiers(source.column("id"), ColumnMapping())[0].as_py()

    assert first_id("8") == first_id("250.1", decimal=",") == "1"
    with pytest.raises(InputError, match=r"column 'id'.*`decimal`"):
        first_id("250.1")


def test_one_objects_spelling_of_a_key_does_not_empty_the_column(tmp_path):
    (tmp_path / "t.jsonl").write_text('{"x\\u200e": 1, "y": "ill"}\n{"x": 5, "y": "ill"}\n')
    schema = Schema.from_tables({"label": LABEL, "features": {"x": {"kind": "number"}}})
    source = open_table(tmp_path / "t.jsonl", TableOptions(), wanted(schema, {}))
    assert load(source, schema, {}).values.tolist() == [[1, 5]]


def test_one_far_patient_does_not_move_a_private_count(tmp_path):
    schema = {"id": "id", "label": LABEL, "features": {"x": {"kind": "number"}, "smoker": {"kind": "category"}}}
    rows = [{"id": i, "x": 0.0, "smoker": ["yes", "no", "None"][i % 3], "y": "ill"} for i in range(300)]
    far = {"id": 300, "x": 99.0, "smoker": "former", "y": "well"}
    with Trial(tmp_path, schema, {"without": rows, "with": [*rows, far]}) as trial:
        trial.start()
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy={"epsilon": 5.0, "delta": 1e-6, "votes_per_record": 1}))
            assert site.reload()
            opening = m.OpenPrivate(raw.question(trial.schema, {"x": 0.0, "smoker": "None"}), [0.1])
            with raw.Client(site, trial.folder, trial.schema) as client:
                stated, votes = client.converse(opening, m.Shell([0]))
            assert abs(votes.counts[0] - 100) < 10 * stated.sigma < 20
