"""Where to cut the score into bands, and where in each band its patients lie."""

import itertools
import math

import numpy as np

from coordinator.model.totals import Overview
from fedknn.model import Score
from fedknn.sums.layout import Layout
from fedknn.sums.variables import CategoryVariable
from fedknn.sums.vectors import Floats

_FEWEST, _MOST = 4, 40
_OUTER_PATIENTS = 3  # times the noise on a count
_TAIL = 1.8  # the log of a logistic density falls by this for each standard deviation
_EVEN_UP_TO = 1.5  # standard deviations. Beyond, the bands widen as the patients thin out
_PLACES = 8
_SCORES = np.linspace(-12, 12, 2401)
_LEAST_SD = 0.02


def edges(patients: float, noise: float, lean: float) -> Floats:
    """Each band adds noise, so there are as many as the patients can fill, each cell having this noise.

    They reach as far as some patients can still be counted, and farthest on the side where the outcome changes.
    """
    fullness = max(patients / max(noise, 0.5), 1)
    count = min(max(round(fullness ** (1 / 3)), _FEWEST), _MOST)
    reach = min(max(math.log(fullness / _OUTER_PATIENTS) / _TAIL, 1), 5)
    ends = reach * (np.array([-1, 1]) + 0.36 * lean)
    low, high = np.arcsinh(ends / _EVEN_UP_TO)
    return _EVEN_UP_TO * np.sinh(np.linspace(low, high, count - 1))


def even_edges(patients: float) -> Floats:
    """For version 0.3.0, which reads a synopsis by averaging bands that it takes to be equal and narrow."""
    count = 24 if patients >= 2000 else 10
    return np.linspace(-2.5, 2.5, count + 1)[1:-1]


def places(layout: Layout, overview: Overview, score: Score, cuts: tuple[float, ...]) -> Floats:
    """For each band between the `cuts`, scores that each stand for an equal part of its patients.

    A band's middle would not do. The outer bands have none, and where categories make up most of the score, all of a
    band's patients can lie at one side of it.
    """
    density = _density(layout, overview, score)
    parts = (np.arange(_PLACES) + 0.5) / _PLACES
    bands = []
    for low, high in itertools.pairwise([cuts[0] - 4, *cuts, cuts[-1] + 4]):
        scores = np.linspace(low, high, 201)
        anywhere = 1e-6 * np.exp(-np.minimum(np.abs(scores), 20))
        below = np.cumsum(np.interp(scores, _SCORES, density) + anywhere)
        bands.append(np.interp(parts * below[-1], below, scores))
    return np.array(bands)


def _density(layout: Layout, overview: Overview, score: Score) -> Floats:
    """Roughly that of the score, at `_SCORES`: a smooth part, plus the part of each category as if independent."""
    variables = [layout.terms[place].variable for place in score.terms]
    of_number = np.array([not isinstance(variable, CategoryVariable) for variable in variables])
    of_one_category = np.array([[one is other for one in variables] for other in variables]) & ~of_number
    weights = np.array(score.weights)
    variances = np.outer(weights, weights) * score.covariance
    smooth_variance = max(variances[~of_one_category].sum(), variances[np.ix_(of_number, of_number)].sum())
    standard_scores = (_SCORES - weights @ score.means) / max(math.sqrt(smooth_variance), _LEAST_SD)
    density: Floats = np.cosh(np.clip(standard_scores * _TAIL / 2, -100, 100)) ** -2
    for parts, shares in _category_parts(layout, overview, score):
        density = shares @ [np.interp(_SCORES - part, _SCORES, density) for part in parts]
    return density


def _category_parts(layout: Layout, overview: Overview, score: Score) -> list[tuple[Floats, Floats]]:
    """For each category, what each of its values adds to the score and the share who have it. The last is no value."""
    steps = []
    start = 0
    for figures in overview.figures:
        count = figures.variable.input_count
        if isinstance(figures.variable, CategoryVariable):
            inputs = np.full((layout.input_count, count + 1), np.nan)
            inputs[start : start + count, :count] = np.eye(count)
            parts = np.array(score.weights) @ score.term_values(layout, inputs)
            shares = figures.shares * overview.present_share(figures)
            steps.append((parts, np.append(shares, 1 - shares.sum())))
        start += count
    return steps
