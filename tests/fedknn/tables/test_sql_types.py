"""A file means the same inside a query as alone, and no column's type loses anything."""

import csv
import datetime
import gzip
import json
import random
import shutil
import tomllib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fedknn.errors import InputError
from site_agent.data import reordering
from tests.fedknn.tables.test_sql import rows
from tests.support.pair import call
from tests.support.sites import PRIVACY, loaded, site_config

pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")

FHIR = Path(__file__).parents[3] / "examples/fhir"
LONG = {"id": ["1"] * 3, "test": ["crp", "crp", "tnt"], "value": ["9.5", "12.0", "<0.01"]}
PIVOT = "SELECT max(CASE WHEN test = 'crp' THEN {} END) AS crp FROM t GROUP BY id"


def write(folder, columns, ending="csv", name="t", delimiter=",", above=""):
    path = folder / f"{name}.{ending}"
    records = list(zip(*columns.values(), strict=True))
    if ending == "parquet":
        pq.write_table(pa.table(columns), path)
    elif ending == "ndjson":
        path.write_text("".join(json.dumps(dict(zip(columns, record, strict=True))) + "\n" for record in records))
    else:
        with path.open("w", newline="") as file:
            file.write(above)
            csv.writer(file, delimiter=delimiter).writerows([list(columns), *records])
    return path


def served(folder, features, data, **tables):
    """Each column's cells as they are served, by its name."""
    dataset = loaded(folder, {"id": "id", "label": {"name": "y"}, "features": features}, data, **tables)
    columns = {name: list(cells) for name, cells in reordering._columns(dataset)}
    return columns | {"id": [str(key) for key in reordering._patients(dataset)]}


def querying(query, **types):
    return {"path": ".", "query": query, "per_patient": "one", "types": types}


def declared_in(error):
    """The types that a message about privacy lists."""
    return tomllib.loads(str(error).partition("site.toml: ")[2])["types"]


POOLS = [
    ({"kind": "number"}, ["9.5", "12.0", "12", "-0.25", "1e-3", "007", " 4 ", '="5"', "None", "1.234"]),
    ({"kind": "number"}, ["1", "20210301", "12345678901234567890", "true", "-3", "5.397605346934028e-79"]),
    ({"kind": "number"}, ["9,5", "12,00", "7", "1,234", "1.234,5"]),
    ({"kind": "category"}, ["250.1", "250.10", "428.0", "486", "0389", "3e3", "1", "1.0", "1,0"]),
    ({"kind": "category"}, ["2021-03-14", "2021/03/15", "2021-03-14 09:30", "TRUE", "false", "None", "0", "1"]),
    ({"kind": "category"}, ["t", "f", "Yes", "yes ", "b'F'", "#VALUE!", "NAT", "gériatrie"]),
    ({"kind": "category", "values": ["NA", "K", "1", "."]}, ["NA", "K", "1", "."]),
    ({"kind": "codes"}, ["428.0", "486", "250.00", "038.9", "201826,4329847", "I10;E11", "[]"]),
    ({"kind": "vector", "size": 2}, ["[1, 2]", "{0.5,3}"]),
]
GAPS = ["", "NA", "NULL", "\\N", "NaN", "?", "NaT"]
IDS = ["{}", "00{}", "{}.0", "412-{}", "1234567890123456789{}", "P{}"]


@pytest.mark.parametrize("seed", range(60))
def test_select_star_serves_what_the_file_does_alone(tmp_path, seed):
    draw = random.Random(seed)
    columns = {"id": list(map(draw.choice(IDS).format, range(1, 9))), "y": draw.choices(["0", "1"], k=8)}
    features = {}
    for number, (feature, pool) in enumerate(draw.sample(POOLS, 3)):
        cells = draw.sample(pool, draw.randint(1, 2)) * 3 + draw.sample(GAPS, draw.randint(0, 2))
        columns[f"x{number}"] = draw.choices(cells, k=8)
        features[f"x{number}"] = feature
    ending = draw.choice(["csv", "csv", "csv", "ndjson", "parquet"])
    above = draw.choice(["", "Export\n\n", "# by a, b, c, d, e\n# on 1, 2, 3, 4, 5\n"])
    path = write(tmp_path, columns, ending, delimiter=draw.choice(",;\t"), above=above)
    try:
        alone = served(tmp_path, features, {"path": path.name})
    except InputError as error:
        with pytest.raises(InputError) as caught:
            served(tmp_path, features, querying("SELECT * FROM t"))
        assert str(error).partition(", column ")[2][:40] in str(caught.value)
    else:
        assert served(tmp_path, features, querying("SELECT * FROM t")) == alone


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM t",
        "SELECT * FROM t WHERE age > 1 ORDER BY id",
        "SELECT id, y, string_agg(dx) AS dx, avg(age) FROM t GROUP BY ALL ORDER BY id",
        "SELECT id, y, string_agg(dx, ';' ORDER BY dx) AS dx FROM t GROUP BY ALL ORDER BY id",
        "SELECT id, y, string_agg(CAST(dx AS text), ';' ORDER BY dx) AS dx FROM t GROUP BY ALL ORDER BY id",
        "SELECT id, y, dx, age * 2 FROM t WHERE dx LIKE '%' ORDER BY id",
        "SELECT id, y, dx FROM t JOIN (SELECT dx FROM t) USING (dx) ORDER BY id",
    ],
)
def test_icd9_codes_are_the_same_each_way(tmp_path, query):
    write(tmp_path, {"id": "123", "y": "aba", "dx": ["428.0", "486", "250.00"], "age": ["9.5", "12", "70.10"]})
    features = {"dx": {"kind": "codes"}}
    alone = served(tmp_path, features, {"path": "t.csv"})
    assert served(tmp_path, features, querying(query)) == alone
    assert [cell.strip("[];") for cell in alone["dx"]] == ["4280", "486", "25000"]


