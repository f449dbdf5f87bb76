"""A table as a list of single columns, read a bounded number of rows at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedknn.schema import Schema
from fedknn.schema.columns import CENSORED, COMPETING, EVENT
from fedknn.statistics.messages import Floats
from site_agent.data.dataset import Dataset

Rows = slice | NDArray[np.int64]

_CELLS_AT_ONCE = 2**19
_ENDINGS = (CENSORED, EVENT, COMPETING)


class Variable(NamedTuple):
    """A feature, a vector's component, an outcome, or the time or the event of a survival outcome."""

    name: str
    outcome: bool
    source: str
    """The column that it is read from."""
    is_category: bool
    component: int = 0


def variables(schema: Schema, outcomes: tuple[str, ...]) -> list[Variable]:
    """Outcomes come first: where two columns cannot both be shown, the later gives way."""
    of_outcomes = [
        Variable(name, True, column.name, column.kind == "category")
        for name in outcomes
        for column in schema.outcome(name).columns
    ]
    return of_outcomes + [
        Variable(feature.name, False, feature.name, feature.kind == "category", component)
        for feature in schema.summed
        for component in range(feature.size)
    ]


def slices(dataset: Dataset, width: int) -> Iterator[slice]:
    step = max(256, _CELLS_AT_ONCE // width)
    return (slice(start, start + step) for start in range(0, len(dataset), step))


def numbers(dataset: Dataset, variable: Variable, rows: Rows) -> Floats:
    """NaN is missing."""
    if variable.outcome:
        return np.asarray(dataset.outcome(variable.name).values[rows], dtype=np.float64)
    values: Floats = dataset.values[dataset.schema.offsets[variable.name] + variable.component, rows]
    return values


def codes(dataset: Dataset, variable: Variable, rows: Rows) -> NDArray[np.int64]:
    """Positions in `categories`; -1 is missing."""
    values = numbers(dataset, variable, rows)
    outcome = dataset.outcome(variable.name) if variable.outcome else None
    if outcome is not None and outcome.events is not None:
        endings = outcome.events[rows].astype(np.int64)
        if outcome.competing is not None:
            endings[outcome.competing[rows]] = _ENDINGS.index(COMPETING)
        return np.where(np.isnan(values), -1, endings)
    return np.nan_to_num(values, nan=-1).astype(np.int64)


def categories(dataset: Dataset, variable: Variable) -> list[str]:
    """A category column's names in the order of its codes, spelt so that every part of the table agrees."""
    if not variable.outcome:
        names = {code: name for name, code in reversed(dataset.codes[variable.name].items())}
        return [names[code] for code in range(len(names))]
    outcome = dataset.outcome(variable.name)
    if outcome.events is not None:
        return list(_ENDINGS[:2] if outcome.competing is None else _ENDINGS)
    return sorted(outcome.spellings) or list(outcome.classes)
