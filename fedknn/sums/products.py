"""Cross-products: each of a row's terms times each other. With the effects they give a regression."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fedknn.sums.base import Blocks, check_positive
from fedknn.sums.layout import Layout, Rows
from fedknn.sums.terms import SumOfTerms, every_term
from fedknn.sums.vectors import Flags, Floats, Whole, whole

# Terms are rounded first, to a length of at most _ROOT. Each square then counts 5 times and each other product 7
# times. As 7 is below 5 times the root of 2, a row's vector is no longer than 5 * _ROOT**2, which is ONE.
_ROOT = 2**12
_SQUARE_WEIGHT = 5
_OTHER_WEIGHT = 7

OTHER_ERROR = _SQUARE_WEIGHT / _OTHER_WEIGHT
"""In `matrix`, the noise on a product of two terms as a share of that on a square."""


@dataclass(frozen=True, kw_only=True)
class Products(SumOfTerms):
    """The block "products" is the upper triangle, weighted. `matrix` reads it."""

    name = "products"

    norm: float = 1.0
    """A row's terms are shrunk to this length."""

    def check(self, layout: Layout) -> None:
        super().check(layout)
        check_positive("norm", [self.norm])

    def blocks(self, layout: Layout) -> Blocks:
        return {"products": (len(self.terms) * (len(self.terms) + 1) // 2,)}

    def bound(self, layout: Layout) -> float:
        return self.norm**2

    def add_up(self, layout: Layout, rows: Rows, counted: Flags) -> Whole:
        terms = whole(self.term_values(layout, rows.inputs), self.norm, _ROOT) * counted
        exact = terms.astype(np.float64)  # the sums of their products stay far below 2^53
        first, second = np.triu_indices(len(terms))
        weights = np.where(first == second, _SQUARE_WEIGHT, _OTHER_WEIGHT)
        total: Whole = (exact @ exact.T).astype(np.int64)[first, second] * weights
        return total

    def work(self, layout: Layout) -> int:
        return len(self.terms) ** 2 // 200  # one matrix product is that much quicker

    @classmethod
    def largest(cls, layout: Layout) -> Self:
        return cls(terms=every_term(layout))

    def matrix(self, products: Floats) -> Floats:
        """Terms by terms, from the block."""
        size = len(self.terms)
        first, second = np.triu_indices(size)
        unweighted = products * np.where(first == second, 1, _SQUARE_WEIGHT / _OTHER_WEIGHT)
        matrix = np.zeros((size, size))
        matrix[first, second] = unweighted
        matrix[second, first] = unweighted
        return matrix
