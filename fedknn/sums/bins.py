"""What each kind of outcome adds to a sum: a few numbers for each row, its *bins*, together no longer than 1."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedknn.schema import Outcome
from fedknn.sums.vectors import Flags, Floats, Span, Whole, placed


class Observed(NamedTuple):
    """Some rows' outcomes, as a site holds them. What stands for a missing one is binned too, and never counted."""

    values: Floats
    """A class's place in `classes`, a number, or a time."""
    classes: Sequence[str] = ()
    events: Flags | None = None
    competing: Flags | None = None


class Bins(ABC):
    count: int

    @abstractmethod
    def __init__(self, outcome: Outcome, spans: Mapping[str, Span], at: tuple[float, ...]) -> None:
        """Each kind takes what it needs: the spans of numbers by their columns' names, or the grid of times."""

    @abstractmethod
    def of(self, observed: Observed) -> Floats:
        """A line for each bin."""

    def patients(self, sums: Floats) -> Floats:
        """How many rows these sums of bins stand for. The bins are along the last axis."""
        rows: Floats = sums.sum(axis=-1)
        return rows

    def _marked(self, places: Floats) -> Floats:
        """For each row, 1 in the bin at its place and 0 in the others."""
        return np.array(np.arange(self.count)[:, np.newaxis] == places, np.float64)


class ClassBins(Bins):
    """A bin for each class."""

    def __init__(self, outcome: Outcome, spans: Mapping[str, Span], at: tuple[float, ...]) -> None:
        self.classes = tuple(sorted(outcome.values or ()))
        """Sorted, since members may list them in any order."""
        self.count = len(self.classes)

    def of(self, observed: Observed) -> Floats:
        no_class = -1
        places = np.array([*map(self.classes.index, observed.classes), no_class], np.float64)
        return self._marked(places[observed.values.astype(np.intp)])


class NumberBins(Bins):
    """Three bins: 1, the number's place in its span, and 1 less that place's square, each over the root of 2."""

    count = 3

    def __init__(self, outcome: Outcome, spans: Mapping[str, Span], at: tuple[float, ...]) -> None:
        self.span = spans[outcome.column.name]

    def of(self, observed: Observed) -> Floats:
        places = placed(np.nan_to_num(observed.values), self.span)
        return np.array([np.ones_like(places), places, 1 - places * places]) * math.sqrt(0.5)

    def patients(self, sums: Floats) -> Floats:
        return sums[..., 0] * math.sqrt(2)


class SurvivalBins(Bins):
    """Bins for each step of the grid, and a last for all who outlive it.

    A step has one for its events, one for its competing events if the outcome has such, and one for its censorings.
    """

    def __init__(self, outcome: Outcome, spans: Mapping[str, Span], at: tuple[float, ...]) -> None:
        self.at = at
        self.causes = 2 if outcome.competing else 1
        """The kinds of event. A step has one bin more."""
        self.count = (self.causes + 1) * len(at) + 1

    def of(self, observed: Observed) -> Floats:
        return self._marked(self.places(observed).astype(np.float64))

    def places(self, observed: Observed) -> Whole:
        """Each row's bin."""
        assert observed.events is not None
        times = np.nan_to_num(observed.values)
        width = self.causes + 1
        step_of_event = np.searchsorted(self.at, times, "left")
        # Whoever is censored at a time of the grid has lived through the step that ends there.
        step_of_censoring = np.searchsorted(self.at, times, "right")
        places = np.where(observed.events, width * step_of_event, width * step_of_censoring + self.causes)
        if self.causes == 2:
            assert observed.competing is not None
            places = np.where(observed.competing, width * step_of_event + 1, places)
        return np.minimum(places, self.count - 1).astype(np.int64)


_KINDS: dict[str, type[Bins]] = {"category": ClassBins, "number": NumberBins, "survival": SurvivalBins}


def bins_of(outcome: Outcome, spans: Mapping[str, Span], at: tuple[float, ...]) -> Bins:
    return _KINDS[outcome.kind](outcome, spans, at)
