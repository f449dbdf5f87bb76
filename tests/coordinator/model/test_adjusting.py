"""Adjusted answers against a known truth, for one site in memory."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from coordinator import InputError, Result
from coordinator.batches import Listed
from coordinator.client.adjusted import AdjustedBatch, cells_of
from coordinator.fitted import job
from coordinator.model import file
from coordinator.model.adjusting.adjuster import Adjuster, WinnerCells
from coordinator.model.adjusting.doubts import Asked
from coordinator.options import Options
from fedknn.protocol import runs
from fedknn.schema import Schema, points
from fedknn.sums.layout import Layout
from site_agent.sums import add_up
from tests.support import inprocess, rivals, treated

NAMES = [f"x{number}" for number in range(8)]
SCHEMA = {
    "label": {"name": "died", "values": [0, 1]},
    "outcomes": {
        "both": {"values": [0, 1]},
        "grade": {"values": ["a", "b", "c"]},
        "stay": {"kind": "number"},
        "death": {"kind": "survival", "time": "days", "event": "dead"},
    },
    "features": {name: {"kind": "number", "scale": 2} for name in NAMES},
}


def illness(table):
    return table[NAMES].sum(axis=1).to_numpy() / math.sqrt(len(NAMES))


def grades(table):
    odds = np.exp(np.outer(illness(table), [0, 0.7, 1.4]))
    return odds / odds.sum(axis=1, keepdims=True)


def patients(count, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, len(NAMES))), columns=NAMES)
    life = rng.exponential(1000 / np.exp(0.8 * illness(table)))
    followed = rng.uniform(0, 3000, count)
    return table.assign(
        died=rng.binomial(1, expit(1.5 * illness(table) - 2.5)),
        both=rng.binomial(1, expit(3 * table.x0 * table.x1)),
        grade=np.array(list("abc"))[(rng.random((count, 1)) > grades(table).cumsum(axis=1)).sum(axis=1)],
        stay=10 + 3 * illness(table) + rng.normal(0, 3, count),
        days=np.minimum(life, followed),
        dead=1 * (life <= followed),
    )


class Site:
    def __init__(self, tables, table):
        self.schema = Schema.from_tables(tables)
        self.rows = inprocess.table(self.schema, table)

    def fit(self, **keywords):
        options = Options.of(self.schema, 1, keywords)
        steps = job.FitJob(job.scope_of(self.schema, options), options).steps(self.schema)
        counts = None
        try:
            while True:
                scope, asked = steps.send(counts)
                counts = add_up(asked, Layout(self.schema, scope), self.rows.dataset).tolist()
        except StopIteration as finished:
            scope, sums = finished.value
        model = file.new(self.schema, scope, scope.features, sums, masked=False)
        return Adjuster(file.decode(model.encode(), "The model"), self.schema)

    def ask(self, table, k, model, pooling=lambda cells: cells, **keywords):
        """The plain results and the adjusted ones."""
        keywords = {"outcome": model.scope.outcome, "at": model.scope.at, "adjust": model} | keywords
        options = Options.of(self.schema, k, keywords)
        kind = options.kind(self.schema)
        asked = points.from_rows(table.to_dict("records"), self.schema, used=options.used(self.schema))
        lists = self.rows.shortlists(options.question(asked), k, math.inf, b"secret")
        labels = lists.labels.tolist()
        distances = runs.split(lists.keys.distances.tolist(), lists.sizes)
        plain = list(map(Result.of, map(kind.estimate, distances, runs.split(labels, lists.sizes))))
        winners = SimpleNamespace(lengths=lists.sizes, keys=lists.keys, labels=labels, scores=lists.scores)
        cells = pooling(cells_of(winners, model, kind))
        return plain, list(AdjustedBatch(Listed(plain), cells, asked, self.schema, options))


@pytest.fixture(scope="module")
def site():
    return Site(SCHEMA, patients(5000, 0))


HELD = patients(3000, 1)[NAMES]
ANYONE = HELD[:300]
SICKEST = HELD.iloc[np.argsort(illness(HELD))[-60:]]
KINDS = {  # an outcome's figure with its interval, its truth, and a difference that matters
    "died": (lambda result: (result.shares["1"], *result.intervals["1"]), lambda ill: expit(1.5 * ill - 2.5), 0.08),
    "stay": (lambda result: (result.prediction, *result.interval), lambda ill: 10 + 3 * ill, 0.7),
    "death": (lambda result: result.survival[3].risk, lambda ill: 1 - np.exp(-0.365 * np.exp(0.8 * ill)), 0.06),
}


def figures(results, outcome):
    return np.array(list(map(KINDS[outcome][0], results)), float).T


@pytest.mark.parametrize("outcome", KINDS)
def test_the_sickest_get_their_own_risk_and_intervals_hold_the_truth(site, outcome):
    _, truth_at, margin = KINDS[outcome]
    model = site.fit(outcome=outcome)
    plain, adjusted = site.ask(SICKEST, 100, model)
    truth = truth_at(illness(SICKEST))
    assert abs(np.mean(figures(adjusted, outcome)[0] - truth)) < margin
    assert np.mean(truth - figures(plain, outcome)[0]) > 2 * margin

    _, lows, highs = figures(site.ask(ANYONE, 100, model)[1], outcome)
    truth = truth_at(illness(ANYONE))
    assert 0.9 < np.mean((lows <= truth) & (truth <= highs)) < 0.995


def test_each_of_three_classes_gets_its_share(site):
    plain, adjusted = site.ask(SICKEST, 100, site.fit(outcome="grade"))

    def error(results):
        return np.abs(([[result.shares[name] for name in "abc"] for result in results] - grades(SICKEST)).mean(axis=0))

    assert error(adjusted).max() < 0.04 < error(plain).max() / 2


def test_a_pattern_that_the_model_misses_is_still_found(site):
    plain, adjusted = site.ask(ANYONE, 100, site.fit(outcome="both"), features=["x0", "x1"])
    truth = expit(3 * ANYONE.x0 * ANYONE.x1)
    plain_error, error = (np.mean((figures(results, "died")[0] - truth) ** 2) for results in (plain, adjusted))
    assert error < plain_error + 0.002 < truth.var() / 5


@pytest.mark.parametrize("k", [3, 100])
def test_unknown_values_give_the_mean_risk_of_all_whom_the_patient_could_be(site, k):
    """With few neighbours the model counts for most, and its risk at the mean score would be a third too low."""
    known = ANYONE[["x0", "x1"]].reindex(columns=NAMES)
    _, adjusted = site.ask(known, k, site.fit())
    unknown = np.random.default_rng(0).normal(0, math.sqrt(6 / 8), (2000, 1))
    truth = expit(1.5 * (illness(known.fillna(0)) + unknown) - 2.5).mean(axis=0)
    assert figures(adjusted, "died")[0].mean() == pytest.approx(truth.mean(), rel=0.15)


def test_a_filter_keeps_its_effect_although_the_model_knows_the_feature():
    site = Site(treated.SCHEMA, treated.patients(6000, 0))
    model = site.fit(outcome="stay")
    point = pd.DataFrame([treated.POINT | {"arm": None}])
    drug, none = (site.ask(point, 400, model, where=f"arm={arm}")[1][0].prediction for arm in ("drug", "none"))
    assert drug - none == pytest.approx(treated.SHORTER_STAY, abs=0.5)


def doubted(site, model, rows, **keywords):
    """Each warning that some point gets, with those points' positions."""
    options = Options.of(site.schema, 10, {"outcome": model.scope.outcome, "adjust": model} | keywords)
    asked = points.from_rows(rows, site.schema, used=options.used(site.schema))
    warnings = model.doubts(asked, Asked(options.features, options.filters, options.by, options.at))
    return {warning: np.flatnonzero(where).tolist() for warning, where in warnings if where.any()}


