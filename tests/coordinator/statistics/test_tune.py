"""Tuned scales against the drafted ones on held-out rows, with the sites in this process."""

import math
import tomllib

import numpy as np
import pandas as pd
import pytest

from benchmarks import tuning as study
from coordinator.statistics import tuning
from fedknn.errors import InputError
from tests.support.aggregates import schema_for, sites_of, tune


def tuned(frame, outcome=None, **tables):
    return tune(sites_of(schema_for(frame, **tables), {site: frame[site::2] for site in range(2)}), outcome)


def kept(found):
    return {name for name, scale in found.scales.items() if math.isfinite(scale)}


@pytest.mark.parametrize("classes", [2, pytest.param(4, marks=pytest.mark.slow), 0])
def test_tuning_wins_back_what_noise_cost(classes):
    table = study.invented(study.steady, 40, rows=2000, classes=classes)
    noisy, found, _, count = study.compare(table, 25, seed=0)
    clean = study.compare(table[["x0", "x1", "x2", "y"]], 25, seed=0)[0]
    assert found - noisy > 0.9 * (clean - noisy) > 0.04 and count <= 6


def test_a_feature_without_a_steady_effect_is_kept_if_it_bends():
    found = tuned(study.TABLES["a slope and a U"][0]())
    assert found.reasons["x1"] == "a curve" and {"x0", "x1"} <= kept(found)


@pytest.mark.parametrize(
    "name",
    [
        "a slope and a product",
        "a slope and two switches",
        "a slope and a wave",
        "a slope, and one that turns with a category",
        "a slope and a product of three",
    ],
)
def test_a_pattern_that_the_sums_cannot_see_keeps_the_schema_s_scales(name):
    frame = study.TABLES[name][0]()
    schema = schema_for(frame)
    found = tune(sites_of(schema, {"only": frame}, parts=2))
    assert found.scales == {each.name: each.scale for each in schema.features}
    assert "the sums cannot see" in found.warnings[0]


def test_leaving_out_a_strong_feature_is_not_taken_for_such_a_pattern():
    frame = study.invented(lambda x: 2 * x[0] + x[1], 3, rows=1000)
    schema = schema_for(frame)
    held = sites_of(schema, {"only": frame})["only"]
    found = tuning.tune(held.answer(), held.answer(products=True), schema, schema.outcome(None), schema.features[1:])
    assert kept(found) == {"x1"} and not found.warnings


@pytest.mark.slow
def test_support2_comes_within_a_hundredth_of_logistic_regression():
    table = study.support2()
    drafted, found, linear, _ = np.mean([study.compare(table, 51, seed) for seed in range(100, 105)], axis=0)
    assert drafted < found > linear - 0.01


def test_pure_noise_keeps_the_schema_s_scales():
    frame = study.invented(lambda x: 0, 5, rows=500)
    found = tuned(frame)
    assert found.scales == {each.name: each.scale for each in schema_for(frame).features}
    assert "No feature shows an effect" in found.warnings[0]


def test_survival_categories_gaps_and_awkward_names():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a.b": rng.normal(size=900), 'say "c"': rng.choice([*"pqr"], 900), "flat": 1.0})
    life = rng.exponential(np.exp(frame["a.b"] + (frame['say "c"'] == "p")))
    frame = frame.assign(noise=rng.normal(size=900), t=np.minimum(life, 2), e=life < 2, y=rng.choice(["u", "v"], 900))
    frame.loc[:200, "a.b"] = frame.loc[850:, "t"] = np.nan
    found = tuned(frame, "death", outcomes={"death": {"kind": "survival", "time": "t", "event": "e"}})
    assert kept(found) == {"a.b", 'say "c"'} and tomllib.loads(found.to_toml()) == found.scales


def test_a_feature_that_nearly_equals_the_outcome_is_kept():
    frame = study.invented(study.steady, 3, rows=600)
    frame["test"] = np.where((frame.index < 6) ^ (frame.y == "1"), "positive", "negative")
    found = tuned(frame)
    assert "test" in kept(found)


def test_sites_that_are_all_too_small_are_explained():
    with pytest.raises(InputError, match="5 rows for each category"):
        tuned(study.invented(study.steady, 30, rows=100))
