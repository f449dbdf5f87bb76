import json
import signal
import socket
import sys
import traceback
from contextlib import contextmanager

import numpy as np
import pytest
from adbc_driver_postgresql import dbapi
from numpy.testing import assert_array_equal

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.tables.cells.queries import read_column
from fedknn.tables.errors import CellError
from fedknn.tables.formats import postgres as reader
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from site_agent.data.loading import load, wanted
from tests.support import sites
from tests.support.harness import Trial, eventually
from tests.support.postgres import postgres  # noqa: F401 (a fixture)

pytestmark = pytest.mark.slow

NAN = np.nan
PATIENTS = """
CREATE TYPE sex AS ENUM ('female', 'male');
CREATE DOMAIN price AS money;
CREATE TABLE patients (
    mrn uuid, "Age" smallint, dose numeric(8, 3), smoker boolean, sex sex, ward char(4),
    embedding real[], exact numeric[], born date, outcome text
);
INSERT INTO patients VALUES
    ('00000000-0000-0000-0000-000000000001', 63, 1.234, true, 'male', 'a', '{1,2}', '{0.1,2}', NULL, 'ill'),
    (NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '1960-01-01', 'ill'),
    (NULL, 41, 'NaN', false, 'female', 'b', '{3.5,NULL}', NULL, NULL, 'well'),
    (NULL, 50, 0.1, false, NULL, 'a', NULL, '{3,4}', NULL, 'well');
"""


@pytest.fixture(scope="module")
def filled(postgres):  # noqa: F811
    postgres.execute(PATIENTS)
    return postgres


@pytest.fixture
def server(filled, monkeypatch, tmp_path):
    monkeypatch.setenv("PGPASSWORD", filled.password)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))
    return filled


def failure(url, **options):
    """Everything that a log could show of the error."""
    with pytest.raises(InputError) as caught:
        open_table(url, TableOptions(**options))
    return "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("decimal", [None, ","])
def test_numeric_booleans_nulls_enums_and_arrays_give_their_values(server, decimal):
    number, category, vector = {"kind": "number"}, {"kind": "category"}, {"kind": "vector", "size": 2}
    features = {"age": number, "dose": number, "smoker": number, "embedding": vector, "exact": vector}
    schema = Schema.from_tables(
        {
            "id": "mrn",
            "label": {"name": "outcome"},
            "features": features | {"sex": category, "ward": category},
        }
    )
    source = open_table(server.url, TableOptions(table="patients", decimal=decimal), wanted(schema, {}))
    dataset = load(source, schema, {})
    assert_array_equal(
        dataset.values.T,
        [
            [63, 1.234, 1, 1, 2, 0.1, 2, 1, 0],
            [41, NAN, 0, 3.5, NAN, NAN, NAN, 0, 1],
            [50, 0.1, 0, NAN, NAN, 3, 4, NAN, 0],
        ],
    )
    assert dataset.codes == {"sex": {"female": 0, "male": 1}, "ward": {"a": 0, "b": 1}}
    assert dataset.patients.to_pylist() == ["00000000-0000-0000-0000-000000000001", None, None]
    assert dataset.left_out == {"every feature missing": 1}


def test_only_wanted_columns_are_read(server):
    server.execute('CREATE VIEW risky AS SELECT "Age", 1 / ("Age" - "Age") AS boom FROM patients')
    assert read_column(open_table(server.url, TableOptions(table="risky"), ["age"]), "age") == [
        63,
        None,
        41,
        50,
    ]
    assert "SQLSTATE 22012" in failure(server.url, table="risky")


def test_names_are_quoted(server):
    server.execute(
        """CREATE SCHEMA "Ward 7"; CREATE TABLE "Ward 7"."a"";.b" ("select ""x"" $1" int);
        INSERT INTO "Ward 7"."a"";.b" VALUES (5)"""
    )
    source = open_table(server.url, TableOptions(table='Ward 7."a"";.b"'))
    assert read_column(source, 'select "x" $1') == [5]
    assert "does not exist" in failure(server.url, table="patients; DROP TABLE patients")
    assert server.execute("SELECT count(*) FROM patients") == "4"


