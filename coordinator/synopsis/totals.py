"""What the first round's sums say about the rows and about each variable."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedknn.synopsis.layout import Floats, Layout, Variable
from fedknn.synopsis.plan import PORTIONS, TOTALS

_CATEGORY_UNIT = 0.94  # under which an even split has about half the variance of a number


class Figures(NamedTuple):
    """One variable's. A number's are for its place in its range, from -1 to 1."""

    variable: Variable
    present: float
    means: Floats
    """A number's mean, or the share of each of a category's values."""
    error: float
    """The standard error of each of those."""
    variance: float = 0.0

    @property
    def sd_bounds(self) -> tuple[float, float]:
        margin = 2 * self.error * math.sqrt(1 + 4 * self.means[0] ** 2)
        return math.sqrt(min(max(self.variance - margin, 0), 1)), math.sqrt(min(max(self.variance + margin, 1e-12), 1))

    @property
    def units(self) -> list[float]:
        """A number's is half its scale, if the noisy spread allows that. A wide range leaves the spread vague."""
        if self.variable.values:
            return [_CATEGORY_UNIT] * len(self.means)
        (least, most), (low, high) = self.sd_bounds, self.variable.span
        return [min(max(self.variable.feature.scale / (high - low), least, most / 6), most)]


class Totals:
    def __init__(self, layout: Layout, sums: Sequence[float], noise: float) -> None:
        """`noise` is that of `Terms`."""
        self.error = error = totals_error(layout, noise)
        """The standard error of each count."""
        self.rows, self.bins = sums[0] / layout.stress, np.array(sums[1 : 1 + layout.bins]) / layout.stress
        self.figures, start = [], 1 + layout.bins
        for each in layout.variables:
            *own, missing = sums[start : (start := start + (len(each.values) or 2) + 1)]
            present = max(self.rows - max(missing, 0), error, 1)
            if each.values:
                self.figures.append(Figures(each, present, np.clip(np.array(own) / present, 0, 1), error / present))
            else:
                mean = min(max(own[0] / present, -1), 1)
                blur = error / present * math.sqrt(1 + mean**2 * (1 + 1 / layout.stress**2))
                self.figures.append(Figures(each, present, np.array([mean]), blur, 1 - own[1] / present - mean**2))


def totals_error(layout: Layout, noise: float) -> float:
    return noise * layout.totals_norm / math.sqrt(PORTIONS[TOTALS])


def rows_needed(layout: Layout, noise: float) -> int:
    """With fewer, the score is mostly noise. It is a rule of thumb from SUPPORT2, to two digits."""
    rows = 40 * noise * math.sqrt(max(len(layout.variables), layout.bins))
    return int(float(f"{rows:.2g}"))
