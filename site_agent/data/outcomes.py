"""One outcome of each of a site's rows: a class, a number, or a time and how it ended."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol.messages import FollowUp
from fedknn.schema import Column, Outcome
from fedknn.schema.columns import CENSORED, COMPETING, EVENT
from fedknn.tables.base import Cells
from fedknn.tables.cells.categories import Meaning
from fedknn.tables.cells.follow_up import check_times
from fedknn.tables.cells.labels import check_events
from fedknn.tables.cells.mapping import read_categories, read_numbers, table_name
from fedknn.tables.options import ColumnMapping

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class OutcomeValues:
    values: NDArray[np.float64] | NDArray[np.int32]
    """Each row's number or time, or its position in `classes`. NaN or -1 where it lacks the outcome."""
    classes: tuple[str, ...] = ()
    """The declared names in schema order or, with none declared, each class's commonest spelling here."""
    spellings: dict[str, Counter[str]] = field(default_factory=dict)
    """With no classes declared, how often each class is spelled each way."""
    events: Mask | None = None
    """For survival, which times ended in the event."""
    competing: Mask | None = None
    """Which ended in a competing event, if the schema declares such. The rest were censored."""

    @cached_property
    def present(self) -> Mask | None:
        """Which rows have the outcome. None if all do."""
        present = ~np.isnan(self.values) if self.values.dtype.kind == "f" else self.values >= 0
        return None if present.all() else present

    def labels(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        """As they leave the site."""
        values = self.values[rows]
        if self.events is not None:
            marks = [mask[rows].tolist() for mask in (self.events, self.competing) if mask is not None]
            return np.fromiter(map(FollowUp, values.tolist(), *marks), object, len(rows))
        return values if values.dtype.kind == "f" else self._names[values.astype(np.intp)]

    @cached_property
    def _names(self) -> NDArray[Any]:
        return np.array(self.classes, dtype=object)


class OutcomeReader:
    """Reads every row of the source. Which are served is known only once all outcomes are read."""

    def __init__(self, outcome: Outcome, cells: Mapping[str, Cells], mappings: Mapping[str, ColumnMapping]) -> None:
        column = outcome.column
        self._column = column
        self._events: Mask | None = None
        self._competing: Mask | None = None
        column_cells = cells[column.name]
        if column.kind == "category":
            self._classes = read_categories(column_cells, column, mappings[column.name])
            is_missing = np.array([*(meaning is None for meaning in self._classes.meanings), True])
            self.absent: Mask = is_missing[self._classes.codes]
            return
        self._numbers = np.empty(column_cells.source.rows)
        read_numbers(column_cells, column, mappings[column.name], self._numbers[np.newaxis])
        if outcome.event is not None:
            self._check_times(column_cells)
            self._read_endings(outcome, column_cells, cells[outcome.event.name], mappings[outcome.event.name])
        self.absent = np.isnan(self._numbers)

    def of_rows(self, keep: Mask) -> OutcomeValues:
        if self._column.kind == "category":
            return _classes(self._column, self._classes.codes[keep], self._classes.meanings)
        events = None if self._events is None else self._events[keep]
        competing = None if self._competing is None else self._competing[keep]
        return OutcomeValues(self._numbers[keep], events=events, competing=competing)

    def _check_times(self, cells: Cells) -> None:
        negative = np.flatnonzero(self._numbers < 0)
        if len(negative):
            row = int(negative[0])
            fix = f"Correct it, or list it under `missing` in {table_name(self._column.name)}"
            raise cells.fault(row, f"is a negative time. {fix}", self._numbers[row])

    def _read_endings(self, outcome: Outcome, times: Cells, cells: Cells, mapping: ColumnMapping) -> None:
        """How each time ended. A row that does not say lacks the outcome."""
        assert outcome.event is not None
        if not mapping.values:
            check_events(cells, outcome.event)
        endings = read_categories(cells, outcome.event, mapping, event_advice(outcome))
        names = [*(meaning.value if meaning else None for meaning in endings.meanings), None]  # a null's code is -1

        def rows_with(ending: str | None) -> Mask:
            rows: Mask = np.array([name == ending for name in names])[endings.codes]
            return rows

        ended = rows_with(EVENT) | rows_with(COMPETING)
        check_times(times, ~np.isnan(self._numbers), ended=ended, censored=rows_with(CENSORED))
        self._numbers[rows_with(None)] = np.nan
        self._events = rows_with(EVENT)
        if outcome.competing:
            self._competing = rows_with(COMPETING)


def event_advice(outcome: Outcome) -> str:
    where = f"in the outcome {outcome.name!r} of every member's schema.toml"
    or_here = "or map this site's codes under [columns] in site.toml"
    if outcome.competing:
        return f". List each code under `event`, `competing` or `censored` {where}, {or_here}"
    return (
        f". Unless an event is 1 and censoring 0, codes are ambiguous: say which is which {where}, as in "
        f"values = {{ event = [2], censored = [1] }}, {or_here}. A death that forestalls the event is no censoring: "
        "list its code under `competing`"
    )


def commonest(spellings: Counter[str]) -> str:
    return max(sorted(spellings), key=spellings.__getitem__)


def _classes(column: Column, codes: NDArray[np.int32], meanings: list[Meaning | None]) -> OutcomeValues:
    """From the position of each row's text in `meanings`, which is -1 for a null."""
    spellings: dict[str, Counter[str]] = {}
    for meaning, count in zip(meanings, np.bincount(codes + 1, minlength=len(meanings) + 1)[1:].tolist(), strict=True):
        if meaning and count:
            spellings.setdefault(meaning.value, Counter())[meaning.spelling] += count
    values = list(column.values or sorted(spellings))
    positions = {value: position for position, value in enumerate(values)}
    table = np.array([*(positions.get(m.value, -1) if m else -1 for m in meanings), -1], dtype=np.int32)
    if column.values is None:
        return OutcomeValues(table[codes], tuple(commonest(spellings[value]) for value in values), spellings)
    return OutcomeValues(table[codes], tuple(values))