def test_a_query_runs_in_a_read_only_snapshot(server):
    settings = "current_setting('transaction_read_only') AS r, current_setting('transaction_isolation') AS i"
    source = open_table(server.url, TableOptions(query=f"SELECT {settings}; "))
    assert (read_column(source, "r"), read_column(source, "i")) == (["on"], ["repeatable read"])
    server.execute("CREATE SEQUENCE counter")
    assert "read-only" in failure(server.url, query="SELECT nextval('counter') -- a comment")


def test_an_empty_result_and_an_absent_column(server):
    source = open_table(server.url, TableOptions(query="SELECT * FROM patients WHERE false"), ["dose", "agee"])
    assert read_column(source, "dose") == []
    with pytest.raises(InputError, match="Did you mean 'Age'"):
        source.column("agee")


def test_a_server_error_that_quotes_a_cell_stays_out_of_the_message(server):
    with pytest.raises(CellError) as caught:
        open_table(server.url, TableOptions(query="SELECT sex::text::int FROM patients"))
    assert "male" in caught.value.cell
    assert "male" not in "".join(traceback.format_exception(caught.value))


def test_the_password_comes_from_a_file_or_the_url(server, monkeypatch, tmp_path):
    monkeypatch.delenv("PGPASSWORD")
    assert "no password supplied" in failure(server.url, table="patients")
    for url in (server.url.replace("@", f":{server.password}@"), f"{server.url}?password={server.password}"):
        source = open_table(url, TableOptions(table="patients"))
        assert source.rows == 4
        assert source.origin == f"{server.url}, table 'patients'"
    (tmp_path / "pgpass").touch(0o600)
    (tmp_path / "pgpass").write_text(f"127.0.0.1:{server.port}:*:{server.user}:{server.password}\n")
    assert open_table(server.url, TableOptions(table="patients")).rows == 4


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://hospital:s3cret@{place}",
        "postgres://hospital:s3cret%40x@{place}",
        "postgresql://hospital:s3cret%zz@{place}",
        "postgresql://hospital:x@s3cret@{place}",
        "postgresql://hospital:s3cret/x@{place}",
        "postgresql://hospital:1/s3cret@{place}",
        "postgresql://hospital:s3cret#?x@{place}",
        "postgresql://hospital@{place}?password=s3cret",
        "postgresql://hospital@{place}?password=x&s3cret",
        "postgresql://hospital@{place}?password=x&s3cret=1",
        "postgresql+psycopg://hospital:s3cret@{place}",
        "/etc/site/postgresql:/hospital:s3cret@{place}",
        "host=127.0.0.1 password=s3cret",
    ],
)
def test_a_password_in_the_url_is_in_no_message(server, form):
    assert "s3cret" not in failure(form.format(place=server.url.partition("@")[2]), table="patients")


