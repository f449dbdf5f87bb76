"""A curve's figures for patients whose scores are not exactly known, with 95% intervals.

Two things are uncertain: the curve, and the patient's place on it. Draws of the curve give its quantiles at each of a
grid of scores. An interval then runs from the lowest to the highest figure that the two errors reach together, along
the ellipse that takes 1.96 standard errors of them in all.
"""

import math
from statistics import NormalDist

import numpy as np

from coordinator.intervals import Z
from coordinator.model.curves import FittedCurve
from coordinator.model.links.base import Link, Reading
from fedknn.model import shapes
from fedknn.sums.vectors import Floats

_SCORES = np.linspace(-12, 12, 241)
_DRAWS = 500
_ANGLES = np.linspace(-math.pi / 2, math.pi / 2, 13)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class Reader:
    """Its methods take a number for each patient, and give arrays of patients by figures."""

    def __init__(self, link: Link, fitted: FittedCurve) -> None:
        self._figures = link.figures(fitted.curve.at(_SCORES))
        drawn = np.sort([link.figures(shapes(_SCORES) @ coefficients.T) for coefficients in _draws(fitted)], axis=0)
        ranks = [int(NormalDist().cdf(-Z * math.cos(angle)) * _DRAWS) for angle in _ANGLES]
        self._lows = drawn[ranks]
        self._highs = drawn[::-1][ranks]

    def for_patient(self, scores: Floats, open_sds: Floats, errors: Floats) -> Reading:
        """The intervals are for the patient's own figures. `errors` are the scores' standard errors."""
        figures = _averaged(self._figures, scores, open_sds)
        sds = np.hypot(open_sds, errors)
        lows = figures
        highs = figures
        for angle, low_table, high_table in zip(_ANGLES, self._lows, self._highs, strict=True):
            moved = scores + Z * math.sin(angle) * sds
            lows = np.minimum(lows, _looked_up(low_table, moved))
            highs = np.maximum(highs, _looked_up(high_table, moved))
        return Reading(figures, lows, highs)

    def for_score(self, scores: Floats, open_sds: Floats) -> Reading:
        """The same figures, with the error of the curve alone. Two curves read at one score differ by no other."""
        middle = len(_ANGLES) // 2
        figures = _averaged(self._figures, scores, open_sds)
        lows = _averaged(self._lows[middle], scores, open_sds)
        highs = _averaged(self._highs[middle], scores, open_sds)
        return Reading(figures, np.minimum(lows, figures), np.maximum(highs, figures))


def _draws(fitted: FittedCurve) -> Floats:
    """Coefficients that the cells allow. The seed is fixed, so that a file always gives the same intervals."""
    coefficients = np.array(fitted.curve.coefficients)
    sds = np.sqrt(np.abs(fitted.covariance.diagonal()))
    variances, directions = np.linalg.eigh(fitted.covariance / np.outer(sds, sds))
    root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T * sds
    errors = np.random.RandomState(0).normal(size=(_DRAWS // 2, coefficients.size)) @ root
    drawn: Floats = coefficients + np.concatenate([errors, -errors]).reshape(_DRAWS, *coefficients.shape)
    return drawn


def _averaged(table: Floats, scores: Floats, sds: Floats) -> Floats:
    """The mean over a normal spread around each score."""
    total = np.zeros((len(scores), table.shape[1]))
    for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
        total += weight * _looked_up(table, scores + node * sds)
    return total


def _looked_up(table: Floats, scores: Floats) -> Floats:
    return np.stack([np.interp(scores, _SCORES, column) for column in table.T], axis=-1)
