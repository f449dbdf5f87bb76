"""Warnings about an adjusted answer that follow from the question alone, so that every asker can give them."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator.model.adjusting.base import FARTHEST_SCORE
from coordinator.model.doubts import Doubt, unusual_values
from coordinator.model.model import ENOUGH_KNOWN, Model
from coordinator.model.points import inputs_of
from coordinator.outcomes import phrases
from coordinator.outcomes.life_table import coarse_steps
from fedknn.model import Scores
from fedknn.schema import Schema
from fedknn.schema.filters import IN, OPERATORS, Filter
from fedknn.schema.points import Points

_LITTLE_KNOWN = (
    "This patient lacks values that weigh much in the prediction. The answer and its interval are for the average of "
    "all who share the known values, and this patient's own risk may be far outside it. Give more values."
)


class Asked(NamedTuple):
    """The options of a query that bear on its warnings."""

    features: Collection[str]
    """With none named, it uses all."""
    filters: Iterable[Filter]
    by: str
    at: Sequence[float]


def doubts(model: Model, points: Points, schema: Schema, asked: Asked) -> Iterator[Doubt]:
    scored = [name for name in model.layout.scope.features if name in asked.features or not asked.features]
    conditions = [condition for condition in asked.filters if condition.feature in scored]
    inputs = inputs_of(model.layout, schema, points, scored)
    scores = model.score.of(model.layout, inputs)
    yield from _unmet_conditions(points, schema, conditions)
    yield from unusual_values(model, points, schema, scored, inputs)
    if asked.by:
        yield from _unbalanced(model, points, schema, scored, asked.by)
    else:
        yield _LITTLE_KNOWN, model.known(scores) < ENOUGH_KNOWN
    if asked.at:
        yield from _coarse_grid(model, scores, max(asked.at))
    for caveat in model.link.caveats:
        yield caveat, np.ones(len(points), np.bool_)


def _unbalanced(model: Model, points: Points, schema: Schema, scored: Collection[str], by: str) -> Iterator[Doubt]:
    """Neighbours are matched and scored only on the values that the patient has."""
    for name in model.layout.scope.features:
        if name == by or name in model.ignored:
            continue
        warning = (
            f"The question has no value for {name}, so the groups are not made alike in it. If it bears on both the "
            "group and the outcome, the difference is biased."
        )
        is_a_sign = name in model.layout.scope.informative_missing
        is_known = (points.have(name, schema) | is_a_sign) & (name in scored)
        yield warning, ~is_known


def _coarse_grid(model: Model, scores: Scores, last_time: float) -> Iterator[Doubt]:
    """Each point is warned of the first time at which the losses that the model expects make its risk doubtful."""
    grid = model.layout.scope.at
    bins = model.link.bins(model.fitted.curve.at(np.clip(scores.values, -FARTHEST_SCORE, FARTHEST_SCORE)))
    coarse = coarse_steps(bins, len(grid))
    for step, time in enumerate(grid):
        if time <= last_time:
            warning = (
                f"{phrases.lost_early(time, model.layout.outcome)} A model with more times before that would help."
            )
            yield warning, coarse[:, step] & ~coarse[:, :step].any(axis=1)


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
