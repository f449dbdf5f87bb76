"""examples/omop, from files and from PostgreSQL."""

import datetime
import json
import tomllib

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.tables.formats.query import Purpose
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from site_agent.data import loading
from tests.support import public
from tests.support.harness import ROOT, Trial
from tests.support.postgres import postgres  # noqa: F401

pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")

EXAMPLE = ROOT / "examples/omop"


@pytest.fixture
def database(postgres, monkeypatch):  # noqa: F811
    """Copies tables into a schema of the server, and gives the URL for it."""
    from adbc_driver_postgresql import dbapi

    def fill(tables):
        postgres.execute("DROP SCHEMA IF EXISTS omop CASCADE; CREATE SCHEMA omop")
        with dbapi.connect(postgres.url, autocommit=True) as connection, connection.cursor() as cursor:
            for name, table in tables.items():
                cursor.adbc_ingest(
                    name, table.rename_columns(list(map(str.lower, table.column_names))), db_schema_name="omop"
                )
        postgres.execute("ANALYZE")
        return f"{postgres.url}?options=-csearch_path%3Domop"

    monkeypatch.setenv("PGPASSWORD", postgres.password)
    return fill


def cohort(location, query=EXAMPLE / "cohort.sql", **how):
    source = open_table(location, TableOptions(query_file=query), **how)
    return pa.table(
        {name.lower(): pa.chunked_array(source.arrays(i)) for i, name in enumerate(source.names)}
    ).to_pylist()


@pytest.mark.slow
def test_eunomia_gives_the_textbook_counts_and_equal_answers_from_both_engines(tmp_path, database):
    folder = public.eunomia(tmp_path / "omop")
    url = database({name: pq.read_table(folder / f"{name}.parquet") for name in made_up()})
    rows = cohort(folder)
    assert rows == cohort(url)
    for drug, counts in [("celecoxib", (355, 1800)), ("diclofenac", (124, 830))]:
        bled = [row["bled"] for row in rows if row["treatment"] == drug]
        assert (sum(bled), len(bled)) == counts

    schema, point = tomllib.loads((EXAMPLE / "schema.toml").read_text()), json.loads((EXAMPLE / "q.json").read_text())
    with Trial(tmp_path / "trial", schema, {"north": folder}) as trial:
        site, answers = trial["north"], []
        site.edit(lambda settings: settings["data"].update(query_file=str(EXAMPLE / "cohort.sql")))
        for source in (folder, url):
            site.hold(source)
            site.start()
            with trial.open() as federation:
                answers.append([federation.query(point, k=60, outcome=name) for name in ("bled", "bleeding")])
            site.kill()
    for files, server in zip(*answers, strict=True):
        assert len(files.neighbors) == 60 and (files.neighbors, files.survival) == (server.neighbors, server.survival)


def made_up(*, timestamps=False):
    """Days count from the index date. With `timestamps`, each table has its own time of day."""
    hours = iter([23, 1, 2, 12, 6, 18, 9])

    def table(names, *rows):
        start = datetime.datetime(2020, 6, 1, next(hours)) if timestamps else datetime.date(2020, 6, 1)
        columns = dict(zip(names.split(), map(list, zip(*rows, strict=True)), strict=True))
        for name in columns:
            if name.endswith("date"):
                columns[name] = [start + datetime.timedelta(day) for day in columns[name]]
        return pa.table(columns)

    celecoxib, capsule, diclofenac, bleed, ulcer, hb = 1118084, 5, 1124300, 192671, 4027663, 3000963
    return {
        "person": table(
            "person_id gender_concept_id year_of_birth",
            (1, 8532, 1960), (2, 8507, 1970), *((person, 0, 1980) for person in range(3, 11)),
        ),
        "concept_ancestor": table(
            "ancestor_concept_id descendant_concept_id",
            (celecoxib, capsule), *((concept, concept) for concept in (celecoxib, diclofenac, bleed, ulcer)),
        ),
        "observation_period": table(
            "person_id observation_period_start_date observation_period_end_date",
            (1, -99, 50), (2, -99, 30), (2, 60, 99), (3, -99, 99), (4, -99, -10), (4, 10, 99), (6, -99, 80),
            (7, -99, 20), (8, -99, 99), (9, -99, 0), (10, 0, 99),
        ),
        "drug_exposure": table(
            "person_id drug_concept_id drug_exposure_start_date",
            (1, capsule, 0), (1, diclofenac, 9), (2, diclofenac, 0), (3, diclofenac, 0),
            *((person, celecoxib, 0) for person in range(3, 11)),
        ),
        "condition_occurrence": table(
            "person_id condition_concept_id condition_start_date",
            (1, ulcer, -5), (1, bleed, -3), (1, bleed, 20), (1, bleed, 12), (1, 0, -7), (2, ulcer, 4), (2, bleed, 70),
            (2, 0, -7), (6, bleed, 30), (10, ulcer, 0), (10, bleed, 5),
        ),
        "measurement": table(
            "measurement_id person_id measurement_concept_id unit_concept_id measurement_date value_as_number",
            (1, 1, hb, 8713, -9, 14.0), (2, 1, hb, 8713, -4, 12.5), (3, 1, hb, 8636, -2, 125.0),
            (4, 1, hb, 8713, 12, 7.0), (5, 10, hb, 8713, 0, 9.5), (6, 10, hb, 8713, 0, 11.5),
        ),
        "death": table("person_id death_date", (6, 21), (7, 40), (8, -1), (10, 5)),
    }  # fmt: skip


