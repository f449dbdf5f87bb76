"""The sums from which `tune` learns scales: the cross-product of each two columns, and the outcome times each square.

One rule keeps single patients out of them. A number is standardised and clipped, and a category becomes a 0 or 1 for
each group, so one row adds at most 4 to any sum. Every sum is then rounded to a multiple of 5.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedknn.statistics.messages import REST, Floats, Products, Term, rounded
from site_agent.data.dataset import Dataset
from site_agent.statistics import variables as read
from site_agent.statistics.cells import Screened
from site_agent.statistics.variables import Variable

_CLIP = 2.0
_STEP = 5.0
_MAX_GROUPS = 32
_MAX_CURVED = 100


@dataclass(frozen=True)
class Entry:
    """How one variable enters the sums. A missing number counts as the mean."""

    variable: Variable
    means: tuple[float, ...]
    """One for each of its terms, as `describe` gives them."""
    sd: float = 1.0
    groups: tuple[str, ...] = ()
    """For a category, its terms. The first takes the rows of no other."""
    bends: bool = False

    def columns(self, dataset: Dataset, rows: read.Rows) -> Floats:
        if not self.groups:
            standard = np.nan_to_num((read.numbers(dataset, self.variable, rows) - self.means[0]) / self.sd)
            return np.clip(standard, -_CLIP, _CLIP)[np.newaxis]
        places = {name: place for place, name in enumerate(self.groups)}
        by_code = np.array([places.get(name, 0) for name in (*read.categories(dataset, self.variable), REST)])
        return np.eye(len(self.groups))[:, by_code[read.codes(dataset, self.variable, rows)]]


def entries(shown: Screened, outcome: str) -> list[Entry]:
    """An entry for each variable of the outcome and the features, unless `describe` withholds it."""
    design = []
    rows = shown.tally.rows
    for variable in shown.tally.variables:
        if variable.outcome and variable.name != outcome:
            continue
        if moments := shown.numbers.get(variable):
            mean, sd = rounded(moments.count, moments.mean, moments.sd)
            has_three_values = moments.values is None or len(moments.values) > 2
            bends = not variable.outcome and has_three_values and len(shown.numbers) <= _MAX_CURVED
            design.append(Entry(variable, (mean,), sd or 1.0, bends=bends))
        elif counts := dict(list(shown.counts.get(variable, {}).items())[:_MAX_GROUPS]):
            rest = rows - sum(counts.values())
            sizes = {REST: rest, **counts} if rest >= shown.tally.min_cell else counts
            shares = [size / rows for size in sizes.values()]
            design.append(Entry(variable, (1 - sum(shares[1:]), *shares[1:]), groups=tuple(sizes)))
    return design


def width(design: Sequence[Entry]) -> int:
    """In how many sums each value of a row takes part."""
    return sum(len(entry.means) + entry.bends for entry in design)


def add_up(design: Sequence[Entry], dataset: Dataset) -> Floats:
    """The cross-products of the terms, then of the halved squares, and last of a column of ones."""
    total = np.zeros((width(design) + 1,) * 2)
    for rows in read.slices(dataset, len(total)):
        terms = [entry.columns(dataset, rows) for entry in design]
        squares = [standard**2 / 2 for standard, entry in zip(terms, design, strict=True) if entry.bends]
        columns = np.vstack([*terms, *squares, np.ones(terms[0].shape[1])])
        total += columns @ columns.T
    return total


def release(design: Sequence[Entry], parts: Sequence[Floats], shown: Screened) -> Products:
    """The sums that `add_up` gave for each part of the table, centred and rounded so that they may leave."""
    total = functools.reduce(np.add, parts)
    centred = (total - np.outer(total[-1], total[-1]) / total[-1, -1])[:-1, :-1]
    sums = np.round(centred / _STEP) * _STEP
    owners = [entry for entry in design for _ in entry.means]
    terms = slice(len(owners))
    squares = slice(len(owners), None)
    # A category's sums with itself follow from its counts, which are shown.
    known = np.array([[one is other and bool(one.groups) for other in owners] for one in owners])
    units = np.array([entry.sd for entry in owners])
    targets = [place for place, entry in enumerate(owners) if entry.variable.outcome]
    spreads = np.sqrt(np.maximum(sums.diagonal()[squares], _STEP) / total[-1, -1])
    return Products(
        [_term(entry.variable, group, shown) for entry in design for group in entry.groups or [None]],
        np.concatenate([entry.means for entry in design]),
        np.where(known, centred[terms, terms], sums[terms, terms]) * np.outer(units, units),
        [place for place, entry in enumerate(owners) if entry.bends],
        sums[targets, squares] * units[targets, np.newaxis] / spreads,
    )


def _term(variable: Variable, group: str | None, shown: Screened) -> Term:
    return Term(variable.name, variable.outcome, variable.component, group and shown.spelling(variable, group))
