"""From rows to the numbers that a synopsis adds up.

Arrays here have a column for each row of the table. Every step works on each column alone, in a fixed order, so that
one row cannot change another's result even by a rounding.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.groups import grouping
from fedknn.synopsis.plan import CELLS, EFFECTS, MAX_CELLS, PRODUCTS, TOTALS, Parameters, Plan

Floats = NDArray[np.float64]

_CLIP = 3.0
_USUAL_BEND = 0.39  # the mean of min(|z| / 2, 1) for a normal z


class Variable(NamedTuple):
    """A number, one component of a vector, or a category."""

    feature: Column
    offset: int
    """Its place among the schema's dimensions. The groups have the place after those."""
    span: tuple[float, float]
    values: tuple[str, ...]
    """A category's, sorted, since members may list them in any order."""


class Layout:
    """A number has one input, its place in its range from -1 to 1. A category has one for each value, 0 or 1.

    A number's input gives two terms: its standard score, and a bend that lets the outcome rise on both sides. A
    category's input gives one. A missing value's terms are 0.
    """

    def __init__(self, schema: Schema, plan: Plan) -> None:
        self.plan, self.outcome = plan, schema.outcome(plan.outcome)
        spans = list(zip(plan.ranges[::2], plan.ranges[1::2], strict=True))
        self.variables: list[Variable] = []
        for feature in map(schema.feature, plan.features):
            span, values = spans.pop(0) if feature.form.is_numeric else (0, 0), tuple(sorted(feature.values or ()))
            first = schema.offsets[feature.name]
            self.variables += [Variable(feature, first + i, span, values) for i in range(feature.size)]
        self.groups: tuple[str, ...] = ()
        """The values of `plan.by`, sorted. It is the last variable, so that the regression allows for it."""
        if plan.by:
            grouped = grouping(schema, plan.by)
            self.groups = tuple(sorted(grouped.values or ()))
            self.variables.append(Variable(grouped, schema.dimensions, (0, 0), self.groups))
        self.span = spans[0] if spans else (0.0, 0.0)
        """The outcome's, if it is a number."""
        self.classes = tuple(sorted(self.outcome.values or ()))
        self.bins = len(self.classes) or (2 * len(plan.at) + 1 if plan.at else 3)
        self.owners = [each for each in self.variables for _ in each.values or [None]]
        """The variable of each input."""
        self.terms = [
            (at, bend) for at, each in enumerate(self.owners) for bend in (False, True)[: 1 if each.values else 2]
        ]
        """Each term's input, and whether it is a bend."""
        self.stress = math.sqrt(max(1, len(self.variables) / 4))
        """How much more the rows and the outcome weigh in the totals than one variable does."""
        self.totals_norm = math.sqrt(len(self.variables) + 2 * self.stress**2)

    def inputs(self, values: Floats, codes: Mapping[str, Mapping[str, int]], group: Floats) -> Floats:
        """`values` has a line for each of the schema's dimensions, and `codes` says what a category's numbers mean.

        `group` is each row's place in `groups`, or NaN.
        """
        found, codes = [], {**codes, self.plan.by: {name: place for place, name in enumerate(self.groups)}}
        for each in self.variables:
            own = values[each.offset] if each.offset < len(values) else group
            found += [np.where(np.isnan(own), np.nan, own == codes[each.feature.name][name]) for name in each.values]
            found += [] if each.values else [placed(own, each.span)]
        return np.array(found)

    def binned(self, outcomes: Floats, events: NDArray[np.bool_] | None) -> Floats:
        """A class is its place in `classes`. Survival has the events and the censorings in each step, and the rest."""
        if not (self.classes or self.plan.at):
            own = placed(outcomes, self.span)
            return np.array([np.ones_like(own), own, 1 - own * own]) * math.sqrt(0.5)
        places = outcomes
        if events is not None:  # whoever is censored at a time of the grid has lived through that step
            died, left = (np.searchsorted(self.plan.at, outcomes, side) for side in ("left", "right"))
            places = np.minimum(np.where(events, 2 * died, 2 * left + 1), self.bins - 1)
        return np.array(np.arange(self.bins)[:, np.newaxis] == places, np.float64)

    def patients(self, bins: Floats) -> Floats:
        """How many rows these sums of bins stand for. The bins are along the last axis."""
        found: Floats = bins.sum(axis=-1) if self.classes or self.plan.at else bins[..., 0] * math.sqrt(2)
        return found

    def totals(self, inputs: Floats, bins: Floats) -> Floats:
        """1, the bins, and for each variable its inputs, 1 less a number's square, and whether it is missing."""
        lines, start = [np.full(bins.shape[1], self.stress), *(bins * self.stress)], 0
        for each in self.variables:
            own = inputs[start : (start := start + (len(each.values) or 1))]
            lines.extend(np.nan_to_num(own))
            if not each.values:
                lines.extend(np.nan_to_num(1 - own * own))
            lines.append(np.isnan(own[0]) * 1.0)
        return np.array(lines)

    def standardised(self, inputs: Floats, given: Parameters) -> Floats:
        """The terms that `given` names."""
        found = np.empty((len(given.terms), inputs.shape[1]))
        for line, (at, bend) in zip(found, map(self.terms.__getitem__, given.terms), strict=True):
            score = np.clip((inputs[at] - given.centres[at]) / given.units[at], -_CLIP, _CLIP)
            line[:] = 2 * (np.minimum(np.abs(score) / 2, 1) - _USUAL_BEND) if bend else score
        found[np.isnan(found)] = 0
        return found


def placed(values: Floats, span: tuple[float, float]) -> Floats:
    low, high = span
    found: Floats = (np.clip(values, low, high) - low) / ((high - low) / 2) - 1
    return found


def combined(lines: Floats, weights: tuple[float, ...]) -> Floats:
    """Each column's weighted sum."""
    total = np.zeros(lines.shape[1])
    for line, weight in zip(lines, weights, strict=True):
        total += weight * line
    return total


def check_parameters(layout: Layout, number: int, given: Parameters) -> None:
    """Raises unless round `number` can be worked out. It needs no row."""
    if number == TOTALS:
        return
    inputs, places = len(layout.owners), (-1, *given.terms, len(layout.terms))
    numbers = (*given.centres, *given.units, given.norm, *given.targets, *given.weights, *given.edges)
    targets, odd = divmod(len(given.targets), layout.bins)
    rules = [
        len(given.centres) == len(given.units) == inputs and all(abs(each) <= 1e12 for each in numbers),
        min((*given.units, given.norm)) >= 1e-12,
        given.terms and all(a < b for a, b in itertools.pairwise(places)),
        number != EFFECTS or (1 <= targets <= layout.bins and not odd),
        number != CELLS or len(given.weights) == len(given.terms),
        len(given.edges) < MAX_CELLS and all(a < b for a, b in itertools.pairwise(given.edges)),
    ]
    if not all(rules):
        raise InputError("the parameters of the sum are malformed")


def sum_length(layout: Layout, number: int, given: Parameters) -> int:
    """How many numbers the round's sum has."""
    terms = len(given.terms)
    return {
        TOTALS: 1 + layout.bins + sum((len(each.values) or 2) + 1 for each in layout.variables),
        EFFECTS: terms * len(given.targets) // layout.bins,
        PRODUCTS: terms * (terms + 1) // 2,
        CELLS: (len(layout.groups) or 1) * (len(given.edges) + 1) * layout.bins,
    }[number]
