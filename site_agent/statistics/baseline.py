"""How much of the outcome a plain k-NN explains. It shows `tune` that there is a pattern which the sums miss."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedknn.statistics.messages import Baseline, Floats
from site_agent.data.dataset import Dataset
from site_agent.search.distance import Space, distances
from site_agent.statistics.products import Entry

_K = 10
_MIN_ROWS = 50
_MAX_ROWS = 2000
_MAX_GAPS = 2**26  # rows squared times dimensions, which bounds the time
_DECIMALS = 3


class Sums(NamedTuple):
    rows: int
    cells: Floats
    """How many of the rows are in each class."""
    missed: int
    """How many rows their neighbours do not predict exactly."""
    first: Floats
    """The sums of the rows' squared errors: when predicted by the sample's mean, and by their neighbours."""
    second: Floats
    """The sums of the products of those two squared errors, as a 2 x 2 matrix."""


def add_up(outcome: Sequence[Entry], targets: Floats, names: set[str], dataset: Dataset) -> Sums | None:
    """Predict each row of a fixed sample by its neighbours among the others, and add up the errors.

    The distance uses the features in `names`. Returns None if the sample would be too small.
    """
    schema = dataset.schema
    features = schema.numeric + schema.categorical
    used = np.array([feature.name in names for feature in features for _ in range(feature.size)])
    if not used.any():
        return None
    size = min(len(dataset), _MAX_ROWS, math.isqrt(_MAX_GAPS // used.sum()))
    if size < _MIN_ROWS:
        return None
    space = Space.of(schema)
    space = replace(space, scales=space.scales[used], numeric=int(used[: space.numeric].sum()))
    sample = np.random.default_rng(0).choice(len(dataset), size, replace=False)
    values = dataset.values[np.ix_(used, sample)]
    terms = np.vstack([entry.columns(dataset, sample) for entry in outcome])
    truth = terms.T @ targets
    truth -= truth.mean(axis=0)
    errors = np.array([truth, truth])  # of predicting the mean, and of predicting by the neighbours
    for row in range(size):
        apart = distances(space, values, values[:, row : row + 1])
        apart[row] = np.nan  # which sorts after infinity
        errors[1, row] = (truth[row] - truth[np.argpartition(apart, _K)[:_K]]).mean(axis=0)
    squares = (errors**2).sum(axis=2)
    missed = int((squares[1] > 0).sum())
    return Sums(size, np.count_nonzero(terms, axis=1), missed, squares.sum(axis=1), squares @ squares.T)


def screen(parts: Sequence[Sums | None], least: int) -> Baseline | None:
    """The share of the variance that the neighbours explain, or None if a count behind it is below `least`."""
    sampled = [part for part in parts if part]
    if not sampled:
        return None
    sums = Sums(*(sum(others, first) for first, *others in zip(*sampled, strict=True)))
    if any(0 < count < least for count in (*sums.cells, sums.rows, sums.missed)) or not sums.first[0]:
        return None
    unexplained = float(sums.first[1] / sums.first[0])
    slope = np.array([-unexplained, 1]) / sums.first[0]  # of that ratio, for its error by the delta method
    error = math.sqrt(max(slope @ sums.second @ slope, 0))
    return Baseline(sums.rows, round(max(1 - unexplained, -1), _DECIMALS), round(min(error, 1), _DECIMALS))
