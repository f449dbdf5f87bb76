"""Finds all of a column's bad cells. A reader stops at its first, so the column is read again with that one empty."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fedknn.schema import faults
from fedknn.schema.faults import Fault
from fedknn.tables.base import Cells
from fedknn.tables.errors import CellError

T = TypeVar("T")


class BadCells:
    """Those of one table."""

    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self.first_cell = ""
        """The text of the first that was found."""
        self.gave_up = False
        """Whether some column has so many that it was not read to its end."""

    def read(self, cells: Cells, reader: Callable[[Cells], T]) -> T | None:
        """What `reader` makes of the column without its bad cells, or None if it has too many."""
        source = cells.source
        for _ in range(faults.MOST):
            try:
                return reader(cells)
            except CellError as error:
                if "row" not in error.facts:
                    raise
                self.first_cell = self.first_cell or error.cell
                row = error.facts["row"]
                blanked = source.blanked.get(cells.position, np.zeros(source.rows, dtype=bool))
                if blanked[row]:
                    break
                source.blanked[cells.position] = blanked | (np.arange(source.rows) == row)
                self.faults.append(Fault(row, f"the cell {error.facts['reason']}", cells.name))
        self.gave_up = True
        return None
