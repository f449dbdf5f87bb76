"""What every kind of sum can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import msgspec
import numpy as np

from fedknn.errors import InputError
from fedknn.sums.layout import Layout, Rows
from fedknn.sums.vectors import ONE, Flags, Floats, Whole, whole

Blocks = dict[str, tuple[int, ...]]
"""The parts of a sum in their order, each with its name and its shape as an array."""

LARGEST = 1e12
"""Of any parameter."""


@dataclass(frozen=True, kw_only=True)
class Sum(ABC):
    """One sum that a site can be asked for. Its fields are its parameters.

    No choice of parameters or row can make a row's vector longer than ONE. A kind that only defines `vectors` gets
    that from `add_up`, and one that has its own `add_up` must see to it.
    """

    name: ClassVar[str]
    """Its kind, as plans and messages spell it."""

    def check(self, layout: Layout) -> None:  # noqa: B027
        """Raises InputError unless the parameters fit the layout. It needs no row, and all else may rely on it."""

    @abstractmethod
    def blocks(self, layout: Layout) -> Blocks: ...

    def bound(self, layout: Layout) -> float:
        """The length to which a longer row's vector is shrunk. ONE stands for it."""
        return 1.0

    def vectors(self, layout: Layout, rows: Rows) -> Floats:
        """What each row adds: a line for each number of the sum."""
        raise NotImplementedError

    def add_up(self, layout: Layout, rows: Rows, counted: Flags) -> Whole:
        """Over the rows that are `counted`. The others are worked out too, so that they take the same time."""
        total: Whole = whole(self.vectors(layout, rows), self.bound(layout)) @ counted
        return total

    def length(self, layout: Layout) -> int:
        """How many numbers the sum has."""
        return sum(map(math.prod, self.blocks(layout).values()))

    def work(self, layout: Layout) -> int:
        """About how many values `add_up` works out for each row. It sets the deadline of a private reply."""
        return self.length(layout)

    @classmethod
    def largest(cls, layout: Layout) -> Self:
        """The sum of this kind with the most work and the most numbers that `check` lets through."""
        return cls()

    def scaled(self, layout: Layout, counts: Sequence[int]) -> Floats:
        """The whole numbers that sites send, or their sum over sites, in the units of `vectors`."""
        return np.array(counts, np.float64) / ONE * self.bound(layout)

    def split(self, layout: Layout, numbers: Floats | Sequence[float]) -> dict[str, Floats]:
        """The sum's numbers, by block."""
        blocks = {}
        start = 0
        for name, shape in self.blocks(layout).items():
            end = start + math.prod(shape)
            blocks[name] = np.reshape(numbers[start:end], shape)
            start = end
        return blocks

    def read(self, layout: Layout, counts: Sequence[int]) -> dict[str, Floats]:
        return self.split(layout, self.scaled(layout, counts))

    def parameters(self) -> dict[str, Any]:
        """Those at their defaults are left out, so that a new parameter troubles no older site until it is used."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    def encode(self) -> bytes:
        return msgspec.json.encode(self.parameters())

    @classmethod
    def decode(cls, encoded: bytes) -> Self:
        """A parameter that this kind does not take is refused, and never dropped."""
        try:
            parameters = msgspec.json.decode(encoded, type=dict[str, Any])
            unknown = parameters.keys() - {field.name for field in fields(cls)}
            if unknown:
                raise malformed(f"{cls.name} take no {min(unknown)!r:.60} in this version")
            return msgspec.convert(parameters, cls)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise malformed(str(error)[:200]) from None


def malformed(reason: str) -> InputError:
    return InputError(f"the parameters of the sum are malformed: {reason}")


def check_sizes(name: str, numbers: Iterable[float]) -> None:
    if not all(abs(number) <= LARGEST for number in numbers):
        raise malformed(f"its {name} must be numbers of at most {LARGEST:g}")


def check_positive(name: str, numbers: Iterable[float]) -> None:
    if not all(1 / LARGEST <= number <= LARGEST for number in numbers):
        raise malformed(f"its {name} must be from {1 / LARGEST:g} to {LARGEST:g}")
