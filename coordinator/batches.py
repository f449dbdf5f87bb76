"""Many points' answers, kept in columns. A `Result` is worked out only when someone looks at it."""

import bisect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from coordinator.results import Result, deferred, joined_tables

if TYPE_CHECKING:
    import pyarrow as pa


class Batch(ABC):
    def __init__(self, size: int) -> None:
        self._size = size
        self._warnings: list[tuple[str, NDArray[np.bool_]]] = []

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Result]:
        return map(self.result, range(self._size))

    def warn(self, warning: str, where: bool | NDArray[np.bool_] = True) -> None:
        """Add the warning to the results of the points that `where` marks."""
        if np.any(where):
            self._warnings.append((warning, np.broadcast_to(where, self._size)))

    def result(self, position: int) -> Result:
        result = self._result(position)
        added = [warning for warning, where in self._warnings if where[position]]
        return replace(result, warnings=result.warnings + added) if added else result

    def pending(self) -> list[Result]:
        """Every point's result, with the work on each put off until it is looked at."""
        work_out = self.result
        return [deferred(work_out, position) for position in range(self._size)]

    def table(self) -> "pa.Table | None":
        """What `Results.to_arrow` would give for these alone. None if that takes each point's `Result`."""
        import pyarrow as pa

        table = self._table()
        if table is None or not self._warnings:
            return table
        texts = np.array(table["warnings"].to_pylist(), object)
        for warning, where in self._warnings:
            texts[where] = [f"{text} {warning}" if text else warning for text in texts[where]]
        return table.set_column(table.column_names.index("warnings"), "warnings", pa.array(texts, pa.string()))

    @abstractmethod
    def _result(self, position: int) -> Result:
        """One point's result, without the warnings of `warn`. It shares no list or dict with another point's."""

    def _table(self) -> "pa.Table | None":
        return None


class Listed(Batch):
    """For answers that come point by point."""

    def __init__(self, results: list[Result]) -> None:
        super().__init__(len(results))
        self._results = results

    def _result(self, position: int) -> Result:
        return self._results[position]

    def pending(self) -> list[Result]:
        return list(self)


class Joined(Batch):
    """Several batches, end to end."""

    def __init__(self, parts: Sequence[Batch]) -> None:
        self.parts = parts
        self._starts = [0, *itertools.accumulate(map(len, parts))]
        super().__init__(self._starts[-1])

    def _result(self, position: int) -> Result:
        part = bisect.bisect(self._starts, position) - 1
        return self.parts[part].result(position - self._starts[part])

    def _table(self) -> "pa.Table | None":
        tables = [part.table() for part in self.parts]
        return None if any(table is None for table in tables) else joined_tables(tables)
