"""What the sums that are made of terms have in common."""

import itertools
from dataclasses import dataclass

import numpy as np

from fedknn.sums.base import Sum, check_positive, check_sizes, malformed
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats

CLIP = 3.0  # on a standard score


@dataclass(frozen=True, kw_only=True)
class Terms:
    """How inputs become terms, and which terms are used."""

    centres: tuple[float, ...] = ()
    units: tuple[float, ...] = ()
    """For each input. Its standard score is its distance from its centre, in its units."""
    terms: tuple[int, ...] = ()
    """The places, among the layout's terms, of those that are used."""

    def check(self, layout: Layout) -> None:
        if not len(self.centres) == len(self.units) == layout.input_count:
            raise malformed("it needs a centre and a unit for each input")
        check_sizes("centres", self.centres)
        check_positive("units", self.units)
        if not self.terms:
            raise malformed("it needs a term")
        if not all(earlier < later for earlier, later in itertools.pairwise((-1, *self.terms, len(layout.terms)))):
            raise malformed("its terms must exist, and be in order")

    def term_values(self, layout: Layout, inputs: Floats) -> Floats:
        """A line for each of the terms in use."""
        lines = np.empty((len(self.terms), inputs.shape[1]))
        for line, place in zip(lines, self.terms, strict=True):
            term = layout.terms[place]
            standard_scores = (inputs[term.input] - self.centres[term.input]) / self.units[term.input]
            line[:] = term.shape(np.clip(standard_scores, -CLIP, CLIP))
        lines[np.isnan(lines)] = 0
        return lines


@dataclass(frozen=True, kw_only=True)
class SumOfTerms(Terms, Sum):
    pass


def every_term(layout: Layout) -> tuple[int, ...]:
    return tuple(range(len(layout.terms)))
