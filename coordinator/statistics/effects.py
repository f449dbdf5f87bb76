"""How much each feature tells about the outcome, from pooled cross-products. docs/statistics.md gives the method."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedknn.schema import Outcome
from fedknn.statistics.messages import Floats, Products
from fedknn.statistics.targets import targets_of

_LEAST_RIDGE = 0.05  # so that correlated features share an effect, however many rows there are
_RIDGE_ROWS = 8  # for each term
_FALSE_DISCOVERIES = 0.1
_FALSE_BENDS = 0.02
_BORROWED = 0.25  # of the regression's R: skewed or correlated features seem to bend about this much beside it


class Effect(NamedTuple):
    """Each is in standard deviations of the outcome, and zero where it could be chance."""

    straight: float
    curved: float

    @property
    def size(self) -> float:
        return math.hypot(*self)


class Model(NamedTuple):
    effects: dict[str, Effect]
    """For those features whose cross-products with the outcome some site gave."""
    explained: float
    """The share of the outcome's variance."""


def estimate(products: Products, rows: int, outcome: Outcome, features: Sequence[str]) -> Model:
    """Each feature's effect on the outcome, allowing for the other `features`."""
    covariance = products.sums / rows
    targets, variances = _uncorrelated_targets(products, covariance, outcome)
    with_outcome = covariance[:, products.targets]
    is_known = ~np.isnan(with_outcome.sum(axis=1))
    positions: dict[str, list[int]] = {}
    for position, term in enumerate(products.terms):
        if not term.outcome and term.name in features and is_known[position]:
            positions.setdefault(term.name, []).append(position)
    if not (positions and len(variances)):
        return Model({}, 0.0)
    straight, fit = _straight(covariance, with_outcome @ targets, variances, positions, rows)
    curved = _curved(products, targets, variances, features, rows)
    effects = {name: Effect(straight[name], max(curved.get(name, 0.0) - _BORROWED * fit, 0.0)) for name in positions}
    explained = math.hypot(fit, *(effect.curved for effect in effects.values())) ** 2
    return Model(effects, explained)


def of_terms(
    names: Sequence[str], covariance: Floats, with_targets: Floats, target_covariance: Floats, rows: int
) -> dict[str, float]:
    """Each feature's effect, from a regression on any terms. `names` has the feature of each."""
    targets, variances = _uncorrelated(target_covariance)
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(name, []).append(position)
    if not len(variances):
        return dict.fromkeys(positions, 0.0)
    sizes, _ = _straight(covariance, with_targets @ targets, variances, positions, rows)
    return sizes


def _uncorrelated_targets(products: Products, covariance: Floats, outcome: Outcome) -> tuple[Floats, Floats]:
    """As weights on the outcome's terms."""
    targets = targets_of(products, outcome)
    outcome_covariance = np.nan_to_num(covariance[np.ix_(products.targets, products.targets)])
    mixes, variances = _uncorrelated(targets.T @ outcome_covariance @ targets)
    return targets @ mixes, variances


def _uncorrelated(target_covariance: Floats) -> tuple[Floats, Floats]:
    """Mixes of the targets that are uncorrelated, and their variances, which add up to 1. Constant ones have none."""
    variances, axes = np.linalg.eigh(target_covariance)
    total = variances.sum()
    varies = variances > max(1e-9 * total, 0)
    if not varies.any():
        return axes[:, varies], variances[varies]
    return axes[:, varies] / math.sqrt(total), variances[varies] / total


def _straight(
    covariance: Floats, with_targets: Floats, variances: Floats, positions: dict[str, list[int]], rows: int
) -> tuple[dict[str, float], float]:
    """Each feature's straight effect by ridge regression, and the regression's R.

    `positions` has each feature's terms, which are tested together. An effect that could be chance is zero.
    """
    order = [position for terms in positions.values() for position in terms]
    feature_spreads = [math.sqrt(covariance.diagonal()[terms].sum()) or 1.0 for terms in positions.values()]
    spreads = np.repeat(feature_spreads, [len(terms) for terms in positions.values()])
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance[np.ix_(order, order)]) / np.outer(spreads, spreads))
    values = np.maximum(values, 0)  # what was withheld can leave the matrix a little inconsistent
    correlation = vectors * values @ vectors.T
    shrinkage = 1 / (values + _LEAST_RIDGE + _RIDGE_ROWS * len(order) / rows)
    observed = with_targets[order] / spreads[:, np.newaxis]
    slopes = vectors * shrinkage @ vectors.T @ observed
    explained = (slopes * (2 * observed - correlation @ slopes)).sum(axis=0)

    # A target's slopes have the covariance `slope_noise` times that target's `residual`.
    residual = np.maximum(variances - explained, 0.02 * variances) / max(rows - len(order), 1)
    slope_noise = vectors * (values * shrinkage**2) @ vectors.T
    sizes = {}
    p_values = {}
    start = 0
    for name, terms in positions.items():
        part = slice(start, start + len(terms))
        start = part.stop
        block = correlation[part, part]
        variance = np.trace(slopes[part].T @ block @ slopes[part])
        variance_by_chance = np.trace(block @ slope_noise[part, part]) * residual.sum()
        sizes[name] = math.sqrt(max(float(variance - variance_by_chance), 0))
        p_values[name] = _wald_p_value(slopes[part], slope_noise[part, part], residual)
    cutoff = _largest_discovery(list(p_values.values()))
    effects = {name: sizes[name] if p_values[name] <= cutoff else 0.0 for name in positions}
    return effects, math.sqrt(max(explained.sum(), 0))


def _wald_p_value(slopes: Floats, slope_noise: Floats, residual: Floats) -> float:
    """The chance of slopes this large, for all targets together, from a feature that has no effect."""
    variances, directions = np.linalg.eigh(slope_noise)
    free = variances > max(1e-4 * variances.max(), 1e-12)
    statistic = ((directions.T @ slopes)[free] ** 2 / np.outer(variances[free], residual)).sum()
    return _chi_squared_tail(float(statistic), int(free.sum()) * len(residual))


def _largest_discovery(p_values: list[float]) -> float:
    """The largest p-value that counts as an effect, or -1 if none does.

    This is Benjamini and Hochberg's step-up rule, made more lenient where few features look like noise.
    """
    noise_features = min(len(p_values), 2 * sum(p > 0.5 for p in p_values) + 1)
    ranked = enumerate(sorted(p_values), 1)
    return max((p for rank, p in ranked if p <= _FALSE_DISCOVERIES * rank / noise_features), default=-1)


def _curved(
    products: Products, targets: Floats, variances: Floats, features: Sequence[str], rows: int
) -> dict[str, float]:
    """The curved effect of each feature that clearly has one. A U-shape shows in the outcome times a square."""
    names = [products.terms[position].name for position in products.curved]
    used = [index for index, name in enumerate(names) if name in features]
    sizes: dict[str, float] = {}
    for index in used:
        bends = np.nan_to_num(products.bends[:, index]) @ targets / rows
        p_value = _chi_squared_tail(rows * float((bends**2 / variances).sum()), len(variances))
        if p_value < _FALSE_BENDS / len(used):
            size = math.sqrt(max((bends**2).sum() - 1 / rows, 0))
            sizes[names[index]] = math.hypot(sizes.get(names[index], 0.0), size)  # a vector has several
    return sizes


def _chi_squared_tail(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc  # SciPy is slow to import, and a plain query needs none of it

    return float(chdtrc(max(freedom, 1), statistic))
