"""Asking for a model's four sums: from the sums so far to the next one's parameters.

It does no I/O. The same sums must always lead to the same parameters, or an interrupted synopsis could not go on.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from coordinator.model import bands
from coordinator.model.categories import rescaled_weights
from coordinator.model.links import link_of
from coordinator.model.links.base import Link
from coordinator.model.regression import Measured, Regression, regress, strengths
from coordinator.model.sums import BandedScore, ModelSums, Noise, RegressionSums
from coordinator.model.totals import Overview
from fedknn.sums.base import LARGEST, Sum
from fedknn.sums.effects import Effects
from fedknn.sums.layout import Layout
from fedknn.sums.plan import FOUR_ROUNDS
from fedknn.sums.products import Products
from fedknn.sums.terms import every_term
from fedknn.sums.totals import Totals
from fedknn.sums.variables import bend
from fedknn.sums.vectors import Floats

ROUNDS = FOUR_ROUNDS
"""The sums that `fit` asks for."""

_CLEAR_BEND = 4  # standard errors
_SLIGHT_BEND = 1
_RIVALRY = 1.2
_SLIGHT_NOISE = 0.03  # on the mean of a product


def fit(layout: Layout, noise: Noise, *, even_bands: bool = False) -> Generator[Sum, Sequence[int], ModelSums]:
    """Yields each round's sum, and is sent its counts. `even_bands` is for a reader of version 0.3.0."""
    totals = _short(Totals().scaled(layout, (yield Totals())), 8)
    overview = Overview(layout, totals, noise.totals)
    link = link_of(layout, overview)
    centres = _short(np.concatenate([figures.means for figures in overview.figures]), 8)
    units = _short(np.maximum(overview.term_units, 1e-9))

    terms = every_term(layout)
    targets = _short(link.targets().ravel(), 8)
    of_effects = Effects(centres=centres, units=units, terms=terms, norm=_norm(overview, terms, noise), targets=targets)
    effects = _short(of_effects.scaled(layout, (yield of_effects)), 7)

    terms = _needed_terms(layout, overview, link, _effects(layout, overview, effects, noise.effects * of_effects.norm))
    of_products = Products(centres=centres, units=units, terms=terms, norm=_norm(overview, terms, noise))
    products = _short(of_products.scaled(layout, (yield of_products)), 7)

    sums = RegressionSums(targets, of_effects.norm, effects, terms, of_products.norm, products)
    regression = regression_from(layout, overview, link, sums, noise)
    if even_bands:
        edges = bands.even_edges(overview.rows)
    else:
        edges = bands.edges(overview.rows / (len(layout.groups) or 1), noise.cells, link.lean())
    terms = terms[: len(regression.weights)]
    if link.is_curved and len(regression.trend) == 1 and regression.weights.any():
        weights = rescaled_weights(layout, overview, terms, regression, link.targets().ravel())
        regression = replace(regression, weights=weights)
    score = BandedScore(
        centres, units, terms, _short(regression.weights), _short(edges), _feature_sizes(layout, terms, regression)
    )
    cells = _short(score.cells.scaled(layout, (yield score.cells)), 8)
    return ModelSums(totals, score, cells, sums)


def regression_from(layout: Layout, overview: Overview, link: Link, sums: RegressionSums, noise: Noise) -> Regression:
    rows = max(overview.rows, 1)
    every_effect = _effects(layout, overview, sums.effects, noise.effects * sums.effects_norm)
    effects = Measured(every_effect.means[list(sums.terms)], every_effect.error)
    matrix = Products(terms=sums.terms).matrix(np.array(sums.products))
    products = Measured(matrix / rows, noise.products * sums.products_norm**2 / rows)
    room = max(sums.products_norm / _usual_length(overview, sums.terms), 1)
    shrinkage = 1 - 0.25 / room**3
    return regress(layout, overview, sums.terms, effects, products, link.target_covariance(), shrinkage)


def _effects(layout: Layout, overview: Overview, sums: tuple[float, ...], error: float) -> Measured:
    rows = max(overview.rows, 1)
    return Measured(np.reshape(sums, (len(layout.terms), -1)) / rows, error / rows)


def _usual_length(overview: Overview, terms: tuple[int, ...]) -> float:
    """That of a row's terms."""
    return math.sqrt(overview.term_covariance().diagonal()[list(terms)].sum())


def _norm(overview: Overview, terms: tuple[int, ...], noise: Noise) -> float:
    """The length to which sites shrink a row's terms.

    The noise grows with it, but shrinking slights the unusual patients. So it is the usual length, and up to twice that
    where the noise is slight.
    """
    length = _usual_length(overview, terms)
    error = noise.products * length**2 / max(overview.rows, 1)
    spare = math.log10(_SLIGHT_NOISE / max(error, 1e-12))
    return round(length * (1 + min(max(spare / 2, 0), 1)), 4)


def _needed_terms(layout: Layout, overview: Overview, link: Link, effects: Measured) -> tuple[int, ...]:
    """All straight terms, and the bends that seem to have an effect. Each term that is kept adds noise to the others.

    The chance of a rare outcome curves upward with any strong feature, and the model's curve sees to that. So the more
    an outcome leans, the more a bend must outdo its feature's straight terms.
    """
    variances = overview.term_covariance().diagonal()
    strength = strengths(effects, variances, link.target_covariance(), max(overview.rows, 1))
    features = np.array([term.variable.feature.name for term in layout.terms])
    is_bend = np.array([term.shape is bend for term in layout.terms])
    rivalry = min(_RIVALRY * abs(link.lean()), 1)
    needed = []
    for place, feature in enumerate(features):
        least = _SLIGHT_BEND
        if link.is_curved:
            least = _CLEAR_BEND + rivalry * strength[(features == feature) & ~is_bend].max()
        if not is_bend[place] or strength[place] > least:
            needed.append(place)
    return tuple(needed)


def _feature_sizes(layout: Layout, terms: tuple[int, ...], regression: Regression) -> dict[str, float]:
    features = np.array([layout.terms[place].variable.feature.name for place in terms])
    products = np.outer(regression.weights, regression.weights) - regression.weight_covariance
    variances = products * regression.covariance
    sizes = {}
    for name in layout.scope.features:
        variance = variances[np.ix_(features == name, features == name)].sum()
        sizes[name] = round(math.sqrt(max(variance, 0)), 3)
    return sizes


def _short(numbers: Floats, digits: int = 4) -> tuple[float, ...]:
    """As they will stand in the file."""
    return tuple(float(f"{number:.{digits}g}") for number in np.clip(numbers, -LARGEST, LARGEST).tolist())