@pytest.mark.parametrize("condition", ["arm=drug", "arm!=none", "arm in drug"])
def test_a_condition_that_the_model_undoes_gets_a_warning(condition):
    site = Site(treated.SCHEMA, treated.patients(300, 0))
    model = site.fit(outcome="stay")
    rows = [treated.POINT | {"arm": arm} for arm in ("drug", "none", None)]
    ((warning, positions),) = doubted(site, model, rows, where=condition).items()
    assert "adjusted back to the patient's own arm" in warning and positions == [1]
    assert not doubted(site, model, rows, where=condition, features=["severity"])


def test_a_value_in_another_unit_gets_a_warning(site):
    model = site.fit()
    rows = [dict.fromkeys(NAMES, 0.0) | {"x1": value} for value in (4, 10, -10, None)]
    (below, too_low), (above, too_high) = doubted(site, model, rows, where="x0<=0").items()
    assert "x1 is so unusual that the model counts it as -" in below and too_low == [2]
    assert "x1 is so unusual" in above and too_high == [1]
    (only_warning,) = doubted(site, model, rows, features=["x0"])
    assert only_warning.startswith("This patient lacks values")


def test_a_patient_who_lacks_weighty_values_is_told_that_the_interval_is_for_a_mean(site):
    model = site.fit()
    known = dict.fromkeys(NAMES, 0.0)
    rows = [known, known | {"x0": None}, known | dict.fromkeys(NAMES[:4])]
    ((warning, positions),) = doubted(site, model, rows).items()
    assert "average of all who share the known values" in warning and positions == [2]
    assert doubted(site, model, rows[:1], features=NAMES[:4]) == {warning: [0]}


