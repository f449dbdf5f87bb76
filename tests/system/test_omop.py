"""examples/omop, from files and from PostgreSQL."""

import datetime
import json
import tomllib

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from fedknn.errors import InputError
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from tests.support import public
from tests.support.harness import ROOT, Trial
from tests.support.postgres import postgres  # noqa: F401

pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")
pytestmark = pytest.mark.slow

EXAMPLE = ROOT / "examples/omop"
TABLES = ["person", "observation_period", "drug_exposure", "condition_occurrence", "measurement", "concept_ancestor"]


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


def cohort(location, query=EXAMPLE / "cohort.sql"):
    source = open_table(location, TableOptions(query_file=query))
    return pa.table(
        {name.lower(): pa.chunked_array(source.arrays(i)) for i, name in enumerate(source.names)}
    ).to_pylist()


def test_eunomia_gives_the_textbook_counts_and_equal_answers_from_both_engines(tmp_path, database):
    folder = public.need(public.FOLDER / "omop")
    url = database({name: pq.read_table(folder / f"{name}.parquet") for name in TABLES})
    rows = cohort(folder)
    assert rows == cohort(url)
    for drug, counts in [("celecoxib", (355, 1844)), ("diclofenac", (124, 850))]:
        bled = [row["bled"] for row in rows if row["treatment"] == drug]
        assert (sum(bled), len(bled)) == counts

    schema, point = tomllib.loads((EXAMPLE / "schema.toml").read_text()), json.loads((EXAMPLE / "q.json").read_text())
    with Trial(tmp_path, schema, {"north": folder}) as trial:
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


def test_the_query_looks_only_back_for_features_and_only_ahead_for_the_event(tmp_path, database):
    def table(names, *rows):
        dated = [[day(c) if n.endswith("date") else c for n, c in zip(names.split(), row, strict=True)] for row in rows]
        return pa.table(list(map(list, zip(*dated, strict=True))), names=names.split())

    def day(number):
        return datetime.date(2020, 6, 1) + datetime.timedelta(number)

    celecoxib, capsule, diclofenac, bleed, ulcer, hb = 1118084, 5, 1124300, 192671, 4027663, 3000963
    tables = {
        "person": table("person_id gender_concept_id year_of_birth", (1, 8532, 1960), (2, 8507, 1970), (3, 0, 1980)),
        "concept_ancestor": table(
            "ancestor_concept_id descendant_concept_id",
            (celecoxib, capsule), *((each, each) for each in (celecoxib, diclofenac, bleed, ulcer)),
        ),
        "observation_period": table(
            "person_id observation_period_start_date observation_period_end_date",
            (1, -99, 50), (2, -99, 30), (2, 60, 99),
        ),
        "drug_exposure": table(
            "person_id drug_concept_id drug_exposure_start_date",
            (1, capsule, 0), (1, diclofenac, 9), (2, diclofenac, 0), (3, celecoxib, 0), (3, diclofenac, 0),
        ),
        "condition_occurrence": table(
            "person_id condition_concept_id condition_start_date",
            (1, ulcer, -5), (1, bleed, -3), (1, bleed, 20), (1, bleed, 12), (2, ulcer, 4), (2, bleed, 70),
        ),
        "measurement": table(
            "measurement_id person_id measurement_concept_id unit_concept_id measurement_date value_as_number",
            (1, 1, hb, 8713, -9, 14.0), (2, 1, hb, 8713, -4, 12.5), (3, 1, hb, 8636, -2, 125.0), (4, 1, hb, 8713, 12,
            7.0), ),
    }  # fmt: skip
    for name, each in tables.items():
        pyarrow.csv.write_csv(each, tmp_path / f"{name}.csv")
    rows, url = cohort(tmp_path), database(tables)
    assert rows == cohort(url)
    names = ["age", "sex", "treatment", "haemoglobin", "conditions", "peptic_ulcer", "bled", "days"]
    assert [[row[name] for name in names] for row in rows] == [
        [60, "female", "celecoxib", 12.5, "192671;4027663", 1, 1, 12],
        [50, "male", "diclofenac", None, "[]", 0, 0, 30],
    ]
    (tmp_path / "bad.sql").write_text("\n-- a comment\nSELECT person_id,\n  nope\nFROM person; -- the end\n")
    for source in (tmp_path, url):
        with pytest.raises(InputError, match=r'bad\.sql, line 4: .*"nope"'):
            cohort(source, tmp_path / "bad.sql")
