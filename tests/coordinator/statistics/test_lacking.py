"""A hospital that lacks a feature gives few neighbours, and those who ask are told."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from coordinator.results import Status
from coordinator.statistics import lacking
from fedknn.statistics.lacking import lacks
from tests.support.harness import Trial

FEATURES = {"a": {"kind": "number"}, "b": {"kind": "number"}, "ward": {"kind": "category"}}
NAMED = "Few or no patients at south have b."
UNNAMED = "Few or no patients at one or more sites have b."


def patients(seed, size=300):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(size, 2)), columns=["a", "b"])
    return table.assign(ward=rng.choice(["x", "y"], size), y=(table.a + rng.normal(size=size) > 0).astype(int))


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    tables = {"north": patients(0), "south": patients(1).assign(b=np.nan)}
    served = {name: pa.Table.from_pandas(table) for name, table in tables.items()}
    schema = {"label": {"name": "y", "values": [0, 1]}, "features": FEATURES}
    with Trial(tmp_path_factory.mktemp("lacking"), schema, served, hubs=["main"], analysts=["ana", "bob"]) as trial:
        trial["main"].edit(lambda hub: hub["analysts"]["bob"].update(statistics=False))
        yield trial.start()


def told(warnings):
    return [warning.partition(" While")[0] for warning in warnings if "Few or no" in warning]


@pytest.mark.parametrize(("analyst", "expected"), [(None, NAMED), ("ana", UNNAMED)])
def test_describe_tune_and_runs_over_a_table_say_so(trial, analyst, expected):
    points = patients(2, size=12)
    with trial.open(analyst) as asker:
        results = asker.query_many(points.assign(b=[None, *points.b[1:]]))
        every = [asker.describe().warnings, asker.tune().warnings, results[1].warnings]
        evaluated = asker.evaluate(points, 10).warnings
    assert list(map(told, every)) == [[expected]] * 3 and told(results[0].warnings) == []
    assert told(evaluated) == [f"For 12 of the queries: {expected}"]
    assert ("south" in str([every, evaluated])) == (analyst is None)


def test_the_advice_brings_the_hospital_back(trial):
    def share_of_south(results):
        return np.mean([neighbor.site == "south" for result in results for neighbor in result.neighbors])

    points = patients(2, size=40)
    with trial.open() as federation:
        assert share_of_south(federation.query_many(points)) < 0.1
        mended = federation.query_many(points, features="a,ward")
        alone = federation.query_many(points, sites="south")
    assert 0.4 < share_of_south(mended) < 0.6
    assert mended[0].warnings == alone[0].warnings == []


def test_an_analyst_who_may_not_ask_for_statistics_is_not_told(trial):
    with trial.open("bob") as hub:
        assert [status.lacks for status in hub.status()] == [()]


@pytest.mark.parametrize("rule", [{"statistics": False}, {"min_cell": 301}])
def test_a_site_tells_no_more_than_its_statistics_would(trial, request, rule):
    def serve(**rules):
        trial["south"].edit(lambda site: site["clients"]["coordinator"].update(rules))
        assert trial["south"].reload()

    request.addfinalizer(lambda: serve(statistics=True, min_cell=10))
    serve(**rule)
    with trial.open() as federation:
        assert [status.lacks for status in federation.status()] == [(), ()]


def test_counts_that_describe_withholds_cannot_be_told_apart():
    assert {lacks(present, 50) for present in range(1, 10)} == {False}
    assert [lacks(present, 300) for present in (0, 1, 9, 30, 31)] == [True, True, True, True, False]


def test_a_site_that_is_down_does_not_count_as_having_the_feature():
    statuses = [Status("north", None, "down"), Status("south", None, "ok", lacks=("b",))]
    assert lacking.in_statuses(statuses, ["b"]) == {}
