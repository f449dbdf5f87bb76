"""Lists of codes mean the same in a point, and in every format of table."""

import json
import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fedknn.errors import InputError
from fedknn.schema import Schema, points
from fedknn.tables.cells.queries import read_points
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import ColumnMapping, TableOptions
from site_agent.data import check, loading
from tests.support.postgres import postgres  # noqa: F401


def schema_of(metric="euclidean", **keys):
    features = {"dx": {"kind": "codes", **keys}, "age": {"kind": "number"}}
    return Schema.from_tables({"metric": metric, "label": {"name": "ill"}, "features": features})


SCHEMA = schema_of(prefixes=[1, 3], missing=["not recorded", "ZZ.9"])
BOTH = "[E785,I509]"
CELLS = [
    *(
        (cell, BOTH)
        for cell in ("I50.9;E78.5", "e785, i509", " I509|E78.5 | I50.9\n", "I509\xa0E785", "I509;;NA;E785;")
    ),
    *(
        (cell, BOTH)
        for cell in ('["I50.9", "E78.5"]', "['I50.9' 'E78.5']", "{I50.9,E78.5,NULL}", 'c("I50.9", "E78.5")')
    ),
    *((cell, BOTH) for cell in (["I50.9", "E78.5"], ["I50.9;E78.5"], ["I509", None, "E785", "zz9"], '="I509";E785')),
    *((cell, "[]") for cell in ([], "[]", "{}", "[ ]", ";", "character(0)")),
    *(
        (cell, None)
        for cell in (None, "", "  ", "NA", "\\N", "(null)", "NA;NA", [None], "Not recorded", "zz9", "#REF!")
    ),
    ("038.9 250.10", "[0389,25010]"),
    (4019, "[4019]"),
    ([4019, 25000], "[25000,4019]"),
    ([999999999999999999, 44054006], "[44054006,999999999999999999]"),
]
LISTS = [["I50.9", "e78.5"], [], None, ["J18"], ["I509", None, "I50.9"]]
AS_READ = [BOTH, "[]", None, "[J18]", "[I509]"]


def in_point(cell):
    return points.from_rows([{"dx": cell, "age": 1}], SCHEMA).categories[0][0]


def in_table(column):
    table = pd.DataFrame({"dx": pd.Series(column, dtype=object), "age": 1})
    return [text for (text,) in read_points(from_memory(table), SCHEMA).categories]


def loaded(source, **mappings):
    return loading.load(source, SCHEMA, mappings).lists["dx"].texts()


@pytest.mark.parametrize(("cell", "expected"), CELLS)
def test_a_cell_means_the_same_in_a_point_and_in_a_table(cell, expected):
    assert in_point(cell) == expected
    assert in_table([cell]) == [expected]


def test_other_rows_do_not_change_what_a_cell_means():
    draw = random.Random(0)
    for _ in range(30):
        cells, expected = zip(*draw.sample(CELLS, draw.choice([2, 3, 20])), strict=True)
        assert in_table(list(cells)) == list(expected)


def test_points_and_tables_agree_on_any_text():
    draw, pieces = random.Random(1), [*"aB1.;,| \t\x1c\x85[]{}()'\"\u200bß", "NA", "c(", "null", "I50"]

    def outcome(read, cell):
        try:
            return read(cell)
        except InputError:
            return "refused"

    for _ in range(400):
        cell = "".join(draw.choices(pieces, k=draw.randrange(6)))
        found = outcome(in_point, cell)
        assert found == outcome(lambda text: in_table([text])[0], cell), repr(cell)
        if found not in (None, "refused"):
            SCHEMA.feature("dx").form.check_sent(found)


@pytest.mark.parametrize("kind", [set, tuple, np.array])
def test_python_collections_are_lists(kind):
    assert in_point(kind(["I50.9", "E78.5"])) == BOTH
    assert in_table([kind(["I50.9", "E78.5"]), kind([])]) == [BOTH, "[]"]


