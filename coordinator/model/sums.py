"""The four sums that a model is made from, as they are stored."""

import math
from typing import Annotated, NamedTuple, Self

from msgspec import Meta, Struct

from coordinator.model.links import link_of
from coordinator.model.totals import Overview
from fedknn.errors import InputError
from fedknn.sums.cells import MAX_CELLS, Cells
from fedknn.sums.effects import Effects
from fedknn.sums.layout import Layout
from fedknn.sums.plan import Plan
from fedknn.sums.products import Products
from fedknn.sums.terms import every_term
from fedknn.sums.totals import Totals

Number = Annotated[float, Meta(ge=-1e12, le=1e12)]
Size = Annotated[float, Meta(ge=0, le=1e12)]


class Noise(NamedTuple):
    """The standard error of each number of each sum, as a share of that sum's bound. By default there is none."""

    totals: float = 0.0
    effects: float = 0.0
    products: float = 0.0
    cells: float = 0.0

    @classmethod
    def of(cls, plan: Plan, noise: float) -> Self:
        """`noise` is what one sum would get if it had the plan's whole share."""
        return cls(*(noise / math.sqrt(plan.portion(kind)) for kind in (Totals, Effects, Products, Cells)))


class BandedScore(Struct):
    """The score by which the cells were counted. Its unit is about its standard deviation among the patients."""

    centres: tuple[Number, ...]
    units: tuple[Number, ...]
    terms: tuple[int, ...]
    weights: tuple[Number, ...]
    edges: Annotated[tuple[Number, ...], Meta(min_length=2, max_length=MAX_CELLS - 1)]
    effects: dict[str, Size]
    """For each feature, the standard deviation of its part of the score, less what noise would give."""

    @property
    def cells(self) -> Cells:
        """The sum that counts the outcomes at each score."""
        return Cells(centres=self.centres, units=self.units, terms=self.terms, weights=self.weights, edges=self.edges)


class RegressionSums(Struct, forbid_unknown_fields=True):
    """The effects of all terms, and the cross-products of `terms`, each with the norm that rows were shrunk to."""

    targets: tuple[Number, ...]
    effects_norm: Number
    effects: tuple[Number, ...]
    terms: tuple[int, ...]
    products_norm: Number
    products: tuple[Number, ...]


class ModelSums(NamedTuple):
    totals: tuple[float, ...]
    score: BandedScore
    cells: tuple[float, ...]
    regression: RegressionSums | None
    """Version 0.3.0 did not keep them."""

    def check(self, layout: Layout) -> None:
        """Raises InputError if the parts do not fit together."""
        self.score.cells.check(layout)
        if len(self.totals) != Totals().length(layout) or len(self.cells) != self.score.cells.length(layout):
            raise InputError("its sums have the wrong sizes")
        scored = {layout.terms[place].variable.feature.name for place in self.score.terms}
        if not scored == set(self.score.effects) == set(layout.scope.features):
            raise InputError("its score is not of its features")
        if self.regression:
            self._check_regression(layout, self.regression)

    def _check_regression(self, layout: Layout, sums: RegressionSums) -> None:
        scaling = {"centres": self.score.centres, "units": self.score.units}
        effects = Effects(**scaling, terms=every_term(layout), norm=sums.effects_norm, targets=sums.targets)
        products = Products(**scaling, terms=sums.terms, norm=sums.products_norm)
        effects.check(layout)
        products.check(layout)
        if len(sums.targets) != link_of(layout, Overview(layout, self.totals, 0.0)).targets().size:
            raise InputError("its regression has the wrong targets")
        if len(sums.effects) != effects.length(layout) or len(sums.products) != products.length(layout):
            raise InputError("its regression has the wrong sizes")
        of_features = [place for place in sums.terms if layout.terms[place].variable.feature.name != layout.scope.by]
        if tuple(of_features) != self.score.terms:
            raise InputError("its score does not have the terms of its regression")
