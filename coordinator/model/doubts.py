"""Warnings for patients whose values a model cannot weigh fully, whether it answers alone or adjusts."""

from collections.abc import Collection, Iterator

import numpy as np

from coordinator.model.links.number import NumberLink
from coordinator.model.model import Model, least_patients
from fedknn.schema import Schema
from fedknn.schema.points import Points
from fedknn.schema.values import spell
from fedknn.sums.terms import CLIP
from fedknn.sums.variables import CategoryVariable, NumberVariable, straight
from fedknn.sums.vectors import Flags, Floats
from fedknn.text import significant

Doubt = tuple[str, Flags]
"""A warning, and the points that it is for."""

_RARE = 0.05  # of the rows that have the feature
_ENOUGH_PATIENTS = 40  # to learn a strong effect from, without noise
_LOST_SCORE = 0.25  # standard deviations
_TAIL_SDS = 2.5


def unusual_values(
    model: Model, points: Points, schema: Schema, used: Collection[str], inputs: Floats
) -> Iterator[Doubt]:
    """`inputs` are the points' own, as `inputs_of` gives them."""
    yield from _rare_categories(model, inputs)
    yield from _extreme_numbers(model, points, schema, used)


def _rare_categories(model: Model, inputs: Floats) -> Iterator[Doubt]:
    """Where few patients show a value's effect, its weight is drawn toward 0. A rare value's true one can be large."""
    enough = max(_ENOUGH_PATIENTS, least_patients(model.noise.cells))
    ends = np.cumsum([figures.variable.input_count for figures in model.overview.figures])
    for figures, of_variable in zip(model.overview.figures, np.split(inputs, ends[:-1]), strict=True):
        name = figures.variable.feature.name
        if not isinstance(figures.variable, CategoryVariable) or name in model.ignored:
            continue
        is_rare = (figures.shares < _RARE) & (figures.shares * figures.present < enough)
        warning = (
            f"This patient's value of {name} is too rare for the model to learn its effect. If it matters much, the "
            "truth can lie well outside the interval."
        )
        yield warning, np.asarray((of_variable[is_rare] == 1).any(axis=0))


def _extreme_numbers(model: Model, points: Points, schema: Schema, used: Collection[str]) -> Iterator[Doubt]:
    """Those that are cut back by so much that the score would otherwise be a different one.

    Distances may not show such a value, since the rows that lack the feature are then the nearest.
    """
    score = model.score
    for place, weight in zip(score.terms, score.weights, strict=True):
        term = model.layout.terms[place]
        feature = term.variable.feature
        if not isinstance(term.variable, NumberVariable) or term.shape is not straight:
            continue
        if feature.size > 1 or feature.name not in used:
            continue
        low, high = term.variable.span
        half = (high - low) / 2
        centre = low + (score.centres[term.input] + 1) * half
        unit = score.units[term.input] * half
        least = max(low, centre - CLIP * unit)
        most = min(high, centre + CLIP * unit)
        values = points.block(feature, schema)[:, 0]
        for end, excess in ((least, least - values), (most, values - most)):
            warning = (
                f"This patient's {feature.name} is so unusual that the model counts it as {significant(end, 3)}, and "
                "so may understate its effect. Check the value and its unit."
            )
            yield warning, excess * abs(weight) > _LOST_SCORE * unit


def cut_tail(link: NumberLink, levels: Floats) -> Doubt:
    """For a synopsis that answers alone. A number's long tail is at the end of its range that is far from its mean."""
    low, high = link.span
    side, end, beyond = (1, high, "higher") if link.lean() > 0 else (-1, low, "lower")
    places, log_variances = levels.T
    tail_ends = side * places + _TAIL_SDS * np.exp(np.minimum(log_variances, 0) / 2)
    warning = (
        f"The synopsis counts any value {beyond} than {spell(end)} as {spell(end)}, and patients like this one come "
        f"near that. If some go beyond it, the true mean is {beyond} than this."
    )
    return warning, tail_ends > 1
