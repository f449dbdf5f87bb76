"""What each kind of feature adds to a sum.

A *variable* is a number, one component of a vector, or a category. It turns a row's value into *inputs*, which are NaN
where the value is missing. A *term* is a function of one input's standard score, and is what a regression weighs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fedknn.schema import Column
from fedknn.sums.vectors import Floats, Span, placed

Shape = Callable[[Floats], Floats]
"""From an input's standard scores to a term. Where it gives NaN, the term is 0."""

_USUAL_BEND = 0.39  # the mean of min(|z| / 2, 1) for a normal z


def straight(scores: Floats) -> Floats:
    return scores


def bend(scores: Floats) -> Floats:
    """It lets the outcome rise on both sides of the centre."""
    return 2 * (np.minimum(np.abs(scores) / 2, 1) - _USUAL_BEND)


@dataclass(frozen=True, eq=False)
class Variable(ABC):
    feature: Column
    component: int
    """Its place in a vector, and otherwise 0."""

    @property
    def name(self) -> str:
        return f"{self.feature.name}[{self.component}]"

    @property
    @abstractmethod
    def input_count(self) -> int: ...

    @property
    @abstractmethod
    def terms(self) -> list[tuple[int, Shape]]:
        """Each term's input, counted within this variable, and its shape."""

    @property
    @abstractmethod
    def total_sizes(self) -> dict[str, int]:
        """The names of the blocks that `totals` gives, and how many lines each has."""

    @abstractmethod
    def inputs(self, values: Floats, codes: Mapping[str, int]) -> Floats:
        """A line for each input. `codes` has the number that stands for each of a category's values."""

    @abstractmethod
    def totals(self, inputs: Floats) -> list[Floats]:
        """The lines that it adds to the totals. Together they are no longer than 1 for any row."""


@dataclass(frozen=True, eq=False)
class NumberVariable(Variable):
    """Its one input is its place in its span, from -1 to 1."""

    span: Span

    @property
    def input_count(self) -> int:
        return 1

    @property
    def terms(self) -> list[tuple[int, Shape]]:
        return [(0, straight), (0, bend)]

    @property
    def total_sizes(self) -> dict[str, int]:
        return {"inputs": 1, "rest": 1, "missing": 1}

    def inputs(self, values: Floats, codes: Mapping[str, int]) -> Floats:
        return placed(values, self.span)[np.newaxis]

    def totals(self, inputs: Floats) -> list[Floats]:
        """The rest is 1 less the place's square. It gives the variance, and keeps the row's length within 1."""
        (places,) = inputs
        return [np.nan_to_num(places), np.nan_to_num(1 - places * places), np.isnan(places) * 1.0]


@dataclass(frozen=True, eq=False)
class CategoryVariable(Variable):
    """It has an input for each value, which is 1 or 0."""

    @property
    def values(self) -> tuple[str, ...]:
        """Sorted, since members may list them in any order."""
        return tuple(sorted(self.feature.values or ()))

    @property
    def input_count(self) -> int:
        return len(self.values)

    @property
    def terms(self) -> list[tuple[int, Shape]]:
        return [(place, straight) for place in range(self.input_count)]

    @property
    def total_sizes(self) -> dict[str, int]:
        return {"inputs": self.input_count, "missing": 1}

    def inputs(self, values: Floats, codes: Mapping[str, int]) -> Floats:
        """A site may have a value that the asker's schema lacks. It counts as unknown."""
        matches = np.array([values == codes[name] for name in self.values])
        return np.where(matches.any(axis=0), matches, np.nan)

    def totals(self, inputs: Floats) -> list[Floats]:
        return [*np.nan_to_num(inputs), np.isnan(inputs[0]) * 1.0]


@dataclass(frozen=True, eq=False)
class Absence(CategoryVariable):
    """Whether a feature is missing, as a category of its own. It is for a feature whose absence is a sign."""

    @property
    def name(self) -> str:
        return f"{self.feature.name}[absence]"

    @property
    def values(self) -> tuple[str, ...]:
        return ("missing", "present")

    def inputs(self, values: Floats, codes: Mapping[str, int]) -> Floats:
        missing = np.isnan(values)
        return np.array([missing, ~missing], np.float64)


def variables_of(feature: Column, spans: Mapping[str, Span]) -> list[Variable]:
    """`spans` has each number's and vector's, by name."""
    if feature.form.is_numeric:
        return [NumberVariable(feature, component, spans[feature.name]) for component in range(feature.size)]
    return [CategoryVariable(feature, 0)]
