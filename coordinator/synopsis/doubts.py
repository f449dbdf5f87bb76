"""Warnings about a synopsis's answers that hold for some patients and not for others."""

from collections.abc import Iterator

import numpy as np

from coordinator.model.links.number import NumberLink
from coordinator.model.model import Model
from coordinator.synopsis.answers import least_patients
from fedknn.model import Scores
from fedknn.schema.values import spell
from fedknn.sums.variables import CategoryVariable
from fedknn.sums.vectors import Flags, Floats

_RARE = 0.05  # of the rows that have the feature
_TAIL_SDS = 2.5


def doubts(model: Model, inputs: Floats, scores: Scores) -> Iterator[tuple[str, Flags]]:
    """Each warning, and the points that it is for. `inputs` are the points' own, as the model's layout has them."""
    yield from _rare_values(model, inputs)
    if isinstance(model.link, NumberLink):
        yield _cut_tail(model.link, model.fitted.curve.at(scores.values))


def _rare_values(model: Model, inputs: Floats) -> Iterator[tuple[str, Flags]]:
    """Where the noise hides a value's effect, its weight is taken to be a usual one. A rare value's can be far more."""
    least = least_patients(model.noise.cells)
    ends = np.cumsum([figures.variable.input_count for figures in model.overview.figures])
    for figures, of_variable in zip(model.overview.figures, np.split(inputs, ends[:-1]), strict=True):
        name = figures.variable.feature.name
        if not isinstance(figures.variable, CategoryVariable) or name in model.ignored:
            continue
        is_rare = (figures.shares < _RARE) & (figures.shares * figures.present < least)
        warning = (
            f"This patient's value of {name} is too rare for its effect to show through the noise. If it matters "
            "much, the truth can lie well outside the interval."
        )
        yield warning, np.asarray((of_variable[is_rare] == 1).any(axis=0))


def _cut_tail(link: NumberLink, levels: Floats) -> tuple[str, Flags]:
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
