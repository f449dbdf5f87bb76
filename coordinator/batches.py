"""Many points' answers, kept in columns. A `Result` is made only when someone looks at it."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from coordinator.results import Result

if TYPE_CHECKING:
    import pyarrow as pa

_FILLING = threading.RLock()


class Batch(ABC):
    def __init__(self, size: int) -> None:
        self._size = size
        self._warnings: list[tuple[str, NDArray[np.bool_]]] = []

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Result]:
        return map(self.result, range(self._size))

    def warn(self, warning: str, where: bool | NDArray[np.bool_] = True) -> None:
        """Add it to the results of those points."""
        if np.any(where):
            self._warnings.append((warning, np.broadcast_to(where, self._size)))

    def result(self, position: int) -> Result:
        made = self._result(position)
        added = [warning for warning, where in self._warnings if where[position]]
        return replace(made, warnings=made.warnings + added) if added else made

    def pending(self) -> list[Result]:
        return [_Pending(self, position) for position in range(self._size)]

    def table(self) -> "pa.Table | None":
        """What `Results.to_arrow` would give for these alone. None if that takes each point's `Result`."""
        import pyarrow as pa

        if (table := self._table()) is None or not self._warnings:
            return table
        texts = np.array(table["warnings"].to_pylist(), object)
        for warning, where in self._warnings:
            texts[where] = [f"{text} {warning}" if text else warning for text in texts[where]]
        return table.drop_columns("warnings").append_column("warnings", pa.array(texts, pa.string()))

    @abstractmethod
    def _result(self, position: int) -> Result: ...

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


class _Pending(Result):
    """It turns into a plain `Result` at the first look. So the list that holds it is an ordinary one."""

    def __init__(self, batch: Batch, position: int) -> None:
        object.__setattr__(self, "_place", (batch, position))

    def __getattribute__(self, name: str) -> Any:
        with _FILLING:
            state = object.__getattribute__(self, "__dict__")
            if "_place" in state:
                batch, position = state["_place"]
                state.update(vars(batch.result(position)))
                del state["_place"]
                object.__setattr__(self, "__class__", Result)
        return getattr(self, name)
