"""Totals through a hub, from PostgreSQL, from Ray, from a site that dials out and from one with no rows."""

import functools
import random
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from coordinator.setup import trial as setup
from tests.coordinator.web.serving import conforms, serving
from tests.site_agent.totals.test_winners import SPREADS, TABLES, patient
from tests.support import oracle
from tests.support.harness import Trial, eventually
from tests.support.postgres import postgres  # noqa: F401 (a fixture)

pytestmark = pytest.mark.slow

RNG = random.Random(0)
SITES = ("database", "cluster", "dialler")
ROWS = {site: [patient(RNG, SPREADS["smooth"], f"{site}-{row}") for row in range(60)] for site in SITES}
POOLED = [row for rows in ROWS.values() for row in rows]
POINT = {"x": 0.2, "y": -0.4, "arm": "old"}


@pytest.fixture(scope="module")
def trial(tmp_path_factory, postgres):  # noqa: F811
    pytest.importorskip("ray", reason="the extra 'ray' is not installed")
    from tests.support.ray_cluster import ray_cluster

    columns = ", ".join(f'"{name}" {"text" if type(cell) is str else "float8"}' for name, cell in POOLED[0].items())
    values = ", ".join(str(tuple(row.values())) for row in ROWS["database"])
    postgres.execute(f"CREATE TABLE totals ({columns}); INSERT INTO totals VALUES {values}")
    parts = tmp_path_factory.mktemp("parts")
    for part in range(2):
        pq.write_table(pa.Table.from_pylist(ROWS["cluster"][part::2]), parts / f"{part}.parquet")
    empty = pa.Table.from_pylist(POOLED).slice(0, 0)
    sources = {"database": postgres.url, "cluster": parts, "dialler": ROWS["dialler"], "empty": empty}
    members = {"hubs": ["main"], "analysts": ["ana"], "dial_out": ["dialler"]}
    create = functools.partial(setup.create, totals=True)
    folder = tmp_path_factory.mktemp("trial")
    with ray_cluster(1) as cluster, Trial(folder, TABLES, sources, create=create, **members) as trial:
        trial["database"].command += ["--table", "totals"]
        trial["database"].environment = postgres.environment
        trial["cluster"].command += ["--ray", cluster.address]
        trial["cluster"].environment = cluster.environment
        with trial.start().open("ana") as analyst:
            eventually(lambda: analyst.status()[0].state == "ok")
        yield trial


def nearest(k):
    return [row for _, row in oracle.neighbors(TABLES, POOLED, POINT, k)]


def test_each_kind_of_outcome_equals_pooled_search(trial):
    with trial.open("ana") as analyst:
        ask = functools.partial(analyst.query, POINT, timeout=120)
        assert ask(50).votes == Counter(row["class"] for row in nearest(50))
        assert ask(50, outcome="cost").prediction == pytest.approx(sum(row["cost"] for row in nearest(50)) / 50)
        (year,) = ask(50, outcome="relapse", at=[365]).survival
        assert year.incidence == pytest.approx(
            sum(row["cause"] == 1 and row["days"] <= 365 for row in nearest(50)) / 50
        )
        assert ask(200).patients == len(POOLED)
        model = analyst.fit()
        assert model.rows == len(POOLED) and model.masked
        assert ask(50, adjust=model).adjusted


def test_each_log_names_the_site_s_own_winners(trial):
    with trial.open("ana") as analyst:
        analyst.query(POINT, 30, timeout=120)
    summed = [row["patient"] for site in SITES for row in trial[site].audit()[-1]["summed"]]
    assert sorted(summed) == sorted(row["id"] for row in nearest(30))


def test_the_http_api(trial):
    with serving(trial.home("ana") / "federation.toml") as api:
        for flag in ({}, {"totals": True}):
            body = {"point": POINT, "k": 20, "timeout": 120} | flag
            result = conforms(api, "/v1/query", api("/v1/query", body), body)
            assert result["votes"] == Counter(row["class"] for row in nearest(20))
            assert result["patients"] == 20 and len(result["reach"]) == 2
        body = {"points": [POINT], "k": 20, "timeout": 120}
        assert conforms(api, "/v1/predict", api("/v1/predict", body), body)[0]["votes"] == result["votes"]
        assert "multiple" in api("/v1/query", {"point": POINT, "k": 25}, status=403).json["error"]
        may = api("/page/state").json["may"]
        assert (may["totals_only"], may["k_step"]) == (True, 10)
