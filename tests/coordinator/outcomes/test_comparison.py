"""Differences between groups, against published intervals and in simulation, and the hint of shared patients."""

import numpy as np
import pytest
from scipy import stats

from coordinator import Result
from coordinator.client.similarity import share_patients
from coordinator.outcomes import comparison, kind_of
from coordinator.results import Neighbor
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema
from tests.support import treated

SCHEMA = Schema.from_tables(treated.SCHEMA)


def difference(outcome, base, other, at=()):
    kind = kind_of(SCHEMA.outcome(outcome), at=at)
    groups = {name: Result.of(kind.estimate([0.0] * len(own), own)) for name, own in (("none", base), ("drug", other))}
    return comparison.compare("arm", groups, kind, []).differences[0]


@pytest.mark.parametrize(
    ("other", "base", "expected"),
    [((56, 70), (48, 80), (0.0524, 0.3339)), ((5, 56), (0, 29), (-0.0381, 0.1926)), ((10, 10), (0, 20), (0.6791, 1.0))],
)
def test_shares_get_newcombe_s_interval(other, base, expected):
    """As statsmodels' confint_proportions_2indep(method="newcomb") gives it."""
    found = difference("fate", *(["ill"] * ill + ["well"] * (total - ill) for ill, total in (base, other)))
    assert found["class"] == "ill" and (found["low"], found["high"]) == pytest.approx(expected, abs=1e-4)


def test_means_get_nearly_welch_s_interval():
    base, other = np.random.default_rng(0).normal(0, [[1], [3]], (2, 50)).tolist()
    found, welch = difference("stay", base, other), stats.ttest_ind(other, base, equal_var=False).confidence_interval()
    assert (found["low"], found["high"]) == pytest.approx(tuple(welch), abs=0.01)


@pytest.mark.parametrize("time", [5.0, 365.0])
def test_survival_s_intervals_cover_with_few_events_and_with_many(time):
    rng, covered = np.random.default_rng(0), []
    truth = treated.survival(0, 1, time) - treated.survival(0, 0, time)
    for _ in range(400):
        lives, followed = (
            rng.exponential([[300], [300 / treated.HAZARD_RATIO]], (2, 50)),
            rng.uniform(200, 900, (2, 50)),
        )
        groups = (
            list(map(FollowUp, np.minimum(a, b).tolist(), (a <= b).tolist()))
            for a, b in zip(lives, followed, strict=True)
        )
        found = difference("death", *groups, at=(time,))
        covered.append(found["low"] <= truth <= found["high"])
    assert np.mean(covered) >= 0.93


@pytest.mark.parametrize(("sites", "digits"), [(2, 0), (2, 1), (4, 1), (4, 2), (8, 0), (8, 1)])
def test_coarse_features_are_rarely_taken_for_shared_patients(sites, digits):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(300):
        values = rng.normal(size=(2000, 2)).round(digits)
        distances = np.hypot(*(values - rng.normal(size=2).round(digits)).T)
        order = np.argsort(distances)[:20]
        labels = (values[order, 0] + rng.normal(size=20) > 0).tolist()
        alarms += share_patients(np.array([20]), distances[order], rng.integers(sites, size=20).tolist(), labels)
    assert alarms <= 6


@pytest.mark.parametrize(("distances", "is_shared"), [([1] * 8, False), ([1, 1, 2, 2, 3, 3, 4, 4], True)])
def test_the_order_within_a_tie_does_not_decide_whether_patients_seem_shared(distances, is_shared):
    distances = np.array(distances, float)
    sites = np.array(["north", "south"] * 4)
    labels = np.array(["ill"] * 8 if not is_shared else ["ill", "ill", "well", "well"] * 2)
    rng = np.random.default_rng(0)
    for _ in range(300):
        order = np.lexsort((rng.random(8), distances))
        assert share_patients(np.array([8]), distances, sites[order].tolist(), labels[order].tolist()) == is_shared


def compared(distances, k):
    """`distances` has each group's, within one reach."""
    kind = kind_of(SCHEMA.outcome("fate"))
    groups = {}
    for name, of_group in distances.items():
        neighbors = [Neighbor("", "north", distance, "ill") for distance in sorted(of_group)]
        groups[name] = Result.of(kind.estimate(sorted(of_group), ["ill"] * len(of_group)), neighbors=neighbors)
    return comparison.of_neighbors("arm", groups, kind, k, "euclidean")


@pytest.mark.parametrize(
    ("drug", "obstacle"),
    [
        (np.linspace(1, 2, 40), None),
        (np.linspace(1, 1.9, 20), None),
        (np.linspace(1.6, 2, 20), "patients in the group “drug” are much less like"),
        (np.linspace(1, 1.1, 4), "too few patients in the group “drug”"),
    ],
    ids=["evenly spread", "with fewer than k", "only at the edge", "too few"],
)
def test_when_a_small_group_is_comparable(drug, obstacle):
    result = compared({"none": np.linspace(1, 2, 200).tolist(), "drug": drug.tolist()}, 40)
    assert [group.patients for group in result.groups.values()] == [200, len(drug)]
    assert result.comparable == (obstacle is None)
    assert obstacle in result.warnings[0] if obstacle else not result.warnings


def test_a_comparison_that_an_older_version_stored_says_so():
    record = compared({"none": [1.0] * 5, "drug": [1.0] * 5}, 5).to_dict()
    assert comparison.marked_if_older(record) == record
    del record["same_reach"]
    older = Result.from_dict(comparison.marked_if_older(record))
    assert older.same_reach is False and older.warnings == [comparison.EQUAL_K]
