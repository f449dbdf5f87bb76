"""Cells: the outcome's bins in each band of a score, and in each group if patients are compared."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedknn.sums.base import Blocks, check_sizes, malformed
from fedknn.sums.layout import Layout, Rows
from fedknn.sums.terms import SumOfTerms, every_term
from fedknn.sums.vectors import Flags, Whole, combined, whole

MAX_CELLS = 64


@dataclass(frozen=True, kw_only=True)
class Cells(SumOfTerms):
    """The block "cells" is groups by bands by bins. A row adds its bins to one cell, or to none if it has no group."""

    name = "cells"

    weights: tuple[float, ...] = ()
    """Each term's, in the score."""
    edges: tuple[float, ...] = ()
    """The scores between the bands."""

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if len(self.weights) != len(self.terms):
            raise malformed("it needs a weight for each term")
        check_sizes("weights", self.weights)
        if len(self.edges) >= MAX_CELLS:
            raise malformed(f"it may have at most {MAX_CELLS} bands")
        check_sizes("edges", self.edges)
        if not all(lower < higher for lower, higher in itertools.pairwise(self.edges)):
            raise malformed("its edges must ascend")

    def blocks(self, layout: Layout) -> Blocks:
        return {"cells": (len(layout.groups) or 1, len(self.edges) + 1, layout.bins.count)}

    def add_up(self, layout: Layout, rows: Rows, counted: Flags) -> Whole:
        scores = combined(self.term_values(layout, rows.inputs), self.weights)
        bands = np.searchsorted(self.edges, scores)
        cells = np.nan_to_num(rows.groups).astype(np.intp) * (len(self.edges) + 1) + bands
        bins = whole(rows.bins, 1.0) * (counted & ~np.isnan(rows.groups))
        total = np.zeros(self.length(layout), np.int64)
        np.add.at(total.reshape(-1, layout.bins.count), cells, bins.T)
        return total

    def work(self, layout: Layout) -> int:
        return len(self.terms)

    @classmethod
    def largest(cls, layout: Layout) -> Self:
        return cls(terms=every_term(layout), edges=tuple(range(MAX_CELLS - 1)))
