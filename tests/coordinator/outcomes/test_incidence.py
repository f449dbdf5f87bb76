"""Competing events: the incidence and its scores, against sums by hand, a known truth and R's cmprsk."""

import numpy as np
import pytest

from coordinator import InputError
from coordinator.outcomes import figures, kind_of
from coordinator.outcomes.curve import Curve
from coordinator.outcomes.life_table import LifeTable
from coordinator.outcomes.scores import Forecast
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema
from fedknn.sums.bins import Observed, bins_of
from tests.support import cmprsk, rivals

OUTCOME = Schema.from_tables(rivals.SCHEMA).outcome("relapse")


def follow_ups(times, statuses):
    return [FollowUp(float(time), status == 1, status == 2) for time, status in zip(times, statuses, strict=True)]


def test_incidence_by_hand():
    """After two deaths among five, and a censoring, one of the last two relapses. Kaplan and Meier would say a half."""
    curve = Curve(follow_ups([1, 1, 2, 3, 4], [2, 2, 0, 1, 0]), competing=True)
    points = [curve.at(time) for time in (0.5, 2, 3)]
    assert [point.incidence for point in points] == pytest.approx([0, 0, 0.3])
    assert [point.probability for point in points] == pytest.approx([1, 0.6, 0.3])
    assert points[1].incidence_low is None and 0 < points[2].incidence_low < 0.3 < points[2].incidence_high < 1
    everyone = Curve(follow_ups(range(1, 8), [1] * 7), competing=True).at(9)
    assert everyone.incidence == pytest.approx(1) and everyone.incidence_high is None


def test_bands_hold_the_true_incidence_from_neighbours_and_from_bins():
    grid = (30.0, 90.0, 180.0, 365.0)
    truth = rivals.incidence(np.linspace(0.0005, 0.9995, 1000), 365).mean()
    held = []
    for seed in range(200):
        rows = rivals.patients(150, seed)
        observed = Observed(rows.days.to_numpy(), (), (rows.status == 1).to_numpy(), (rows.status == 2).to_numpy())
        bins = bins_of(OUTCOME, {}, grid).of(observed).sum(axis=1)
        exact = Curve(follow_ups(rows.days, rows.status), competing=True).at(365)
        binned = LifeTable(bins, competing=True).curve(grid)[-1]
        assert (binned.incidence, binned.probability) == pytest.approx((exact.incidence, exact.probability), abs=0.02)
        assert binned.incidence + binned.probability <= 1 + 1e-12
        held.append([point.incidence_low < truth < point.incidence_high for point in (exact, binned)])
    assert np.mean(held, axis=0) == pytest.approx([0.95] * 2, abs=0.04)


def test_true_incidences_score_as_calibrated_and_those_that_ignore_deaths_do_not():
    rows = rivals.patients(3000, 0)
    truth = follow_ups(rows.days, rows.status)

    def scored(risks):
        forecasts = [Forecast(None, {}, {365: 1 - risk}) for risk in risks]
        return kind_of(OUTCOME).scorer(truth, forecasts).score(100, forecasts)

    risks = rivals.incidence(rows["size"], 365)
    right = scored(risks)
    wrong = scored(1 - np.exp(-(0.3 + 3 * rows["size"]) / 1000 * 365))
    assert right.calibrations[0].observed_over_expected.value == pytest.approx(1, abs=0.07)
    assert right.calibrations[0].slope.value == pytest.approx(1, abs=0.15)
    assert right.figures["brier"].value == pytest.approx((risks * (1 - risks)).mean(), abs=0.01)
    assert wrong.calibrations[0].observed_over_expected.high < 0.7
    assert wrong.figures["brier"].value > right.figures["brier"].value + 0.02


def test_one_who_died_first_is_known_never_to_relapse():
    times = np.array([1.0, 5.0])
    relapsed = np.array([False, True])
    assert figures.concordance(times, relapsed, np.array([0.9, 0.2]), ~relapsed)[0].value == 1
    brier = figures.censored_brier_errors(times, relapsed, [9], np.array([[0.9], [0.2]]), ~relapsed)
    assert brier.mean() == pytest.approx((0.1**2 + 0.2**2) / 2)


def relapse_with(values):
    return Schema.from_tables(rivals.SCHEMA | {"outcomes": {"relapse": rivals.RELAPSE | {"values": values}}})


def test_three_codes_must_say_which_kind_each_is():
    with pytest.raises(InputError, match="which of the three kinds"):
        relapse_with({"event": 1, "dead": 2, "lost": 0})


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ({"event": [1], "competing": [2]}, {"event": ("1",), "competing": ("2",), "censored": ()}),
        ({"censored": [0], "Competing": [2]}, {"event": ("2",), "censored": ("0",)}),
    ],
)
def test_a_stored_schema_with_two_keys_opens_and_never_takes_a_competing_event_for_censoring(values, codes):
    schema = relapse_with(values)
    assert schema.outcome("relapse").event.values == codes
    assert relapse_with(schema.outcome("relapse").to_table()["values"]).outcome("relapse") == schema.outcome("relapse")


def test_a_competing_event_fits_only_an_outcome_that_declares_them():
    plain = rivals.RELAPSE | {"values": {"event": [1], "censored": [0, 2]}}
    without = kind_of(Schema.from_tables(rivals.SCHEMA | {"outcomes": {"relapse": plain}}).outcome("relapse"))
    assert kind_of(OUTCOME).fits(FollowUp(1.0, False, True)) and not without.fits(FollowUp(1.0, False, True))
    assert not kind_of(OUTCOME).fits(FollowUp(1.0, True, True))


@pytest.mark.slow
def test_small_samples_full_of_ties_equal_cmprsk():
    rng = np.random.default_rng(0)
    samples = [(rng.integers(1, 7, size), np.append(1, rng.integers(0, 3, size - 1))) for size in range(2, 60)]
    curves = [Curve(follow_ups(*sample), competing=True) for sample in samples]
    cmprsk.assert_equal([list(map(curve.at, range(1, 7))) for curve in curves], samples)