@pytest.mark.parametrize("taken", ["arg_max(dx, (id, dx))", "string_agg(dx) FILTER (dx > 1)"])
def test_a_column_that_is_both_an_amount_and_a_code_must_be_declared(tmp_path, taken):
    write(tmp_path, {"id": "12", "y": "ab", "dx": ["250.10", "486"]})
    query = "SELECT id, y, {} AS dx FROM t GROUP BY ALL ORDER BY id"
    features = {"dx": {"kind": "category"}}
    with pytest.raises(InputError, match=r't\.dx = "text" or t\.dx = "number" under \[data.types]'):
        served(tmp_path, features, querying(query.format(taken)))
    declared = querying(query.format(taken.replace("> 1", "> '1'")), t={"dx": "text"})
    assert served(tmp_path, features, declared)["dx"] == ["250.10", "486"]


def test_amounts_are_numbers_however_they_are_spelled(tmp_path):
    write(tmp_path, {"id": ["1.0"] * 4, "x": ["9,50", "12", "None", "NA"], "on": "1234"}, delimiter=";")
    write(tmp_path, {"id": "1"}, name="p")
    query = 'SELECT max(x), avg(x), count(x), arg_min(x, ("on", x)), sum((x = 12)::int) FROM t JOIN p USING (id)'
    assert list(rows(tmp_path, query).values()) == [[12], [10.75], [2], [9.5], [1]]


@pytest.mark.parametrize("ending", ["csv", "ndjson", "parquet"])
@pytest.mark.parametrize(
    "query",
    [
        PIVOT.format("value"),
        "WITH a(b) AS (SELECT trim(value) FROM t UNION ALL SELECT NULL) SELECT greatest(b, '1') FROM a",
        "SELECT value FROM t ORDER BY 1 DESC LIMIT 1",
        "SELECT DISTINCT ON (id) * FROM t ORDER BY id, value",
        "SELECT median(value) FROM t",
        "SELECT first(test ORDER BY value) FROM t",
        "PIVOT t ON test IN ('crp') USING max(value)",
        "FROM t a ASOF JOIN t b ON a.value >= b.value",
    ],
)
def test_a_mixed_column_is_not_ordered_by_accident(tmp_path, query, ending):
    write(tmp_path, LONG, ending)
    with pytest.raises(InputError, match=r"""letter by letter.* t\.value = "text" under"""):
        rows(tmp_path, query)


def test_each_cure_for_a_mixed_column_works(tmp_path):
    write(tmp_path, LONG)
    assert rows(tmp_path, PIVOT.format("TRY_CAST(value AS double)")) == {"crp": [12]}
    assert rows(tmp_path, "SELECT min(value) AS v FROM t", types={"T": {"Value": "text"}}) == {"v": ["12.0"]}
    with pytest.raises(InputError, match=r't\.value = "number"'):
        rows(tmp_path, "SELECT avg(value) FROM t")
    with pytest.raises(InputError, match=r"row 3 \(line 4\), column 'value': the cell is not a number") as caught:
        rows(tmp_path, "SELECT avg(value) FROM t", types={"t": {"value": "number"}})
    assert "0.01" not in str(caught.value) and "<0.01" in caught.value.in_full()


