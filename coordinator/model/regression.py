"""The linear regression whose prediction is the score, from noisy effects and cross-products."""

import math
from dataclasses import dataclass

import numpy as np

from coordinator.model.totals import Overview
from fedknn.sums.layout import Layout
from fedknn.sums.products import OTHER_ERROR
from fedknn.sums.vectors import Flags, Floats

CLEAR = 4.5
"""The standard errors by which evidence must stand out. Noise alone gets so far once in some 100,000 tries."""

_LEAST_CORRELATION = 0.02  # the mean square that is allowed for, however little the products show
_CAUTION = 0.6  # features that go together share their effect, so their weights are smaller than it suggests
_VAGUE_VARIANCE = 0.5  # how far a term's variance may be from that which the totals suggest, as a share of it
_VAGUE_FACTOR = 0.3  # the same for the share of all variance that the terms have in common


@dataclass(frozen=True)
class Measured:
    """Means over the rows, and the standard error of the noise on each."""

    means: Floats
    error: float


@dataclass(frozen=True)
class Regression:
    """Its arrays are for the terms in use. The weights are scaled so that the score's variance is 1."""

    weights: Floats
    weight_covariance: Floats
    """How far the weights may be off."""
    covariance: Floats
    """Of the terms."""
    trend: Floats
    """How much each target rises with the score."""
    ignored: Flags
    """The terms of features that next to no row has."""


def strengths(effects: Measured, variances: Floats, target_covariance: Floats, rows: float) -> Floats:
    """By how many standard errors each term's effect stands out from noise and chance."""
    target_count = len(target_covariance)
    errors = np.sqrt(effects.error**2 + variances * target_covariance.trace() / target_count / rows + 1e-24)
    standing_out: Floats = np.linalg.norm(effects.means, axis=1) / errors - (math.sqrt(target_count) - 1)
    return standing_out


def regress(
    layout: Layout,
    overview: Overview,
    terms: tuple[int, ...],
    effects: Measured,
    products: Measured,
    target_covariance: Floats,
    shrinkage: float,
) -> Regression:
    """The groups' terms come last. The regression allows for them, and the score leaves them out.

    Sites shrink long rows, and `shrinkage` is about the share of a variance that is left after that.
    """
    rows = max(overview.rows, 1)
    expected = overview.term_covariance()[np.ix_(terms, terms)] * shrinkage
    covariance, doubts = _covariance(expected, products, effects.means)

    has_effect = strengths(effects, expected.diagonal(), target_covariance, rows) > CLEAR
    least = max(CLEAR * overview.error, 1)
    used = has_effect | (overview.term_patients()[list(terms)] > least)
    block = np.ix_(used, used)
    direction = _direction(effects.means[used], covariance[block], products.error)
    weights = np.zeros(len(terms))
    weight_covariance = np.zeros_like(covariance)
    if used.any():
        along = Measured(effects.means[used] @ direction, effects.error)
        target_variance = max(float(direction @ target_covariance @ direction), 1e-12)
        usual = _usual_square(along, covariance[block], target_variance, rows)
        weight_covariance = usual * np.eye(len(terms))
        weights[used], weight_covariance[block] = _weights(
            along, covariance[block], doubts[block], target_variance / rows, usual
        )

    features = np.array([layout.terms[place].variable.feature.name for place in terms])
    scored = features != layout.scope.by
    present = [figures.variable.feature.name for figures in overview.figures if figures.present > least]
    ignored = ~np.isin(features, [*present, *features[used]])
    weight_covariance[ignored, ignored] = 0
    # A term without evidence must not move the score by way of the unknown terms that it would fill in.
    covariance = np.where(np.outer(used, used), covariance, np.diag(covariance.diagonal())) / shrinkage

    block = np.ix_(scored, scored)
    sd = math.sqrt(max(weights[scored] @ covariance[block] @ weights[scored], 0))
    unit = sd or 1.0
    doubt = float(np.sum(weight_covariance[block] * covariance[block]))
    return Regression(
        weights=weights[scored] / unit,
        weight_covariance=weight_covariance[block] / max(unit**2, doubt),  # at worst, the whole score is error
        covariance=covariance[block],
        trend=direction * sd,
        ignored=ignored[scored],
    )


