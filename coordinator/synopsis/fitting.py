"""The asker's part in the four rounds: from each round's noisy sums to the next one's parameters. It does no I/O."""

import math
from collections import defaultdict
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from coordinator.outcomes import Kind
from coordinator.synopsis.content import Score
from coordinator.synopsis.totals import Totals
from fedknn.synopsis.layout import Floats, Layout
from fedknn.synopsis.plan import EFFECTS, PORTIONS, PRODUCTS, Parameters

_BEND_VARIANCE = 0.35
_CLEAR_BEND = 4  # standard errors. A bend that is not needed costs accuracy on a small table
_REACH = 2.5  # standard deviations of the score, each way
_CELLS, _FEW_CELLS, _FEW_ROWS = 24, 10, 2000

Fitted = tuple[tuple[float, ...], Score, tuple[float, ...]]
"""The totals, the score and the cells."""


def fit(layout: Layout, kind: Kind, noise: float) -> Generator[Parameters, Floats, Fitted]:
    """Yields each round's parameters, and is sent its sum. `noise` is that of `Terms`."""
    sums = _short((yield Parameters()) * layout.totals_norm, 8)
    totals = Totals(layout, sums, noise)
    rows, variances, targets = max(totals.rows, 1), _variances(layout, totals), kind.targets(layout, totals.bins)
    given = Parameters(
        centres=_short(np.concatenate([each.means for each in totals.figures]), 8),
        units=_short(np.maximum(np.concatenate([each.units for each in totals.figures]), 1e-9)),
        terms=tuple(range(len(variances))),
        norm=math.sqrt(variances.sum()),
    )

    effects = (yield replace(given, targets=tuple(targets.ravel().tolist()))).reshape(len(variances), -1) * given.norm
    blur = noise * given.norm / math.sqrt(PORTIONS[EFFECTS])
    errors = np.sqrt(blur**2 + rows * variances / 5 / targets.shape[1])  # a target's variance is about a fifth
    clear = np.linalg.norm(effects, axis=1) > (_CLEAR_BEND + math.sqrt(targets.shape[1]) - 1) * errors
    kept = [term for term, (_, bend) in enumerate(layout.terms) if clear[term] or not bend]

    given = replace(given, terms=tuple(kept), norm=math.sqrt(variances[kept].sum()))
    products = _square((yield given), len(kept)) * given.norm**2
    ridge = 2 * noise / math.sqrt(PORTIONS[PRODUCTS]) * given.norm**2 * math.sqrt(len(kept) / 2) + 1
    score = _score(layout, given, effects[kept], errors[kept], products / rows, ridge / rows, rows)

    return sums, score, _short((yield score.parameters), 6)


def _variances(layout: Layout, totals: Totals) -> Floats:
    """Each term's, roughly."""
    found = []
    for each in totals.figures:
        own = each.means * (1 - each.means) / np.square(each.units) if each.variable.values else [1, _BEND_VARIANCE]
        found += [max(variance * min(each.present / max(totals.rows, 1), 1), 0.01) for variance in own]
    return np.array(found)


def _square(sums: Floats, size: int) -> Floats:
    """The symmetric matrix, from the site's squares and its other products, which weigh 7 to their 5."""
    first, second = np.triu_indices(size)
    square = np.zeros((size, size))
    square[first, second] = square[second, first] = sums * np.where(first == second, 1, 5 / 7)
    return square


def _score(
    layout: Layout, given: Parameters, effects: Floats, errors: Floats, covariance: Floats, ridge: float, rows: float
) -> Score:
    """A ridge regression. With several targets, the score is the direction that explains most of them together."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 0)  # noise can make them negative
    inverse, covariance = vectors / (values + ridge) @ vectors.T, vectors * (values + 0.3 * ridge) @ vectors.T
    slopes = inverse @ effects
    direction = np.linalg.eigh(slopes.T @ covariance @ slopes)[1][:, -1]
    weights = slopes @ (direction * np.sign(direction[np.abs(direction).argmax()]))
    owners = [layout.owners[layout.terms[term][0]].feature.name for term in given.terms]
    scored = [place for place, name in enumerate(owners) if name != layout.plan.by]  # the groups' terms come last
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
