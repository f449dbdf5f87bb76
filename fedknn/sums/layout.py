"""From rows to the numbers that sums are made of, for one scope."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fedknn.schema import Schema
from fedknn.schema.groups import grouping
from fedknn.sums.bins import bins_of
from fedknn.sums.scope import Scope
from fedknn.sums.variables import CategoryVariable, Shape, Variable
from fedknn.sums.vectors import Floats


class Term(NamedTuple):
    variable: Variable
    input: int
    """Its input's place among those of all variables."""
    shape: Shape


class Rows(NamedTuple):
    """Some rows, as a sum sees them."""

    inputs: Floats
    bins: Floats
    groups: Floats
    """Each row's place in the layout's `groups`, or NaN if it has none. Without groups it is 0."""


class Layout:
    def __init__(self, schema: Schema, scope: Scope) -> None:
        spans = scope.spans(schema)
        self.scope = scope
        self.outcome = schema.outcome(scope.outcome)
        self.bins = bins_of(self.outcome, spans, scope.at)
        self._offsets = schema.offsets

        self.variables = scope.variables(schema)
        """What patients are compared by comes last, so that a regression allows for it."""
        self.groups: tuple[str, ...] = ()
        """The values of `scope.by`, sorted."""
        if scope.by:
            grouped = CategoryVariable(grouping(schema, scope.by), 0)
            self.variables.append(grouped)
            self.groups = grouped.values

        self.terms: list[Term] = []
        self.input_count = 0
        for variable in self.variables:
            self.terms += [Term(variable, self.input_count + place, shape) for place, shape in variable.terms]
            self.input_count += variable.input_count

    def inputs(
        self,
        values: Floats,
        codes: Mapping[str, Mapping[str, int]],
        groups: Floats,
        offsets: Mapping[str, int] | None = None,
    ) -> Floats:
        """A line for each input of each variable.

        `values` has a line for each of the schema's dimensions, and `codes` says what a category's numbers mean.
        `groups` is as in `Rows`. `offsets` are those of a site's own schema, which may have more features.
        """
        offsets = offsets or self._offsets
        lines = [np.empty((0, values.shape[1]))]
        for variable in self.variables:
            name = variable.feature.name
            if name == self.scope.by:
                lines.append(variable.inputs(groups, {group: place for place, group in enumerate(self.groups)}))
            else:
                lines.append(variable.inputs(values[offsets[name] + variable.component], codes.get(name, {})))
        return np.concatenate(lines)
