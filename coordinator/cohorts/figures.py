"""From a cohort's pooled sums to its figures. A hub hands these to its analyst."""

import math
from dataclasses import dataclass, field

import numpy as np

from fedknn.errors import ProtocolError
from fedknn.schema import Schema
from fedknn.sums.cohort import BINS, Cohort, CohortSums, ColumnSums, Grid, Summed, is_grid

_REACH = 2  # standard deviations. No quartile is further from the mean than the root of 3
_FEWEST_STEPS = 32  # between the outer quartiles. With fewer, a finer histogram is worth a query
_FINEST_STEP = 1e-12  # as a share of the numbers' size


@dataclass(frozen=True)
class Quartiles:
    lower: float
    median: float
    upper: float
    step: float
    """They are those of the values rounded to this."""
    rank_error: int
    """By how many patients each may be off, since the sites join small bins."""


@dataclass
class ColumnFigures:
    name: str
    is_outcome: bool
    present: int
    counts: dict[str, int]
    means: tuple[float, ...]
    sds: tuple[float, ...]
    withheld: bool
    """Whether some site kept part of it back."""
    refused: bool
    """Whether some site does not give this outcome."""
    quartiles: Quartiles | None = None


@dataclass
class CohortFigures:
    rows: int
    withheld: bool
    """Whether some site has too few of these patients to give anything, so that all figures leave them out."""
    columns: list[ColumnFigures] = field(default_factory=list)


def figures_of(cohort: Cohort, sums: CohortSums) -> CohortFigures:
    """Raises ProtocolError if no rows could give these sums."""
    _require(sums.rows >= 0)
    columns = []
    for summed, column in zip(cohort.summed, sums.columns, strict=True):
        _require(0 <= column.measured <= column.present <= sums.rows)
        _require(min(column.counts, default=0) >= 0 and sum(column.counts) <= column.present)
        means, sds = _moments(column)
        counts = {category: count for category, count in zip(summed.categories, column.counts, strict=True) if count}
        columns.append(
            ColumnFigures(
                summed.name,
                summed.is_outcome,
                column.present,
                counts,
                means,
                sds,
                withheld=bool(column.withholding or column.refusing),
                refused=bool(column.refusing),
            )
        )
    return CohortFigures(sums.rows, bool(sums.withholding), columns)


def next_grid(summed: Summed, figures: ColumnFigures, schema: Schema) -> Grid | None:
    """The histogram that would give a number's quartiles, or finer ones. None if none is needed."""
    if summed.columns(schema)[0].kind != "number" or not figures.means:
        return None
    quartiles = figures.quartiles
    if quartiles is None:
        (mean,) = figures.means
        reach = _REACH * figures.sds[0]
        return _grid_over(mean - reach, mean + reach)
    if quartiles.upper - quartiles.lower >= _FEWEST_STEPS * quartiles.step or not figures.sds[0]:
        return None
    # The values on either side of a quartile may be far apart, and a finer grid must still hold them both.
    margin = 2 * (quartiles.upper - quartiles.lower + quartiles.step)
    finer = _grid_over(quartiles.lower - margin, quartiles.upper + margin)
    return finer if finer and finer.step < quartiles.step else None


def quartiles_of(sums: ColumnSums, grid: Grid) -> Quartiles | None:
    """By linear interpolation between the two nearest rows, as R and pandas do by default.

    It is None if one of those rows is in an outer bin, and so could be anywhere beyond it.
    """
    _require(min(sums.histogram) >= 0 and sum(sums.histogram) == sums.measured)
    if not sums.measured:
        return None
    ranks = np.array([0.25, 0.5, 0.75]) * (sums.measured - 1)
    reached = np.cumsum(sums.histogram)
    below = np.searchsorted(reached, np.floor(ranks), "right")
    above = np.searchsorted(reached, np.ceil(ranks), "right")
    if below[0] == 0 or above[-1] == BINS - 1:
        return None
    values = grid.first + grid.step * (below + (above - below) * (ranks % 1))
    decimals = 2 - math.floor(math.log10(grid.step))  # enough for a quarter of a step
    lower, median, upper = (round(value, decimals) + 0.0 for value in values.tolist())
    return Quartiles(lower, median, upper, grid.step, sums.rank_error)


def _grid_over(low: float, high: float) -> Grid | None:
    """Its step is 1, 2 or 5 units of a decimal place, so that values with few decimals stay as they are."""
    least = max((high - low) / (BINS - 4), _FINEST_STEP * max(abs(low), abs(high))) or _FINEST_STEP
    place = math.floor(math.log10(least))
    step = next(step for factor in (1, 2, 5, 10, 20) if (step := float(f"{factor}e{place}")) >= least)
    grid = Grid((round((low + high) / 2 / step) - BINS // 2) * step, step)
    return grid if is_grid(grid) else None


def _moments(sums: ColumnSums) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The means and standard deviations. Fractions keep them accurate where a mean dwarfs the spread."""
    rows = sums.measured
    if not rows:
        return (), ()
    means = []
    sds = []
    for total, squares in zip(sums.totals, sums.squares, strict=True):
        means.append(float(total / rows))
        deviations = max(float(squares - total**2 / rows), 0.0)
        sds.append(math.sqrt(deviations / max(rows - 1, 1)))
    return tuple(means), tuple(sds)


def _require(holds: bool) -> None:
    if not holds:
        raise ProtocolError("The sites' sums do not add up, so one of them misbehaves.")
