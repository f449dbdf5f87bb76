"""Warnings about an adjusted answer that follow from the question alone, so that every asker can give them."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from coordinator.model.model import Model
from fedknn.schema import Schema
from fedknn.schema.filters import IN, OPERATORS, Filter
from fedknn.schema.points import Points
from fedknn.sums.variables import NumberVariable

Doubt = tuple[str, NDArray[np.bool_]]
"""A warning, and the points that it is for."""

_FARTHEST_SDS = 6


def doubts(
    model: Model, points: Points, schema: Schema, used: Collection[str], filters: Iterable[Filter]
) -> Iterator[Doubt]:
    """`used` names the query's features. With none named, it uses all."""
    scored = [name for name in model.layout.scope.features if name in used or not used]
    yield from _unmet_conditions(points, schema, [condition for condition in filters if condition.feature in scored])
    yield from _extreme_values(model, points, schema, scored)


def _unmet_conditions(points: Points, schema: Schema, conditions: Iterable[Filter]) -> Iterator[Doubt]:
    """The model carries the answer back to the patient's own value, which undoes the condition."""
    for condition in conditions:
        name = condition.feature
        warning = (
            f"This patient does not meet the condition {condition}, and the answer is adjusted back to the patient's "
            f"own {name}. To ask about a patient who meets it, change {name} in the point."
        )
        yield warning, points.have(name, schema) & ~_meet(condition, points, schema)


def _meet(condition: Filter, points: Points, schema: Schema) -> NDArray[np.bool_]:
    feature = schema.feature(condition.feature)
    if feature.form.is_numeric:
        values = points.block(feature, schema)[:, 0].tolist()
    else:
        place = schema.categorical.index(feature)
        values = [row[place] for row in points.categories]
    if condition.operator == IN:
        return np.array([value in condition.values for value in values], np.bool_)
    return np.array([OPERATORS[condition.operator](value, condition.value) for value in values], np.bool_)


def _extreme_values(model: Model, points: Points, schema: Schema, scored: Collection[str]) -> Iterator[Doubt]:
    """Distances may not show such a value, since the rows that lack the feature are then the nearest."""
    for figures in model.overview.figures:
        variable = figures.variable
        feature = variable.feature
        if not isinstance(variable, NumberVariable) or feature.size > 1:
            continue
        if feature.name not in scored or feature.name in model.ignored:
            continue
        low, high = variable.span
        half = (high - low) / 2
        mean = low + (figures.means.item() + 1) * half
        _, sd = figures.sd_bounds
        warning = (
            f"This patient's {feature.name} is more than {_FARTHEST_SDS} standard deviations from the mean, where the "
            "model has few patients to go by. Check the value and its unit."
        )
        yield warning, np.abs(points.block(feature, schema)[:, 0] - mean) > _FARTHEST_SDS * sd * half