NAMES = ["person_id", "age", "sex", "haemoglobin", "diagnoses", "conditions", "peptic_ulcer", "ending", "days"]
EXPECTED = [
    [1, 60, "female", 12.5, 2, "192671;4027663", 1, "bled", 12],  # concept 0 is no diagnosis
    [2, 50, "male", None, 0, "[]", 0, "left", 30],  # the bleed is in a later period
    # 3 starts both drugs, 4 starts between two periods, and 5 has no period
    [6, 40, None, None, 0, "[]", 0, "died", 21],  # the period runs on, and has a bleed
    [7, 40, None, None, 0, "[]", 0, "left", 20],  # dies after the period
    # 8 has died before the index date
    [9, 40, None, None, 0, "[]", 0, "left", 0],
    [10, 40, None, 11.5, 0, "[]", 0, "bled", 5],  # bleeds on the day of death
]


def shown(rows):
    return [[row[name] for name in NAMES] for row in rows]


@pytest.mark.parametrize("timestamps", [False, True])
@pytest.mark.parametrize(("ending", "write"), [("parquet", pq.write_table), ("csv", pyarrow.csv.write_csv)])
def test_the_query_follows_the_data_model_in_any_order_of_rows(tmp_path, ending, write, timestamps):
    for name, table in made_up(timestamps=timestamps).items():
        write(table, tmp_path / f"{name}.{ending}")
    assert shown(cohort(tmp_path)) == EXPECTED
    assert shown(cohort(tmp_path, purpose=Purpose(reverse_input=True))) == EXPECTED
    source = open_table(tmp_path, TableOptions(query_file=EXAMPLE / "cohort.sql"))
    bleeding = loading.load(source, Schema.load(EXAMPLE / "schema.toml"), {}).outcome("bleeding")
    assert (bleeding.events.sum(), bleeding.competing.sum()) == (2, 1)


def test_a_site_with_no_record_of_deaths_adds_an_empty_table(tmp_path):
    for name, table in made_up().items():
        pq.write_table(table, tmp_path / f"{name}.parquet")
    (tmp_path / "death.parquet").unlink()
    with pytest.raises(InputError, match="death"):
        cohort(tmp_path)
    (tmp_path / "death.csv").write_text("person_id,death_date\n")
    assert [row["ending"] for row in cohort(tmp_path)] == ["bled", "left", "bled", "left", "left", "left", "bled"]


@pytest.mark.slow
@pytest.mark.parametrize("timestamps", [False, True])
def test_so_it_does_on_postgresql(tmp_path, database, timestamps):
    tables = made_up(timestamps=timestamps)
    url = database(tables)
    assert shown(cohort(url)) == EXPECTED
    pq.write_table(tables["person"], tmp_path / "person.parquet")
    (tmp_path / "bad.sql").write_text("\n-- a comment\nSELECT person_id,\n  nope\nFROM person; -- the end\n")
    for source in (tmp_path, url):
        with pytest.raises(InputError, match=r'bad\.sql, line 4: .*"nope"'):
            cohort(source, tmp_path / "bad.sql")
