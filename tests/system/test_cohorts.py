"""Counts and Table 1 against pandas, through real agents. The hub `blind` is admitted only for totals."""

import csv
import dataclasses
import functools
import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from typer.testing import CliRunner

from coordinator import Federation, InputError, RefusedError
from coordinator.cli import app
from coordinator.setup import trial as setup
from fedknn.protocol import exact_sums
from fedknn.protocol import messages as m
from tests.support import cohorts
from tests.support.cohorts import SCHEMA, WHERE, draw
from tests.support.harness import Trial
from tests.support.rules import changed  # noqa: F401 (a fixture)

pytestmark = pytest.mark.slow

ROWS = {"north": draw(1, 3000), "south": draw(2, 2500), "west": draw(3, 2000)}
POOLED = pd.concat(ROWS.values())
POINT = {"age": 70, "crp": 3, "stage": "II", "ward": "a"}


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    tables = {name: pa.Table.from_pandas(table) for name, table in ROWS.items()}
    folder = tmp_path_factory.mktemp("cohorts")
    create = functools.partial(setup.create, roster=True)
    with Trial(folder, SCHEMA, tables, hubs=["blind", "main"], analysts=["ana", "bea"], create=create) as trial:
        for site in trial.sites.values():
            site.edit(lambda tables: tables["clients"]["blind"].update(access="totals"))
        trial.keep("hubs", ["main"], "ana")
        trial.keep("hubs", ["blind"], "bea")
        yield trial.start()


@pytest.fixture(scope="module")
def askers(trial):
    opened = {
        "directly": trial.open(),
        "through a hub": trial.open("ana"),
        "under totals": Federation.open(trial["blind"].config),
        "through a hub with totals": trial.open("bea"),
    }
    yield opened
    for federation in opened.values():
        federation.close()


def invoke(trial, *arguments):
    return CliRunner().invoke(app, [*map(str, arguments), "--config", str(trial.config)], catch_exceptions=False)


@pytest.mark.parametrize("way", ["directly", "through a hub", "under totals", "through a hub with totals"])
def test_counts_and_table_one_equal_pandas(askers, way):
    cohorts.check_count(askers[way].count(WHERE).to_dict(), POOLED)
    described = askers[way].describe(where=WHERE[:2], by="tx").to_dict()
    cohorts.check_table_one(described, POOLED, sites=3)
    wards = cohorts.steps(POOLED)[2].ward.value_counts().to_dict()
    if "totals" in way:  # under masks no site can name a category
        assert described["features"]["ward"]["counts"] == {}
        assert any("ward could not be counted by name" in warning for warning in described["warnings"])
    else:
        assert described["features"]["ward"]["counts"] == wards


def test_a_client_with_totals_describes_all_sites_together(askers):
    for way in ("under totals", "through a hub with totals"):
        described = askers[way].describe()
        assert (described.rows, described.sites) == (len(POOLED), {})
        assert described.label["counts"] == POOLED.death.value_counts().to_dict()
    engine = askers["under totals"]._engine
    with pytest.raises(RefusedError, match="roster"):
        engine.run(cohorts.count_job(engine.schema), engine.options(1, {"sites": "north,south"}))


def test_a_client_with_totals_gets_no_site_s_own_figures(askers, monkeypatch):
    monkeypatch.setattr("coordinator.client.sums._keys", lambda offers: ((), ""))
    assert askers["directly"].count().rows == len(POOLED)
    with pytest.raises(RefusedError, match="own share"):
        askers["under totals"].count()
    monkeypatch.setattr(Federation, "_has_only_totals", lambda *_: False)
    with pytest.raises(RefusedError, match="own figures"):
        askers["under totals"].describe()


def test_a_stream_for_cohorts_gives_no_sum_for_a_model(trial, askers, changed, monkeypatch):  # noqa: F811
    changed(trial["north"], adjust=False)
    encode = exact_sums.encode_request

    def as_if_for_cohorts(request, schema):
        is_opening = isinstance(request, m.OpenSums)
        return encode(dataclasses.replace(request, of_cohorts=True) if is_opening else request, schema)

    monkeypatch.setattr(exact_sums, "encode_request", as_if_for_cohorts)
    with pytest.raises(InputError, match="order"):
        askers["directly"].fit(sites="north")


def test_a_few_patients_are_withheld_and_none_are_none(askers):
    oldest = POOLED.age.nlargest(4).min()
    counted = askers["under totals"].count([f"age>={oldest}", "age>200"])
    assert [step["rows"] for step in counted.steps] == [None, 0]
    assert "too few patients" in counted.warnings[0]


