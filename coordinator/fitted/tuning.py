"""`tune` from a model's exact sums. Unlike statistics, they take in every site, however few rows it has."""

from collections.abc import Sequence

import numpy as np

from coordinator.model.file import ModelFile
from coordinator.model.links import link_of
from coordinator.model.totals import Overview
from coordinator.statistics import effects, tuning
from coordinator.statistics.effects import Effect
from coordinator.synopsis import describing
from fedknn.schema import Column, Schema
from fedknn.sums.layout import Layout
from fedknn.sums.products import Products
from fedknn.sums.variables import bend
from fedknn.sums.vectors import Floats

UNCHECKED = (
    "These scales come from a model's sums, which cannot see every pattern, such as two features that matter only "
    "together. Compare `evaluate` with and without them."
)


def tune(model: ModelFile, schema: Schema, used: Sequence[Column], warnings: list[str]) -> tuning.Tuning:
    """A feature that has no part in the model keeps its scale."""
    _, layout = model.layout()
    overview = Overview(layout, model.totals, 0.0)
    rows = round(overview.rows)
    by_feature = {schema.feature(name).name: effect for name, effect in _effects(model, layout, overview).items()}
    summaries = {schema.feature(name).name: summary for name, summary in describing.summaries(overview).items()}
    outcome = schema.outcome(model.scope.outcome)
    tuned = tuning.from_effects(by_feature, summaries, rows, schema, outcome, [*warnings, UNCHECKED])
    for feature in used:
        if feature.name not in summaries:
            tuned.scales[feature.name] = feature.scale
            tuned.reasons[feature.name] = "the sums cannot hold it, so it keeps its scale"
    return tuned


def _effects(model: ModelFile, layout: Layout, overview: Overview) -> dict[str, Effect]:
    """The regression has a number's bend only if that is clear, and then tests both of its terms together."""
    sums = model.regression
    assert sums is not None
    terms = [layout.terms[place] for place in sums.terms]
    names = [term.variable.feature.name for term in terms]
    covariance = Products(terms=sums.terms).matrix(np.array(sums.products)) / overview.rows
    with_targets = np.reshape(sums.effects, (len(layout.terms), -1))[list(sums.terms)] / overview.rows
    target_covariance = link_of(layout, overview).target_covariance()
    sizes = effects.of_terms(names, covariance, with_targets, target_covariance, round(overview.rows))

    strengths: Floats = (with_targets**2).sum(axis=1) / np.maximum(covariance.diagonal(), 1e-9)
    strongest = {names[place]: terms[place] for place in np.argsort(strengths).tolist()}
    return {
        name: Effect(0.0, size) if strongest[name].shape is bend else Effect(size, 0.0) for name, size in sizes.items()
    }
