"""Calibration, against R's glm, lm and survfit."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from coordinator.outcomes import calibration
from coordinator.outcomes.figures import Figure
from fedknn.protocol.messages import FollowUp
from tests.support import treated

R = """
library(survival); d <- read.csv(file("stdin")); shown <- function(fit, at) c(coef(fit)[at], confint.default(fit)[at, ])
lost <- survfit(Surv(days + 0.5 * !dead, !dead) ~ 1, d); followed <- stepfun(lost$time, c(1, lost$surv))
d$weight <- (d$dead | d$days >= 365) / followed(pmin(d$days, 365))
fate <- glm((dead & days <= 365) ~ qlogis(1 - alive), quasibinomial, subset(d, weight > 0), weight)
seen <- summary(survfit(Surv(days, dead) ~ 1, d), times = 365)$surv
cat(format(digits = 12, c(shown(glm(fate == "ill" ~ qlogis(risk), binomial, d), 2), shown(lm(stay ~ mean, d), 2),
  coef(fate)[2], (1 - seen) / mean(1 - d$alive))))
"""


def figures():
    rows = treated.patients(300).round({"days": -1})
    rows = rows.assign(risk=0.5 + 0.1 * rows.severity, mean=19 + 2 * rows.severity)
    rows = rows.assign(alive=treated.survival(rows.severity / 2, 0, 365))
    truth = list(map(FollowUp, rows.days, rows.dead == 1))
    return rows, [
        calibration.of_class("ill", rows.risk.to_numpy(), (rows.fate == "ill").to_numpy()),
        calibration.of_number(rows["mean"].to_numpy(), rows.stay.to_numpy()),
        calibration.of_survival(365, rows.alive.to_numpy(), truth, Figure(0)),
    ]


@pytest.mark.slow
def test_slopes_and_ratios_are_r_s():
    rows, found = figures()
    said = subprocess.run(["Rscript", "-e", R], input=rows.to_csv(), capture_output=True, text=True, check=True).stdout
    of_class, of_number, of_survival = found
    ours = [*vars(of_class.slope).values(), *vars(of_number.slope).values()]
    ours += [of_survival.slope.value, of_survival.observed_over_expected.value]
    assert ours == pytest.approx(list(map(float, said.split())), rel=1e-4)


def test_true_risks_have_a_slope_of_1_though_the_hazards_are_not_proportional():
    """The sickest die in the first days, as in intensive care. Cox's coefficient is 1.35 here."""
    rng = np.random.default_rng(0)
    slopes = []
    for _ in range(40):
        risks = rng.uniform(0.05, 0.95, 400)
        life = np.where(rng.random(400) < risks, 365 * rng.random(400) ** (20 * risks**3), np.inf)
        followed = rng.uniform(0, 900, 400)
        truth = list(map(FollowUp, np.minimum(life, followed).tolist(), (life <= followed).tolist()))
        slopes.append(calibration.of_survival(365, 1 - risks, truth, None).slope)
    assert np.mean([slope.value for slope in slopes]) == pytest.approx(1, abs=0.07)
    assert sum(slope.low < 1 < slope.high for slope in slopes) >= 35


def test_bins_hold_every_point_and_at_least_ten_each():
    rows, (of_class, *_) = figures()
    bins = pd.DataFrame(of_class.bins)
    assert bins.points.sum() == 300 and bins.points.min() >= 10
    ratio = bins.points @ bins.observed / (bins.points @ bins.predicted)
    assert (
        of_class.observed_over_expected.value == pytest.approx(ratio) == (rows.fate == "ill").mean() / rows.risk.mean()
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shares", [[0.5] * 4, [0, 0, 1, 1], [0.0] * 4])
def test_there_is_no_slope_without_a_spread_or_with_a_perfect_split(shares):
    assert calibration.of_class("ill", np.array(shares, float), np.array([0, 0, 1, 1], bool)).slope is None
