"""Adding up a sum over any choice of a site's rows. Masks and noise, if there are any, come afterwards."""

import numpy as np

from fedknn.sums.base import Sum
from fedknn.sums.bins import Observed
from fedknn.sums.layout import Layout, Rows
from fedknn.sums.vectors import Flags, Whole
from site_agent.data import groups
from site_agent.data.dataset import Dataset

_VALUES_AT_ONCE = 2**17
_LEAST_ROWS_AT_ONCE = 512


def add_up(asked: Sum, layout: Layout, dataset: Dataset, chosen: Flags | None = None) -> Whole:
    """Over the `chosen` rows, by default all. It takes the same time whichever they are.

    A row that lacks the outcome is never counted.
    """
    outcome = dataset.outcome(layout.outcome.name)
    counted = np.ones(len(dataset), np.bool_) if outcome.present is None else outcome.present
    if chosen is not None:
        counted = counted & chosen
    row_groups = np.zeros(len(dataset))
    if layout.groups:
        row_groups = groups.places(dataset, layout.scope.by, layout.groups)
    values_in_a_row = max(asked.work(layout), len(layout.terms), 1)
    rows_at_once = max(_VALUES_AT_ONCE // values_in_a_row, _LEAST_ROWS_AT_ONCE)

    total = np.zeros(asked.length(layout), np.int64)
    for start in range(0, len(dataset), rows_at_once):
        part = slice(start, start + rows_at_once)
        events = None if outcome.events is None else outcome.events[part]
        competing = None if outcome.competing is None else outcome.competing[part]
        observed = Observed(np.asarray(outcome.values[part], np.float64), outcome.classes, events, competing)
        inputs = layout.inputs(dataset.values[:, part], dataset.codes, row_groups[part], dataset.schema.offsets)
        total += asked.add_up(layout, Rows(inputs, layout.bins.of(observed), row_groups[part]), counted[part])
    return total
