"""Faults in a table. Messages reach logs, so none of them quotes a cell."""

from collections.abc import Sequence
from typing import Any

from fedknn.errors import InputError
from fedknn.text import some


class CellError(InputError):
    """A cell that cannot be read. Only a command that runs at the site's own terminal may show `cell`."""

    def __init__(self, message: str, cell: str = "", **facts: Any) -> None:
        super().__init__(message, **facts)
        self.cell = cell

    def in_full(self) -> str:
        return f"{self} The cell holds {self.cell[:80]!r}." if self.cell else str(self)


class ColumnError(CellError):
    """The first of several cells that cannot be read, with the spellings of them all."""

    def __init__(self, first: CellError, cells: Sequence[str]) -> None:
        super().__init__(f"{first} It is one of {len(cells):,} such spellings, which `site-agent check` lists.")
        self.cell = first.cell
        self._first = first
        self._cells = cells

    def in_full(self) -> str:
        listed = some((repr(cell[:80]) for cell in self._cells), 40)
        return f"{self._first.in_full()} The column has {len(self._cells):,} such spellings: {listed}."


class QueryError(CellError):
    """A query that failed on the rows. `cell` is the engine's message, which may quote one."""

    def in_full(self) -> str:
        return f"{self} The engine says: {self.cell[:500]}"


def setting(key: str) -> str:
    """How a message names a key of `[data]` together with its flag."""
    return f"`{key}` (--{key.replace('_', '-')})"
