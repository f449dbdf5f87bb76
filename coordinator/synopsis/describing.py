"""`describe` and `tune` from a synopsis. They only read its noisy sums, so they cost nothing more."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from coordinator.model.totals import Figures, Overview
from coordinator.statistics import tuning
from coordinator.statistics.description import Description
from coordinator.statistics.effects import Effect
from fedknn.schema import Schema
from fedknn.schema.columns import CENSORED, COMPETING, EVENT
from fedknn.statistics.messages import Summary
from fedknn.sums.bins import ClassBins, NumberBins
from fedknn.sums.layout import Layout
from fedknn.sums.variables import Absence, CategoryVariable, NumberVariable
from fedknn.sums.vectors import Span

_LEAST_EFFECT = 0.05  # of the score's standard deviation


def describe(layout: Layout, totals: Overview, schema: Schema, privacy: Any, warnings: list[str]) -> Description:
    features = {name: _described(figures, totals.error) for name, figures in _by_feature(totals).items()}
    rows = max(round(totals.rows), 0)
    error = totals.error / totals.stress
    outcome = _described_outcome(layout, totals, rows, error)
    notes = list(warnings)
    if layout.scope.at:
        notes.append(f"Events are counted up to {layout.scope.at[-1]:g}, and later ones as censored.")
    if layout.outcome is schema.outcome():
        return Description(rows, features, outcome, {}, {}, notes, privacy, error)
    return Description(rows, features, None, {layout.outcome.name: outcome}, {}, notes, privacy, error)


def tune(
    layout: Layout,
    totals: Overview,
    schema: Schema,
    effects: Mapping[str, float],
    features: Collection[str],
    warnings: list[str],
) -> tuning.Tuning:
    """Scales for the named `features`. A number's spread is its unit in the score, since the noisy one can be vague."""
    used = {name: summary for name, summary in summaries(totals).items() if name in features}
    sizes = {name: Effect(effects[name] if effects[name] >= _LEAST_EFFECT else 0.0, 0.0) for name in used}
    return tuning.from_effects(sizes, used, max(round(totals.rows), 1), schema, layout.outcome, list(warnings))


def summaries(totals: Overview) -> dict[str, Summary]:
    """What tuning needs to know of each feature's spread."""
    return {name: _summary(figures) for name, figures in _by_feature(totals).items()}


def _summary(components: list[Figures]) -> Summary:
    first = components[0]
    present = round(first.present)
    if isinstance(first.variable, CategoryVariable):
        shares = zip(first.variable.values, first.means.tolist(), strict=True)
        return Summary(present, (), (), {value: round(share * present) for value, share in shares})
    sds = tuple(component.units[0] * _half_span(component) for component in components)
    return Summary(present, sds, sds, {})


def _by_feature(totals: Overview) -> dict[str, list[Figures]]:
    """A vector has figures for each of its components."""
    components: dict[str, list[Figures]] = {}
    for figures in totals.figures:
        if not isinstance(figures.variable, Absence):
            components.setdefault(figures.variable.feature.name, []).append(figures)
    return components


def _described_outcome(layout: Layout, totals: Overview, rows: int, error: float) -> dict[str, Any]:
    if isinstance(layout.bins, NumberBins):
        mean, rest = (totals.bins[1:] * math.sqrt(2) / max(rows, 1)).tolist()
        mean = min(max(mean, -1), 1)
        variable = NumberVariable(layout.outcome.column, 0, layout.bins.span)
        figures = Figures(variable, rows, np.array([mean]), 2 * error / max(rows, 1), 1 - rest - mean**2)
        return _described([figures], error)
    if isinstance(layout.bins, ClassBins):
        counts = dict(zip(layout.bins.classes, totals.bins.tolist(), strict=True))
    else:
        by_ending = totals.bins[:-1].reshape(len(layout.scope.at), -1).sum(axis=0).tolist()
        counts = {EVENT: by_ending[0]}
        if layout.outcome.competing:
            counts[COMPETING] = by_ending[1]
        counts[CENSORED] = rows - sum(counts.values())
    rounded = {name: max(round(count), 0) for name, count in counts.items()}
    return {"present": rows, "counts": rounded, "count_error": error * math.sqrt(len(layout.scope.at) + 1)}


def _described(components: list[Figures], error: float) -> dict[str, Any]:
    """One feature's figures, as in the JSON."""
    first = components[0]
    described: dict[str, Any] = {"present": round(first.present), "count_error": error}
    if isinstance(first.variable, CategoryVariable):
        counts = zip(first.variable.values, np.rint(first.means * first.present).astype(int).tolist(), strict=True)
        return described | {"counts": dict(sorted(counts, key=lambda pair: -pair[1]))}
    moments = [_moments(component) for component in components]
    if first.variable.feature.form.is_list:
        return described | {name: [of_component[name] for of_component in moments] for name in moments[0]}
    return described | moments[0]


def _moments(figures: Figures) -> dict[str, float]:
    """A number's, in its own units."""
    low, _ = _span(figures)
    half_span = _half_span(figures)
    least_sd, most_sd = figures.sd_bounds
    errors_between = 4 if least_sd else 2  # each bound is two standard errors away, unless it is cut off at 0
    return {
        "mean": low + (float(figures.means[0]) + 1) * half_span,
        "sd": math.sqrt(min(max(figures.variance, 0), 1)) * half_span,
        "mean_error": figures.error * half_span,
        "sd_error": (most_sd - least_sd) / errors_between * half_span,
    }


def _span(figures: Figures) -> Span:
    assert isinstance(figures.variable, NumberVariable)
    return figures.variable.span


def _half_span(figures: Figures) -> float:
    low, high = _span(figures)
    return (high - low) / 2
