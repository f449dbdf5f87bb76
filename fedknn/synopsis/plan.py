"""What an asker may request of a synopsis, and the limits on it."""

import itertools
import math
from dataclasses import dataclass

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Column, Schema, groups

TOTALS, EFFECTS, PRODUCTS, CELLS = range(4)
PORTIONS = (0.12, 0.30, 0.18, 0.40)
"""Each round's part of the synopsis's budget."""

ONE = 5 * 2**24
"""The whole number that stands for 1 in a sum. No row's vector is longer."""

MAX_TERMS = 512
MAX_BINS = 64
MAX_CELLS = 64


@dataclass(frozen=True)
class Plan:
    """proto/fedknn/v1/site.proto explains each field."""

    outcome: str
    features: tuple[str, ...]
    ranges: tuple[float, ...]
    at: tuple[float, ...]
    share: float
    new_rows: bool = False
    analyst: str = ""
    by: str = ""

    def ranged(self, schema: Schema) -> list[Column]:
        """The columns that `ranges` is for."""
        outcome = schema.outcome(self.outcome)
        columns = [*map(schema.feature, self.features), *([] if outcome.event else [outcome.column])]
        return [each for each in columns if each.form.is_numeric]

    def checked(self, schema: Schema) -> "Plan":
        outcome, features = schema.outcome(self.outcome), list(map(schema.feature, self.features))
        if self.by:
            groups.check_apart(schema, grouped := groups.grouping(schema, self.by), self.outcome)
            if grouped.name != self.by or grouped in features:
                raise InputError("What a synopsis compares by cannot be among its features too.", option="by")
        if not 0 < self.share <= 1:
            raise InputError("The share must be above 0, and at most 1 for a record's whole budget.", option="share")
        if not features or len(set(self.features)) < len(features):
            raise InputError(
                "A synopsis needs at least one feature, and each only once. Codes do not count.", option="features"
            )
        if any(not each.form.is_numeric and not each.values for each in (*features, *outcome.columns)):
            raise InputError("A synopsis needs `values` for each category.")
        spans = zip(self.ranges[::2], self.ranges[1::2], strict=False)
        if len(self.ranges) != 2 * len(self.ranged(schema)) or not all(is_span(*each) for each in spans):
            raise InputError("A synopsis needs a `range` for each number, with its low end below its high one.")
        if (terms := sum(len(each.values or ()) or 2 * each.size for each in features)) > MAX_TERMS:
            raise InputError(
                f"A synopsis takes up to {MAX_TERMS} terms, two for each number and one for each value of a category. "
                f"These features have {terms:,}, so choose fewer with --features.",
                option="features",
            )
        ascending = all(a < b < math.inf for a, b in itertools.pairwise((0, *self.at)))
        if bool(self.at) != bool(outcome.event) or not ascending:
            raise InputError("A synopsis of survival, and no other, takes times above zero in --at.", option="at")
        if max(2 * len(self.at) + 1, len(outcome.values or ())) > MAX_BINS:
            raise InputError(f"A synopsis takes up to {MAX_BINS} classes, or {MAX_BINS // 2 - 1} times.")
        return self


def is_span(low: float, high: float) -> bool:
    return -limits.MAX_MAGNITUDE <= low < high <= limits.MAX_MAGNITUDE and high - low > limits.MIN_SCALE


@dataclass(frozen=True)
class Parameters:
    """What the asker sends for one round. No choice of these can make a row's vector longer than the limit."""

    centres: tuple[float, ...] = ()
    units: tuple[float, ...] = ()
    terms: tuple[int, ...] = ()
    norm: float = 1.0
    targets: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    edges: tuple[float, ...] = ()
