"""A cohort's sums from the sites' rows to the asker's figures, in memory and by way of their bytes."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from coordinator import InputError
from coordinator.cohorts import answers, table_one
from coordinator.cohorts.job import CohortJob, cohort_of
from coordinator.options import Options
from coordinator.statistics import differences
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.schema import Schema
from fedknn.schema.filters import Filter
from fedknn.schema.points import from_rows
from fedknn.statistics.messages import Aggregates
from fedknn.sums.cohort import Cohort, Summed
from fedknn.v1 import site_pb2 as pb
from site_agent.statistics import cohort as at_site
from tests.support import cohorts, inprocess

SCHEMA = Schema.from_tables(cohorts.SCHEMA)
ROWS = [cohorts.draw(seed, 1500) for seed in (1, 2)]


def share_of(rows, cohort, min_cell):
    request = wire.decode_request(wire.encode_request(m.CohortSum(cohort), rows.schema), rows.schema)
    rules = at_site.Rules(tuple(outcome.name for outcome in rows.schema.outcomes), min_cell)
    return at_site.add_up(rows, request.cohort, rows.schema, request.shared_outcomes, rules)[0]


def pooled(job, frames, min_cell=cohorts.MIN_CELL):
    sites = [inprocess.table(SCHEMA, frame) for frame in frames]
    steps = job.steps(SCHEMA, Aggregates())
    try:
        cohort = next(steps)
        while True:
            cohort = steps.send(np.sum([share_of(rows, cohort, min_cell).flat() for rows in sites], axis=0).tolist())
    except StopIteration as finished:
        return finished.value


def described(frames, where=(), by=None, min_cell=cohorts.MIN_CELL):
    options = Options.of(SCHEMA, 1, {"where": where})
    job = CohortJob(cohort_of(SCHEMA, options, SCHEMA.features, by), options, stepwise=False)
    return answers.description_of(pooled(job, frames, min_cell), job.cohort, [], SCHEMA)


def test_a_count_and_a_table_equal_pandas():
    job = cohorts.count_job(SCHEMA, cohorts.WHERE)
    cohorts.check_count(answers.count_of(pooled(job, ROWS), job.cohort, [], SCHEMA).to_dict(), pd.concat(ROWS))
    cohorts.check_table_one(described(ROWS, cohorts.WHERE[:2], "tx").to_dict(), pd.concat(ROWS), sites=2)


@pytest.mark.parametrize(
    "change",
    [
        lambda age: age,
        lambda age: age + 1e9,
        lambda age: -age / 1000,
        lambda age: age.where(age.index > 2, 1e5),
        lambda age: age.where(age.index > 2, 99999999),
        lambda age: age.where(age > 70, 0),
        lambda age: age * 0 + 7,
    ],
)
def test_without_small_cells_the_quartiles_of_whole_numbers_are_those_of_pandas(change):
    frames = [frame[:301].assign(age=change(frame.age[:301])) for frame in ROWS]
    age = described(frames, min_cell=1).features["age"]
    due = pd.concat(frames).age.quantile([0.25, 0.5, 0.75]).tolist()
    assert [age["quartiles"][0], age["median"], age["quartiles"][1]] == pytest.approx(due, rel=1e-12, abs=1e-9)


def test_no_bin_is_small_and_few_rows_move():
    rng = np.random.default_rng(0)
    for _ in range(200):
        histogram = rng.poisson(rng.choice([0.3, 2, 8]), 60) + 10 * (np.arange(60) == rng.integers(60))
        merged = at_site.merged(histogram, 10)
        assert merged.sum() == histogram.sum() and merged[merged > 0].min() >= 10
        assert np.abs(np.cumsum(merged - histogram)).max() < 10


def test_a_small_cohort_gets_no_false_quartiles_and_a_smaller_one_nothing():
    small = described([ROWS[0][:15], ROWS[1][:9]])
    assert (small.rows, small.withheld, small.features["age"]["quartiles"]) == (15, True, None)
    assert table_one.cells(small, SCHEMA)[1] == ["Patients", "15 or more"]
    for frames, where in (([ROWS[0][:9]], ()), (ROWS, "age>200")):
        nothing = described(frames, where, "tx")
        assert not nothing.rows and "median" not in nothing.features["age"]
        assert set(nothing.standardised_differences.values()) == {None}
        assert table_one.page(nothing, SCHEMA)


def test_choosing_columns_does_not_undo_withholding():
    """A small ward and one other make up stage IV, so a count of that other would give the small one away."""
    wards = ["rare"] * 3 + ["big"] * 60 + ["c"] * 20 + ["d"] * 40
    rows = inprocess.table(SCHEMA, ROWS[0][:123].assign(ward=wards, stage=["IV"] * 63 + ["I"] * 60))
    ward = Summed(name="ward", categories=("rare", "big", "c", "d"))
    alone = share_of(rows, Cohort(summed=(ward,)), 10).columns[0]
    beside = share_of(rows, Cohort(summed=(ward, Summed(name="stage"))), 10).columns[0]
    assert alone == beside and alone.counts[:2] == [0, 0]


def test_an_outcome_that_is_declared_otherwise_chooses_no_rows():
    tables = copy.deepcopy(cohorts.SCHEMA)
    tables["outcomes"]["tx"]["values"] = {"new": ["old"], "old": ["new"]}
    conditions = (Filter.parse("tx=new", SCHEMA),)
    question = m.Question(from_rows([{"age": 1, "crp": 1, "stage": "I", "ward": "a"}], SCHEMA), conditions)
    for request in (m.CohortSum(Cohort(conditions=conditions)), m.Open(question, 1, m.Probes.of([]))):
        sent = wire.encode_request(request, SCHEMA)
        assert wire.decode_request(sent, SCHEMA)
        with pytest.raises(InputError, match="outcome 'tx'"):
            wire.decode_request(sent, Schema.from_tables(tables))


@pytest.mark.parametrize(
    ("old", "new"),
    [(b'"by"', b'"later":1,"by"'), (b'"grid"', b'"later":1,"grid"'), (b"null", b'{"first":0,"step":0}'), (b"{", b"[")],
)
def test_a_request_that_is_not_understood_is_refused(old, new):
    message = pb.QueryRequest.FromString(wire.encode_request(m.CohortSum(Cohort(summed=(Summed(name="age"),))), SCHEMA))
    message.exact_sum.scope = message.exact_sum.scope.replace(old, new, 1)
    with pytest.raises(InputError):
        wire.decode_request(message.SerializeToString(), SCHEMA)


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("stage in III,IV", ("III", "IV")),
        ("STAGE IN iv , 'III',IV", ("IV", "III")),
        ("age in 1,2.5", (1, 2.5)),
        ('ward in "a,b",<5,"(x)"', ("a,b", "<5", "(x)")),
        ("ward=a in b", "a in b"),
        ("TX!=old", "old"),
    ],
)
def test_conditions_are_read_and_written_back(written, value):
    condition = Filter.parse(written, SCHEMA)
    assert condition.value == value and Filter.parse(str(condition), SCHEMA) == condition


@pytest.mark.parametrize(
    "written", ["stage in", "stage in V", "ward in a,,b", "ward in (a,b)", "age in x", "survival>3", "tx>new", "x in 1"]
)
def test_a_bad_condition_is_an_error(written):
    with pytest.raises(InputError):
        Filter.parse(written, SCHEMA)


def test_private_votes_come_from_the_rows_that_meet_a_list_and_an_outcome():
    rows = inprocess.table(SCHEMA, ROWS[0])
    points = from_rows([{"age": 60, "crp": 1, "stage": "I", "ward": "a"}], SCHEMA)
    question = m.Question(points, tuple(Filter.parse(condition, SCHEMA) for condition in cohorts.WHERE))
    received = wire.decode_request(wire.encode_request(m.OpenPrivate(question, [1e9]), SCHEMA), SCHEMA)
    (in_reach,) = rows.shells(received.question, -1, 1e9, np.ones(len(rows), bool))
    assert sorted(rows.dataset.source_rows[in_reach]) == list(cohorts.steps(ROWS[0])[-1].index)


def test_a_list_is_refused_under_another_comparison():
    with pytest.raises(InputError):
        replace(Filter.parse("age in 1,2", SCHEMA), operator="<").checked(SCHEMA)


def test_the_largest_difference_between_sites_is_named():
    cancer = {"a": 3, "b": 4, "c": 79}
    by_site = {site: {"present": 100, "counts": {"yes": count, "no": 100 - count}} for site, count in cancer.items()}
    assert differences.between_sites("cancer", by_site).words == "cancer, yes: 79% at c, 4% at b, 3% at a"
