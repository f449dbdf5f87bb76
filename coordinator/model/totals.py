"""What the first round's sums say about the rows and about each variable."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedknn.sums.layout import Layout
from fedknn.sums.totals import Totals
from fedknn.sums.variables import NumberVariable, Variable
from fedknn.sums.vectors import Floats

_CATEGORY_UNIT = 0.94  # under which an even split has about half the variance of a number
_BEND_VARIANCE = 0.35
_LEAST_VARIANCE = 0.01  # of a term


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
    def shares(self) -> Floats:
        """A category's means, made to add up to 1 unless they are all 0."""
        shares: Floats = self.means / max(self.means.sum(), 1e-9)
        return shares

    @property
    def sd_bounds(self) -> tuple[float, float]:
        margin = 2 * self.error * math.sqrt(1 + 4 * self.means[0] ** 2)
        return math.sqrt(min(max(self.variance - margin, 0), 1)), math.sqrt(min(max(self.variance + margin, 1e-12), 1))

    @property
    def units(self) -> list[float]:
        """A number's is half its scale, if the noisy spread allows that. A wide range leaves the spread vague."""
        if not isinstance(self.variable, NumberVariable):
            return [_CATEGORY_UNIT] * len(self.means)
        least, most = self._replace(variance=max(self.variance, 0)).sd_bounds
        low, high = self.variable.span
        return [min(max(self.variable.feature.scale / (high - low), least, most / 6), most)]

    @property
    def term_units(self) -> list[float]:
        """Sites clip a number at 3 units, which keeps the noise small. It gets 6 if there is no noise, or if its mean
        is near an end of its range, which is the sign of a long tail.
        """
        if not isinstance(self.variable, NumberVariable):
            return self.units
        (unit,) = self.units
        from_end = 1 - abs(self.means[0]) + 2 * self.error
        has_long_tail = from_end < 0.75 * unit
        return [2 * unit if has_long_tail or not self.error else unit]


class Overview:
    def __init__(self, layout: Layout, sums: Sequence[float], noise: float, units: Sequence[float] = ()) -> None:
        """`sums` are the totals, and `noise` is theirs as in `Noise`. `units` are the terms', once they are chosen."""
        blocks = Totals().split(layout, sums)
        self.stress = Totals.stress(layout)
        self.error = noise * Totals().bound(layout)
        """The standard error of each count."""
        self.rows = float(blocks["rows"]) / self.stress
        self.bins = blocks["bins"] / self.stress
        self.figures = [self._figures(variable, blocks) for variable in layout.variables]
        self.term_units = list(units) or [unit for figures in self.figures for unit in figures.term_units]
        """For each input."""

    def present_share(self, figures: Figures) -> float:
        return min(figures.present / max(self.rows, 1), 1)

    def term_covariance(self) -> Floats:
        """What that of all the layout's terms would be, roughly, if the variables were independent."""
        size = sum(len(figures.variable.terms) for figures in self.figures)
        covariance = np.zeros((size, size))
        start = 0
        first_input = 0
        for figures in self.figures:
            if isinstance(figures.variable, NumberVariable):
                spread = min(figures.units[0] / self.term_units[first_input], 1)  # a long tail gets a larger unit
                block = np.diag([1, _BEND_VARIANCE]) * spread**2
            else:
                block = (np.diag(figures.shares) - np.outer(figures.shares, figures.shares)) / _CATEGORY_UNIT**2
            end = start + len(block)
            covariance[start:end, start:end] = block * self.present_share(figures)
            start = end
            first_input += figures.variable.input_count
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), _LEAST_VARIANCE))
        return covariance

    def term_patients(self) -> Floats:
        """For each of the layout's terms, the rows that it can be learnt from.

        For a category's value they are those who have it or those who have another, whichever are fewer.
        """
        patients: list[float] = []
        for figures in self.figures:
            if isinstance(figures.variable, NumberVariable):
                patients += [figures.present] * len(figures.variable.terms)
            else:
                patients += list(np.minimum(figures.shares, 1 - figures.shares) * figures.present)
        return np.array(patients)

    def _figures(self, variable: Variable, blocks: dict[str, Floats]) -> Figures:
        inputs = blocks[Totals.block(variable, "inputs")]
        missing = blocks[Totals.block(variable, "missing")].item()
        present = max(self.rows - max(missing, 0), self.error, 1)
        if not isinstance(variable, NumberVariable):
            return Figures(variable, present, np.clip(inputs / present, 0, 1), self.error / present)
        mean = min(max(inputs.item() / present, -1), 1)
        error = self.error / present * math.sqrt(1 + mean**2 * (1 + 1 / self.stress**2))
        variance = 1 - blocks[Totals.block(variable, "rest")].item() / present - mean**2
        return Figures(variable, present, np.array([mean]), error, variance)


def rows_needed(layout: Layout, noise: float) -> int:
    """With fewer, the score is mostly noise. It is a rule of thumb from SUPPORT2, to two digits."""
    rows = 40 * noise * math.sqrt(max(len(layout.variables), layout.bins.count))
    return int(float(f"{rows:.2g}"))
