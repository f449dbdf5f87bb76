"""What an evaluation says of risks whose faults are known."""

import numpy as np
import pytest
from scipy.special import expit, logit

from coordinator.evaluation import risks
from coordinator.evaluation.findings import Run
from coordinator.outcomes import calibration
from coordinator.outcomes.scorers import CategoryScorer, NumberScorer, SurvivalScorer
from coordinator.outcomes.scores import Forecast
from coordinator.reports.forest import Forest, Row
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema

OUTCOME = Schema.from_tables(
    {"label": {"name": "y", "values": [0, 1]}, "features": {"a": {"kind": "number"}}}
).outcome()


def patients(size, seed=0, mean=-1.5):
    rng = np.random.default_rng(seed)
    true_risks = expit(rng.normal(mean, 1.2, size))
    return true_risks, rng.random(size) < true_risks


def scored(predicted, died, k=1):
    forecasts = [Forecast(str(int(risk > 0.5)), {"0": 1 - risk, "1": risk}, {}) for risk in predicted.tolist()]
    return CategoryScorer([str(int(dead)) for dead in died], OUTCOME, set()).score(k, forecasts)


def scored_as_survival(predicted, true_risks):
    """Lives are exponential, with the true risk by day 28. Some are lost before then."""
    rng = np.random.default_rng(1)
    life = rng.exponential(-28 / np.log(1 - true_risks))
    followed = np.minimum(rng.exponential(100, len(life)), 28)
    truth = list(map(FollowUp, np.minimum(life, followed).tolist(), (life <= followed).tolist()))
    return SurvivalScorer(truth, [28]).score(1, [Forecast(None, {}, {28: 1 - risk}) for risk in predicted.tolist()])


@pytest.mark.parametrize("kind", ["class", "survival"])
@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda odds: odds, "no clear sign"),
        (lambda odds: odds - 0.5, "are too low"),
        (lambda odds: odds + 0.5, "are too high"),
        (lambda odds: 1.6 * odds + 0.6, "are too extreme"),
        (lambda odds: 0.6 * odds - 0.4, "are too moderate"),
    ],
)
def test_a_known_fault_is_named(kind, spoil, verdict):
    true_risks, died = patients(3000)
    predicted = expit(spoil(logit(true_risks)))
    score = scored(predicted, died) if kind == "class" else scored_as_survival(predicted, true_risks)
    said = [sentence for sentence in risks.sentences(score) if "% of the" not in sentence]
    assert len(said) == 1 and verdict in said[0]


def test_a_fault_at_another_time_than_the_main_one_is_named():
    rng = np.random.default_rng(0)
    hazards = np.exp(rng.normal(-4, 1, 3000))
    truth = [FollowUp(life, True) for life in rng.exponential(1 / hazards).tolist()]

    def said(late_factor):
        seeming_times = {10: 10, 30: 30, 90: 90 * late_factor}
        curves = [{time: np.exp(-hazard * seeming) for time, seeming in seeming_times.items()} for hazard in hazards]
        forecasts = [Forecast(None, {}, curve) for curve in curves]
        return risks.sentences(SurvivalScorer(truth, [10, 30, 90]).score(1, forecasts))

    (when_true,) = said(1)
    main, other = said(0.6)
    assert "no clear sign" in when_true and main == when_true
    assert other.startswith("At other times, the risks are too low") and other.endswith(" at 90.")


def test_a_fault_among_the_sickest_alone_is_shown_apart():
    true_risks, died = patients(10_000, mean=-3.1)
    cap = np.sort(true_risks)[-200]
    score = scored(np.minimum(true_risks, cap), died)
    part = next(part for part in score.calibrations[0].parts if part.name == "highest 2%")
    assert (part.points, part.observed.value, part.verdict) == (200, died[true_risks >= cap].mean(), "too low")
    assert score.calibrations[0].overall.verdict is None
    assert f"The highest 2% of the risks of '1' are too low: {cap:.0%} was predicted" in risks.sentences(score)[0]


def test_perfect_risks_are_seldom_faulted_and_few_points_are_not_taken_for_proof():
    faulted = 0
    for seed in range(200):
        judged = calibration.of_class("1", *patients(1000, seed))
        faulted += bool(judged.verdicts or any(part.verdict for part in judged.parts))
    assert faulted < 20
    assert "the points are few" in risks.sentences(scored(*patients(60)))[-1]


def test_no_part_shows_fewer_than_ten_patients():
    assert [part.name for part in calibration.of_class("1", *patients(99)).parts] == ["all"]
    assert min(part.points for part in calibration.of_class("1", *patients(500)).parts) == 10


@pytest.mark.parametrize(("k", "has_slope"), [(10, False), (30, True)])
def test_perfect_risks_of_a_rare_outcome_have_a_slope_near_1_or_none(k, has_slope):
    rng = np.random.default_rng(0)
    shares = rng.binomial(k, patients(20_000, mean=-3.1)[0]) / k
    died = rng.random(len(shares)) < shares
    assert died.mean() == pytest.approx(0.07, abs=0.01)
    slope = calibration.of_class("1", shares, died).slope
    assert slope.value == pytest.approx(1, abs=0.06) if has_slope else slope is None
    hazard_slope = scored_as_survival(shares[:6000], shares[:6000].clip(1e-9, 1 - 1e-9)).calibrations[0].slope
    assert hazard_slope.value == pytest.approx(1, abs=0.12) if has_slope else hazard_slope is None


def test_the_best_k_has_the_truer_risks_even_if_it_is_less_accurate():
    true_risks, died = patients(3000, mean=-3.1)
    flat = np.full(len(died), died.mean())
    flat[np.flatnonzero(died)[:25]] = 0.51
    accurate, true = scored(flat, died, k=5), scored(true_risks, died, k=151)
    assert accurate.figures["accuracy"].value > true.figures["accuracy"].value
    assert Run([accurate, true]).best is true


def test_numbers_are_judged_too():
    rng = np.random.default_rng(0)
    means = rng.normal(50, 10, 500)
    scorer = NumberScorer((means + rng.normal(0, 5, 500)).tolist())
    said = [risks.sentences(scorer.score(1, [Forecast(x + shift, {}, {}) for x in means]))[0] for shift in (0, 2)]
    assert "no clear sign" in said[0] and said[1].startswith("The predictions are too high")


def test_a_group_that_was_not_followed_so_long_has_no_score_there():
    truth = [FollowUp(5, True), FollowUp(10, False), FollowUp(8, True), FollowUp(40, False)]
    score = SurvivalScorer(truth, [28]).among([True, True, False, False]).score(1, [Forecast(None, {}, {28: 0.1})] * 2)
    assert score.figures["brier"] is None and score.calibrations[0].observed_over_expected is None


def test_a_forest_puts_each_estimate_in_its_place_and_keeps_names_as_text():
    forest = Forest("Ratio", [Row("<b>", 0.5, 0, 1), Row("south", 2, 2, 2)], guide=1)
    assert forest.text().splitlines()[1:] == [
        "<b>    " + "-" * 11 + "o" + "-" * 10 + "|",
        "south  " + " " * 22 + "|" + " " * 21 + "o",
        "       0" + " " * 43 + "2",
    ]
    assert "<b>" not in forest.svg() and 'd="M120.0,14H252.0"' in forest.svg()
