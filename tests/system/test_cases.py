"""Inputs that have broken other nearest-neighbour tools, through two real agents."""

import csv
import io
import json
import math
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fedknn.errors import InputError
from tests.support import oracle
from tests.support.harness import own_port
from tests.support.pair import CATEGORY, NUMBER, found, schema_of

STRATEGIES = ["ranks", "paper", "gather"]


@pytest.mark.parametrize("batch", [1, 500])
def test_small_gaps_on_a_huge_offset_are_exact(pair, batch):
    pair.serve(schema_of(x=NUMBER), "x,y\n1000000139,c\n1000000000,a\n", "x,y\n1000000005,b\n")
    results = pair.ask_many([[1_000_000_000]] * batch, 3)
    assert [found(result) for result in results] == [[(0, "a"), (5, "b"), (139, "c")]] * batch


def test_columns_that_differ_a_millionfold(pair):
    values = np.random.default_rng(0).normal(5, 1, (200, 2)) * [1e-3, 1e3]
    rows = [{"a": a, "b": b, "y": str(i)} for i, (a, b) in enumerate(values.tolist())]
    schema = schema_of(a=NUMBER, b=NUMBER)
    pair.serve(schema, rows[:100], rows[100:])
    for row, result in zip(rows, pair.ask_many(rows, 3), strict=True):
        assert found(result)[0] == (0, row["y"])
        oracle.assert_neighbors(result.neighbors, oracle.neighbors(schema, rows, row, 9), 3, "y")


def test_the_order_of_columns_changes_no_tie(pair):
    cells = np.random.default_rng(0).choice(["p", "q", "r"], (200, 4)).tolist()
    rows = [dict(zip("abcy", row, strict=True)) for row in cells]
    turned = [dict(reversed(row.items())) for row in rows]
    schema, answers = schema_of(a=CATEGORY, b=CATEGORY, c=CATEGORY), []
    for table in (rows, turned):
        pair.serve(schema, table[:100], table[100:])
        for queries in (rows[:20], turned[:20], pd.DataFrame(turned[:20])):
            answers.append([(result.neighbors, result.prediction) for result in pair.ask_many(queries, 15)])
    assert all(answer == answers[0] for answer in answers)
    sixteen = oracle.neighbors(schema, rows, rows[0], 16)
    assert sixteen[-1][0] == sixteen[-2][0], "a tie must straddle k"


@pytest.mark.parametrize(("near", "far"), [("a", "z"), ("z", "a")])
def test_a_tied_vote_goes_to_the_nearer_class(pair, near, far):
    pair.serve(schema_of(x=NUMBER), f"x,y\n1,{far}\n2,{near}\n", f"x,y\n3,{near}\n9,{far}\n")
    result = pair.ask([0], 4)
    assert (result.prediction, result.votes, result.tie) == (near, {"a": 2, "z": 2}, True)
    assert not pair.ask([0], 3).tie


def test_duplicate_rows_are_separate_neighbours(pair):
    pair.serve(schema_of(x=NUMBER), "x,y\n1,a\n1,a\n7,b\n", "x,y\n1,a\n")
    result = pair.ask([1], 3)
    assert sorted(neighbor.site for neighbor in result.neighbors) == ["north", "north", "south"]
    assert len({neighbor.id for neighbor in result.neighbors}) == result.votes["a"] == 3


def test_a_hundred_thousand_identical_rows_give_exactly_k(pair):
    same = pa.table({"x": np.ones(50_000), "y": ["a"] * 50_000})
    pair.serve(schema_of(x=NUMBER), same, same)
    first, *others = (pair.ask([3], 25, strategy=strategy) for strategy in STRATEGIES)
    assert found(first) == [(2, "a")] * 25 and len({neighbor.id for neighbor in first.neighbors}) == 25
    assert all(other.neighbors == first.neighbors for other in others)
    assert first.cost.round_trips < 10 and first.cost.other_distances <= 25


def test_a_row_that_shares_no_feature_with_the_query_is_no_neighbour(pair):
    pair.serve(schema_of(a=NUMBER, b=NUMBER), "a,b,y\n1,1,first\n", "a,b,y\n,2,second\n")
    result = pair.ask({"a": 0, "b": None}, 2)
    assert found(result) == [(1, "first")]
    assert result.warnings == ["Only 1 of the 2 neighbours asked for are in reach."]


def test_cosine_and_zeros(pair):
    schema = schema_of(a=NUMBER, b=NUMBER, settings={"metric": "cosine"})
    pair.serve(schema, "a,b,y\n0,0,zero\n2,0,along\n", "a,b,y\n-1,0,against\n")
    assert found(pair.ask([1, 0], 3)) == [(0, "along"), (2, "against")]
    with pytest.raises(InputError, match="all-zero"):
        pair.ask([0, 0], 3)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("south", [[], [3]])
