"""The figures against scikit-learn and SciPy, and their intervals against simulated samples."""

import numpy as np
import pytest
from lifelines.utils import concordance_index
from scipy import stats
from sklearn import metrics

from coordinator.evaluation.terminal import shown
from coordinator.outcomes import figures
from coordinator.outcomes.figures import Figure
from coordinator.reports.plots import Axis


def votes(rng, size, classes):
    """True classes of unequal frequency, and shares of seven votes, which tie often."""
    truth = rng.choice(classes, size, p=np.arange(1, classes + 1) / sum(range(classes + 1)))
    shares = rng.multinomial(7, 0.8 / classes + 0.2 * np.eye(classes)[truth]) / 7
    return truth, shares


def auc(truth, shares):
    return figures.auc([str(each) for each in truth], [{str(c): s for c, s in enumerate(row) if s} for row in shares])


def regression(rng, size):
    truth = rng.normal(50, 10, size)
    return truth, np.abs(rng.normal(1, 6, size))


def test_auc_and_roc_equal_scikit_learn_s():
    rng = np.random.default_rng(0)
    truth, shares = votes(rng, 200, 2)
    assert auc(truth, shares).value == pytest.approx(metrics.roc_auc_score(truth, shares[:, 1]))
    false, true, _ = metrics.roc_curve(truth, shares[:, 1], drop_intermediate=False)
    np.testing.assert_allclose(figures.roc(truth == 1, shares[:, 1]), np.column_stack([false, true]))
    truth, shares = votes(rng, 200, 4)
    assert auc(truth, shares).value == pytest.approx(metrics.roc_auc_score(truth, shares, multi_class="ovr"))


@pytest.mark.parametrize("right", [0, 13, 40])
def test_accuracy_has_wilson_s_interval(right):
    found = figures.accuracy((np.arange(40) < right).astype(float))
    expected = stats.binomtest(right, 40).proportion_ci(method="wilson")
    assert (found.value, found.low, found.high) == pytest.approx((right / 40, *expected))


@pytest.mark.parametrize(
    "measure",
    [
        pytest.param(lambda rng, size: auc(*votes(rng, size, 2)), id="auc"),
        pytest.param(lambda rng, size: auc(*votes(rng, size, 3)), id="mean auc"),
        pytest.param(lambda rng, size: figures.mean_error(regression(rng, size)[1]), id="mae"),
        pytest.param(lambda rng, size: figures.r2(*regression(rng, size)), id="r2"),
        pytest.param(lambda rng, size: figures.gain(rng.choice([-1.0, 0, 1], size, p=[0.1, 0.7, 0.2])), id="gain"),
    ],
)
def test_an_interval_covers_the_truth_about_95_times_in_100(measure):
    rng = np.random.default_rng(1)
    truth = measure(rng, 40_000).value
    samples = [measure(rng, 100) for _ in range(500)]
    assert 0.92 <= np.mean([each.low <= truth <= each.high for each in samples]) <= 0.98


def test_what_cannot_be_estimated_is_left_out():
    assert figures.auc(["a", "a"], [{"a": 1}, {"b": 1}]) is None
    assert figures.auc(["a", "b", "b"], [{"a": 1}, {"b": 1}, {"b": 1}]) == Figure(1)
    assert figures.r2(np.full(3, 0.1), np.ones(3)) is None
    assert figures.r2(np.arange(3.0), np.zeros(3)) == Figure(1)
    assert figures.mean_error(np.array([2.0])) == Figure(2)
    assert figures.gain(np.zeros(5)) == Figure(0)


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (Figure(1, 0.9124, 1), "1.000 [0.912, 1.000]"),
        (Figure(43.21, 38.07, 49.0), "43.21 [38.07, 49.00]"),
        (Figure(2.5e-7), "2.5e-07"),
        (Figure(0), "0.000"),
        (None, "undefined"),
    ],
)
def test_figures_are_shown_to_a_useful_precision(figure, text):
    assert shown(figure) == text


@pytest.mark.parametrize("values", [[0, 0], [1, 1], [0.51, 0.85], [-3e99, 1e100], [1e-9, 3e-9], [-5, -5], [0, 1]])
def test_an_axis_covers_its_values_with_a_few_distinct_ticks(values):
    ticks = Axis.over("", values).ticks
    assert min(ticks) <= min(values) and max(values) <= max(ticks)
    assert 2 <= len(set(ticks.values())) == len(ticks) <= 8


def test_the_brier_score_of_several_classes_equals_scikit_learn_s():
    truth, shares = votes(np.random.default_rng(0), 200, 4)
    by_class = [dict(zip("0123", row, strict=True)) for row in shares]
    assert figures.brier_errors(list(map(str, truth)), by_class, halved=False).mean() == pytest.approx(
        metrics.brier_score_loss(truth, shares)
    )


def follow_up(rng, size):
    outlook = rng.integers(1, 6, size) / 6
    life, followed = np.ceil(rng.exponential(10 * outlook)), np.ceil(rng.exponential(12, size))
    return life, np.minimum(life, followed), life <= followed, outlook


def test_harrell_s_c_equals_lifelines_with_ties_and_its_interval_covers():
    rng = np.random.default_rng(0)
    _, times, events, outlook = follow_up(rng, 4000)
    true = figures.concordance(times, events, outlook)[0].value
    assert true == pytest.approx(concordance_index(times, outlook, events))
    found = [figures.concordance(*follow_up(rng, 100)[1:])[0] for _ in range(300)]
    assert 0.91 < np.mean([each.low < true < each.high for each in found]) < 0.99
    assert figures.concordance(np.ones(3), np.ones(3, bool), np.arange(3.0))[0] is None


def test_the_censored_brier_score_recovers_the_one_without_censoring():
    life, times, events, outlook = follow_up(np.random.default_rng(0), 50_000)
    errors = figures.censored_brier_errors(times, events, [6.0], outlook[:, None])
    assert errors.mean() == pytest.approx(metrics.brier_score_loss(life > 6, outlook), rel=0.02)


def test_survivors_count_on_the_last_day_of_follow_up():
    times, events = np.array([28.0, 28, 28, 5]), np.array([False, False, False, True])
    assert figures.censored_brier_errors(times, events, [28], np.zeros((4, 1))).mean() == 0.75
    life, times, events, outlook = follow_up(np.random.default_rng(0), 50_000)
    errors = figures.censored_brier_errors(np.minimum(times, 6), events & (times <= 6), [6.0], outlook[:, None])
    assert errors.mean() == pytest.approx(metrics.brier_score_loss(life > 6, outlook), rel=0.02)