@pytest.mark.parametrize("way", ["directly", "through a hub", "under totals"])
def test_lists_and_outcomes_work_in_a_query(askers, way):
    where = ["stage in III,IV", "tx=new", "age in 60,61,62"]
    chosen = POOLED[POOLED.stage.isin(["III", "IV"]) & (POOLED.tx == "new") & POOLED.age.isin([60, 61, 62])]
    assert askers[way].query(POINT, 1000, where=where).votes == chosen.death.value_counts().to_dict()
    assert "no prediction" in " ".join(askers[way].query(POINT, 10, where="death=yes").warnings)


def test_a_distance_under_a_condition_on_an_outcome_is_charged_as_a_label(trial, askers):
    def labels_charged(where):
        before = sum(site.usage().get("labels", 0) for site in trial.sites.values())
        askers["directly"].query(POINT, 10, where=where, strategy="gather")
        return sum(site.usage()["labels"] for site in trial.sites.values()) - before

    distances = 3 * (10 + 1)  # each site's list, and its length
    assert labels_charged("stage in III,IV") == 10
    assert labels_charged("tx=new") == 10 + distances


def test_each_sum_is_charged_and_logged(trial, askers):
    north = trial["north"]
    before = north.usage("blind").get("queries", 0), trial["blind"].usage("bea").get("queries", 0)
    askers["through a hub with totals"].count(WHERE)
    assert (north.usage("blind")["queries"], trial["blind"].usage("bea")["queries"]) == (before[0] + 4, before[1] + 4)
    logged = north.audit()[-4:]
    assert [entry["filters"] for entry in logged] == [WHERE[:end] for end in range(4)]
    assert [entry["given"]["rows"] for entry in logged] == list(map(len, cohorts.steps(ROWS["north"])))
    assert {(entry["analyst"], entry["statistics"], *entry["shared_with"]) for entry in logged} == {
        ("bea", "cohort", *ROWS)
    }


@pytest.mark.parametrize("member", ["south", "main"])
def test_sites_and_hubs_keep_their_rules(trial, askers, changed, member):  # noqa: F811
    analyst = askers["through a hub"]
    changed(trial[member], by=[], outcomes=["tx"], adjust=False)
    counted = analyst.count(WHERE[:2])
    assert "does not give these outcomes: death" in " ".join(counted.warnings)
    assert member == "south" or counted.all["label"] is None
    for request in (
        lambda: analyst.count("tx=new"),
        lambda: analyst.describe(by="stage"),
        lambda: analyst.query(POINT, 10, where="death=yes", outcome="tx"),
    ):
        with pytest.raises(RefusedError, match="compare"):
            request()
    changed(trial[member], filters=False)
    assert analyst.count().rows == len(POOLED)
    with pytest.raises(RefusedError, match="filters"):
        analyst.count("age>70")
    changed(trial[member], statistics=False, adjust=True)
    with pytest.raises(RefusedError, match="statistics"):
        analyst.count()


def test_the_commands_print_and_write_tables(trial, tmp_path):
    conditions = [part for condition in WHERE for part in ("--where", condition)]
    cohorts.check_count(json.loads(invoke(trial, "count", *conditions, "--json").stdout), POOLED)
    last_line = invoke(trial, "count", *conditions).stdout.splitlines()[-1]
    assert last_line.split()[:2] == ["tx=new", f"{len(cohorts.steps(POOLED)[-1]):,}"]

    invoke(trial, "describe", "--by", "tx", "--out", tmp_path / "t.xlsx", "--report", tmp_path / "t.html")
    invoke(trial, "describe", "--by", "tx", "--out", tmp_path / "t.csv")
    patients = [
        "Patients",
        *(f"{len(rows):,}" for rows in (POOLED, *(POOLED[POOLED.tx == tx] for tx in ("new", "old")))),
    ]
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file))[1][:4] == patients
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [cell.value for cell in sheet[2]][:4] == patients
    assert all(cell.data_type != "f" for row in sheet for cell in row)
    page = (tmp_path / "t.html").read_text()
    assert "Standardised difference" in page and patients[2] in page and "<b>" not in page


def test_the_report_names_the_largest_differences(trial, tmp_path):
    invoke(trial, "describe", "--report", tmp_path / "data.html")
    page = (tmp_path / "data.html").read_text()
    ages = {site: np.mean(rows.age) for site, rows in ROWS.items()}
    assert f"age, mean: {ages['west']:.2f}"[:-2] in page.partition("These differ most")[2]
    assert "sites agree" not in page
