"""The aggregates as plain values. proto/fedknn/v1/statistics.proto explains each field."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedknn.schema import Schema

Floats = NDArray[np.float64]

REST = ""
"""In place of a category: the rows that lack a value, or whose category is withheld."""
MIN_CELL = 10
"""By default, the fewest rows that a figure may rest on."""
MAX_TERMS = 1024
ROWS_PER_SUM = 5
"""A site gives cross-products only if it has this many rows for each sum that one column is in."""
ROUNDING = (
    "Means and standard deviations are rounded, so that subtracting two columns' totals gives no one patient's value."
)

_UNCERTAINTY = 4  # standard deviations, of a column's total


@dataclass(frozen=True)
class Wanted:
    outcomes: tuple[str, ...]
    products: bool = False
    analyst: str = ""
    asked: Schema | None = None
    """Once it has been received: the caller's schema, if that is not the member's own."""


@dataclass(frozen=True)
class Summary:
    present: int | None = None
    mean: tuple[float, ...] = ()
    sd: tuple[float, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    withheld: bool = False

    def rounded(self) -> "Summary":
        pairs = [rounded(self.present or 1, *pair) for pair in zip(self.mean, self.sd, strict=True)]
        return replace(self, mean=tuple(mean for mean, _ in pairs), sd=tuple(sd for _, sd in pairs))


def rounded(count: int, mean: float, sd: float) -> tuple[float, float]:
    """To a step of 1, 2 or 5 units of a decimal place. From 25 rows on, that costs less than the standard error."""
    if not (least := _UNCERTAINTY * sd / count) > 1e-300:
        return mean, 0.0
    place = math.floor(math.log10(least))
    step = next(factor for factor in (1, 2, 5, 10, 20) if factor * 10.0**place >= least) * 10.0**place
    return round(round(mean / step) * step, -place), round(max(round(sd / step), 1) * step, -place)


class Term(NamedTuple):
    name: str
    outcome: bool
    component: int = 0
    category: str | None = None


class Baseline(NamedTuple):
    rows: int
    explained: float
    error: float


@dataclass(frozen=True, eq=False)
class Products:
    terms: list[Term]
    means: Floats
    sums: Floats
    curved: list[int]
    bends: Floats
    """For each of the outcome's terms and each curved term, the sum of the one times the other's square."""
    baseline: Baseline | None = None

    @property
    def targets(self) -> list[int]:
        """The positions of the outcome's terms."""
        return [position for position, term in enumerate(self.terms) if term.outcome]

    def of_features(self, names: Collection[str]) -> "Products":
        """Without the other features' terms. The baseline rests on all features, so it goes if any does."""
        kept = [position for position, term in enumerate(self.terms) if term.outcome or term.name in names]
        if len(kept) == len(self.terms):
            return self
        still_curved = [place for place, position in enumerate(self.curved) if position in kept]
        return Products(
            [self.terms[position] for position in kept],
            self.means[kept],
            self.sums[np.ix_(kept, kept)],
            [kept.index(self.curved[place]) for place in still_curved],
            self.bends[:, still_curved],
        )


@dataclass(frozen=True)
class Aggregates:
    rows: int | None = None
    features: dict[str, Summary] = field(default_factory=dict)
    outcomes: dict[str, Summary] = field(default_factory=dict)
    products: Products | None = None
    warnings: list[str] = field(default_factory=list)

    def of_features(self, names: Collection[str]) -> "Aggregates":
        """The same figures without those of other features. None is worked out anew, which would allow subtraction."""
        features = {name: summary for name, summary in self.features.items() if name in names}
        products = self.products.of_features(names) if self.products else None
        return replace(self, features=features, products=products)