def _covariance(expected: Floats, products: Measured, effects: Floats) -> tuple[Floats, Floats]:
    """The products, drawn towards what is expected as far as their noise warrants, and the variance left in each.

    Features that go with the outcome tend to go with each other, as signs of one illness do. That pattern has a single
    size, which even very noisy products give well.
    """
    if not products.error:
        return _positive(products.means), np.zeros_like(expected)
    is_square = np.eye(len(expected), dtype=bool)
    noise = np.where(is_square, 1, OTHER_ERROR**2) * products.error**2

    pattern = np.where(expected == 0, effects @ effects.T, 0) * expected.trace() / max(np.sum(effects**2), 1e-24)
    agreement = np.sum(pattern * (products.means - expected) / noise) / 2  # the matrix has each product twice
    information = np.sum(pattern**2 / noise) / 2 + 1 / _VAGUE_FACTOR**2
    expected = expected + pattern * max(agreement, 0) / information

    surprises = products.means - expected
    sizes = np.outer(expected.diagonal(), expected.diagonal())
    excess = np.sum(((surprises**2 - noise) * sizes)[~is_square])
    mean_square = max(excess / max(np.sum(sizes[~is_square] ** 2), 1e-24), _LEAST_CORRELATION)
    vagueness = np.where(is_square, _VAGUE_VARIANCE**2, mean_square) * sizes
    trust = vagueness / (vagueness + noise)
    return _positive(expected + trust * surprises), trust * noise


def _positive(covariance: Floats) -> Floats:
    """Noise can give a direction a negative variance, which becomes 0."""
    variances, directions = np.linalg.eigh(covariance)
    positive: Floats = directions * np.maximum(variances, 0) @ directions.T
    return positive


def _direction(effects: Floats, covariance: Floats, error: float) -> Floats:
    """The mix of the targets that the terms explain best. Its largest part is positive."""
    slopes = np.linalg.solve(covariance + (0.1 + error) * np.eye(len(covariance)), effects)
    direction = np.linalg.eigh(slopes.T @ effects)[1][:, -1]
    signed: Floats = direction * np.sign(direction[np.abs(direction).argmax()])
    return signed


def _usual_square(effects: Measured, covariance: Floats, target_variance: float, rows: float) -> float:
    """The mean square of a weight that would account for effects of this size. It is the weights' prior variance."""
    by_chance = len(covariance) * effects.error**2 + target_variance * covariance.trace() / rows
    real = _CAUTION * max(effects.means @ effects.means - by_chance, 0.3 * by_chance)
    explaining_a_tenth = 0.1 * target_variance / max(covariance.trace(), 1e-6)
    return float(max(real / max(np.sum(covariance**2), 1e-12), explaining_a_tenth))


def _weights(
    effects: Measured, covariance: Floats, doubts: Floats, sampling: float, usual: float
) -> tuple[Floats, Floats]:
    """A ridge regression, and the covariance of its weights.

    The effects should be the covariance times the weights. They miss that by their own noise, by sampling, and by the
    `doubts` about the covariance. The last depend on the weights, so it is solved twice.
    """
    identity = np.eye(len(covariance))
    squares = np.full(len(covariance), usual)
    for _ in range(2):
        misses = np.diag(effects.error**2 + doubts @ squares) + sampling * (covariance + 1e-6 * identity)
        weighted = np.linalg.solve(misses, covariance)
        weight_covariance = np.linalg.inv(covariance @ weighted + identity / usual).astype(np.float64)
        weights = weight_covariance @ weighted.T @ effects.means
        squares = weights**2 + np.abs(weight_covariance.diagonal())
    return weights, weight_covariance
