"""Answers for a table of which some rows are not sent: those without any value, and those answered before."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from coordinator.batches import Batch, Listed
from coordinator.engine import Engine
from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.results import Result
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.schema.points import Points

NO_VALUES = "No value is known for this patient, so nothing was asked and there is no answer."
_ROWS_AT_ONCE = 4096


def answers(engine: Engine, points: Points, options: Options, *, whole: bool = False) -> Iterator[Batch]:
    """As `engine.batches`. A point without any value is not sent, and its result says why it has no prediction."""
    blank = points.blank(options.used(engine.schema), engine.schema)
    if not blank.any():
        yield from engine.batches(points, options, whole=whole)
        return
    asked = engine.batches(points.take(np.flatnonzero(~blank).tolist()), options, whole=whole)
    first = list(islice(asked, 1))  # so that a run which is refused at once has no finished rows
    yield from filled(blank, lambda _: _unanswered(engine.schema, options), chain(first, asked))


def filled(gaps: NDArray[np.bool_], fill: Callable[[int], Result], asked: Iterable[Batch]) -> Iterator[Batch]:
    """All rows' results in order. `fill` gives those of the rows that `gaps` marks, and `asked` has the others."""
    asked_rows = [*np.flatnonzero(~gaps).tolist(), len(gaps)]
    yield from _in_batches(map(fill, range(asked_rows[0])))
    done = 0
    for batch in asked:
        fresh = iter(batch)
        rows = range(asked_rows[done], asked_rows[done + len(batch)])
        yield from _in_batches(fill(row) if gaps[row] else next(fresh) for row in rows)
        done += len(batch)


def _in_batches(results: Iterator[Result]) -> Iterator[Batch]:
    while batch := list(islice(results, _ROWS_AT_ONCE)):
        yield Listed(batch)


def _unanswered(schema: Schema, options: Options) -> Result:
    kind = options.kind(schema)
    nothing = replace(kind.estimate([], []), warnings=())
    if not options.by:
        return Result.of(replace(nothing, warnings=(NO_VALUES,)))
    groups = {name: Result.of(nothing) for name in group_names(schema, options.by)}
    # Without this mark, a resumed run would take it for an older version's comparison.
    return comparison.compare(options.by, groups, kind, [NO_VALUES]).with_extra(comparison.SameReach(True))
