"""One pass over the rows for each column's own figures. Tallies of parts add up, and none leaves the site as it is."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fedknn.statistics.messages import REST, Floats
from site_agent.data.dataset import Dataset
from site_agent.statistics import variables as read
from site_agent.statistics.variables import Variable

_MAX_NESTED = 1000


@dataclass
class Moments:
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    """Of the deviations from the mean, which keeps a column near 1e9 accurate."""
    values: Counter[float] | None = field(default_factory=Counter)
    """How often each occurs. None once there are many."""

    @staticmethod
    def of(column: Floats, few: int) -> "Moments":
        if not len(column := column[~np.isnan(column)]):
            return Moments()
        distinct, counts = np.unique(column, return_counts=True)
        mean = float(column[0] + (column - column[0]).mean())
        values = Counter(dict(zip(distinct.tolist(), counts.tolist(), strict=True))) if len(distinct) <= few else None
        return Moments(len(column), mean, float(((column - mean) ** 2).sum()), values)

    @property
    def sd(self) -> float:
        return float((self.squares / max(self.count - 1, 1)) ** 0.5)

    def add(self, other: "Moments", few: int) -> None:
        if not other.count:
            return
        share = other.count / (self.count + other.count)
        gap = other.mean - self.mean
        self.squares += other.squares + gap**2 * self.count * share
        self.mean += gap * share
        self.count += other.count
        values = None if self.values is None or other.values is None else self.values + other.values
        self.values = values if values is not None and len(values) <= few else None


@dataclass
class Levels:
    counts: Counter[str] = field(default_factory=Counter)
    """REST counts the rows that lack a value."""
    within: dict[str, dict[Variable, str]] = field(default_factory=dict)
    """For each category, the other columns in which all its rows agree, and on what. Empty if there are very many."""
    spellings: dict[str, Counter[str]] = field(default_factory=dict)

    def add(self, other: "Levels") -> None:
        self.counts.update(other.counts)
        for name, theirs in other.within.items():
            self.within[name] = dict(self.within.get(name, theirs).items() & theirs.items())
        if len(self.counts) > _MAX_NESTED:
            self.within = {}
        for name, spelled in other.spellings.items():
            self.spellings.setdefault(name, Counter()).update(spelled)


class Tally:
    def __init__(self, variables: Sequence[Variable], min_cell: int) -> None:
        self.rows = 0
        self.variables = list(variables)
        self.min_cell = min_cell
        self.few = max(min_cell, 3)  # with more values, min_cell rows differ from the commonest
        self.numbers = {variable: Moments() for variable in variables if not variable.is_category}
        self.categories = {variable: Levels() for variable in variables if variable.is_category}

    def present(self, variable: Variable) -> int:
        """How many rows have a value for it."""
        if variable.is_category:
            return self.rows - self.categories[variable].counts[REST]
        return self.numbers[variable].count

    def add(self, other: "Tally") -> None:
        self.rows += other.rows
        for variable, moments in other.numbers.items():
            self.numbers[variable].add(moments, self.few)
        for variable, levels in other.categories.items():
            self.categories[variable].add(levels)


def count(
    variables: Sequence[Variable], min_cell: int, dataset: Dataset, positions: NDArray[np.int64] | None = None
) -> Tally:
    """Over the rows at these positions, by default all."""
    tally = Tally(variables, min_cell)
    tally.rows = len(dataset) if positions is None else len(positions)
    names = {variable: [*read.categories(dataset, variable), REST] for variable in tally.categories}
    for part in read.slices(dataset, 8 + len(names)):
        if part.start >= tally.rows:
            break
        rows = part if positions is None else positions[part]
        for variable, moments in tally.numbers.items():
            moments.add(Moments.of(read.numbers(dataset, variable, rows), tally.few), tally.few)
        table = np.array([read.codes(dataset, variable, rows) for variable in names])
        for position, levels in enumerate(tally.categories.values()):
            levels.add(_levels(table, position, names))
    for variable, levels in tally.categories.items():
        if variable.outcome:
            levels.add(Levels(spellings=dataset.outcome(variable.name).spellings))
    return tally


def _levels(table: NDArray[np.int64], position: int, names: dict[Variable, list[str]]) -> Levels:
    """The counts of one category column, and the other columns in which each category's rows all agree.

    `table` holds a row of codes for each variable in `names`, and the column is the one at `position`.
    """
    variables = list(names)
    held, first, group, counts = np.unique(table[position], return_index=True, return_inverse=True, return_counts=True)
    categories = [names[variables[position]][code] for code in held.tolist()]
    levels = Levels(Counter(dict(zip(categories, counts.tolist(), strict=True))))
    if len(categories) <= _MAX_NESTED:
        levels.within = {name: {} for name in categories}
        for other, codes in zip(variables, table, strict=True):
            if other != variables[position]:
                mixed = np.bincount(group, codes != codes[first][group])
                for level in np.flatnonzero(mixed == 0).tolist():
                    levels.within[categories[level]][other] = names[other][codes[first[level]]]
    return levels
