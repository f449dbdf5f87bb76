"""Converts any Arrow or Python values to the few Arrow types that the cell readers work on."""

import datetime
import decimal
import math
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedknn.schema.values import spell

MIXED = pa.struct([("spelling", pa.string()), ("number", pa.float64()), ("form", pa.int8())])
"""Cells of several types. Each has a spelling; those stored as numbers also have their value, so that no
decimal mark is ever guessed for them."""


class Form(IntEnum):
    """How a mixed cell was stored, which its spelling does not show."""

    PLAIN = 0
    NESTED = 1
    DATE = 2
    FORMATTED = 3
    CONVERTED = 4


class Spelled(float):
    """A number that keeps how it was written, since the codes 250.1 and 250.10 differ."""

    __slots__ = ("spelling",)

    def __init__(self, spelling: str) -> None:
        self.spelling = spelling


class Formatted(Spelled):
    """A number that is stored bare, and spelled as its display format shows it."""

    def __new__(cls, number: float, spelling: str) -> "Formatted":
        return super().__new__(cls, number)

    def __init__(self, number: float, spelling: str) -> None:
        self.spelling = spelling


class Converted(Spelled):
    """A number shown as a power or a fraction, which is what a spreadsheet makes of the codes 3E3 and 1/2."""


def unwrap(array: pa.Array) -> pa.Array:
    """The same cells without dictionary, run-length, view or extension wrapping."""
    kind = array.type
    if isinstance(kind, pa.UuidType):
        return from_cells(array.to_pylist())
    if isinstance(kind, pa.BaseExtensionType):
        return unwrap(array.storage)
    if pa.types.is_dictionary(kind):
        return unwrap(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(kind):
        return unwrap(pc.run_end_decode(array))
    if pa.types.is_string_view(kind):
        return array.cast(pa.large_string())
    if pa.types.is_binary_view(kind) or pa.types.is_fixed_size_binary(kind):
        return array.cast(pa.large_binary())
    return array


def is_text(kind: pa.DataType) -> bool:
    """Whether an unwrapped type holds text. Older Parquet writers store text as plain bytes."""
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def mixed(spellings: pa.Array, numbers: pa.Array, forms: Sequence[Form] | None = None) -> pa.Array:
    marks = pa.array(np.zeros(len(numbers), np.int8) if forms is None else np.array(forms, np.int8))
    return pa.StructArray.from_arrays([spellings, numbers, marks], fields=list(MIXED))


def from_cells(cells: Sequence[Any]) -> pa.Array:
    """Python values as one array, whatever mixture they are."""
    kinds = set(map(type, cells)) - {type(None)}
    if len(kinds) <= 1 and kinds <= {str, float, int, bool, datetime.date, datetime.datetime}:
        with suppress(OverflowError, UnicodeError):
            return pa.array(cells)
    cells = [_plain(cell) for cell in cells]
    if any(isinstance(cell, list) for cell in cells) and all(isinstance(c, list | None) for c in cells):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):  # as text, they are read or refused one by one
            return pa.array(cells, pa.list_(pa.float64()))
    return mixed(
        pa.array([None if cell is None else spelling(cell) for cell in cells], pa.string()),
        pa.array([_number(cell) for cell in cells], pa.float64()),
        [_form(cell) for cell in cells],
    )


def spelling(cell: object) -> str:
    """A Python value as a clean CSV file would hold it."""
    if isinstance(cell, Spelled):
        return cell.spelling
    if isinstance(cell, list):
        return f"[{', '.join('null' if part is None else spelling(part) for part in cell)}]"
    if isinstance(cell, decimal.Decimal):
        return format(cell, "f")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return spell(cell).encode(errors="backslashreplace").decode()


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.float32 | np.float16):
        cell = Spelled(str(cell))
    elif isinstance(cell, np.generic | np.ndarray):
        cell = cell.tolist()
    if type(cell).__name__ in ("NAType", "NaTType") or (isinstance(cell, float) and math.isnan(cell)):
        return None
    return list(cell) if isinstance(cell, tuple) else cell


def _form(cell: object) -> Form:
    if isinstance(cell, list | dict):
        return Form.NESTED
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return Form.DATE
    if isinstance(cell, Formatted):
        return Form.FORMATTED
    return Form.CONVERTED if isinstance(cell, Converted) else Form.PLAIN


def _number(cell: object) -> float | None:
    try:
        return float(cell) if isinstance(cell, int | float | decimal.Decimal) else None
    except OverflowError:
        return math.inf
