"""From a line of totals to an estimate, for each kind of tally."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator import intervals
from coordinator.estimates import Estimate, NumberEstimate, SurvivalEstimate
from coordinator.outcomes import phrases
from coordinator.outcomes.base import Kind
from coordinator.outcomes.curve import median
from coordinator.outcomes.life_table import LifeTable, coarse_steps
from coordinator.outcomes.survival import beyond_follow_up
from fedknn.sums.tallies import MAX_TIMES, ClassTally, NumberTally, SurvivalTally, Tally


def grid_for(kind: Kind) -> tuple[float, ...]:
    """The times by which the sites count patients. Only survival has any.

    The usual times divide long steps, within which it is unknown whether an event or a censoring came first.
    """
    if not kind.at:
        return kind.usual_times()
    finer = tuple(sorted({*kind.at, *(time for time in kind.usual_times() if time < max(kind.at))}))
    return finer if len(finer) <= MAX_TIMES else kind.at


def estimate(kind: Kind, tally: Tally, line: NDArray[Any]) -> Estimate:
    """The line must have patients."""
    if isinstance(tally, ClassTally):
        return _of_classes(kind, tally.bins.classes, line.tolist())
    if isinstance(tally, SurvivalTally):
        return _of_survival(kind, tally.bins.at, line)
    return _of_numbers(line.tolist())


def _of_classes(kind: Kind, classes: Sequence[str], counts: Sequence[int]) -> Estimate:
    """No distance can break a tied vote, so the first class by name leads."""
    labels = [name for name, count in zip(classes, counts, strict=True) for _ in range(count)]
    return kind.estimate([0.0] * len(labels), labels)


def _of_numbers(line: Sequence[int]) -> NumberEstimate:
    count, total, squares = NumberTally.moments(line)
    mean = float(total) / count
    if count < 2:
        return NumberEstimate(mean)
    margin = intervals.student(count - 1) * math.sqrt(max(float(squares), 0.0) / count / (count - 1))
    return NumberEstimate(mean, [mean - margin, mean + margin])


def _of_survival(kind: Kind, grid: Sequence[float], line: NDArray[Any]) -> SurvivalEstimate:
    """The median is the first time of the grid at or after the true one."""
    table = LifeTable(line.astype(np.float64), kind.outcome.competing)
    on_grid = table.curve(grid)
    points = [point for point in on_grid if point.time in (kind.at or grid)]
    warnings = beyond_follow_up(points, kind.outcome)
    is_coarse = coarse_steps(table.bins, len(grid))
    coarse_times = [point.time for step, point in enumerate(on_grid) if point.at_risk and is_coarse[step]]
    if coarse_times and coarse_times[0] <= points[-1].time:
        warnings += (phrases.lost_early(coarse_times[0], kind.outcome),)
    return SurvivalEstimate(median(on_grid), points, warnings=warnings)
