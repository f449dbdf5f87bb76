"""What a site answers to `describe` and `tune`. It follows from the rows and the client's policy alone."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fedknn.schema import Schema
from fedknn.statistics.messages import MAX_TERMS, ROWS_PER_SUM, Aggregates, Products, Summary, Wanted
from fedknn.statistics.targets import targets_of
from site_agent.data.dataset import Dataset
from site_agent.statistics import baseline, cells, products, tally
from site_agent.statistics.variables import Variable, variables

T = TypeVar("T")


class Parts(Protocol):
    schema: Schema

    def each_part(self, work: Callable[[Dataset], T]) -> list[T]: ...


_screened: WeakKeyDictionary[Parts, dict[tuple[tuple[str, ...], int], cells.Screened]] = WeakKeyDictionary()


def aggregates(rows: Parts, request: Wanted, allowed: tuple[str, ...], min_cell: int) -> Aggregates:
    """`allowed` holds every outcome that the client may ask for, in schema order, and so those of the request."""
    shown = _shown(rows, allowed, min_cell)
    enough = shown.tally.rows >= min_cell
    if request.products:
        crossed = _products(rows, shown, request.outcomes[0]) if enough else None
        return Aggregates(shown.tally.rows if crossed else None, products=crossed)
    columns: dict[tuple[bool, str], list[Variable]] = {}
    for variable in shown.tally.variables:
        columns.setdefault((variable.outcome, variable.name), []).append(variable)

    def summaries(outcome: bool, names: Sequence[str]) -> dict[str, Summary]:
        return {name: shown.summary(columns[outcome, name]) if enough else Summary(withheld=True) for name in names}

    features = summaries(False, [feature.name for feature in rows.schema.summed])
    return Aggregates(shown.tally.rows if enough else None, features, summaries(True, request.outcomes))


def _shown(rows: Parts, allowed: tuple[str, ...], min_cell: int) -> cells.Screened:
    """The figures that may leave. They are worked out once, and kept for as long as the rows are served."""
    known = _screened.setdefault(rows, {})
    if (allowed, min_cell) not in known:
        total, *others = rows.each_part(functools.partial(tally.count, variables(rows.schema, allowed), min_cell))
        for other in others:
            total.add(other)
        known[allowed, min_cell] = cells.screen(total)
    return known[allowed, min_cell]


def _products(rows: Parts, shown: cells.Screened, outcome_name: str) -> Products | None:
    """The cross-products for `tune`, or None if they must be withheld."""
    outcome = rows.schema.outcome(outcome_name)
    design = products.entries(shown, outcome_name)
    outcome_entries = [entry for entry in design if entry.variable.outcome]
    if len(outcome_entries) < len(outcome.columns) or sum(len(entry.means) for entry in design) > MAX_TERMS:
        return None
    if shown.tally.rows < ROWS_PER_SUM * products.width(design):  # or whoever knows the other columns could solve
        return None
    crossed = products.release(design, rows.each_part(functools.partial(products.add_up, design)), shown)
    targets = targets_of(crossed, outcome) * [[entry.sd] for entry in outcome_entries for _ in entry.means]
    targets /= np.abs(targets).max() or 1.0  # so that fourth powers stay finite
    names = {entry.variable.name for entry in design if not entry.variable.outcome}
    samples = rows.each_part(functools.partial(baseline.add_up, outcome_entries, targets, names))
    return replace(crossed, baseline=baseline.screen(samples, shown.tally.min_cell))