def test_only_rows_that_exist_are_returned(pair, strategy, south):
    pair.serve(schema_of(x=NUMBER), "x,y\n1,a\n2,a\n4,a\n", "x,y\n" + "".join(f"{x},a\n" for x in south))
    every = [(x, "a") for x in sorted([1, 2, 4, *south])]
    enough, too_many = (pair.ask([0], k, strategy=strategy) for k in (3, 50))
    assert (found(enough), enough.warnings) == (every[:3], [])
    assert found(too_many) == every and too_many.warnings and too_many.complete


def test_no_site_has_a_row(pair):
    pair.serve(schema_of(x=NUMBER), "x,y\n", "x,y\n")
    result = pair.ask([0], 3)
    assert (result.prediction, result.neighbors, result.warnings) == (None, [], ["No row is in reach."])


@pytest.mark.parametrize(
    ("dtype", "kind", "distances"),
    [
        ("category", CATEGORY, [0, 1, math.sqrt(2)]),
        ("string", CATEGORY, [0, 1, math.sqrt(2)]),
        ("string", NUMBER, [0, 200, 250]),
        ("uint8", NUMBER, [0, 200, 250]),
        ("Int64", NUMBER, [0, 200, 250]),
    ],
)
def test_tables_of_one_type_give_ordinary_distances(pair, dtype, kind, distances):
    frame = pd.DataFrame({"a": [200, 0, 0], "b": [150, 150, 0], "y": [1, 2, 3]}).astype(dtype)
    pair.serve(schema_of(a=kind, b=kind), pa.table(frame[:2]), pa.table(frame[2:]))
    assert found(pair.ask_many(frame, 3)[0]) == list(zip(distances, "123", strict=True))


def test_spellings_of_a_code_are_one_category_across_sites(pair):
    pair.serve(schema_of(c=CATEGORY, d=CATEGORY), "c,d,y\n1,Yes,Ill\n 1 ,YES,Ill\n", "c,d,y\n1.0,yes ,ill \n")
    for result in pair.ask_many([[1, "yes"], [1.0, "Yes"], [" 1.0", "yes "]], 3):
        assert (found(result), result.votes) == ([(0, "Ill")] * 3, {"Ill": 3})


@pytest.mark.parametrize("declared", [{}, {"values": ["001", "1", "250.1", "250.10"]}])
def test_codes_that_only_look_alike_stay_apart(pair, declared):
    pair.serve(schema_of(c=CATEGORY | declared), "c,y\n001,a\n250.1,c\n", "c,y\n1,b\n250.10,d\n")
    results = pair.ask_many([["001"], ["1"], ["250.1"], ["250.10"]], 4, max_distance=0)
    assert [found(result) for result in results] == [[(0, label)] for label in "abcd"]
    (pair.folder / "q.json").write_text('{"c": 250.10}')
    assert "Prediction: d\n" in pair.call("query", "--point", "q.json", "--k", 1).stdout


def test_an_unknown_category_is_a_mismatch_unless_values_are_declared(pair):
    tables = "c,y\nred,a\n", "c,y\nblue,b\n"
    pair.serve(schema_of(c=CATEGORY), *tables)
    assert found(pair.ask(["blue"], 2)) == [(0, "b"), (1, "a")]
    assert found(pair.ask(["green"], 2)) == [(1, "a"), (1, "b")]
    pair.serve(schema_of(c=CATEGORY | {"values": ["red", "blue"]}), *tables)
    with pytest.raises(InputError, match=r"'c' is not one of.*\(red, blue\)"):
        pair.ask(["green"], 2)


def test_every_way_to_write_missing(pair):
    cells = ["", "  ", "?", ".", "NA", "N/A", "NULL", "NaN", "0"]
    schema = schema_of(a=NUMBER, x=NUMBER | {"missing": [0]}, settings={"missing_cost": 7})
    pair.serve(schema, "a,x,y\n" + "".join(f"1,{cell},gap\n" for cell in cells), "a,x,y\n1,30,whole\n")
    assert found(pair.ask([1, 20], 10)) == [(7, "gap")] * 9 + [(10, "whole")]
    for result in pair.ask_many([[1, cell] for cell in cells], 10):
        assert {neighbor.distance for neighbor in result.neighbors} == {0}


def test_a_declared_value_is_never_missing(pair):
    declared = {"values": ["NA", "None"]}
    pair.serve(schema_of(declared, c=CATEGORY | declared), "c,y\nNA,NA\n", "c,y\nNone,None\n")
    assert found(pair.ask(["NA"], 2)) == [(0, "NA"), (1, "None")]


@pytest.mark.parametrize("cell", [">500", "inf"])
def test_a_cell_that_is_no_number_stops_the_site_and_stays_there(pair, tmp_path, cell):
    pair.serve(schema_of(x=NUMBER), "x,y\n1,a\n", "x,y\n2,b\n")
    site, bad = pair["north"], tmp_path / "bad.csv"
    bad.write_text(f"x,y\n1,a\n{cell},a\n")
    message = site.run("serve", "--data", bad, "--listen", f"127.0.0.1:{own_port()}", status=2).stderr
    assert "bad.csv, row 2 (line 3), column 'x'" in message and "list it under `missing`" in message
    site.hold(bad)
    assert not site.reload()
    result = pair.ask([0], 2)
    assert (found(result), result.warnings) == ([(1, "a"), (2, "b")], [])


