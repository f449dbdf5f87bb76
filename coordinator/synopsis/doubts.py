"""Warnings about a synopsis's answers that hold for some patients and not for others."""

from collections.abc import Collection, Iterator

import numpy as np

from coordinator.model.doubts import Doubt, unusual_values
from coordinator.model.links.number import NumberLink
from coordinator.model.model import Model
from fedknn.model import Scores
from fedknn.schema import Schema
from fedknn.schema.points import Points
from fedknn.schema.values import spell
from fedknn.sums.vectors import Floats

_TAIL_SDS = 2.5


def doubts(model: Model, points: Points, schema: Schema, used: Collection[str], scores: Scores) -> Iterator[Doubt]:
    yield from unusual_values(model, points, schema, used)
    if isinstance(model.link, NumberLink):
        yield _cut_tail(model.link, model.fitted.curve.at(scores.values))


def _cut_tail(link: NumberLink, levels: Floats) -> Doubt:
    """The long tail of a number is on the side of its range that is farther from the overall mean."""
    low, high = link.span
    side, end, beyond = (1, high, "higher") if link.lean() > 0 else (-1, low, "lower")
    places, log_variances = levels.T
    tail_ends = side * places + _TAIL_SDS * np.exp(np.minimum(log_variances, 0) / 2)
    warning = (
        f"The synopsis counts any value {beyond} than {spell(end)} as {spell(end)}, and patients like this one come "
        f"near that. If some go beyond it, the true mean is {beyond} than this."
    )
    return warning, tail_ends > 1
