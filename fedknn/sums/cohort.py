"""The sum behind `count` and a Table 1: each column's counts, moments and histogram, over the rows of a cohort.

It travels in a stream of exact sums, under the same masks. Unlike a `Sum` it has no bound, and so takes no noise.
Instead, each site withholds what rests on few of its rows, as it does for `describe`, and adds a flag in its place.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Column, Schema, groups
from fedknn.schema.filters import Filter
from fedknn.sums import wide

KIND = "cohort"
BINS = 512
MAX_HISTOGRAMS = 1024
MAX_CATEGORIES = 20_000
"""Of all columns together."""


@dataclass(frozen=True)
class Grid:
    """A histogram's bins are centred on BINS multiples of `step`. The outer two also take all that lies beyond."""

    first: float
    """The centre of the lowest bin."""
    step: float


@dataclass(frozen=True, kw_only=True)
class Summed:
    """What is wanted of one feature or outcome."""

    name: str
    is_outcome: bool = False
    categories: tuple[str, ...] = ()
    """Those that are counted. Under masks no site can name another."""
    grid: Grid | None = None

    def columns(self, schema: Schema) -> tuple[Column, ...]:
        """Survival has two, a time and an ending. The others have one."""
        return schema.outcome(self.name).columns if self.is_outcome else (schema.feature(self.name),)

    def numbers(self, schema: Schema) -> int:
        """How many means it has."""
        return sum(column.size for column in self.columns(schema) if column.form.is_numeric)


@dataclass
class ColumnSums:
    """One site's share of a `Summed`, or the total of all sites'."""

    refusing: int = 0
    """How many sites do not give this outcome at all."""
    withholding: int = 0
    """How many sites kept part of the column back."""
    present: int = 0
    measured: int = 0
    """How many rows are in `totals`, `squares` and `histogram`."""
    rank_error: int = 0
    """The most rows that the counting of rows in runs can have moved across any edge of `histogram`."""
    counts: list[int] = field(default_factory=list)
    histogram: list[int] = field(default_factory=list)
    totals: list[Fraction] = field(default_factory=list)
    squares: list[Fraction] = field(default_factory=list)

    @staticmethod
    def zero(summed: Summed, schema: Schema) -> "ColumnSums":
        numbers = summed.numbers(schema)
        return ColumnSums(
            counts=[0] * len(summed.categories),
            histogram=[0] * BINS if summed.grid else [],
            totals=[Fraction()] * numbers,
            squares=[Fraction()] * numbers,
        )

    def flat(self) -> list[int]:
        counts = [self.refusing, self.withholding, self.present, self.measured, self.rank_error]
        counts += [*self.counts, *self.histogram]
        for number in (*self.totals, *self.squares):
            counts += wide.to_limbs(number)
        return counts

    def filled(self, counts: Iterator[int]) -> "ColumnSums":
        """Sums of this shape, from the next of the counts. It undoes `flat`."""

        def take(length: int) -> list[int]:
            return list(itertools.islice(counts, length))

        refusing, withholding, present, measured, rank_error = take(5)
        categories = take(len(self.counts))
        histogram = take(len(self.histogram))
        totals = [wide.from_limbs(take(wide.LIMBS)) for _ in self.totals]
        squares = [wide.from_limbs(take(wide.LIMBS)) for _ in self.squares]
        return ColumnSums(refusing, withholding, present, measured, rank_error, categories, histogram, totals, squares)


@dataclass
class CohortSums:
    rows: int
    withholding: int
    """How many sites have some rows in the cohort, but too few to give anything."""
    columns: list[ColumnSums]

    def flat(self) -> list[int]:
        return [self.rows, self.withholding, *itertools.chain.from_iterable(map(ColumnSums.flat, self.columns))]


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """The rows that meet all the conditions and, with `by`, have `group` for its value. And what is summed of them."""

    conditions: tuple[Filter, ...] = ()
    by: str = ""
    group: str = ""
    summed: tuple[Summed, ...] = ()

    @property
    def features(self) -> list[str]:
        return [summed.name for summed in self.summed if not summed.is_outcome]

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(summed.name for summed in self.summed if summed.is_outcome)

    def zero(self, schema: Schema) -> CohortSums:
        return CohortSums(0, 0, [ColumnSums.zero(summed, schema) for summed in self.summed])

    def length(self, schema: Schema) -> int:
        return len(self.zero(schema).flat())

    def read(self, schema: Schema, counts: Sequence[int]) -> CohortSums:
        rest = iter(counts[2:])
        return CohortSums(counts[0], counts[1], [column.filled(rest) for column in self.zero(schema).columns])

    def checked(self, schema: Schema) -> "Cohort":
        """The same under the schema's own spelling of each name. Raises InputError if it makes no sense there."""
        if len(self.conditions) > limits.MAX_FILTERS:
            raise InputError(f"A cohort may have at most {limits.MAX_FILTERS} conditions.")
        if len(self.summed) > len(schema.features) + len(schema.outcomes):
            raise InputError("the cohort's sum has more columns than the schema")
        if sum(summed.grid is not None for summed in self.summed) > MAX_HISTOGRAMS:
            raise InputError(f"a cohort's sum may have at most {MAX_HISTOGRAMS:,} histograms")
        if sum(len(summed.categories) for summed in self.summed) > MAX_CATEGORIES:
            raise InputError(f"A cohort can be counted in at most {MAX_CATEGORIES:,} categories. Choose --features.")
        if self.group not in ("", *groups.group_names(schema, self.by)):
            raise InputError("the group is not among the schema's values")
        columns = tuple(_checked(summed, schema) for summed in self.summed)
        if len({(summed.name, summed.is_outcome) for summed in columns}) < len(columns):
            raise InputError("a cohort's sum takes each column only once")
        return replace(
            self,
            conditions=tuple(condition.checked(schema) for condition in self.conditions),
            by=groups.grouping(schema, self.by).name if self.by else "",
            summed=columns,
        )


def _checked(summed: Summed, schema: Schema) -> Summed:
    named = schema.outcome(summed.name) if summed.is_outcome else schema.feature(summed.name[:1000])
    if named in schema.coded:
        raise InputError("statistics take no lists of codes")
    if any(len(category.encode()) > limits.MAX_TEXT_BYTES for category in summed.categories):
        raise InputError(f"a category is longer than {limits.MAX_TEXT_BYTES} bytes")
    if summed.grid is not None:
        if summed.numbers(schema) != 1:
            raise InputError("only a number has a histogram")
        if not is_grid(summed.grid):
            raise InputError("a histogram's bins are out of range")
    return replace(summed, name=named.name)


def is_grid(grid: Grid) -> bool:
    largest = 10 * limits.MAX_MAGNITUDE
    return abs(grid.first) <= largest and 1 / largest <= grid.step <= largest
