"""A model without noise, against known truths, and a model from sums that are nearly all noise."""

import msgspec
import numpy as np
import pytest

from coordinator.model.model import Model
from coordinator.model.points import score_points
from coordinator.model.reading import Reader
from coordinator.model.sums import Noise
from coordinator.options import Options
from coordinator.synopsis import making
from fedknn.errors import InputError
from fedknn.model import Score
from fedknn.schema import Schema, points
from fedknn.sums.layout import Layout
from tests.support import inprocess, simulated, ward

SCHEMA = Schema.from_tables(ward.SCHEMA)
POINTS = [ward.OLD, ward.YOUNG, ward.OLD | {"age": 60}]
RISKS = ward.risk([80, 40, 60], ["yes", "no", "yes"])
TRUTHS = {
    "fate": np.column_stack([RISKS, 1 - RISKS]),
    "grade": np.column_stack([RISKS**2, (1 - RISKS) ** 2, 2 * RISKS * (1 - RISKS)]),
    "stay": 5 + 20 * RISKS[:, np.newaxis],
    "death": np.exp(-np.outer(RISKS, [90, 365]) / 200),
}


def fitted(rows, outcome, noise=0.0, seed=0):
    options = Options.of(SCHEMA, 1, {"outcome": outcome, "at": [90, 365] if outcome == "death" else None})
    plan = making.plan(SCHEMA, options, 1.0, False)
    layout = Layout(SCHEMA, plan)
    errors = Noise.of(plan, noise)
    return Model(layout, simulated.sums(layout, rows.dataset, errors, seed), errors)


def scored(model):
    return score_points(model.score, model.layout, SCHEMA, points.from_rows(POINTS, SCHEMA), model.features)


@pytest.fixture(scope="module")
def rows():
    return inprocess.table(SCHEMA, ward.patients(10_000))


@pytest.mark.parametrize(("outcome", "margin"), [("fate", 0.02), ("grade", 0.02), ("stay", 0.5), ("death", 0.035)])
def test_without_noise_it_gives_the_true_figures(rows, outcome, margin):
    model = fitted(rows, outcome)
    figures = model.link.figures(model.fitted.curve.at(scored(model).values))
    assert figures == pytest.approx(TRUTHS[outcome], abs=margin)


def test_a_score_can_be_sent_and_one_that_could_not_be_worked_out_is_refused(rows):
    model = fitted(rows, "fate")
    sent = msgspec.to_builtins(model.score)
    received = msgspec.convert(sent, Score)
    received.check(model.layout)
    assert received == model.score
    singular = np.ones_like(sent["covariance"]).tolist()
    for spoilt in ({"weights": [1.0]}, {"covariance": singular}, {"means": [1e300] * len(sent["means"])}):
        with pytest.raises(InputError, match="malformed"):
            msgspec.convert(sent | spoilt, Score).check(model.layout)


def test_the_totals_foretell_the_variance_of_a_term_with_a_long_tail():
    """Its unit is doubled. A regression that expected a variance of 1 would draw the noisy products towards that."""
    table = ward.patients(2000)
    table["age"] = np.random.default_rng(0).gamma(0.4, 20, len(table)).clip(0, 120)
    model = fitted(inprocess.table(SCHEMA, table), "fate")
    unit = model.score.units[0] * 60  # age is the first input and the first term, and 60 is half its range
    assert unit == pytest.approx(2 * table.age.std(), rel=0.05)
    assert model.overview.term_covariance()[0, 0] == pytest.approx(table.age.var() / unit**2, rel=0.1)


@pytest.mark.parametrize("outcome", TRUTHS)
@pytest.mark.parametrize("count", [0, 1, 30])
def test_any_sums_give_finite_figures(outcome, count):
    """A synopsis has been paid for before it is read, so reading must never fail."""
    rows = inprocess.table(SCHEMA, ward.patients(count))
    for seed, noise in enumerate([0.0, 1e-6, 5.0, 1e6]):
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            model = fitted(rows, outcome, noise, seed)
            scores = scored(model)
            errors = np.sqrt(model.score_errors(scores))
            reading = Reader(model.link, model.fitted).for_patient(scores.values, 0 * errors, errors)
        assert np.isfinite(reading).all()
