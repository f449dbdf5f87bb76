import numpy as np
import pytest
from scipy import stats

from coordinator import intervals


@pytest.mark.parametrize(("count", "total"), [(7, 10), (700, 1000), (0, 5), (5, 5), (1, 1), (0, 1), (1, 100_000)])
def test_a_shares_interval_is_wilsons(count, total):
    expected = stats.binomtest(count, total).proportion_ci(method="wilson")
    assert intervals.wilson(count, total) == pytest.approx(tuple(expected), abs=1e-12)


def test_a_declared_class_without_a_vote_has_an_interval():
    found = intervals.of_shares({"ill": 10}, ["ill", "well"])
    assert found == {"ill": [pytest.approx(0.7225, abs=1e-4), 1], "well": [0, pytest.approx(0.2775, abs=1e-4)]}
    assert intervals.of_shares({}, ["ill", "well"]) == {}


@pytest.mark.parametrize("shares", [(0.7, 0.3), (0.05, 0.95), (0.2, 0.3, 0.5)])
@pytest.mark.parametrize(("voters", "noise"), [(300, 28), (300, 90), (20, 28), (1000, 5)])
def test_under_noise_the_interval_still_covers_the_share(shares, voters, noise):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(voters, shares, 2000) + rng.normal(0, noise, (2000, len(shares))).round()

    def covered(stated):
        found = np.array([intervals.wilson(row[0], row.sum(), stated, len(shares)) for row in counts])
        return np.mean((found[:, 0] <= shares[0]) & (shares[0] <= found[:, 1]))

    assert covered(noise) > 0.935
    assert covered(0) < 0.9 or noise < 10


@pytest.mark.parametrize("count", [2, 3, 10, 11, 12, 50, 3000])
def test_a_means_interval_is_students(count):
    numbers = (1e9 + np.random.default_rng(count).normal(size=count)).tolist()
    mean = float(np.mean(numbers))
    expected = np.array(stats.t.interval(0.95, count - 1, 0, stats.sem(np.array(numbers) - 1e9)))
    assert np.array(intervals.of_mean(numbers, [1] * count, mean)) - mean == pytest.approx(expected, rel=1e-4)


def test_a_mean_that_rests_on_one_neighbour_has_no_interval():
    assert intervals.of_mean([5.0], [1], 5.0) is None
    assert intervals.of_mean([5.0, 9.0, 1.0], [1, 0, 0], 5.0) is None
    assert intervals.of_mean([5.0, 5.0], [1, 1], 5.0) == [5, 5]
