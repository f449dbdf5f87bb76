"""Scoring the points of a query."""

from collections.abc import Collection

import numpy as np

from fedknn.model import Score, Scores
from fedknn.schema import Schema
from fedknn.schema.points import Points
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats


def score_points(score: Score, layout: Layout, schema: Schema, points: Points, used: Collection[str]) -> Scores:
    return score.of(layout, inputs_of(layout, schema, points, used))


def inputs_of(layout: Layout, schema: Schema, points: Points, used: Collection[str]) -> Floats:
    """A feature that is not among those `used` is unknown, even where a missing value would be a sign."""
    codes = {}
    lines = list(points.numbers.T)
    for feature, cells in zip(schema.categorical, zip(*points.categories, strict=True), strict=True):
        codes[feature.name] = {value: code for code, value in enumerate(feature.values or ())}
        lines.append(np.array([codes[feature.name].get(cell or "", np.nan) for cell in cells], np.float64))
    inputs = layout.inputs(np.array(lines), codes, np.full(len(points), np.nan))
    for term in layout.terms:
        if term.variable.feature.name not in used:
            inputs[term.input] = np.nan
    return inputs
