"""REDCap exports a checkbox as 0 even if nobody has opened its form. Such a cell is missing, and not a no."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn.schema.marks import bare
from fedknn.schema.values import is_missing, token
from fedknn.tables import redcap
from fedknn.tables.arrays import MIXED, unwrap
from fedknn.tables.base import Cells, Source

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
    parts = [np.empty(0, np.bool_)]
    for _, chunk in cells.chunks():
        texts = _texts(unwrap(chunk)).fill_null("")
        fitting = [text for text in texts.unique().to_pylist() if is_missing(text) or token(bare(text)) in tokens]
        parts.append(np.asarray(pc.is_in(texts, pa.array(fitting, pa.string()))))
    return np.concatenate(parts)


def _texts(array: pa.Array) -> pa.Array:
    if array.type == MIXED:
        return array.field("spelling")
    try:
        return array.cast(pa.string())
    except pa.ArrowException:  # of lists and the like, it matters only that they are there
        return pc.if_else(array.is_null(), "", "a value")
