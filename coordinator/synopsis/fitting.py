"""The asker's part in the four rounds: from each round's noisy sums to the next one's parameters.

It does no I/O. The same sums must always lead to the same parameters, or an interrupted synopsis could not go on.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from coordinator.outcomes import Kind
from coordinator.synopsis.content import Score
from coordinator.synopsis.totals import Overview
from fedknn.sums.base import Sum
from fedknn.sums.effects import Effects
from fedknn.sums.layout import Layout
from fedknn.sums.plan import FOUR_ROUNDS, Plan
from fedknn.sums.products import Products
from fedknn.sums.terms import every_term
from fedknn.sums.totals import Totals
from fedknn.sums.variables import CategoryVariable, bend
from fedknn.sums.vectors import Floats

ROUNDS = FOUR_ROUNDS
"""The sums that `fit` asks for."""

_BEND_VARIANCE = 0.35
_CLEAR_BEND = 4  # standard errors. A bend that is not needed costs accuracy on a small table
_REACH = 2.5  # standard deviations of the score, each way
_CELLS, _FEW_CELLS, _FEW_ROWS = 24, 10, 2000

Fitted = dict[str, Any]
"""The fields of `Content` that come from the sums."""


def fit(layout: Layout, plan: Plan, kind: Kind, noise: float) -> Generator[Sum, Sequence[int], Fitted]:
    """Yields each round's sum, and is sent its counts. `noise` is that of `Provenance`."""
    sums = _short(Totals().scaled(layout, (yield Totals())), 8)
    totals = Overview(layout, plan, sums, noise)
    rows = max(totals.rows, 1)
    variances = _variances(layout, totals)
    targets = kind.targets(layout, totals.bins)
    centres = _short(np.concatenate([figures.means for figures in totals.figures]), 8)
    units = _short(np.maximum(np.concatenate([figures.units for figures in totals.figures]), 1e-9))

    norm = math.sqrt(variances.sum())
    flat_targets = tuple(targets.ravel().tolist())
    of_effects = Effects(centres=centres, units=units, terms=every_term(layout), norm=norm, targets=flat_targets)
    effects = of_effects.read(layout, (yield of_effects))["effects"]
    blur = noise * norm / math.sqrt(plan.portion(Effects))
    errors = np.sqrt(blur**2 + rows * variances / 5 / targets.shape[1])  # a target's variance is about a fifth
    clear = np.linalg.norm(effects, axis=1) > (_CLEAR_BEND + math.sqrt(targets.shape[1]) - 1) * errors
    kept = [place for place, term in enumerate(layout.terms) if clear[place] or term.shape is not bend]

    norm = math.sqrt(variances[kept].sum())
    of_products = Products(centres=centres, units=units, terms=tuple(kept), norm=norm)
    products = of_products.matrix(of_products.read(layout, (yield of_products))["products"])
    ridge = 2 * noise / math.sqrt(plan.portion(Products)) * norm**2 * math.sqrt(len(kept) / 2) + 1
    score = _score(layout, of_products, effects[kept], errors[kept], products / rows, ridge / rows, rows)

    cells = _short(score.cells.scaled(layout, (yield score.cells)), 6)
    return {"totals": sums, "score": score, "cells": cells}


def _variances(layout: Layout, totals: Overview) -> Floats:
    """Each term's, roughly."""
    found = []
    for each in totals.figures:
        is_category = isinstance(each.variable, CategoryVariable)
        own = each.means * (1 - each.means) / np.square(each.units) if is_category else [1, _BEND_VARIANCE]
        found += [max(variance * min(each.present / max(totals.rows, 1), 1), 0.01) for variance in own]
    return np.array(found)


def _score(
    layout: Layout, given: Products, effects: Floats, errors: Floats, covariance: Floats, ridge: float, rows: float
) -> Score:
    """A ridge regression. With several targets, the score is the direction that explains most of them together."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 0)  # noise can make them negative
    inverse, covariance = vectors / (values + ridge) @ vectors.T, vectors * (values + 0.3 * ridge) @ vectors.T
    slopes = inverse @ effects
    direction = np.linalg.eigh(slopes.T @ covariance @ slopes)[1][:, -1]
    weights = slopes @ (direction * np.sign(direction[np.abs(direction).argmax()]))
    owners = [layout.terms[term].variable.feature.name for term in given.terms]
    scored = [place for place, name in enumerate(owners) if name != layout.scope.by]  # the groups' terms come last
    weights[len(scored) :] = 0
    sd = math.sqrt(weights @ covariance @ weights) / 0.85 or 1.0  # the rows were shrunk for the products
    by_chance = inverse * errors**2 @ inverse
    places = defaultdict(list)
    for place in scored:
        places[owners[place]].append(place)
    sizes = {}
    for name, own in places.items():
        block = np.ix_(own, own)
        variance = weights[own] @ covariance[block] @ weights[own] - np.trace(covariance[block] @ by_chance[block])
        sizes[name] = round(math.sqrt(max(variance, 0)) / sd / 0.85, 3)
    edges = np.linspace(-_REACH, _REACH, (_CELLS if rows >= _FEW_ROWS else _FEW_CELLS) + 1)[1:-1]
    return Score(
        given.centres, given.units, given.terms[: len(scored)], _short(weights[scored] / sd), _short(edges), sizes
    )


def _short(numbers: Floats, digits: int = 4) -> tuple[float, ...]:
    """As they will stand in the file."""
    return tuple(float(f"{each:.{digits}g}") for each in np.clip(numbers, -1e12, 1e12).tolist())
