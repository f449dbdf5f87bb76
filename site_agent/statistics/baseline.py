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
    """Of each row's squared error: by the sample's mean, and by its neighbours'."""
    second: Floats


def add_up(outcome: Sequence[Entry], targets: Floats, names: set[str], dataset: Dataset) -> Sums | None:
    """Each row of a fixed sample is predicted by its neighbours among the others."""
    schema, space = dataset.schema, Space.of(dataset.schema)
    used = np.array([each.name in names for each in schema.numeric + schema.categorical for _ in range(each.size)])
    if not used.any() or (size := min(len(dataset), _MAX_ROWS, math.isqrt(_MAX_GAPS // used.sum()))) < _MIN_ROWS:
        return None
    space = replace(space, scales=space.scales[used], numeric=int(used[: space.numeric].sum()))
    sample = np.random.default_rng(0).choice(len(dataset), size, replace=False)
    values = dataset.values[np.ix_(used, sample)]
    terms = np.vstack([each.columns(dataset, sample) for each in outcome])
    truth = terms.T @ targets
    truth -= truth.mean(axis=0)
    errors = np.array([truth, truth])
    for row in range(size):
        apart = distances(space, values, values[:, row : row + 1])
        apart[row] = np.nan  # which sorts after infinity
        errors[1, row] = (truth[row] - truth[np.argpartition(apart, _K)[:_K]]).mean(axis=0)
    squares = (errors**2).sum(axis=2)
    missed = int((squares[1] > 0).sum())
    return Sums(size, np.count_nonzero(terms, axis=1), missed, squares.sum(axis=1), squares @ squares.T)


def screen(parts: Sequence[Sums | None], least: int) -> Baseline | None:
    if not (given := [each for each in parts if each]):
        return None
    sums = Sums(*(sum(others, first) for first, *others in zip(*given, strict=True)))
    if any(0 < count < least for count in (*sums.cells, sums.rows, sums.missed)) or not sums.first[0]:
        return None
    left = float(sums.first[1] / sums.first[0])
    slope = np.array([-left, 1]) / sums.first[0]  # of that ratio, for its error by the delta method
    error = math.sqrt(max(slope @ sums.second @ slope, 0))
    return Baseline(sums.rows, round(max(1 - left, -1), _DECIMALS), round(min(error, 1), _DECIMALS))
