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
    own, covariance = products.targets, products.sums / rows
    targets = targets_of(products, outcome)
    variances, axes = np.linalg.eigh(targets.T @ np.nan_to_num(covariance[np.ix_(own, own)]) @ targets)
    if not (real := variances > max(1e-9 * variances.sum(), 0)).any():
        return Model({}, 0.0)
    # From here on the targets are uncorrelated, with variances that add up to 1.
    targets, variances = (targets @ axes)[:, real] / math.sqrt(variances.sum()), variances[real] / variances.sum()
    known = ~np.isnan(covariance[:, own].sum(axis=1))
    groups: dict[str, list[int]] = {}
    for position, term in enumerate(products.terms):
        if not term.outcome and term.name in features and known[position]:
            groups.setdefault(term.name, []).append(position)
    if not groups:
        return Model({}, 0.0)
    straight, fit = _straight(covariance, covariance[:, own] @ targets, variances, groups, rows)
    curved = _curved(products, targets, variances, features, rows)
    found = {name: Effect(straight[name], max(curved.get(name, 0.0) - _BORROWED * fit, 0.0)) for name in groups}
    return Model(found, math.hypot(fit, *(each.curved for each in found.values())) ** 2)


def _straight(
    covariance: Floats, with_targets: Floats, variances: Floats, groups: dict[str, list[int]], rows: int
) -> tuple[dict[str, float], float]:
    """By ridge regression, in which a feature's terms are tested together. Also gives its R."""
    order = [position for members in groups.values() for position in members]
    spread = np.array([math.sqrt(covariance.diagonal()[m].sum()) or 1.0 for m in groups.values() for _ in m])
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance[np.ix_(order, order)]) / np.outer(spread, spread))
    values = np.maximum(values, 0)  # what was withheld can leave the matrix a little inconsistent
    correlation, shrunk = vectors * values @ vectors.T, 1 / (values + _LEAST_RIDGE + _RIDGE_ROWS * len(order) / rows)
    observed = with_targets[order] / spread[:, np.newaxis]
    slopes = vectors * shrunk @ vectors.T @ observed
    explained = (slopes * (2 * observed - correlation @ slopes)).sum(axis=0)
    left = np.maximum(variances - explained, 0.02 * variances) / max(rows - len(order), 1)
    noise = vectors * (values * shrunk**2) @ vectors.T
    sizes, chances, start = {}, {}, 0
    for name, members in groups.items():
        part = slice(start, start := start + len(members))
        own, block = slopes[part], correlation[part, part]
        chance_size = np.trace(block @ noise[part, part]) * left.sum()
        sizes[name] = math.sqrt(max(float(np.trace(own.T @ block @ own) - chance_size), 0))
        levels, directions = np.linalg.eigh(noise[part, part])
        free = levels > max(1e-4 * levels.max(), 1e-12)
        statistic = ((directions.T @ own)[free] ** 2 / np.outer(levels[free], left)).sum()
        chances[name] = _chi_squared_tail(float(statistic), int(free.sum()) * len(left))
    bar = _greatest_chance(list(chances.values()))
    return {name: sizes[name] if chances[name] <= bar else 0.0 for name in groups}, math.sqrt(max(explained.sum(), 0))


def _greatest_chance(chances: list[float]) -> float:
    """Benjamini and Hochberg's step-up rule, which is more lenient where few features look like noise."""
    noise = min(len(chances), 2 * sum(p > 0.5 for p in chances) + 1)
    return max((p for rank, p in enumerate(sorted(chances), 1) if p <= _FALSE_DISCOVERIES * rank / noise), default=-1)


def _curved(
    products: Products, targets: Floats, variances: Floats, features: Sequence[str], rows: int
) -> dict[str, float]:
    """A U-shape shows in the outcome times a number's square."""
    names = [products.terms[position].name for position in products.curved]
    used, found = [index for index, name in enumerate(names) if name in features], dict[str, float]()
    for index in used:
        bends = np.nan_to_num(products.bends[:, index]) @ targets / rows
        if _chi_squared_tail(rows * float((bends**2 / variances).sum()), len(variances)) < _FALSE_BENDS / len(used):
            size = math.sqrt(max((bends**2).sum() - 1 / rows, 0))
            found[names[index]] = math.hypot(found.get(names[index], 0.0), size)
    return found


def _chi_squared_tail(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc  # SciPy is slow to import, and a plain query needs none of it

    return float(chdtrc(max(freedom, 1), statistic))
