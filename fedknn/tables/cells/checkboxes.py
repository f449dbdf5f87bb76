"""REDCap exports a checkbox as 0 even if nobody has opened its form. Such a cell is missing, and not a no."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema.marks import bare
from fedknn.schema.values import is_missing, token
from fedknn.tables import redcap
from fedknn.tables.base import Cells, Source
from fedknn.tables.cells.spelling import read_spellings

Mask = NDArray[np.bool_]


def blank_unfilled(source: Source, positions: Sequence[int]) -> None:
    """From now on, the checkboxes among these columns are missing in the rows whose form was never filled in.

    That is a form with no box ticked, and either no state, or the state Incomplete and no other value. Each row is
    judged alone.
    """
    for *fields, state in redcap.forms_with_checkboxes(source.names, positions):
        boxes = [position for position in fields if redcap.is_checkbox(source.names[position])]
        untouched = _is_any(Cells(source, state), "0", "incomplete")
        for position in set(fields) - set(boxes):
            untouched &= _is_any(Cells(source, position))
        unfilled = untouched | _is_any(Cells(source, state))
        for position in boxes:
            unfilled &= _is_any(Cells(source, position), "0", "unchecked")
        for position in set(boxes).intersection(positions):
            cells = Cells(source, position)
            changed = int(np.count_nonzero(unfilled & ~_is_any(cells)))
            source.notices.cells(changed, cells.name, "taken as missing: the checkbox's form was never filled in")
            source.blanked[position] = unfilled


def _is_any(cells: Cells, *tokens: str) -> Mask:
    """Which cells are missing, or one of these."""
    return _rows_where(cells, lambda text: is_missing(text) or token(bare(text)) in tokens)


def _rows_where(cells: Cells, holds: Callable[[str], bool]) -> Mask:
    """It holds for a null too."""
    try:
        spellings = read_spellings(cells)
    except InputError:  # dates, for one, have no spellings
        return np.concatenate([np.asarray(chunk.is_null()) for _, chunk in cells.chunks()])
    rows: Mask = np.array([*map(holds, spellings.texts), True])[spellings.codes]
    return rows
