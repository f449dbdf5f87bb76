import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.points import from_rows
from fedknn.tables.errors import CellError
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import ColumnMapping, TableOptions
from site_agent.data import loading
from site_agent.data.loading import load, wanted

NAN = np.nan
NUMBER, CATEGORY = {"kind": "number"}, {"kind": "category"}


def schema_of(features, label=None, **settings):
    return Schema.from_tables({"label": {"name": "y", **(label or {})}, "features": features, **settings})


def loaded(columns, schema, **mappings):
    rows = len(next(iter(columns.values())))
    return load(from_memory({"y": ["a"] * rows} | columns), schema, mappings)


@pytest.fixture
def from_csv(tmp_path):
    def read(content, schema, **mappings):
        (tmp_path / "site.csv").write_text(content)
        return load(open_table(tmp_path / "site.csv", TableOptions(), wanted(schema, mappings)), schema, mappings)

    return read


def test_values_follow_the_schemas_layout_whatever_the_files_order():
    schema = schema_of({"c": CATEGORY, "v": {"kind": "vector", "size": 2}, "x": NUMBER})
    columns = {"x": [5, 6], "notes": [{"a": 1}] * 2, "v": [[1, 2], None], "c": ["Yes", "no "]}
    for order in (columns, dict(reversed(columns.items()))):
        dataset = loaded(order, schema)
        assert_array_equal(dataset.values, [[1, NAN], [2, NAN], [5, 6], [1, 0]])
        assert dataset.values.flags.c_contiguous
        assert dataset.patients is None
    points = from_rows([["yes", [1, 2], 5], ["only in the query", None, 0]], schema)
    assert_array_equal(dataset.encode(points), [[1, 2, 5, 1], [NAN, NAN, 0, -1]])


def test_rows_that_cannot_be_neighbours_are_left_out_and_counted():
    columns = {"id": [1, 2, 3, 4, 5, 6], "a": [1, 2, None, 0, 5, 6], "b": [7, 8, None, 0, None, 9]}
    columns["y"] = [1.5, None, 1, 1, 1, 2.5]
    features = {"a": NUMBER, "b": NUMBER}
    dataset = loaded(columns, schema_of(features, NUMBER, id="id"))
    assert dataset.left_out == {loading.NO_LABEL: 1, loading.NO_FEATURE: 1}
    assert_array_equal(dataset.values, [[1, 0, 5, 6], [7, 0, NAN, 9]])
    assert dataset.values.flags.c_contiguous

    dataset = loaded(columns, schema_of(features, NUMBER, id="id", metric="cosine"))
    assert list(dataset.left_out.values()) == [1, 1, 1, 1]
    assert_array_equal(dataset.values, [[1, 6], [7, 9]])
    assert dataset.outcome().values.tolist() == [1.5, 2.5]
    assert dataset.source_rows.tolist() == [0, 5]
    assert dataset.patients.to_pylist() == [1, 6]


def test_leaving_rows_out_closes_the_gaps():
    names = [f"x{i}" for i in range(64)]
    columns = dict.fromkeys(names, pa.array(np.arange(20_000.0))) | {"y": [None] + ["a"] * 19_999}
    source, schema = from_memory(columns), schema_of(dict.fromkeys(names, NUMBER))
    dataset = load(source, schema, {})
    assert_array_equal(dataset.values, np.tile(np.arange(1, 20_000), (64, 1)))
    assert dataset.values.flags.c_contiguous and dataset.values.base is None


@pytest.mark.parametrize("rows", ["", "1,a,?,7\n"], ids=["header only", "no labels"])
def test_a_site_may_have_no_rows(from_csv, rows):
    dataset = from_csv("x,c,y,id\n" + rows, schema_of({"x": NUMBER, "c": CATEGORY}, id="id"))
    assert (dataset.values.shape, len(dataset.outcome().values), len(dataset.patients)) == ((2, 0), 0, 0)
    assert dataset.outcome().classes == ()


def test_an_empty_parquet_file_loads(tmp_path):
    pq.write_table(pa.table({"v": pa.nulls(0), "y": pa.nulls(0)}), tmp_path / "t.parquet")
    schema = schema_of({"v": {"kind": "vector", "size": 3}})
    assert load(open_table(tmp_path / "t.parquet", TableOptions()), schema, {}).values.shape == (3, 0)


def test_classes():
    columns = {"x": [1] * 5, "y": ["yes", "Yes ", " Yes", "1.0", "NA"]}
    dataset = loaded(columns, schema_of({"x": NUMBER}))
    assert (dataset.outcome().classes, dataset.outcome().values.tolist()) == (("1.0", "Yes"), [1, 1, 1, 0])
    declared = {"values": {"well": ["no"], "ill": ["yes", 1], "unclear": ["NA"]}}
    dataset = loaded(columns, schema_of({"x": NUMBER}, declared))
    assert (dataset.outcome().classes, dataset.outcome().values.tolist()) == (
        ("well", "ill", "unclear"),
        [1, 1, 1, 1, 2],
    )


