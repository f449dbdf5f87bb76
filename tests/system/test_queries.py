"""Metrics, options and the forms that a query point may take, through two real agents."""

import json
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

from fedknn.errors import InputError
from tests.support import oracle
from tests.support.pair import CATEGORY, NUMBER, found, schema_of

WARD = schema_of(
    age=NUMBER | {"scale": 20},
    sex=CATEGORY | {"values": {"female": [0, "f"], "male": [1]}},
    chol=NUMBER | {"scale": 120, "missing": [0]},
)
POINT = {"age": 50.5, "sex": "female", "chol": 210}


@pytest.fixture(scope="module")
def patients():
    rng = np.random.default_rng(0)
    return [
        {
            "age": int(rng.integers(30, 60)),
            "sex": rng.choice(["female", "male", None], p=[0.45, 0.45, 0.1]),
            "chol": rng.normal(220, 50) if rng.random() < 0.8 else None,
            "y": str(rng.choice(["ill", "well"])),
        }
        for _ in range(200)
    ]


@pytest.fixture
def ward(pair, patients):
    pair.serve(WARD, patients[:80], patients[80:])
    (pair.folder / "q.json").write_text(json.dumps(POINT))
    return pair


def by_command(ward, *flags):
    return json.loads(ward.call("query", "--point", "q.json", "--json", *flags).stdout)


@pytest.mark.parametrize(
    ("settings", "name", "factor"),
    [
        ({"metric": "euclidean"}, "euclidean", 1),
        ({"metric": "manhattan"}, "cityblock", 1),
        ({"metric": "chebyshev"}, "chebyshev", 1),
        ({"metric": "minkowski", "p": 3}, "minkowski", 1),
        ({"metric": "hamming"}, "hamming", 10),  # scipy gives the share of dimensions, not their count
        ({"metric": "cosine"}, "cosine", 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_metric_equals_scipy_on_the_pooled_rows(pair, settings, name, factor):
    values = np.random.default_rng(1).normal(size=(630, 10)).round(0 if name == "hamming" else 6)
    rows, queries, scales = values[:600], values[600:], np.array([2, *[0.5] * 8, 1])
    schema = schema_of(
        NUMBER, a=NUMBER | {"scale": 2}, v={"kind": "vector", "size": 8, "scale": 0.5}, b=NUMBER, settings=settings
    )
    table = pa.table({"b": rows[:, 9], "v": rows[:, 1:9].tolist(), "a": rows[:, 0], "y": range(600)})
    pair.serve(schema, table[:200], table[200:])
    pooled = factor * cdist(queries / scales, rows / scales, name, **({"p": 3} if "p" in settings else {}))
    nested = [{"a": q[0], "v": q[1:9], "b": q[9]} for q in queries]
    for form in (queries, nested, pd.DataFrame(nested)):
        for result, distances in zip(pair.ask_many(form, 12), pooled, strict=True):
            given = [neighbor.distance for neighbor in result.neighbors]
            numbers = [int(neighbor.label) for neighbor in result.neighbors]
            assert_allclose(given, np.sort(distances)[:12], rtol=1e-11)
            assert_allclose(given, distances[numbers], rtol=1e-11)
            assert len(set(numbers)) == 12 and result.prediction == pytest.approx(np.mean(numbers))


@pytest.mark.parametrize(
    ("where", "meets"),
    [
        (["age>=55", "sex=female"], lambda row: row["age"] >= 55 and row["sex"] == "female"),
        ([" AGE < 35 "], lambda row: row["age"] < 35),
        (["age==40"], lambda row: row["age"] == 40),
        (["sex!=f"], lambda row: row["sex"] == "male"),
        (["chol>0", "age<=31"], lambda row: row["chol"] is not None and row["age"] <= 31),
        (["age>99"], lambda row: False),
    ],
)
def test_conditions_apply_before_the_search(ward, patients, where, meets):
    result = ward.ask(POINT, 10, where=where)
    oracle.assert_neighbors(result.neighbors, oracle.neighbors(WARD, filter(meets, patients), POINT, 200), 10, "y")
    assert by_command(ward, *(f"--where={each}" for each in where))["neighbors"] == result.to_dict()["neighbors"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--where", "agee>4"], "Did you mean 'age'"),
        (["--where", "y=ill"], "can name an outcome only if"),
        (["--where", "age"], "Write it like"),
        (["--where", "age>old"], "not a number"),
        (["--where", "age="], "needs a number"),
        (["--where", "sex>male"], "Use = !="),
        (["--where", "sex=other"], "not one of"),
        (["--max-distance", "-1"], "zero or more"),
        (["--max-distance", "nan"], "zero or more"),
        (["--weights", "near"], "uniform or distance"),
    ],
)
def test_a_bad_option_is_explained(ward, flags, message):
    done = ward.call("query", "--point", "q.json", *flags, status=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout


@pytest.mark.parametrize("strategy", ["ranks", "paper", "gather"])
def test_no_match_beats_a_poor_one(ward, strategy):
    nearest = ward.ask(POINT, 10).neighbors
    reach = nearest[3].distance
    result = ward.ask(POINT, 10, max_distance=reach, strategy=strategy)
    assert result.neighbors == nearest[:4] and "Only 4 of the 10" in result.warnings[0]
    assert len(by_command(ward, "--max-distance", repr(reach), "--strategy", strategy)["neighbors"]) == 4
    nothing = by_command(ward, "--max-distance", nearest[0].distance / 2, "--strategy", strategy)
    assert (nothing["prediction"], nothing["neighbors"], nothing["cost"]["other_distances"]) == (None, [], 0)


@pytest.mark.parametrize(("kind", "peer"), [(CATEGORY, KNeighborsClassifier), (NUMBER, KNeighborsRegressor)])
def test_distance_weights_equal_scikit_learn_s(pair, kind, peer):
    rng = np.random.default_rng(2)
    rows, labels = rng.normal(size=(100, 2)), rng.integers(3, size=100)
    queries = np.vstack([rng.normal(size=(40, 2)), rows[:3]])
    table = pa.table({"a": rows[:, 0], "b": rows[:, 1], "y": labels})
    pair.serve(schema_of(kind, a=NUMBER, b=NUMBER), table[:50], table[50:])
    expected = peer(7, weights="distance").fit(rows, labels).predict(queries)
    assert_allclose([float(each.prediction) for each in pair.ask_many(queries, 7, weights="distance")], expected)
    assert not np.allclose([float(each.prediction) for each in pair.ask_many(queries, 7)], expected)
    (pair.folder / "q.json").write_text(json.dumps(queries[0].tolist()))
    weighted = pair.ask(queries[0], 7, weights="distance")
    printed = by_command(pair, "--k", 7, "--weights", "distance")
    assert (printed["prediction"], printed["votes"]) == (weighted.prediction, weighted.votes)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(POINT).encode("utf-8-sig"),
        json.dumps(POINT, indent=2).replace("\n", "\r\n").encode("utf-16"),
        json.dumps(POINT).encode("utf-16-le"),
        b'{"age": "50.5", "sex": "0", "chol": " 2.1e2 "}',
        b'{"Chol": 210.0, "SEX": "F ", "age": 50.5, "name": {"ignored": true}}',
        b"[50.5, 0, 210]",
    ],
    ids=["byte-order mark", "UTF-16", "unmarked UTF-16", "strings", "other keys", "array"],
)
def test_a_point_s_file_as_people_save_it(ward, content):
    (ward.folder / "q.json").write_bytes(content)
    assert by_command(ward)["neighbors"] == ward.ask(POINT, 10).to_dict()["neighbors"]


def test_python_s_nan_in_a_point_s_file_is_missing(ward):
    (ward.folder / "q.json").write_text(json.dumps(POINT | {"chol": np.nan}))
    assert by_command(ward)["neighbors"] == ward.ask(POINT | {"chol": None}, 10).to_dict()["neighbors"]


def test_a_point_on_stdin(ward):
    done = ward.run("query", "--point", "-", "--json", input="\ufeff" + json.dumps(POINT))
    assert json.loads(done.stdout)["neighbors"] == ward.ask(POINT, 10).to_dict()["neighbors"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"agee": 50, "sex": 0, "chol": 1}', "'age' is absent (it has 'agee')"),
        ('{"age": "50,5", "sex": 0, "chol": 1}', "write decimals with a point"),
        ('{"age": Infinity, "sex": 0, "chol": 1}', "infinite"),
        ('{"age": 1, "age": 2, "sex": 0, "chol": 1}', "two values"),
        ('{"age": null, "sex": "", "chol": 0}', "every feature is missing"),
        ("[50, 0]", "it has 2 values, but the schema has 3"),
        ("{'age': 50}", "not valid JSON"),
        ("{\u201cage\u201d: 50}", "left double quotation mark"),
        ("", "not valid JSON"),
    ],
)
def test_a_bad_point_is_explained(ward, content, message):
    (ward.folder / "q.json").write_text(content)
    assert message in ward.call("query", "--point", "q.json", status=2).stderr