def test_a_json_point_keeps_the_zeros_of_a_code():
    assert in_point(points.parse_json(b"[250.10, 250.1]", "the point")) == "[2501,25010]"


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (250.1, "decimal number"),
        ([401.9, 38.9], "decimal number"),
        ("I50.9 (heart failure)", "no brackets"),
        ("X" * 33, "at most 32 bytes"),
        ([f"A{n}" for n in range(1001)], "more than 1,000"),
        ([{"code": "I50"}, {"code": "E78"}], "list of codes"),
    ],
)
def test_what_is_no_list_of_codes_is_refused(cell, words):
    with pytest.raises(InputError, match=words):
        in_point(cell)
    with pytest.raises(InputError, match=f"row 2, column 'dx'.*{words}") as caught:
        in_table([None, cell])
    assert "heart" not in str(caught.value)


def test_the_bound_counts_different_codes():
    assert in_table([[f"A{n % 1000}" for n in range(3000)]])[0].count(",") == 999


def test_files_and_frames_hold_lists(tmp_path):
    rows = [{"dx": codes, "age": 1, "ill": "no"} for codes in LISTS]
    table = pa.Table.from_pylist(rows)
    pq.write_table(table, tmp_path / "t.parquet")
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    table.to_pandas().to_csv(tmp_path / "t.csv", index=False)
    for name in ("t.parquet", "t.jsonl"):
        assert loaded(open_table(tmp_path / name, TableOptions(), [])) == AS_READ
    assert loaded(open_table(tmp_path / "t.csv", TableOptions(), []))[:4] == AS_READ[:4]
    for frame in (table, table.to_pandas(), pl.from_arrow(table)):
        assert loaded(from_memory(frame)) == AS_READ


@pytest.mark.slow
def test_postgresql_arrays_are_lists(postgres, monkeypatch):  # noqa: F811
    monkeypatch.setenv("PGPASSWORD", postgres.password)
    query = "SELECT dx::{}, 1 AS age, 'no' AS ill FROM (VALUES {}) AS t (dx)"
    arrays = "('{I50.9,e78.5}'), ('{}'), (NULL), ('{J18}'), ('{I509,NULL,I50.9}')"
    for kind in ("text[]", "varchar[]", "text"):
        assert loaded(open_table(postgres.url, TableOptions(query=query.format(kind, arrays)), [])) == AS_READ
    numbers = TableOptions(query=query.format("bigint[]", "('{201826,999999999999999999}'), ('{}')"))
    assert loaded(open_table(postgres.url, numbers, [])) == ["[201826,999999999999999999]", "[]"]


def test_a_site_may_add_missing_codes_and_sees_a_summary():
    table = pa.table({"diag": ["I50;E78;J18", "-", "-;I50"], "age": [1, 2, 3], "ill": ["no"] * 3})
    dataset = loading.load(from_memory(table), SCHEMA, {"dx": ColumnMapping(name="diag", missing=("-",))})
    assert dataset.lists["dx"].texts() == ["[E78,I50,J18]", None, "[I50]"]
    assert "1 to 3 codes a row" in check.report(dataset, "the table")
    assert loaded(from_memory(table), dx=ColumnMapping(name="diag", values={"-": "[]"}))[1:] == ["[]", "[I50]"]


def test_prefixes_are_part_of_the_fingerprint():
    prints = [schema_of(prefixes=each).fingerprint for each in ([], [1], [1, 3], [3, 1, 3])]
    assert len(set(prints)) == 3
    assert prints[2] == prints[3]
    assert Schema.from_tables(SCHEMA.to_tables("")).fingerprint == SCHEMA.fingerprint


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"metric": "cosine"}, "'dx' is a list of codes"),
        ({"prefixes": [0]}, "prefixes"),
        ({"kind": "category", "prefixes": [1]}, "takes `prefixes`"),
        ({"values": ["I50"]}, "only a category"),
    ],
)
def test_a_schema_that_makes_no_sense_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        schema_of(**keys)
