"""A query over a folder."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fedknn.errors import InputError
from fedknn.tables.errors import QueryError
from fedknn.tables.formats import duck
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from tests.support.sites import loaded

pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")

LABS = "id,on,value,code,salt\n1,2021-10-02,9.5,0389,NA\n1,2021-09-30,10.25,3e3,K\n2,NA,NA,,K\n"
JOINED = """
SELECT id, max(value) AS most, min("on" - born) AS days, min(code) AS code, max(salt) AS salt
FROM Person JOIN "lab results" USING (id) GROUP BY id ORDER BY id;  -- it's done; really
"""
EXPECTED = {"id": [1, 2], "most": [10.25, None], "days": [29, None], "code": ["0389", None], "salt": ["K", "K"]}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "it's [a], folder").mkdir()
    born = pa.array(["2021-09-01"] * 2).cast(pa.date32())
    pq.write_table(pa.table({"ID": [1, 2], "born": born, "name": ["Ada", "Bo"]}), folder / "PERSON.parquet")
    (folder / "lab results.csv").write_text(LABS)
    (folder / "unused.csv").write_text('a,"b\n1')
    return folder


def rows(folder, query=None, **options):
    source = open_table(folder, TableOptions(query=query, **options))
    return {name.lower(): pa.chunked_array(source.arrays(i)).to_pylist() for i, name in enumerate(source.names)}


@pytest.mark.parametrize(
    "labs",
    [
        LABS.encode(),
        LABS.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        ("\ufeffLabs\n\n" + LABS.replace("NA,NA", "\\N, NULL ")).encode(),
    ],
)
def test_files_are_tables_and_a_csv_file_means_what_it_would_alone(folder, labs):
    (folder / "lab results.csv").write_bytes(labs)
    (folder.parent / "q.sql").write_bytes(JOINED.replace("\n", "\r\n").encode("utf-8-sig"))
    before = sorted(folder.parent.rglob("*"))
    assert rows(folder, JOINED) == rows(folder, query_file=folder.parent / "q.sql") == EXPECTED
    assert sorted(folder.parent.rglob("*")) == before


def test_codes_that_would_merge_as_numbers_stay_text_or_get_a_notice(tmp_path):
    (tmp_path / "dx.csv").write_text("code\n250.1\n250.10\n")
    assert rows(tmp_path, "SELECT count(DISTINCT code) AS n FROM dx") == {"n": [2]}
    (notice,) = open_table(tmp_path, TableOptions(query="SELECT max(code) FROM dx")).notices.lines()
    assert "250.1 matches 250.10" in notice and 'dx.code = "text"' in notice
    assert rows(tmp_path, f"FROM read_csv('{tmp_path}/dx.csv', all_varchar = true)") == {"code": ["250.1", "250.10"]}


def test_nothing_is_fetched_or_spilled_and_the_query_cannot_change_that(folder):
    names = "autoinstall_known_extensions autoload_known_extensions enable_external_access temp_directory"
    found = rows(folder, "SELECT name, value FROM duckdb_settings()")
    settings = dict(zip(found["name"], found["value"], strict=True))
    assert [settings[name] for name in names.split()] == ["false", "false", "false", ""]
    assert settings["lock_configuration"] == "true"


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("-- é é é é é é\nSELECT\nnope\nFROM person", 'line 3: Referenced column "nope"'),
        ("\nSELECT id\nFROM FROM person", "line 3: syntax error"),
        ("SELECT *\nFROM persn", "line 2: the folder has no .* 'persn'.*person"),
        ("FROM read_csv('{outside}')", "may read only"),
        ("FROM read_csv('{folder}/../outside.csv')", "may read only"),
        ("COPY person TO '{inside}'", "single SELECT"),
        ("SELECT 1; SELECT 2", "single SELECT"),
        ("-- nothing\n;", "is empty"),
        ("FROM unused", "unused.csv, line 1: a quote is not closed"),
    ],
)
def test_a_fault_is_placed_and_only_the_folder_is_read(folder, query, message):
    (outside := folder.parent / "outside.csv").write_text("a\n1\n")
    paths = {"outside": outside, "inside": folder.parent / "new.csv", "folder": folder}
    with pytest.raises(InputError, match=message):
        rows(folder, query.format(**{name: str(path).replace("'", "''") for name, path in paths.items()}))
    assert not paths["inside"].exists()


def test_a_cell_that_fails_the_query_is_shown_only_on_request(folder):
    with pytest.raises(QueryError, match="line 2: it failed on the rows") as caught:
        rows(folder, "SELECT id,\nCAST(name AS integer) FROM person")
    assert "Ada" not in str(caught.value) and "Ada" in caught.value.in_full()


def test_files_that_are_damaged_or_share_a_name_are_refused(folder):
    (folder / "person.csv").write_text("id\n1\n")
    (folder / "cut.parquet").write_bytes((folder / "PERSON.parquet").read_bytes()[:-9])
    with pytest.raises(InputError, match="would be the same table"):
        rows(folder, "FROM person")
    with pytest.raises(InputError, match=r"cut\.parquet is not a readable Parquet file"):
        rows(folder, "FROM cut")


def test_under_privacy_no_guessed_type_will_do(folder):
    open_table(folder, TableOptions(query="FROM person")).isolate_rows()
    path = str(folder / "lab results.csv").replace("'", "''")
    (folder / "text.parquet").write_text(LABS)
    direct = [f"FROM read_csv('{path}')", f"FROM '{path}'", f"FROM read_text('{path}')", f"FROM query_table('{path}')"]
    direct.append(f"FROM read_csv('{path.replace('lab results.csv', 'text.parquet')}')")
    nested = ["FROM query('" + query.replace("'", "''") + "')" for query in direct]
    nested.append(f"FROM query('FROM read_' || $$csv('{path[:-2]}$$ || $$sv')$$)")
    for query in (JOINED, *direct, *nested):
        with pytest.raises(InputError, match="no row may be judged by the others"):
            open_table(folder, TableOptions(query=query)).isolate_rows()


@pytest.mark.parametrize("cells", ["30/09/2021\n02/10/2021", "30 Sep 2021\n2 Oct 2021", "9.5\n12\n>500"])
@pytest.mark.parametrize(
    "query",
    [
        "SELECT max(x) FROM t",
        "SELECT arg_min(id, t.X) FROM t",
        "FROM t ORDER BY x DESC",
        "SELECT rank() OVER (ORDER BY x) FROM t",
        "SELECT max(x) OVER () FROM t",
        "FROM t WHERE x > '1'",
        "FROM t WHERE x BETWEEN '1' AND '2'",
    ],
)
def test_text_that_looks_like_dates_or_numbers_is_not_compared_letter_by_letter(tmp_path, cells, query):
    (tmp_path / "t.csv").write_text("id,x\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells.split("\n"))))
    with pytest.raises(InputError, match=r"""column 'x' is text.* t\.x = "text" under \[data.types]"""):
        rows(tmp_path, query)
    allowed = "SELECT arg_max(x, id) AS x FROM t WHERE CAST(x AS text) > ''"
    assert rows(tmp_path, allowed) == {"x": cells.split("\n")[-1:]}


def test_dates_with_slashes_and_a_query_without_rows(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n2021/09/30,a\n2021/10/02,b\n")
    assert rows(tmp_path, "SELECT max(x) - min(x) AS days FROM t") == {"days": [2]}
    schema = {"id": "id", "label": {"name": "y"}, "features": {"z": {"kind": "number"}}}
    data = {"path": ".", "query": "SELECT *, 1 AS id, 2 AS z FROM t", "per_patient": "last", "order_by": "x"}
    assert loaded(tmp_path, schema, data).source_rows.tolist() == [1]
    assert len(loaded(tmp_path, schema, data | {"query": data["query"] + " WHERE y = 'c'"})) == 0


def test_a_result_counts_against_the_memory_limit_but_only_its_wanted_columns(folder, monkeypatch):
    monkeypatch.setitem(duck._SETTINGS, "memory_limit", "100MB")
    options = TableOptions(query="SELECT range AS id, repeat('x', 200) || range AS note FROM range(600000)")
    with pytest.raises(InputError, match="does not fit in memory"):
        open_table(folder, options)
    assert open_table(folder, options, ["id"]).rows == 600000
    # The query must be stopped on its way, and so never meets its last row.
    with pytest.raises(InputError, match="does not fit in memory"):
        rows(folder, "SELECT if(range < 19999999, range, error('the last row')) FROM range(20000000)")
    with pytest.raises(InputError, match="does not fit in memory"):
        rows(folder, "SELECT count(DISTINCT repeat('x', 200) || range) FROM range(600000)")


def test_a_late_cell_that_fails_the_query_is_placed_and_not_shown(folder):
    with pytest.raises(QueryError, match="line 2: it failed on the rows") as caught:
        rows(folder, "SELECT\nCAST(if(range < 900000, '1', 'Ada') AS integer) FROM range(900001)")
    assert "Ada" not in str(caught.value) and "Ada" in caught.value.in_full()


def test_a_very_long_expression_gets_a_message(folder):
    assert rows(folder, "SELECT 1" + "+1" * 100 + " AS n") == {"n": [101]}
    for terms in (900, 5000):
        with pytest.raises(InputError, match=r"nested too deeply|expression depth"):
            rows(folder, "SELECT 1" + "+1" * terms)
