"""The totals of an outcome over some patients, as whole numbers that add up exactly across sites.

A site lays all the numbers of a batch end to end, each in a field wide enough that no sum overflows it. The bytes are
then one long number, and `added` adds several. So a mask needs to know nothing of the fields.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Outcome
from fedknn.sums.bins import ClassBins, Observed, SurvivalBins
from fedknn.sums.vectors import Whole

MAX_TIMES = 32
MAX_CLASSES = 1000
MOST_THAT_A_TOTAL_SHOWS = 2
"""The totals of this many patients give each outcome: a sum and a sum of squares fix two numbers."""

_FRACTION_BITS = 256  # every digit of a number above 1e-60 is kept
_SHIFT = int(math.ldexp(2 * limits.MAX_MAGNITUDE, _FRACTION_BITS))  # added to each number, so that none is negative


def added(terms: Iterable[bytes], subtracted: Iterable[bytes] = ()) -> bytes:
    """The sum of long numbers of one length. It wraps around, so that one uniform term makes it uniform."""
    terms = list(terms)
    length = len(terms[0])
    total = sum(int.from_bytes(term, "little") for term in terms)
    total -= sum(int.from_bytes(term, "little") for term in subtracted)
    return (total & ((1 << 8 * length) - 1)).to_bytes(length, "little")


class Tally(ABC):
    """What is added up over each *set* of patients, which is a point's winners or one group of them."""

    size: int
    """The bytes of one set's totals."""

    @abstractmethod
    def add_up(self, labels: NDArray[Any], sets: Whole, set_count: int) -> bytes:
        """`labels` are as `OutcomeValues.labels` gives them, and `sets` says which set each belongs to."""

    @abstractmethod
    def read(self, totals: bytes) -> NDArray[Any]:
        """A line of whole numbers for each set."""

    @abstractmethod
    def patients(self, lines: NDArray[Any]) -> list[int]:
        """How many patients each line stands for."""


class BinTally(Tally):
    """How many patients are in each bin."""

    def __init__(self, bin_count: int) -> None:
        self._bin_count = bin_count
        self.size = 4 * bin_count

    @abstractmethod
    def places(self, labels: NDArray[Any]) -> Whole:
        """Each label's bin."""

    def add_up(self, labels: NDArray[Any], sets: Whole, set_count: int) -> bytes:
        cells = sets * self._bin_count + self.places(labels)
        return np.bincount(cells, minlength=set_count * self._bin_count).astype("<u4").tobytes()

    def read(self, totals: bytes) -> Whole:
        return np.frombuffer(totals, "<u4").astype(np.int64).reshape(-1, self._bin_count)

    def patients(self, lines: NDArray[Any]) -> list[int]:
        return list(lines.sum(axis=1).tolist())


class ClassTally(BinTally):
    def __init__(self, bins: ClassBins) -> None:
        super().__init__(bins.count)
        self.bins = bins

    def places(self, labels: NDArray[Any]) -> Whole:
        place_of = {name: place for place, name in enumerate(self.bins.classes)}
        return np.fromiter(map(place_of.__getitem__, labels.tolist()), np.int64, len(labels))


class SurvivalTally(BinTally):
    def __init__(self, bins: SurvivalBins) -> None:
        super().__init__(bins.count)
        self.bins = bins

    def places(self, labels: NDArray[Any]) -> Whole:
        times, events, competing = np.array(labels.tolist(), np.float64).reshape(-1, 3).T
        return self.bins.places(Observed(times, events=events > 0, competing=competing > 0))


class ScoreTally(BinTally):
    """A model's scores, in fixed bands. They are not crossed with the outcome, or a band could show one patient's."""

    MIDDLES = np.linspace(-12, 12, 193)

    def __init__(self) -> None:
        super().__init__(len(self.MIDDLES))

    def places(self, labels: NDArray[Any]) -> Whole:
        edges = (self.MIDDLES[:-1] + self.MIDDLES[1:]) / 2
        return np.searchsorted(edges, labels).astype(np.int64)


class NumberTally(Tally):
    """The count, the sum and the sum of squares, in fixed point. It needs no range, and no sum is rounded."""

    _FIELD_BYTES = 160
    size = 3 * _FIELD_BYTES

    def add_up(self, labels: NDArray[Any], sets: Whole, set_count: int) -> bytes:
        numbers: list[list[int]] = [[] for _ in range(set_count)]
        for place, scaled in zip(sets.tolist(), np.ldexp(labels.astype(float), _FRACTION_BITS).tolist(), strict=True):
            numbers[place].append(int(scaled))
        fields = []
        for of_set in numbers:
            fields += [len(of_set), sum(of_set) + len(of_set) * _SHIFT, sum(number * number for number in of_set)]
        return b"".join(field.to_bytes(self._FIELD_BYTES, "little") for field in fields)

    def read(self, totals: bytes) -> NDArray[Any]:
        starts = range(0, len(totals), self._FIELD_BYTES)
        fields = [int.from_bytes(totals[start : start + self._FIELD_BYTES], "little") for start in starts]
        return np.array(fields, object).reshape(-1, 3)

    def patients(self, lines: NDArray[Any]) -> list[int]:
        return list(lines[:, 0])

    @staticmethod
    def moments(line: Sequence[int]) -> tuple[int, Fraction, Fraction]:
        """The count of a line that has patients, their sum, and their sum of squares about the mean."""
        count, shifted_sum, squares = line
        total = Fraction(shifted_sum - count * _SHIFT, 2**_FRACTION_BITS)
        return count, total, Fraction(squares, 4**_FRACTION_BITS) - total * total / count


def tally_of(outcome: Outcome, at: tuple[float, ...]) -> Tally:
    """`at` is the grid of a survival outcome. Raises InputError if totals cannot be given."""
    if outcome.kind == "survival":
        is_grid = list(at) == sorted(set(at)) and all(0 <= time < math.inf for time in at)
        if not is_grid or not 1 <= len(at) <= MAX_TIMES:
            raise InputError(f"Totals give survival at 1 to {MAX_TIMES} ascending times.", option="at")
        return SurvivalTally(SurvivalBins(outcome, {}, at))
    if at:
        raise InputError("Only survival has times.", option="at")
    if outcome.kind == "number":
        return NumberTally()
    if not 1 <= len(outcome.values or ()) <= MAX_CLASSES:
        raise InputError(
            f"Totals need the classes of {outcome.name!r} as `values` in the schema, and at most {MAX_CLASSES:,}: "
            "every site must count the same ones.",
            option="totals",
        )
    return ClassTally(ClassBins(outcome, {}, at))
