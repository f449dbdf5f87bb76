"""Faults in a table. Messages reach logs, so none of them quotes a cell."""

from fedknn.errors import InputError


class CellError(InputError):
    """A cell that cannot be read. Only a command that runs at the site's own terminal may show `cell`."""

    def __init__(self, message: str, cell: str = "") -> None:
        super().__init__(message)
        self.cell = cell

    def in_full(self) -> str:
        return f"{self} The cell holds {self.cell[:80]!r}." if self.cell else str(self)


class QueryError(CellError):
    """A query that failed on the rows. `cell` is the engine's message, which may quote one."""

    def in_full(self) -> str:
        return f"{self} The engine says: {self.cell[:500]}"


def setting(key: str) -> str:
    """How a message names a key of `[data]` together with its flag."""
    return f"`{key}` (--{key.replace('_', '-')})"
