"""A column's cells as text: categories, labels and identifiers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn.schema.values import BadValue, spell
from fedknn.tables.arrays import MIXED, Form, is_text, spelling, unwrap
from fedknn.tables.base import Cells

T = TypeVar("T")

A_VECTOR = "a vector"
A_LIST = "a list of codes"
"""The only purposes that a list can serve."""


def as_text(array: pa.Array, cells: Cells, start: int, purpose: str) -> pa.Array:
    """One chunk, which begins at row `start`, the way a clean CSV file would hold it."""
    array = unwrap(array)
    kind = array.type
    if kind == MIXED:
        texts = array.field("spelling")
        if purpose not in (A_VECTOR, A_LIST) and (row := pc.index(array.field("form"), Form.NESTED.value).as_py()) >= 0:
            reason = f"is a list or a record, not {purpose}. Give a single value"
            raise cells.fault(start + row, reason, texts[row].as_py())
        return texts
    if pa.types.is_floating(kind):
        return _spell_floats(array)
    if pa.types.is_decimal(kind):
        return pa.array([None if d is None else spelling(d) for d in array.to_pylist()], pa.string())
    if not (is_text(kind) or pa.types.is_integer(kind) or kind in (pa.bool_(), pa.null())):
        raise cells.unfit(kind, purpose)
    try:
        return array.cast(pa.string())
    except pa.ArrowInvalid:
        for row, cell in enumerate(array.to_pylist()):
            if cell is not None and cell.decode(errors="ignore").encode() != cell:
                raise cells.fault(start + row, "is not UTF-8 text. Export it as text", cell) from None
        raise


def _spell_floats(array: pa.Array) -> pa.Array:
    values = array.to_numpy(zero_copy_only=False)
    missing = np.isnan(values)
    whole = np.where(missing, 0, values).astype(np.float64)
    if (np.abs(whole) < 1e16).all() and (whole == np.trunc(whole)).all():
        return pa.array(whole.astype(np.int64), mask=missing).cast(pa.string())
    # NumPy prints the shortest digits for the stored width: 0.1 in float32, not 0.10000000149.
    distinct, positions = np.unique(values, return_inverse=True)
    texts = [spell(float(x) if float(x).is_integer() else float(str(x))) for x in distinct]
    return pa.array(texts, pa.string()).take(pa.array(positions, mask=missing))


@dataclass(frozen=True)
class Spellings:
    """A column as its distinct texts, so that each is interpreted once."""

    cells: Cells
    texts: list[str]
    codes: NDArray[np.int32]
    """Each row's position in `texts`; -1 where it is null."""
    forms: dict[str, tuple[Form, str]]
    """For the texts that are not stored as they are spelled, how they are, and as which number."""

    def read(self, meaning: Callable[[str], T], fix: str = "") -> list[T]:
        """The meaning of each text. The first row that has none is an error."""
        meanings = []
        faults = {}
        for code, text in enumerate(self.texts):
            try:
                meanings.append(meaning(text))
            except BadValue as error:
                faults[code] = str(error)
        if faults:
            row = int(np.isin(self.codes, list(faults)).argmax())
            code = int(self.codes[row])
            raise self.cells.fault(row, faults[code] + fix, self.texts[code])
        return meanings


def read_spellings(cells: Cells, only: NDArray[np.bool_] | None = None) -> Spellings:
    """Read a column, or the rows marked in `only` with all others as null."""
    known: dict[str, int] = {}
    forms: dict[str, tuple[Form, str]] = {}
    codes = np.empty(cells.source.rows, dtype=np.int32)
    for start, chunk in cells.chunks():
        rows = slice(start, start + len(chunk))
        if only is not None:
            chunk = unwrap(chunk).take(pa.array(np.arange(len(chunk)), mask=~only[rows]))
        if chunk.type == MIXED:
            odd = chunk.filter(pc.greater(chunk.field("form"), Form.NESTED.value)).drop_null().to_pylist()
            forms |= {cell["spelling"]: (Form(cell["form"]), spell(cell["number"])) for cell in odd}
        distinct, positions = _distinct(chunk, cells, start)
        # A stored dictionary may list values that no row uses.
        used = np.flatnonzero(np.bincount(positions, minlength=len(distinct) + 1)[:-1])
        table = np.full(len(distinct) + 1, -1, dtype=np.int32)
        texts = distinct.take(used).to_pylist()
        table[used] = [-1 if text is None else known.setdefault(text, len(known)) for text in texts]
        codes[rows] = table[positions]
    return Spellings(cells, list(known), codes, forms)


def _distinct(chunk: pa.Array, cells: Cells, start: int) -> tuple[pa.Array, NDArray[np.intp]]:
    """The chunk's texts and each cell's position among them; one past the end for null."""
    if not (pa.types.is_dictionary(chunk.type) and chunk.type.value_type == pa.string()):
        chunk = unwrap(chunk)
        if not (pa.types.is_integer(chunk.type) or chunk.type in (pa.float32(), pa.float64())):
            chunk = as_text(chunk, cells, start, "a category")
        chunk = pc.dictionary_encode(chunk)
    distinct = as_text(chunk.dictionary, cells, start, "a category")
    return distinct, chunk.indices.cast(pa.int64()).fill_null(len(distinct)).to_numpy()
