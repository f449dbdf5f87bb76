"""Public data, unmodified, against pandas and pyarrow as independent readers."""

import tomllib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from coordinator.setup.draft import draft_schema
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.values import Numbers
from fedknn.tables.cells.numeric import NumberReader
from fedknn.tables.cells.queries import read_labels
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from site_agent.data.check import report
from site_agent.data.loading import load, wanted
from tests.support import public

HEART_OPTIONS = TableOptions(header=tuple(public.HEART_HEADER.split(",")))


def heart(site, missing):
    schema = Schema.from_tables(
        {
            "label": {"name": "num", "values": {"healthy": [0], "disease": [1, 2, 3, 4]}},
            "features": {
                "oldpeak": {"kind": "number", "scale": 2},
                "chol": {"kind": "number", "scale": 120, "missing": missing},
                "cp": {"kind": "category"},
            },
        }
    )
    return load(open_table(public.need(public.HEART_FILES[site]), HEART_OPTIONS, wanted(schema, {})), schema, {})


@pytest.mark.parametrize(("site", "rows"), [("cleveland", 303), ("hungary", 294), ("switzerland", 123), ("va", 200)])
def test_heart(site, rows):
    dataset = heart(site, missing=[0])
    frame = pd.read_csv(public.HEART_FILES[site], names=HEART_OPTIONS.header, na_values="?")
    assert len(dataset) == rows
    assert dataset.codes == {"cp": {"1": 0, "2": 1, "3": 2, "4": 3}}
    assert_array_equal(dataset.values, [frame.oldpeak, frame.chol.replace(0, np.nan), frame.cp - 1])
    assert_array_equal(dataset.outcome().values, frame.num > 0)


def test_check_finds_the_heart_sites_undeclared_missing_codes():
    assert "chol: 0 in every row" in report(heart("switzerland", missing=[]), "")
    assert "chol: 0 in 49 rows" in report(heart("va", missing=[]), "")
    assert "No warnings" in report(heart("cleveland", missing=[]), "")


@pytest.mark.slow
def test_support2_loads_under_its_own_draft():
    path = public.need(public.SUPPORT2)
    source = open_table(path, TableOptions())
    schema = Schema.from_tables(tomllib.loads(draft_schema(source, "hospdead")[0]))
    dataset = load(source, schema, {})
    frame = pd.read_csv(path)
    assert (len(dataset), len(schema.features)) == (9105, 44)  # without `death` and `slos`, which come afterwards
    assert_array_equal(dataset.values[: len(schema.numeric)].T, frame[[f.name for f in schema.numeric]])
    assert_array_equal(dataset.values[schema.offsets["sex"]], frame.sex == "male")
    assert_array_equal(dataset.outcome().values, frame.hospdead)


UNFIT = {
    ("alltypes_dictionary", "timestamp_col"): "holds dates or times",
    ("alltypes_plain", "timestamp_col"): "holds dates or times",
    ("int96_from_spark", "a"): "holds dates or times",
    ("datapage_v2.snappy", "e"): "row 5, column 'e': the cell is a list of 2",
    ("list_columns", "int64_list"): "row 2, column 'int64_list': the cell is a list of 2",
    ("list_columns", "utf8_list"): "row 3, column 'utf8_list': the cell is a list of 4",
}


def numbers(source, name, size=None):
    out = np.empty((size or 1, source.rows))
    reader = NumberReader(source.column(name), Numbers(()))
    reader.vectors(out) if size else reader.scalars(out[0])
    return out[0]


@pytest.mark.parametrize("path", sorted(public.FOLDER.glob("parquet/*.parquet")), ids=lambda path: path.stem)
def test_every_parquet_column_gives_its_values_or_the_reason_why_not(path):
    source, table = open_table(path, TableOptions()), pq.read_table(path)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if message := UNFIT.get((path.stem, name)):
            with pytest.raises(InputError, match=message):
                numbers(source, name, 3 if pa.types.is_list(column.type) else None)
            continue
        cells = column.to_pylist()
        if isinstance(cells[0], str | bytes):
            schema = Schema.from_tables({"label": {"name": name}, "features": {"x": {"kind": "number"}}})
            assert read_labels(source, schema) == [c.decode() if isinstance(c, bytes) else c for c in cells]
        else:
            if column.type == pa.float32():  # each stands for its decimal of six digits, if it has one
                cells = [float(f"{c:.6g}") if np.float32(f"{c:.6g}") == c else c for c in cells]
            assert_array_equal(numbers(source, name), [np.nan if c is None else float(c) for c in cells])