def as_array(rows):
    codes = {"female": 0, "male": 1, None: None}
    return np.array([[row["age"], codes[row["sex"]], row["chol"]] for row in rows], dtype=float)


def turned(rows):
    return pd.DataFrame(rows).iloc[:, ::-1]


FORMS = {
    "generator": iter,
    "array": as_array,
    "masked array": lambda rows: np.ma.masked_invalid(as_array(rows)),
    "arrow": pa.Table.from_pylist,
    "arrow batches": lambda rows: pa.Table.from_pylist(rows).to_reader(7),
    "pandas": turned,
    "pandas with nullable types": lambda rows: turned(rows).convert_dtypes(),
    "pandas rows": lambda rows: [row for _, row in turned(rows).iterrows()],
    "polars": pl.DataFrame,
    "named tuples": lambda rows: turned(rows).drop(columns="y").itertuples(index=False),
    "record array": lambda rows: turned(rows).to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_query_many_takes_rows_in_any_form(ward, patients, form):
    rows = patients[:30]
    expected = ward.ask_many(rows, 5)
    for row, result in zip(rows, expected, strict=True):
        oracle.assert_neighbors(result.neighbors, oracle.neighbors(WARD, patients, row, 200), 5, "y")
    assert [each.neighbors for each in ward.ask_many(FORMS[form](rows), 5)] == [each.neighbors for each in expected]


def test_a_named_tuple_is_read_by_name(pair):
    pair.serve(schema_of(a=NUMBER, b=NUMBER), "a,b,y\n1,2,right\n", "a,b,y\n2,1,swapped\n")
    assert found(pair.ask(namedtuple("Point", "b a")(2, 1), 1)) == [(0, "right")]


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_query_points_a_table_to_query_many(ward, form):
    with pytest.raises(InputError, match="query_many"):
        ward.ask(form([POINT]), 1)


@pytest.mark.parametrize("form", [list, pd.DataFrame])
def test_a_bad_row_stops_query_many_before_anything_is_sent(ward, form):
    ward.allow(queries_per_day=0)
    assert ward["north"].reload()  # a batch that was sent would now be refused instead
    with pytest.raises(InputError, match=r"row 301.*'age'.* not a number"):
        ward.ask_many(form([POINT] * 300 + [POINT | {"age": "old"}]), 1)