def test_a_column_that_is_null_in_one_file_of_a_folder(pair, tmp_path):
    pq.write_table(pa.table({"a": [0], "x": pa.nulls(1), "y": ["absent"]}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"a": [0], "x": [2.5], "y": ["double"]}), tmp_path / "2.parquet")
    pair.serve(schema_of(a=NUMBER, x=NUMBER), tmp_path, "a,x,y\n")
    assert found(pair.ask([0, 0], 2)) == [(1, "absent"), (2.5, "double")]


def test_parquet_types_give_their_values(pair):
    columns = {
        "decimal": [Decimal("1.25")],
        "half": np.array([0.5], np.float16),
        "flag": [True],
        "coded": pa.array(["red"]).dictionary_encode(),
        "binary": [b"blue"],
        "list": [[1, 2]],
        "y": [b"typed"],
    }
    features = dict(zip(columns, [NUMBER, NUMBER, *[CATEGORY] * 3, {"kind": "vector", "size": 2}], strict=False))
    text = ",".join(columns) + '\n1.25,0.5,1,red,blue,"[1, 2]",text\n'
    pair.serve(schema_of(**features), pa.table(columns), text)
    assert found(pair.ask([1.25, 0.5, True, "red", "blue", [4, 6]], 2)) == [(5, "text"), (5, "typed")]
    pair["north"].hold(pa.concat_tables([pa.table(columns), pa.table(columns | {"list": [[1]]})]))
    assert not pair["north"].reload()
    assert "row 2, column 'list'" in pair["north"].log()


@pytest.mark.parametrize(
    "saved",
    [
        b'x,c,y\n"1",1.5,K\xc3\xb6ln,a\n"2",1234.25,Bern,b\n',
        "Ward 7;;\n;;\n X ;C;Y\n1,5;Köln;a\n;;\n1.234,25;Bern;b\n".encode("cp1252"),
        "x\tc\ty\r\n1.5\tKöln\ta\r\n\r\n1234.25\tBern\tb\r\n".encode("utf-16"),
        "x,c,y\n1.5,Köln,a\n1234.25,Bern,b\n".encode("utf-8-sig"),
    ],
    ids=["R's row names", "German Excel", "UTF-16", "byte-order mark"],
)
def test_a_file_as_people_save_it_answers_like_the_clean_one(pair, saved):
    pair.serve(schema_of(x=NUMBER, c=CATEGORY), "x,c,y\n1.5,Köln,a\n1234.25,Bern,b\n", saved)
    results = pair.ask_many([[1.5, "Köln"], [1234.25, "Bern"]], 2)
    assert [found(result) for result in results] == [[(0, "a")] * 2, [(0, "b")] * 2]


def test_a_comma_in_doubt_names_the_setting_that_settles_it(pair):
    pair.serve(schema_of(x=NUMBER), "x,y\n1.234,small\n", "x,y\n1234,large\n")
    (pair.folder / "points.csv").write_text('x,note\n"1,234",\n')
    predict = "predict", "--points", "points.csv", "--k", 1
    assert "--decimal" in pair.call(*predict, status=2).stderr
    assert "\nsmall," in pair.call(*predict, "--decimal", ",").stdout
    assert "\nlarge," in pair.call(*predict, "--decimal", ".").stdout


@pytest.mark.parametrize(
    ("label", "shown", "in_csv"),
    [
        ("=1+1", "=1+1", "'=1+1"),
        ("[red]x[/red]", "[red]x[/red]", "[red]x[/red]"),
        ("\x1b[2Jx\x07\x9b", r"\x1b[2Jx\x07\x9b", r"\x1b[2Jx\x07\x9b"),
    ],
    ids=["formula", "markup", "escapes"],
)
def test_a_site_s_label_stays_text(pair, label, shown, in_csv):
    pair.serve(schema_of(x=NUMBER), [{"x": 0, "y": label}], "x,y\n")
    (pair.folder / "q.json").write_text('{"x": 0}')
    predict = "predict", "--points", "q.json", "--k", 1
    terminal = pair.call("query", "--point", "q.json", "--k", 1, "--explain").stdout
    assert f"Prediction: {shown}\n" in terminal and terminal.count(shown) == 6
    printed, as_json = pair.call(*predict).stdout, pair.call(*predict, "--json").stdout
    assert all(line.isprintable() for line in (terminal + printed + as_json).split("\n"))
    assert json.loads(as_json)["prediction"] == label
    assert next(csv.DictReader(io.StringIO(printed)))["prediction"] == in_csv
    for name in ("out.csv", "out.xlsx"):
        pair.call(*predict, "--out", name)
    assert (pair.folder / "out.csv").read_text() == printed
    cell = openpyxl.load_workbook(pair.folder / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == (shown, "s")