def test_the_feature_that_makes_the_groups_is_no_missing_value():
    table = treated.patients(1000, 0, chance=lambda severity: 0.5)
    site = Site(treated.SCHEMA, table.assign(stay=table.stay + 15 * (table.arm == "drug")))
    model = site.fit(outcome="stay")
    rows = [treated.POINT | {"arm": None}]
    assert doubted(site, model, rows) and not doubted(site, model, rows, by="arm")
    ((warning, positions),) = doubted(site, model, [*rows, rows[0] | {"severity": None}], by="arm").items()
    assert "no value for severity, so the groups are not made alike in it" in warning and positions == [1]


def test_a_value_four_standard_deviations_out_keeps_its_effect_and_a_rare_category_gets_a_warning():
    features = {"x0": {"kind": "number", "scale": 2}, "frailty": {"kind": "number", "scale": 1.5}}
    features["mark"] = {"kind": "category", "values": ["no", "yes"]}
    frailest = pd.DataFrame({"x0": [0.0], "frailty": [4], "mark": ["no"]})
    risks = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"x0": rng.normal(size=3000), "mark": ["yes"] * 20 + ["no"] * 2980})
        table["frailty"] = rng.choice(5, len(table), p=[0.75, 0.18, 0.04, 0.02, 0.01])
        table["died"] = rng.binomial(1, expit(-2 + 0.5 * table.x0 + 0.9 * table.frailty))
        site = Site({"label": SCHEMA["label"], "features": features}, table)
        model = site.fit()
        _, (adjusted,) = site.ask(frailest, 100, model)
        risks.append(adjusted.shares["1"])
    assert np.mean(risks) == pytest.approx(expit(1.6), abs=0.05)

    (usual,) = frailest.to_dict("records")
    ((warning, positions),) = doubted(site, model, [usual, usual | {"mark": "yes"}]).items()
    assert "value of mark is too rare" in warning and positions == [1]


def test_a_grid_that_is_too_coarse_for_the_losses_gets_a_warning_and_a_finer_one_the_true_risk():
    table = patients(20_000, 0)
    rng = np.random.default_rng(1)
    life = rng.exponential(500 / np.exp(0.8 * illness(table)))
    followed = rng.exponential(250, len(table))
    site = Site(SCHEMA, table.assign(days=np.minimum(life, followed), dead=1 * (life <= followed)))
    asked = ANYONE[np.abs(illness(ANYONE)) < 1]
    rows = asked.to_dict("records")
    truth = np.mean(1 - np.exp(-0.73 * np.exp(0.8 * illness(asked))))

    def risk_and_warnings(at):
        model = site.fit(outcome="death", at=at)
        _, adjusted = site.ask(asked, 200, model)
        return np.mean([result.survival[-1].risk[0] for result in adjusted]), doubted(site, model, rows, at=at)

    risk, warnings = risk_and_warnings([365])
    ((warning, positions),) = warnings.items()
    assert risk < truth - 0.05 and "may be understated" in warning and len(positions) == len(rows)
    risk, warnings = risk_and_warnings([45, 90, 135, 180, 225, 270, 315, 365])
    assert risk == pytest.approx(truth, abs=0.025) and not warnings


def test_a_duration_is_not_adjusted_below_zero():
    table = patients(1000, 0)
    table["stay"] = np.exp(1.5 * illness(table))

    def lowest(unit):
        site = Site(SCHEMA | {"outcomes": {"stay": {"kind": "number", "unit": unit}}}, table)
        _, adjusted = site.ask(ANYONE[:50], 20, site.fit(outcome="stay"))
        return figures(adjusted, "stay").min()

    assert lowest("points") < 0 == lowest("days")