def test_missing_cells(from_csv):
    cells = ["", "  ", "?", ".", "NA", "N/A", "NULL", "NaN", "0", "0.0"]
    schema = schema_of({"a": NUMBER, "x": NUMBER | {"missing": [0]}, "c": CATEGORY | {"missing": [0]}})
    dataset = from_csv("a,x,c,y\n" + "".join(f"1,{cell},{cell},ill\n" for cell in cells), schema)
    assert_array_equal(dataset.values[1:], np.full((2, len(cells)), NAN))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["001", " 1 ", "1.0", "250.10", "", "NA"], ["001", "1", "1", "250.10", None, None]),
        ([1.0, NAN, 12345678901.0], ["1", None, "12345678901"]),
        ([2**60 + 1, None], [2**60 + 1, None]),
    ],
)
def test_patients(cells, expected):
    dataset = loaded({"id": cells, "x": [0] * len(cells)}, schema_of({"x": NUMBER}, id="id"))
    assert dataset.patients.to_pylist() == expected


def test_a_sites_own_names_codes_and_units(from_csv):
    schema = schema_of(
        {"chol": NUMBER | {"missing": [4]}, "sex": CATEGORY | {"values": ["female", "male"]}},
        {"values": {"well": [0], "ill": [1]}},
        id="id",
    )
    mappings = {
        "Chol": ColumnMapping("Cholesterin", factor=2, missing=(-1, "k.A."), values={">9": 20, "7.5": 1}),
        "sex": ColumnMapping("Geschlecht", values={"w": "female", "m": "male"}, missing=("u",)),
        "y": ColumnMapping("Befund", values={"1": "well", "2": 1}),
        "id": ColumnMapping("Fall", missing=(0,)),
    }
    assert wanted(schema, mappings) == ["Cholesterin", "Geschlecht", "Befund", "Fall"]
    rows = ["1;2;W;1", "2;4;m;2", "3;-1;female;1", "4;k.A.;m;1", "5;>9;u;1", "0;2,25;m;1", "7;7,50;m;1"]
    dataset = from_csv("\n".join(["Fall;Cholesterin;Geschlecht;Befund", *rows]), schema, **mappings)
    # A missing code is compared with the cell as written: 2 becomes 4 and stays, while 4 is missing.
    assert_array_equal(dataset.values, [[4, NAN, NAN, NAN, 20, 4.5, 1], [0, 1, 0, 1, NAN, 1, 1]])
    assert dataset.outcome().values.tolist() == [0, 1, 0, 0, 0, 0, 0]
    assert dataset.patients.to_pylist() == ["1", "2", "3", "4", "5", None, "7"]


@pytest.mark.parametrize(
    ("mappings", "message"),
    [
        ({"agee": ColumnMapping("Alter")}, "no column 'agee'. Did you mean 'age'"),
        ({"sex": ColumnMapping(factor=2)}, "`factor` converts numbers"),
        ({"age": ColumnMapping(factor=0)}, "other than 0"),
        ({"age": ColumnMapping(factor=1e50)}, "row 1, column 'age'.*after `factor`"),
        ({"age": ColumnMapping(values={"old": "very"})}, "'very' in `values` is not a number"),
        ({"sex": ColumnMapping(values={"w": "woman"})}, "'woman' in `values` is not one of"),
        ({"age": ColumnMapping("y")}, "would be both 'age' and 'y'"),
        ({"id": ColumnMapping("mrn")}, r"no column 'mrn'.*\[columns.id\]"),
    ],
)
def test_a_wrong_mapping_is_explained(mappings, message):
    schema = schema_of({"age": NUMBER, "sex": CATEGORY | {"values": ["f", "m"]}}, id="id")
    with pytest.raises(InputError, match=message):
        loaded({"age": [1e60], "sex": ["f"], "id": [1]}, schema, **mappings)


@pytest.mark.parametrize(
    ("row", "column", "cell"), [(">500,f", "x", ">500"), ("inf,f", "x", "inf"), ("1,xy", "c", "xy")]
)
def test_a_bad_cell_is_located_but_not_quoted(from_csv, row, column, cell):
    schema = schema_of({"x": NUMBER, "c": CATEGORY | {"values": ["f"]}})
    with pytest.raises(CellError, match=rf"site\.csv, row 2 \(line 4\), column '{column}'.*`missing`") as caught:
        from_csv(f"x,c,y\n1,f,a\n\n{row},a\n", schema)
    assert caught.value.cell == cell
    assert cell not in str(caught.value).partition("site.csv")[2].replace("infinite", "")
