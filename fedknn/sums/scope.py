"""Which columns a sum is about, and the limits on that."""

import itertools
import math
from dataclasses import dataclass

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Column, Schema, groups
from fedknn.sums.bins import bins_of
from fedknn.sums.variables import Absence, Variable, variables_of
from fedknn.sums.vectors import Span

MAX_TERMS = 512
MAX_BINS = 64


@dataclass(frozen=True, kw_only=True)
class Scope:
    """`Plan` in proto/fedknn/v1/site.proto explains each field. The asker chooses the ranges."""

    outcome: str
    features: tuple[str, ...] = ()
    ranges: tuple[float, ...] = ()
    at: tuple[float, ...] = ()
    by: str = ""
    informative_missing: tuple[str, ...] = ()

    def ranged(self, schema: Schema) -> list[Column]:
        """The columns that `ranges` is for. A time to an event has the grid instead."""
        outcome = schema.outcome(self.outcome)
        columns = [schema.feature(name) for name in self.features]
        if not outcome.event:
            columns.append(outcome.column)
        return [column for column in columns if column.form.is_numeric]

    def spans(self, schema: Schema) -> dict[str, Span]:
        """The ranges, by their columns' names."""
        names = [column.name for column in self.ranged(schema)]
        ends = zip(self.ranges[::2], self.ranges[1::2], strict=True)
        return dict(zip(names, ends, strict=True))

    def variables(self, schema: Schema) -> list[Variable]:
        """Those of the features."""
        spans = self.spans(schema)
        variables: list[Variable] = []
        for feature in map(schema.feature, self.features):
            variables += variables_of(feature, spans)
            if feature.name in self.informative_missing:
                variables.append(Absence(feature, 0))
        return variables

    def check(self, schema: Schema) -> None:
        """Raises InputError unless a `Layout` follows from it, within the limits."""
        self._check_columns(schema)
        self._check_ranges(schema)
        self._check_times(schema)
        self._check_size(schema)

    def _check_columns(self, schema: Schema) -> None:
        features = [schema.feature(name) for name in self.features]
        if self.by:
            grouped = groups.grouping(schema, self.by)
            groups.check_apart(schema, grouped, self.outcome)
            if grouped.name != self.by or grouped in features:
                raise InputError("What a synopsis compares by cannot be among its features too.", option="by")
        if len({feature.name for feature in features}) < len(features):
            raise InputError("A synopsis takes each feature only once.", option="features")
        if self.informative_missing != tuple(name for name in self.features if name in self.informative_missing):
            raise InputError("Those whose absence is a sign must be among the features, and in their order.")
        for column in (*features, *schema.outcome(self.outcome).columns):
            if not column.form.is_numeric and not column.values:
                raise InputError("A synopsis needs `values` for each category.")

    def _check_ranges(self, schema: Schema) -> None:
        has_all = len(self.ranges) == 2 * len(self.ranged(schema))
        if not has_all or not all(is_span(low, high) for low, high in self.spans(schema).values()):
            raise InputError("A synopsis needs a `range` for each number, with its low end below its high one.")

    def _check_times(self, schema: Schema) -> None:
        is_survival = schema.outcome(self.outcome).event is not None
        ascending = all(earlier < later < math.inf for earlier, later in itertools.pairwise((0, *self.at)))
        if bool(self.at) != is_survival or not ascending:
            raise InputError("A synopsis of survival, and no other, takes times above zero in --at.", option="at")

    def _check_size(self, schema: Schema) -> None:
        spans = self.spans(schema)
        terms = sum(len(variable.terms) for variable in self.variables(schema))
        if terms > MAX_TERMS:
            raise InputError(
                f"A synopsis takes up to {MAX_TERMS} terms, two for each number and one for each value of a category. "
                f"These features have {terms:,}, so choose fewer with --features.",
                option="features",
            )
        if bins_of(schema.outcome(self.outcome), spans, self.at).count > MAX_BINS:
            raise InputError(f"A synopsis takes up to {MAX_BINS} classes, or {MAX_BINS // 2 - 1} times.")


def is_span(low: float, high: float) -> bool:
    return -limits.MAX_MAGNITUDE <= low < high <= limits.MAX_MAGNITUDE and high - low > limits.MIN_SCALE