@pytest.mark.parametrize("reader", ["read_csv('{}/t.csv')", "'{}/t.csv'", "query('FROM read_csv(''{}/t.csv'')')"])
def test_a_file_that_is_named_by_its_path_does_not_hide_a_mixed_column(tmp_path, reader):
    write(tmp_path, LONG)
    query = "SELECT max(t.{}) AS x FROM t, " + reader.format(tmp_path) + " other"
    assert rows(tmp_path, query.format("test")) == {"x": ["tnt"]}
    with pytest.raises(InputError, match=r't\.value = "text"'):
        rows(tmp_path, query.format("value"))


IDENTIFIERS = ["412-1", "01-701-1015", "999 000 0018", "12345678901234567890"]


@pytest.mark.parametrize("ids", [*([one, one[:-1] + "9"] for one in IDENTIFIERS), [*IDENTIFIERS, "7", "12"]])
def test_ordinary_ids_can_order_the_result(tmp_path, ids):
    write(tmp_path, {"id": ids, "x": ["1"] * len(ids)})
    assert rows(tmp_path, "WITH a AS (FROM t) SELECT id FROM a ORDER BY id") == {"id": sorted(ids)}


@pytest.mark.parametrize("ending", ["csv", "ndjson", "parquet"])
def test_missing_is_missing_unless_the_query_or_the_schema_names_it(tmp_path, ending):
    salts = ["K", "NA", "NULL"]
    write(
        tmp_path,
        {"id": ["1", "2", "3"], "y": ["a"] * 3, "salt": salts, "other": salts, "x": [1.5, float("nan"), 2]},
        ending,
    )
    assert rows(tmp_path, "SELECT max(salt) AS s, count(salt) AS n, max(x) AS x FROM t") == {
        "s": ["K"],
        "n": [1],
        "x": [2],
    }
    assert rows(tmp_path, "SELECT id::int AS id, other FROM t WHERE lower(salt) = 'na'") == {"id": [2], "other": [None]}
    features = {"ion": {"kind": "category", "values": ["K", "NA"]}}
    assert served(tmp_path, features, querying("SELECT id, y, salt AS ion FROM t"))["ion"] == ["K", "NA"]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_dates_written_as_numbers_are_not_subtracted(tmp_path, ending):
    write(tmp_path, {"came": [20210228], "went": [20210301]}, ending)
    query = "SELECT max(went) - min(came) AS days FROM t"
    cure = 't.came = "date"' if ending == "csv" else "strptime"
    with pytest.raises(InputError, match=f"dates like 20210301.*{cure}"):
        rows(tmp_path, query)
    assert rows(tmp_path, "SELECT went // 10000 - 2000 AS y FROM t WHERE came > 20210000") == {"y": [21]}
    assert rows(tmp_path, query, types={"t": {"came": "integer", "went": "integer"}}) == {"days": [73]}
    if ending == "csv":
        assert rows(tmp_path, query, types={"t": {"came": "date", "went": "date"}}) == {"days": [1]}


def test_a_query_runs_in_utc(tmp_path):
    write(tmp_path, {"at_": ["2021-03-01T00:30:00+01:00", "2021-03-01 00:30"]})
    days = [datetime.date(2021, 2, 28), datetime.date(2021, 3, 1)]
    assert rows(tmp_path, "SELECT CAST(at_ AS date) AS day FROM t") == {"day": days}


def test_a_tab_separated_name_may_start_with_a_quote(tmp_path):
    (tmp_path / "t.tsv").write_text('id\tname\n1\t"Lazy" eye\n2\t"a\tb"\n3\tc\n')
    assert rows(tmp_path, "SELECT name FROM t") == {"name": ['"Lazy" eye', "a\tb", "c"]}


def test_comments_above_the_header_are_not_the_header(tmp_path):
    write(tmp_path, {"id": "12", "x": "34"}, above="# exported,by lab\n# units,none\n")
    assert rows(tmp_path, "SELECT sum(x) AS x FROM t") == {"x": [7]}


@pytest.mark.parametrize("ending", ["csv", "ndjson", "parquet"])
def test_a_folders_name_is_no_pattern(tmp_path, ending):
    for name, cell in [("export [2024]", "ours"), ("export 2", "another")]:
        (tmp_path / name).mkdir()
        write(tmp_path / name, {"x": [cell], "y": [1]}, ending)
    assert rows(tmp_path / "export [2024]", "SELECT x FROM t") == {"x": ["ours"]}


