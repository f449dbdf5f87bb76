"""The bounded sums of a synopsis. Whatever the parameters and the rows, one row adds a vector no longer than ONE.

That is all that the guarantee needs of this file, and `whole` enforces it last, in whole numbers.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fedknn.synopsis.layout import Floats, Layout, combined, sum_length
from fedknn.synopsis.plan import EFFECTS, ONE, PRODUCTS, TOTALS, Parameters
from site_agent.data import groups
from site_agent.data.dataset import Dataset

Whole = NDArray[np.int64]

_VALUES_AT_ONCE = 2**17
_ROOT = 2**12  # 5 * _ROOT**2 is ONE


def whole(vectors: Floats, norm: float, length: int = ONE) -> Whole:
    """Each column as whole numbers, in which `norm` becomes `length`. A longer column is shrunk to that."""
    found = np.clip(np.nan_to_num(shrunk(vectors, norm) * (length * (1 - 1e-9))), -length, length).astype(np.int64)
    squares = np.zeros(found.shape[1], np.int64)
    for line in found:
        squares = np.minimum(squares + line * line, length**2 + 1)
    found[:, squares > length**2] = 0
    return found


def shrunk(vectors: Floats, norm: float) -> Floats:
    """Each column over `norm`, or over its own length if that is more."""
    found: Floats = vectors / np.maximum(np.sqrt(combined(vectors * vectors, (1.0,) * len(vectors))), norm)
    return found


def add_up(layout: Layout, number: int, given: Parameters, dataset: Dataset, paid: NDArray[np.bool_]) -> list[int]:
    """Over the rows that have `paid`. The others are worked out too, and left out at the end, to take the same time."""
    total = np.zeros(sum_length(layout, number, given), np.int64)
    group = groups.places(dataset, layout.plan.by) if layout.groups else np.zeros(len(dataset))
    for rows, inputs, bins in _parts(layout, dataset, group, len(total) if number == EFFECTS else len(layout.terms)):
        if number == TOTALS:
            total += whole(layout.totals(inputs, bins), layout.totals_norm) @ paid[rows]
            continue
        terms = layout.standardised(inputs, given)
        if number == EFFECTS:
            targets = np.array([combined(bins, tuple(each)) for each in np.reshape(given.targets, (layout.bins, -1)).T])
            pairs = shrunk(terms, given.norm)[:, np.newaxis] * shrunk(targets, 1.0)
            total += whole(pairs.reshape(len(total), -1), 1.0) @ paid[rows]
        elif number == PRODUCTS:
            total += _products(whole(terms, given.norm, _ROOT) * paid[rows])
        else:
            cells = np.searchsorted(given.edges, combined(terms, given.weights))
            cells += np.nan_to_num(group[rows]).astype(np.intp) * (len(given.edges) + 1)
            counted = paid[rows] & ~np.isnan(group[rows])
            np.add.at(total.reshape(-1, layout.bins), cells, (whole(bins, 1.0) * counted).T)
    return list(total.tolist())


def _products(terms: Whole) -> Whole:
    """Each square counts 5 times and each other product 7, so a row's are at most 5 times its squared length long."""
    exact = terms.astype(np.float64)  # these sums stay far below 2^53
    first, second = np.triu_indices(len(terms))
    found: Whole = (exact @ exact.T).astype(np.int64)[first, second] * np.where(first == second, 5, 7)
    return found


def _parts(layout: Layout, dataset: Dataset, group: Floats, width: int) -> Iterator[tuple[slice, Floats, Floats]]:
    outcome, step = dataset.outcome(layout.outcome.name), max(_VALUES_AT_ONCE // width, 512)
    places = np.array([*map(layout.classes.index, outcome.classes), -1], np.float64)
    for start in range(0, len(dataset), step):
        rows = slice(start, start + step)
        own = places[outcome.values[rows].astype(np.intp)] if layout.classes else np.nan_to_num(outcome.values[rows])
        bins = layout.binned(np.asarray(own, np.float64), None if outcome.events is None else outcome.events[rows])
        yield rows, layout.inputs(dataset.values[:, rows], dataset.codes, group[rows]), bins