def test_a_wrong_password_is_explained(server, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", "s3cret")
    message = failure(server.url, table="patients")
    assert "password authentication failed" in message
    assert "s3cret" not in message


def test_a_stopped_server_is_an_error_until_it_is_back(server):
    server.stop()
    try:
        assert f"Cannot connect to {server.url}" in failure(server.url, table="patients")
    finally:
        server.start()
    assert open_table(server.url, TableOptions(table="patients")).rows == 4


def test_a_server_that_never_answers_times_out(monkeypatch):
    pytest.importorskip("adbc_driver_postgresql")
    monkeypatch.delenv("PGCONNECT_TIMEOUT", raising=False)
    monkeypatch.setattr(reader, "CONNECT_SECONDS", 2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "timeout" in failure(f"postgresql://me@127.0.0.1:{silent.getsockname()[1]}/db", table="t")


def test_settings_and_the_extra_are_checked_before_connecting(monkeypatch):
    url = "postgresql://me@127.0.0.1:1/db"
    assert "either `table`" in failure(url)
    assert "either `table`" in failure(url, table="t", query="SELECT 1")
    assert "needs a postgresql:// URL" in failure("patients.csv", table="t")
    monkeypatch.setitem(sys.modules, "adbc_driver_postgresql.dbapi", None)
    assert "pip install '.[postgres]'" in failure(url, table="t")


VISITS = """
CREATE TABLE visits AS SELECT
    'mrn-' || n AS mrn, nullif(n % 50, 7) AS age, (n % 13 / 8.0)::numeric(6, 3) AS dose, n % 3 = 0 AS smoker,
    ARRAY[n % 5 / 4.0, n % 2]::real[] AS scan, (ARRAY['ill', 'well'])[n % 7 / 4 + 1] AS outcome
FROM generate_series(1, 300) AS n
"""
VISITS_SCHEMA = {
    "id": "mrn",
    "label": {"name": "outcome"},
    "features": {
        "age": {"kind": "number", "scale": 20},
        "dose": {"kind": "number"},
        "smoker": {"kind": "category"},
        "scan": {"kind": "vector", "size": 2},
    },
}
NEWCOMER = {"age": 99, "dose": 9.5, "smoker": True, "scan": [4, 4]}


@pytest.fixture(scope="module")
def clinic(postgres, tmp_path_factory):  # noqa: F811
    """One site that reads the database, with the password in its URL. It also gives a file's answers to compare."""
    postgres.execute(VISITS)
    rows = json.loads(postgres.execute("SELECT json_agg(visits) FROM visits"))
    with Trial(tmp_path_factory.mktemp("clinic"), VISITS_SCHEMA, {"north": rows}) as trial:
        site = trial.start()["north"]
        with trial.open() as federation:
            from_file = federation.query_many(rows[:40], 25)
        site.hold(postgres.url.replace("@", f":{postgres.password}@"))
        site.command += ["--table", "visits"]
        site.restart()
        with trial.open() as federation:
            yield site, federation, rows[:40], from_file


def test_an_agent_gives_the_same_neighbours_as_from_a_file(clinic):
    _, federation, points, from_file = clinic
    assert [each.neighbors for each in federation.query_many(points, 25)] == [each.neighbors for each in from_file]


def test_a_reload_sees_new_rows_and_keeps_them_while_the_database_is_down(clinic, server):
    site, federation, *_ = clinic
    server.execute("INSERT INTO visits VALUES ('mrn-new', 99, 9.5, true, '{4,4}', 'new')")
    assert federation.query(NEWCOMER, 1).prediction != "new"
    assert site.reload()
    (nearest,) = federation.query(NEWCOMER, 1).neighbors
    assert (nearest.distance, nearest.label) == (0, "new")
    assert "mrn-new" in site.run("lookup", nearest.id).stdout

    server.stop()
    try:
        assert not site.reload()
        assert federation.query(NEWCOMER, 1).neighbors == [nearest]
    finally:
        server.start()
    assert f"Cannot connect to {server.url}" in site.log()
    assert site.reload()
    assert server.password not in site.log() + json.dumps(site.audit())


def test_a_wrong_password_stops_an_agent_and_is_not_shown(server, tmp_path):
    site = Trial(tmp_path, VISITS_SCHEMA, {"north": server.url})["north"]
    for url, variables in [(server.url, {"PGPASSWORD": "s3cret"}), (server.url.replace("@", ":s3cret@"), {})]:
        done = site.run("serve", "--data", url, "--table", "patients", env=variables, status=2)
        assert "password authentication failed" in done.stderr
        assert "s3cret" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("literal", "number", "category"),
    [
        ("'12.50'::money", 12.5, "12.50"),
        ("'-1234.56'::price", -1234.56, "-1234.56"),
        ("4000000000::oid", 4e9, "4000000000"),
        ("250.10::numeric", 250.1, "250.10"),
        ("1e-30::numeric", 1e-30, "0." + "0" * 29 + "1"),
        ("9007199254740993::int8", 2**53, "9007199254740993"),
        ("0.5::float4", 0.5, "0.5"),
        ("'7'::\"char\"", 7, "7"),
        ("'07'::char(4)", 7, "07"),
        ("'7'::name", 7, "7"),
        ("B'01'", 1, "01"),
        ("'7.5'::json", 7.5, "7.5"),
        ("'\"7\"'::jsonb", 7, "7"),
        ("'7'::xml", 7, "7"),
        ("'10.0.0.0/8'::cidr", None, "10.0.0.0/8"),
        ("int4range(1, 5)", None, "[1,5)"),
        ("'patients'::regclass", None, "patients"),
        ("'7'::bytea", 7, "7"),
        ("'08:00+01'::timetz", None, "08:00:00+01"),
        ("current_date", None, None),
        ("localtime", None, None),
        ("now()", None, None),
        ("'1 day'::interval", None, None),
        ("ARRAY['a']", None, None),
    ],
)
def test_each_type_gives_its_value_or_a_message(server, literal, number, category):
    for kind, expected in (("number", number), ("category", category)):
        schema = Schema.from_tables({"label": {"name": "y"}, "features": {"x": {"kind": kind}}})
        source = open_table(server.url, TableOptions(query=f"SELECT {literal} AS x, 'a' AS y"))
        if expected is None:
            with pytest.raises(InputError, match="column 'x'"):
                load(source, schema, {})
        else:
            dataset = load(source, schema, {})
            assert list(dataset.codes.get("x") or dataset.values[0]) == [expected]


def test_an_array_of_money(server):
    schema = Schema.from_tables({"label": {"name": "y"}, "features": {"x": {"kind": "vector", "size": 2}}})
    source = open_table(server.url, TableOptions(query="SELECT '{12.50,1}'::money[] AS x, 'a' AS y"))
    assert load(source, schema, {}).values.tolist() == [[12.5], [1]]


def test_a_database_that_is_not_utf_8(server):
    def url(encoding):
        server.execute(f"CREATE DATABASE {encoding} ENCODING '{encoding}' TEMPLATE template0")
        return server.url.removesuffix("postgres") + encoding

    query = "SELECT 'gr' || chr(246) || 'n' AS x"
    named = open_table(url("latin1") + "?client_encoding=LATIN1", TableOptions(query=f'{query}, 1 AS "größe"'))
    assert (read_column(named, "x"), read_column(named, "größe")) == (["grön"], [1])
    unknown = url("sql_ascii")
    assert "--encoding" in failure(unknown, query=query)
    assert read_column(open_table(unknown, TableOptions(query=query, encoding="cp1252")), "x") == ["grön"]


@contextmanager
def locked(server, table):
    with dbapi.connect(server.url) as connection, connection.cursor() as cursor:
        cursor.execute(f"LOCK TABLE {table}")
        yield


def test_a_locked_table_is_given_up(server, monkeypatch):
    monkeypatch.setattr(reader, "LOCK_SECONDS", 0.1)
    with locked(server, "patients"):
        assert "another session has locked it" in failure(server.url, table="patients")


def test_an_agent_stops_without_waiting_for_the_database(clinic, server):
    site, *_ = clinic
    site.hold(server.url.replace("@", f":{server.password}@") + "?options=-clock_timeout%3D600s")
    with locked(server, "visits"):
        site.signal(signal.SIGHUP)
        eventually(lambda: server.execute("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1")
        site.signal(signal.SIGTERM)
        assert site.process.wait(60) == 0
    site.start()


def test_a_newer_reload_cancels_the_query_of_a_stuck_one(clinic, server):
    site, *_ = clinic
    url = server.url.replace("@", f":{server.password}@") + "?options=-clock_timeout%3D600s"
    waiting = "SELECT pid FROM pg_locks WHERE NOT granted"
    site.hold(url)
    with locked(server, "visits"):
        site.signal(signal.SIGHUP)
        first = eventually(lambda: server.execute(waiting))
        site.signal(signal.SIGHUP)
        eventually(lambda: (pids := server.execute(waiting)) and first not in pids.split())
        before = len(site.log())
    eventually(lambda: '"Reload' in site.log()[before:])


def test_the_last_row_of_each_patient_by_a_timestamp(postgres, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.setenv("PGPASSWORD", postgres.password)
    visits = "(1, timestamptz '2021-01-01 09:00Z', 5, 'a'), (1, '2021-01-01 10:00+02', 6, 'a'), (2, NULL, 7, 'a')"
    data = {"path": postgres.url, "query": f"SELECT * FROM (VALUES {visits}) AS v (id, seen, x, y)"}
    schema = {"id": "id", "label": {"name": "y"}, "features": {"x": {"kind": "number"}}}
    found = sites.loaded(tmp_path, schema, data | {"per_patient": "last", "order_by": "seen"})
    assert found.values.tolist() == [[5, 7]]
