"""A model, put together from its sums."""

import math
from dataclasses import replace

import numpy as np

from coordinator.model import bands
from coordinator.model.curves import FittedCurve, fit_curve
from coordinator.model.fitting import regression_from
from coordinator.model.links import link_of
from coordinator.model.regression import Measured, Regression, regress
from coordinator.model.sums import ModelSums, Noise
from coordinator.model.totals import Overview
from fedknn.model import Score, Scores, as_matrix
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats

ENOUGH_KNOWN = 2 / 3
"""Of the score's variance."""

_LEAST_PATIENTS = 30  # times the noise on a count. With fewer, noise alone can move a share by some 10 points
_MISFIT = 0.17  # how far a linear regression's weight tends to be from that of the true model, as a share of it
_STEADYING = 0.02  # of each term's variance is added to it, so that no term follows wholly from the others


def least_patients(noise: float) -> int:
    """The fewest patients on whom any estimate is shown, where each count has this noise.

    It holds for the whole table, for each group near a patient's score, and for those at risk at each time.
    """
    return max(round(_LEAST_PATIENTS * noise), 10)


class Model:
    """`score` gives each patient's score, `fitted.curve` the levels at a score, and `link` what those levels mean."""

    def __init__(self, layout: Layout, sums: ModelSums, noise: Noise) -> None:
        self.layout = layout
        self.noise = noise
        self.overview = Overview(layout, sums.totals, noise.totals, sums.score.units)
        self.link = link_of(layout, self.overview)
        self.fills_in = sums.regression is not None
        """Whether it knows how the features go together. If not, an unknown value counts as average."""
        self._edges = sums.score.edges
        self._cells = np.reshape(sums.cells, (len(layout.groups) or 1, -1, layout.bins.count))

        if sums.regression:
            regression = regression_from(layout, self.overview, self.link, sums.regression, noise)
        else:
            regression = self._regression_from_cells(sums)
        self._trend = regression.trend if sums.regression else None
        self.features = [layout.terms[place].variable.feature.name for place in sums.score.terms]
        """The feature of each of the score's terms."""
        self.ignored = list(dict.fromkeys(np.array(self.features)[regression.ignored].tolist()))
        """The features that too few rows have. They bear on no answer."""

        weights = np.where(regression.ignored, 0, sums.score.weights)
        self._weight_covariance = regression.weight_covariance + np.diag((_MISFIT * weights) ** 2)
        steadying = _STEADYING * np.maximum(regression.covariance.diagonal(), 0.01)
        covariance = (regression.covariance + regression.covariance.T) / 2 + np.diag(steadying)
        self.score = Score(
            centres=sums.score.centres,
            units=sums.score.units,
            terms=sums.score.terms,
            weights=tuple(weights.tolist()),
            means=(0.0,) * len(weights),
            covariance=as_matrix(covariance),
        )
        self.score = self._as_the_cells_show(self.score)

        self.places = bands.places(layout, self.overview, self.score, self._edges)
        """For each band, scores that each stand for an equal part of its patients."""
        self.fitted = self._pooled_curve(self.places)
        self.higher_means = self.link.higher_means(self.fitted.curve)
        self.by_group = {
            name: fit_curve(self.link, cells, noise.cells, self.places, self._trend, like=self.fitted.curve)
            for name, cells in zip(layout.groups, self._cells, strict=False)
        }

    @property
    def score_variance(self) -> float:
        return _variance(self.score)

    def known(self, scores: Scores) -> Floats:
        """The share of the score's variance that each patient's known values account for."""
        return np.clip(1 - scores.open_variances / self.score_variance, 0, 1)

    def score_errors(self, scores: Scores) -> Floats:
        """The variance of each score that comes from the error in the weights.

        The curve was fitted to the scores as they are, so it makes up for an error that is the same for all who have
        one score. What counts is how the patient differs from those.
        """
        along = np.array(self.score.covariance) @ self.score.weights / self.score_variance
        differences = scores.terms - np.outer(along, scores.values)
        variances: Floats = np.sum(differences * (self._weight_covariance @ differences), axis=0)
        return np.maximum(variances, 0)

    def _pooled_curve(self, places: Floats) -> FittedCurve:
        noise = self.noise.cells * math.sqrt(len(self._cells))
        return fit_curve(self.link, self._cells.sum(axis=0), noise, places, self._trend)

    def _as_the_cells_show(self, score: Score) -> Score:
        """With the mean and the variance that the cells show. The earlier sums left them near 0 and 1."""
        places = bands.places(self.layout, self.overview, score, self._edges)
        patients = self._pooled_curve(places).patients
        shares = patients / max(patients.sum(), 1)
        mean = min(max(shares @ places.mean(axis=1), -1), 1)
        variance = min(max(shares @ ((places - mean) ** 2).mean(axis=1), 0.4), 2)
        covariance = np.array(score.covariance)
        means = covariance @ score.weights * mean / _variance(score)
        stretch = min(max(variance / _variance(score), 0.25), 4)
        return replace(score, means=tuple(means.tolist()), covariance=as_matrix(covariance * stretch))

    def _regression_from_cells(self, sums: ModelSums) -> Regression:
        """For a file without the regression's sums: one that would have given such cells, from independent features.

        Only its errors and its covariance are of use.
        """
        terms = sums.score.terms
        rows = max(self.overview.rows, 1)
        middles = np.convolve([self._edges[0], *self._edges, self._edges[-1]], [0.5, 0.5], "valid")
        trend = middles @ self._cells.sum(axis=0) @ self.link.targets() / rows
        covariance = self.overview.term_covariance()[np.ix_(terms, terms)]
        norm = math.sqrt(covariance.trace())
        effects = Measured(np.outer(covariance @ sums.score.weights, trend), self.noise.effects * norm / rows)
        products = Measured(covariance, self.noise.products * norm**2 / rows)
        return regress(self.layout, self.overview, terms, effects, products, self.link.target_covariance(), 1.0)


def _variance(score: Score) -> float:
    """Among the patients. A score with no weights is given a tiny one, so that it can divide."""
    return max(float(np.array(score.weights) @ np.array(score.covariance) @ score.weights), 1e-12)