def test_under_privacy_the_message_gives_the_lines_and_no_row_changes_another(tmp_path):
    columns = {"id": "12", "y": "ab", "x": ["9.5", "12"], "dx": ["250.10", "486"], "unused": "12"}
    write(tmp_path, columns, name="lab results")
    features = {"x": {"kind": "number"}, "dx": {"kind": "category"}}
    query = 'SELECT * REPLACE (x * 2 AS x) FROM "lab results"'
    with pytest.raises(InputError, match=r"Under \[privacy]") as caught:
        served(tmp_path, features, querying(query), privacy=PRIVACY)
    types = declared_in(caught.value)
    assert types == {"lab results": {"id": "integer", "y": "text", "x": "number", "dx": "text"}}
    private = served(tmp_path, features, querying(query, **types), privacy=PRIVACY)
    assert private == served(tmp_path, features, querying(query))
    for cells, message in [(["9.5", "<1"], "row 2.*not a number"), (["1,234", "1,5"], "row 1.*`decimal`")]:
        write(tmp_path, columns | {"x": cells}, name="lab results")
        with pytest.raises(InputError, match=message):
            served(tmp_path, features, querying(query, **types), privacy=PRIVACY)


@pytest.mark.parametrize(
    ("types", "message"),
    [
        ({"tt": {"x": "text"}}, "no table 'tt'"),
        ({"t": {"valeu": "text"}}, "no column 'valeu'.*value"),
        ({"t": {"value": "float"}}, 'Choose from .*"number"'),
        ({"p": {"x": "text"}}, "stores 'x' as BIGINT"),
    ],
)
def test_a_wrong_declaration_is_refused(tmp_path, types, message):
    write(tmp_path, LONG)
    write(tmp_path, {"x": [1]}, "parquet", "p")
    with pytest.raises(InputError, match=message):
        served(tmp_path, {"x": {"kind": "number"}}, querying("FROM t, p", **types))


def test_ndjson_parts_are_one_table_with_nested_fields(tmp_path):
    first = {"id": "a", "code": {"coding": [{"code": "0389"}]}, "q": {"value": 1}}
    last = {"id": "b", "code": {"text": "2021-01-01"}, "q": {"value": 3}, "late": True}
    (tmp_path / "Obs.000.ndjson").write_text(json.dumps(first) + "\r\n")
    (tmp_path / "2.Obs.ndjson.gz").write_bytes(gzip.compress(json.dumps(last).encode()))
    query = "SELECT code.coding[1].code AS c, code.text AS t, q.value - 2 AS v, coalesce(late, false) AS l "
    query += "FROM obs ORDER BY id"
    assert rows(tmp_path, query) == {"c": ["0389", None], "t": [None, "2021-01-01"], "v": [-1, 1], "l": [False, True]}
    with pytest.raises(InputError, match="->> in place of dots"):
        rows(tmp_path, query, types={"obs": {"code": "json"}})
    assert rows(tmp_path, "SELECT count(absent) AS n FROM obs", types={"obs": {"absent": "date"}}) == {"n": [0]}
    (tmp_path / "Obs.001.ndjson").write_text('{"id": "c"}\n{"id": "d", "co')
    with pytest.raises(InputError, match=r"Obs\.001\.ndjson, line 2 is not valid JSON"):
        rows(tmp_path, query)


def test_the_fhir_example_gives_one_row_for_each_patient_in_any_order_and_under_privacy(tmp_path):
    shutil.copytree(FHIR, tmp_path, dirs_exist_ok=True)
    data = tomllib.loads((FHIR / "data.toml").read_text())["data"]
    cohort = rows(tmp_path / "export", query_file=FHIR / "cohort.sql", types=data["types"])
    assert list(zip(*cohort.values(), strict=True)) == [
        ("a1", 62, "female", 7.4, 31.2, True, True),
        ("b2", 69, "male", 10.1, 26.5, False, False),
        ("c3", 50, None, 5.6, None, False, False),
        ("f6", 56, "female", 6.7, None, True, True),
    ]
    site_config(tmp_path, tomllib.loads((FHIR / "schema.toml").read_text()), data, privacy=PRIVACY)
    report = call("site-agent", "check", cwd=tmp_path).stdout
    assert "4 rows" in report and "backwards" not in report


@pytest.mark.parametrize(
    ("name", "date", "misspelt"),
    [("Patient", "1958-04-12", "12.04.1958"), ("Observation.001", "2021-05-17", "17/05/2021")],
)
def test_the_fhir_example_stops_at_a_date_in_another_form(tmp_path, name, date, misspelt):
    shutil.copytree(FHIR / "export", tmp_path, dirs_exist_ok=True)
    path = tmp_path / f"{name}.ndjson"
    path.write_text(path.read_text().replace(date, misspelt))
    types = tomllib.loads((FHIR / "data.toml").read_text())["data"]["types"]
    with pytest.raises(InputError, match="failed on the rows") as caught:
        rows(tmp_path, query_file=FHIR / "cohort.sql", types=types)
    assert misspelt in caught.value.in_full() and misspelt not in str(caught.value)
