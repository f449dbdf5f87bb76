"""One outcome of each of a site's rows: a class, a number, or a time and whether it ended in the event."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol.messages import FollowUp
from fedknn.schema import Column, Outcome
from fedknn.schema.columns import EVENT
from fedknn.tables.base import Cells
from fedknn.tables.cells.categories import Meaning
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

    @cached_property
    def present(self) -> Mask | None:
        """Which rows have the outcome. None if all do."""
        present = ~np.isnan(self.values) if self.values.dtype.kind == "f" else self.values >= 0
        return None if present.all() else present

    def labels(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        """As they leave the site."""
        values = self.values[rows]
        if self.events is not None:
            return np.fromiter(map(FollowUp, values.tolist(), self.events[rows].tolist()), object, len(rows))
        return values if values.dtype.kind == "f" else self._names[values.astype(np.intp)]

    @cached_property
    def _names(self) -> NDArray[Any]:
        return np.array(self.classes, dtype=object)


class OutcomeReader:
    """Reads every row of the source. Which are served is known only once all outcomes are read."""

    def __init__(self, outcome: Outcome, cells: Mapping[str, Cells], mappings: Mapping[str, ColumnMapping]) -> None:
        self._column = column = outcome.column
        self._events: Mask | None = None
        own, mapping = cells[column.name], mappings[column.name]
        if column.kind == "category":
            self._found = found = read_categories(own, column, mapping)
            self.absent: Mask = np.array([*(meaning is None for meaning in found.meanings), True])[found.codes]
            return
        self._numbers = np.empty(own.source.rows)
        read_numbers(own, column, mapping, self._numbers[np.newaxis])
        if (event := outcome.event) is not None:
            for row in np.flatnonzero(self._numbers < 0)[:1].tolist():
                fix = f"Correct it, or list it under `missing` in {table_name(column.name)}"
                raise own.fault(row, f"is a negative time. {fix}", self._numbers[row])
            if not mappings[event.name].values:
                check_events(cells[event.name], event)
            found = read_categories(cells[event.name], event, mappings[event.name], event_advice(outcome))
            meanings = np.array([*(np.nan if m is None else m.value == EVENT for m in found.meanings), np.nan])
            self._numbers[np.isnan(meanings[found.codes])] = np.nan
            self._events = meanings[found.codes] == 1
        self.absent = np.isnan(self._numbers)

    def of_rows(self, keep: Mask) -> OutcomeValues:
        if self._column.kind == "category":
            return _classes(self._column, self._found.codes[keep], self._found.meanings)
        return OutcomeValues(self._numbers[keep], events=None if self._events is None else self._events[keep])


def event_advice(outcome: Outcome) -> str:
    return (
        ". Unless an event is 1 and censoring 0, codes are ambiguous: say which is which in the outcome "
        f"{outcome.name!r} of every member's schema.toml, as in values = {{ event = [2], censored = [1] }}, "
        "or map this site's codes under [columns] in site.toml"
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
