"""Effects: each of a row's terms times its outcome."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fedknn.sums.base import Blocks, check_positive, check_sizes, malformed
from fedknn.sums.layout import Layout, Rows
from fedknn.sums.terms import SumOfTerms, every_term
from fedknn.sums.vectors import Flags, Whole, combined, shrunk, whole


@dataclass(frozen=True, kw_only=True)
class Effects(SumOfTerms):
    """The block "effects" is terms by targets. A target is a weighted sum of the outcome's bins."""

    name = "effects"

    norm: float = 1.0
    """A row's terms are shrunk to this length, and its targets to 1."""
    targets: tuple[float, ...] = ()
    """The weights, bins by targets, written out flat."""

    def check(self, layout: Layout) -> None:
        super().check(layout)
        check_positive("norm", [self.norm])
        check_sizes("targets", self.targets)
        target_count, left_over = divmod(len(self.targets), layout.bins.count)
        if left_over or not 1 <= target_count <= layout.bins.count:
            raise malformed("it needs a weight for each bin in each target, and no more targets than bins")

    def blocks(self, layout: Layout) -> Blocks:
        return {"effects": (len(self.terms), len(self.targets) // layout.bins.count)}

    def bound(self, layout: Layout) -> float:
        return self.norm

    def add_up(self, layout: Layout, rows: Rows, counted: Flags) -> Whole:
        weights = np.reshape(self.targets, (layout.bins.count, -1)).T
        targets = np.array([combined(rows.bins, of_target) for of_target in weights])
        terms = self.term_values(layout, rows.inputs)
        pairs = shrunk(terms, self.norm)[:, np.newaxis] * shrunk(targets, 1.0)
        total: Whole = whole(pairs.reshape(self.length(layout), -1), 1.0) @ counted
        return total

    @classmethod
    def largest(cls, layout: Layout) -> Self:
        return cls(terms=every_term(layout), targets=(1.0,) * layout.bins.count**2)
