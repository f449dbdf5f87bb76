"""A fitted model in two parts: a patient's score, and the curve that gives the outcome at each score.

Both are plain numbers, so they can be stored or sent to a site. coordinator/model fits them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedknn.sums.base import check_sizes, malformed
from fedknn.sums.layout import Layout
from fedknn.sums.terms import Terms
from fedknn.sums.variables import Absence
from fedknn.sums.vectors import Flags, Floats, Whole

Matrix = tuple[tuple[float, ...], ...]

BENDS = np.array([-1.0, 0.5, 2.0])
"""The scores near which a curve can change its slope."""
_SOFTNESS = 0.5  # about the square of the distance over which it does so


class Scores(NamedTuple):
    """For some patients. `terms` and `unknown` have a line for each of the score's terms."""

    values: Floats
    open_variances: Floats
    """How much each score could still vary with the values that are not known."""
    terms: Floats
    """With the unknown ones filled in."""
    unknown: Flags


@dataclass(frozen=True, kw_only=True)
class Score(Terms):
    """A weighted sum of terms. Among the patients that it was fitted to, its standard deviation is about 1."""

    weights: tuple[float, ...]
    means: tuple[float, ...]
    covariance: Matrix
    """Of the terms. With their means, it fills in the unknown ones from the known."""

    def check(self, layout: Layout) -> None:
        super().check(layout)
        size = len(self.terms)
        if len(self.covariance) != size:
            raise malformed("its covariance needs a line for each term")
        for numbers in (self.weights, self.means, *self.covariance):
            if len(numbers) != size:
                raise malformed("it needs a weight, a mean and a covariance for each term")
            check_sizes("weights, means and covariances", numbers)
        covariance = np.array(self.covariance)
        spreads = np.linalg.eigvalsh(covariance)
        if not np.array_equal(covariance, covariance.T) or spreads[0] <= 1e-9 * max(spreads[-1], 1):
            raise malformed("its covariance must be symmetric and positive definite")

    def of(self, layout: Layout, inputs: Floats) -> Scores:
        """The score that each patient is expected to have, given the values that are known."""
        terms = self.term_values(layout, inputs)
        unknown = self._unknown(layout, inputs)
        weights = np.array(self.weights)
        means = np.array(self.means)[:, np.newaxis]
        precision = np.linalg.inv(self.covariance)
        open_variances = np.zeros(inputs.shape[1])
        for patients in _lacking_alike(unknown):
            lacked = np.flatnonzero(unknown[:, patients[0]])
            known = np.flatnonzero(~unknown[:, patients[0]])
            left_open = np.linalg.inv(precision[np.ix_(lacked, lacked)])
            slopes = -left_open @ precision[np.ix_(lacked, known)]
            departures = terms[np.ix_(known, patients)] - means[known]
            terms[np.ix_(lacked, patients)] = means[lacked] + slopes @ departures
            open_variances[patients] = weights[lacked] @ left_open @ weights[lacked]
        return Scores(weights @ terms, open_variances, terms, unknown)

    def _unknown(self, layout: Layout, inputs: Floats) -> Flags:
        """Where absence is a sign, a missing value is known to be missing, and its terms stay 0 as those rows' did."""
        unknown: Flags = np.isnan(inputs[[layout.terms[place].input for place in self.terms]])
        absences = {term.variable.feature.name: term for term in layout.terms if isinstance(term.variable, Absence)}
        for line, place in zip(unknown, self.terms, strict=True):
            absence = absences.get(layout.terms[place].variable.feature.name)
            if absence:
                line &= np.isnan(inputs[absence.input])
        return unknown


def _lacking_alike(unknown: Flags) -> list[Whole]:
    """The patients who lack some terms, grouped by which they lack."""
    incomplete = np.flatnonzero(unknown.any(axis=0))
    patterns = np.packbits(unknown[:, incomplete], axis=0).T
    groups: dict[bytes, list[int]] = {}
    for patient, pattern in zip(incomplete.tolist(), patterns, strict=True):
        groups.setdefault(pattern.tobytes(), []).append(patient)
    return [np.array(patients) for patients in groups.values()]


@dataclass(frozen=True)
class Curve:
    """The outcome's *levels* at each score: log-odds, a mean, or log hazards. coordinator/model/links defines them."""

    coefficients: Matrix
    """For each level, the weight of each of the `shapes`."""

    def at(self, scores: Floats) -> Floats:
        """The levels are along a new last axis."""
        levels: Floats = shapes(scores) @ np.transpose(self.coefficients)
        return levels


def shapes(scores: Floats) -> Floats:
    """What a curve is made of, along a new last axis: 1, the score, and a soft hinge at each bend.

    Each hinge is 0 and flat at a score of 0, and straight far from its bend. Across the bend its slope rises by 1.
    """
    scores = scores[..., np.newaxis]
    at_zero = np.sqrt(BENDS**2 + _SOFTNESS)
    hinges = (np.sqrt((scores - BENDS) ** 2 + _SOFTNESS) - at_zero + scores * BENDS / at_zero) / 2
    return np.concatenate([np.ones_like(scores), scores, hinges], axis=-1)


def as_matrix(numbers: Floats) -> Matrix:
    return tuple(map(tuple, numbers.tolist()))
