"""Adding up a sum over any choice of a site's rows. Masks and noise, if there are any, come afterwards."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn.sums.base import Sum
from fedknn.sums.bins import Observed
from fedknn.sums.layout import Layout, Rows
from fedknn.sums.vectors import Flags, Whole
from site_agent.data import groups
from site_agent.data.dataset import Dataset

Positions = NDArray[np.integer[Any]]

_VALUES_AT_ONCE = 2**17
_LEAST_ROWS_AT_ONCE = 512


def add_up(asked: Sum, layout: Layout, dataset: Dataset, chosen: Flags | None = None) -> Whole:
    """Over the `chosen` rows, by default all. It takes the same time whichever they are."""
    adder = _Adder(asked, layout, dataset)
    total = np.zeros(asked.length(layout), np.int64)
    for start in range(0, len(dataset), adder.rows_at_once):
        part = slice(start, start + adder.rows_at_once)
        total += adder.add_up(part, True if chosen is None else chosen[part])
    return total


def add_up_each(asked: Sum, layout: Layout, dataset: Dataset, choices: Iterable[Positions]) -> Whole:
    """A line for each choice of rows, such as each point's winners. Only those rows are worked out."""
    adder = _Adder(asked, layout, dataset)
    length = asked.length(layout)
    totals = []
    for positions in choices:
        total = np.zeros(length, np.int64)
        for start in range(0, len(positions), adder.rows_at_once):
            total += adder.add_up(positions[start : start + adder.rows_at_once], True)
        totals.append(total)
    return np.array(totals, np.int64).reshape(-1, length)


class _Adder:
    """Adds up a few of a table's rows at a time. A row that lacks the outcome is never counted."""

    def __init__(self, asked: Sum, layout: Layout, dataset: Dataset) -> None:
        self._asked = asked
        self._layout = layout
        self._dataset = dataset
        self._outcome = dataset.outcome(layout.outcome.name)
        self._groups = np.zeros(len(dataset))
        if layout.groups:
            self._groups = groups.places(dataset, layout.scope.by, layout.groups)
        values_in_a_row = max(asked.work(layout), len(layout.terms), 1)
        self.rows_at_once = max(_VALUES_AT_ONCE // values_in_a_row, _LEAST_ROWS_AT_ONCE)

    def add_up(self, part: slice | Positions, chosen: Flags | bool) -> Whole:
        outcome = self._outcome
        events = None if outcome.events is None else outcome.events[part]
        competing = None if outcome.competing is None else outcome.competing[part]
        observed = Observed(np.asarray(outcome.values[part], np.float64), outcome.classes, events, competing)
        row_groups = self._groups[part]
        dataset = self._dataset
        inputs = self._layout.inputs(dataset.values[:, part], dataset.codes, row_groups, dataset.schema.offsets)
        has_outcome = np.ones(len(row_groups), np.bool_) if outcome.present is None else outcome.present[part]
        rows = Rows(inputs, self._layout.bins.of(observed), row_groups)
        return self._asked.add_up(self._layout, rows, has_outcome & chosen)
