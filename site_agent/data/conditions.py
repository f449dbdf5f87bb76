"""Which rows meet a condition."""

import numpy as np
from numpy.typing import NDArray

from fedknn.schema.filters import IN, OPERATORS, Filter
from site_agent.data.dataset import UNKNOWN_CATEGORY, Dataset


def meeting(dataset: Dataset, condition: Filter) -> NDArray[np.bool_]:
    """A missing value meets none."""
    if condition.feature in dataset.schema.offsets:
        column = dataset.values[dataset.schema.offsets[condition.feature]]
        codes = dataset.codes.get(condition.feature, {})
    else:
        outcome = dataset.outcome(condition.feature)
        column = np.where(outcome.values >= 0, outcome.values, np.nan)
        codes = {name: code for code, name in enumerate(outcome.classes)}
    bounds = [codes.get(value, UNKNOWN_CATEGORY) if isinstance(value, str) else value for value in condition.values]
    compare = OPERATORS["=" if condition.operator == IN else condition.operator]
    meets = np.zeros(len(dataset), np.bool_)
    for bound in bounds:
        meets |= compare(column, bound)
    meets[np.isnan(column)] = False
    return meets