def test_competing_events_give_the_incidence():
    site = Site(rivals.SCHEMA, rivals.patients(6000, 0))
    sizes = np.array([0.0, 0.5, 1.0])
    model = site.fit(outcome="relapse", at=[90, 180, 365, 730])
    plain, adjusted = site.ask(pd.DataFrame({"size": sizes, "arm": None}), 3000, model)
    truth = rivals.incidence(sizes, 730)
    assert [result.survival[-1].incidence for result in adjusted] == pytest.approx(truth, abs=0.035)
    assert plain[0].survival[-1].incidence > truth[0] + 0.1
    assert "not by that of the competing event" in str(doubted(site, model, [{"size": 0.5, "arm": None}]))


@pytest.mark.parametrize("outcome", KINDS)
def test_cells_by_band_of_the_score_serve_as_well_as_single_winners(site, outcome):
    def by_band(cells):
        middles = np.linspace(-5, 5, 51)
        in_band = np.abs(cells.scores[:, np.newaxis] - middles[:, np.newaxis]) < 0.1
        return WinnerCells(np.tile(middles, (len(cells.scores), 1)), in_band @ cells.bins)

    model = site.fit(outcome=outcome)
    _, single = site.ask(SICKEST, 100, model)
    _, banded = site.ask(SICKEST, 100, model, pooling=by_band)
    assert figures(banded, outcome) == pytest.approx(figures(single, outcome), abs=KINDS[outcome][2] / 8)


def test_an_answer_does_not_depend_on_its_batch_and_odd_ones_stay_sane(site):
    model = site.fit()
    _, together = site.ask(ANYONE[:5], 50, model)
    _, (alone,) = site.ask(ANYONE[:1], 50, model)
    assert alone.shares == pytest.approx(together[0].shares, abs=1e-12)

    _, (unanswered,) = site.ask(ANYONE[:1], 50, model, where="x0>100")
    assert (unanswered.prediction, unanswered.adjusted) == (None, None)
    _, (single,) = site.ask(ANYONE[:1], 1, site.fit(outcome="stay"))
    assert single.interval is None and math.isfinite(single.prediction)
    _, (weighted,) = site.ask(ANYONE[:1], 50, model, weights="distance")
    assert weighted.shares != alone.shares and "by weight" in weighted.adjustment


@pytest.mark.parametrize(("centre", "spread"), [(0, 1e-8), (1.7e9, 1e3), (7.4, 0.05), (-3e5, 1e8)])
def test_a_model_needs_no_range_in_any_unit(centre, spread):
    table = patients(400, 2).assign(x2=5.0, x3=np.nan)

    def answers(table, unit):
        features = {name: {"kind": "number", "scale": unit if name == "x0" else 1} for name in NAMES}
        site = Site(SCHEMA | {"features": features}, table)
        return figures(site.ask(table[:10].assign(x3=0.0), 30, site.fit(outcome="stay"))[1], "stay")

    moved = table.assign(x0=centre + spread * table.x0, stay=centre + spread * table.stay)
    assert (answers(moved, spread) - centre) / spread == pytest.approx(answers(table, 1), abs=0.05)


def test_too_few_patients_or_undeclared_classes_give_no_model():
    with pytest.raises(InputError, match="at least 20 patients"):
        Site(SCHEMA, patients(19, 0)).fit()
    with pytest.raises(InputError, match="needs the classes of 'died'"):
        Site(SCHEMA | {"label": {"name": "died"}}, patients(50, 0)).fit()


def test_a_model_serves_under_new_scales_and_not_under_new_meanings(site):
    model = file.decode(site.fit().encoded, "The model")
    rescaled = [replace(feature, scale=7.0) for feature in reversed(site.schema.features)]
    assert Adjuster(model, replace(site.schema, features=tuple(rescaled))).scope == model.scope
    for changed in ({"label": {"name": "died", "values": [0, 1, 2]}}, {"features": {"x0": {"kind": "number"}}}):
        with pytest.raises(InputError, match="made for another schema"):
            Adjuster(model, Schema.from_tables(SCHEMA | changed))


@pytest.mark.parametrize(
    "damage", [{"cells": [1.0]}, {"fedknn_model": 2}, {"totals": None}, {"scope": {"outcome": "z"}}]
)
def test_a_damaged_file_is_refused(site, damage):
    with pytest.raises(InputError, match=r"damaged|Upgrade"):
        file.decode(json.dumps(json.loads(site.fit().encoded) | damage).encode(), "it")
