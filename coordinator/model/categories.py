"""Putting a category's weights on the scale of the outcome's link.

A linear regression gives each value its effect on the chance of the outcome. For a rare outcome that overrates a strong
sign: shock adds 50 points, and ten years of age 4, but on the scale on which they add up it is worth 5 decades and not
12. For numbers the two scales give the same proportions, and for a category the normal quantile of each value's chance
restores them. That is exact for a probit model with independent features, and changes nothing where effects are small.
"""

import math
from statistics import NormalDist

import numpy as np

from coordinator.model.regression import Regression
from coordinator.model.totals import Overview
from fedknn.sums.layout import Layout
from fedknn.sums.variables import CategoryVariable
from fedknn.sums.vectors import Floats

_LEAST = 0.25  # of the usual chance, or of its complement. A noisy regression can put a value's chance below 0


def rescaled_weights(
    layout: Layout, overview: Overview, terms: tuple[int, ...], regression: Regression, target: Floats
) -> Floats:
    """`target` has the one target's value for each bin, and is read as a chance from its lowest to its highest."""
    weights = regression.weights.copy()
    span = target.max() - target.min()
    chance_per_score = regression.trend.item() / span
    usual_chance = min(max(-target.min() / span, 1e-6), 1 - 1e-6)
    for figures in overview.figures:
        places = [place for place, term in enumerate(terms) if layout.terms[term].variable is figures.variable]
        if not places or not isinstance(figures.variable, CategoryVariable):
            continue
        chance_per_weight = chance_per_score / figures.units[0]
        effects = (weights[places] - weights[places] @ figures.shares) * chance_per_weight
        change = (_straightened(effects, figures.shares, usual_chance) - effects) / chance_per_weight
        weights[places] += np.where(weights[places] == 0, 0, change)  # a value without evidence keeps no weight
    return weights / math.sqrt(weights @ regression.covariance @ weights)


def _straightened(effects: Floats, shares: Floats, usual_chance: float) -> Floats:
    """Effects on the chance, as they would be if it rose as steeply everywhere as it does on average."""
    normal = NormalDist()
    chances = np.clip(usual_chance + effects, _LEAST * usual_chance, 1 - _LEAST * (1 - usual_chance))
    quantiles = np.array([normal.inv_cdf(chance) for chance in chances])
    steepness = shares @ [normal.pdf(quantile) for quantile in quantiles]
    straightened: Floats = (quantiles - shares @ quantiles) * steepness
    return straightened
