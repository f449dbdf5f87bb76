"""`describe` and `tune` from a synopsis. They only read its noisy sums, so they cost nothing more."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coordinator.statistics import tuning
from coordinator.statistics.description import Description
from coordinator.statistics.effects import Effect
from coordinator.synopsis.totals import Figures, Totals
from fedknn.schema import Schema
from fedknn.schema.columns import CENSORED, EVENT
from fedknn.statistics.messages import Summary
from fedknn.synopsis.layout import Layout, Variable

_LEAST_EFFECT = 0.05  # of the score's standard deviation


def describe(layout: Layout, totals: Totals, schema: Schema, privacy: Any, warnings: list[str]) -> Description:
    features = {name: _figures(own, totals.error) for name, own in _by_feature(totals).items()}
    rows, outcome, error = max(round(totals.rows), 0), layout.outcome, totals.error / layout.stress
    if layout.classes or layout.plan.at:
        events = float(totals.bins[:-1:2].sum())
        pairs = (
            zip(layout.classes, totals.bins.tolist(), strict=False)
            if layout.classes
            else [(EVENT, events), (CENSORED, rows - events)]
        )
        counts = {name: max(round(count), 0) for name, count in pairs}
        own = {"present": rows, "counts": counts, "count_error": error * math.sqrt(len(layout.plan.at) + 1)}
    else:
        mean, rest = (totals.bins[1:] * math.sqrt(2) / max(rows, 1)).tolist()
        variable, mean = Variable(outcome.column, 0, layout.span, ()), min(max(mean, -1), 1)
        own = _figures([Figures(variable, rows, np.array([mean]), 2 * error / max(rows, 1), 1 - rest - mean**2)], error)
    label, others = (own, {}) if outcome is schema.outcome() else (None, {outcome.name: own})
    notes = [f"Events are counted up to {layout.plan.at[-1]:g}, and later ones as censored."] if layout.plan.at else []
    return Description(rows, features, label, others, {}, warnings + notes, privacy, error)


def tune(
    layout: Layout, totals: Totals, schema: Schema, effects: Mapping[str, float], warnings: list[str]
) -> tuning.Tuning:
    """A number's spread is taken to be its unit in the score, since the noisy one can be vague."""
    summaries = {}
    for name, own in _by_feature(totals).items():
        present, values = round(own[0].present), own[0].variable.values
        counts = {value: round(share * present) for value, share in zip(values, own[0].means.tolist(), strict=False)}
        sds = tuple(each.units[0] * _half(each) for each in own if not values)
        summaries[name] = Summary(present, sds, sds, counts)
    found = {name: Effect(size if size >= _LEAST_EFFECT else 0.0, 0.0) for name, size in effects.items()}
    return tuning.from_effects(found, summaries, max(round(totals.rows), 1), schema, layout.outcome, list(warnings))


def _by_feature(totals: Totals) -> dict[str, list[Figures]]:
    found: dict[str, list[Figures]] = {}
    for each in totals.figures:
        found.setdefault(each.variable.feature.name, []).append(each)
    return found


def _figures(own: list[Figures], error: float) -> dict[str, Any]:
    """One feature's, as in the JSON."""
    first = own[0]
    found: dict[str, Any] = {"present": round(first.present), "count_error": error}
    if values := first.variable.values:
        counts = zip(values, np.rint(first.means * first.present).astype(int).tolist(), strict=True)
        return found | {"counts": dict(sorted(counts, key=lambda pair: -pair[1]))}
    lists = {
        "mean": [each.variable.span[0] + (float(each.means[0]) + 1) * _half(each) for each in own],
        "sd": [math.sqrt(min(max(each.variance, 0), 1)) * _half(each) for each in own],
        "mean_error": [each.error * _half(each) for each in own],
        "sd_error": [
            (each.sd_bounds[1] - each.sd_bounds[0]) / (4 if each.sd_bounds[0] else 2) * _half(each) for each in own
        ],
    }
    return found | {name: each if first.variable.feature.form.is_list else each[0] for name, each in lists.items()}


def _half(figures: Figures) -> float:
    low, high = figures.variable.span
    return (high - low) / 2
