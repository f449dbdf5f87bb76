"""Totals: the rows, the outcome's bins, and each variable's counts or moments."""

import math
from dataclasses import dataclass

import numpy as np

from fedknn.sums.base import Blocks, Sum
from fedknn.sums.layout import Layout, Rows
from fedknn.sums.variables import Variable
from fedknn.sums.vectors import Floats


@dataclass(frozen=True, kw_only=True)
class Totals(Sum):
    """The blocks "rows" and "bins" are multiplied by `stress`. Each variable's blocks are named by `block`."""

    name = "totals"

    @staticmethod
    def stress(layout: Layout) -> float:
        """How much more the rows and the outcome weigh than one variable does. Every variable's figures use them."""
        return math.sqrt(max(1, len(layout.variables) / 4))

    @staticmethod
    def block(variable: Variable, part: str) -> str:
        return f"{variable.name} {part}"

    def blocks(self, layout: Layout) -> Blocks:
        blocks: Blocks = {"rows": (), "bins": (layout.bins.count,)}
        for variable in layout.variables:
            for part, size in variable.total_sizes.items():
                blocks[self.block(variable, part)] = (size,)
        return blocks

    def bound(self, layout: Layout) -> float:
        return math.sqrt(len(layout.variables) + 2 * self.stress(layout) ** 2)

    def vectors(self, layout: Layout, rows: Rows) -> Floats:
        stress = self.stress(layout)
        lines = [np.full(len(rows.groups), stress), *(rows.bins * stress)]
        start = 0
        for variable in layout.variables:
            lines += variable.totals(rows.inputs[start : start + variable.input_count])
            start += variable.input_count
        return np.array(lines)
