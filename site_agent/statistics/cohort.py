"""A site's share of a cohort's sum. It holds what `describe` would give if the cohort were the whole table."""

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedknn.schema import Schema
from fedknn.schema.values import first_spelling
from fedknn.statistics.messages import Summary
from fedknn.sums.cohort import BINS, Cohort, CohortSums, ColumnSums, Grid, Summed
from site_agent.data import conditions, groups
from site_agent.data.dataset import Dataset
from site_agent.statistics import cells, tally
from site_agent.statistics import variables as read
from site_agent.statistics.release import Parts
from site_agent.statistics.variables import Variable

Histogram = NDArray[np.int64]


class Rules(NamedTuple):
    outcomes: tuple[str, ...]
    """All that the client may ask for, in schema order."""
    min_cell: int


def add_up(
    rows: Parts, cohort: Cohort, schema: Schema, outcomes: tuple[str, ...], rules: Rules
) -> tuple[CohortSums, dict[str, Any]]:
    """The sums that may leave, and the same as figures for the log.

    `schema` is the caller's, by which the sums are laid out. `outcomes` are those of the cohort's that it may have.
    """
    min_cell = rules.min_cell
    wanted = {(False, name) for name in cohort.features} | {(True, name) for name in outcomes}
    # A cell may be withheld for the sake of another category or outcome, so those are screened even if not wanted.
    variables = [
        variable
        for variable in read.variables(rows.schema, rules.outcomes)
        if variable.outcome or variable.is_category or (False, variable.name) in wanted
    ]
    columns: dict[tuple[bool, str], list[Variable]] = {}
    for variable in variables:
        if (variable.outcome, variable.name) in wanted:
            columns.setdefault((variable.outcome, variable.name), []).append(variable)
    grids = {}
    for summed in cohort.summed:
        if summed.grid and (summed.is_outcome, summed.name) in columns:
            grids[columns[summed.is_outcome, summed.name][0]] = summed.grid

    parts = rows.each_part(functools.partial(_count, cohort, variables, grids, min_cell))
    total = tally.Tally(variables, min_cell)
    for part, _ in parts:
        total.add(part)
    shown = cells.screen(total)

    sums = cohort.zero(schema)
    enough = total.rows >= min_cell
    sums.rows = total.rows if enough else 0
    sums.withholding = int(0 < total.rows < min_cell)
    given: dict[str, Any] = {"rows": None if sums.withholding else total.rows, "features": {}, "outcomes": {}}
    for summed, column_sums in zip(cohort.summed, sums.columns, strict=True):
        column = columns.get((summed.is_outcome, summed.name))
        if column is None:
            column_sums.refusing = 1
        elif enough:
            summary = shown.summary(column)
            _fill(column_sums, summary, summed, schema)
            given["outcomes" if summed.is_outcome else "features"][summed.name] = summary
            if summed.grid and summary.mean:
                histogram = np.sum([histograms[column[0]] for _, histograms in parts], axis=0)
                column_sums.histogram = merged(histogram, min_cell).tolist()
                column_sums.rank_error = min_cell - 1
                given.setdefault("histograms", {})[summed.name] = vars(summed.grid)
    return sums, given


def merged(histogram: Histogram, min_cell: int) -> Histogram:
    """The histogram without small cells. It must hold at least `min_cell` rows.

    The rows are taken in order, in runs of that many, and the last run also takes those that are left. A run's rows
    all go to the bin of its middle row, so fewer than `min_cell` rows cross any edge. The runs go by rank and not by
    bin, so that no choice of bins shows the value of another row than those middle ones.
    """
    reached = np.cumsum(histogram)
    rows = int(reached[-1])
    starts = np.arange(rows // min_cell) * min_cell
    sizes = np.diff(starts, append=rows)
    bins_of_middles = np.searchsorted(reached, starts + sizes // 2, "right")
    without_small = np.zeros_like(histogram)
    np.add.at(without_small, bins_of_middles, sizes)
    return without_small


def _count(
    cohort: Cohort, variables: Sequence[Variable], grids: dict[Variable, Grid], min_cell: int, dataset: Dataset
) -> tuple[tally.Tally, dict[Variable, Histogram]]:
    """Over one part of the table, where that part is held."""
    chosen = np.ones(len(dataset), np.bool_)
    for condition in cohort.conditions:
        chosen &= conditions.meeting(dataset, condition)
    if cohort.group:
        chosen &= groups.places(dataset, cohort.by, [cohort.group]) == 0
    positions = np.flatnonzero(chosen)
    histograms = {}
    for variable, grid in grids.items():
        numbers = read.numbers(dataset, variable, positions)
        places = np.rint((numbers[~np.isnan(numbers)] - grid.first) / grid.step)
        histograms[variable] = np.bincount(np.clip(places, 0, BINS - 1).astype(np.intp), minlength=BINS)
    return tally.count(variables, min_cell, dataset, positions), histograms


def _fill(sums: ColumnSums, summary: Summary, summed: Summed, schema: Schema) -> None:
    sums.withholding = int(summary.withheld)
    sums.present = summary.present or 0
    counts = summary.counts
    if not summed.columns(schema)[-1].values:
        counts = _respelled(counts, summed.categories)
    sums.counts = [counts.get(category, 0) for category in summed.categories]
    if summary.mean:
        rows = sums.present
        means = list(map(Fraction, summary.mean))
        variances = [Fraction(sd) ** 2 for sd in summary.sd]
        sums.measured = rows
        sums.totals = [rows * mean for mean in means]
        sums.squares = [rows * mean**2 + (rows - 1) * variance for mean, variance in zip(means, variances, strict=True)]


def _respelled(counts: dict[str, int], categories: Sequence[str]) -> dict[str, int]:
    """The counts of undeclared categories, under the caller's spelling of each."""
    seen: dict[str, str] = {}
    for category in categories:
        first_spelling(category, seen)
    respelled: dict[str, int] = {}
    for name, count in counts.items():
        spelling = first_spelling(name, seen)
        respelled[spelling] = respelled.get(spelling, 0) + count
    return respelled
