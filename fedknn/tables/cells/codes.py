"""A column's cells as lists of codes. Arrow splits them, and `CodeReader` reads each different item once."""

from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn import limits
from fedknn.schema.features.codes import NOT_TEXT, SEPARATORS, TOO_MANY, CodeReader, Misfit, joined
from fedknn.schema.values import BadValue, spell
from fedknn.tables.arrays import MIXED, Form, unwrap
from fedknn.tables.base import Cells, is_list
from fedknn.tables.cells.spelling import A_LIST, as_text
from fedknn.tables.errors import CellError, ColumnError

_Ints = NDArray[np.int64]
_MISSING = -1
_ROUNDED = "holds a code that is too long for the type of number that stores it, and may be rounded. Give it as text"


@dataclass(frozen=True, eq=False)
class CodeLists:
    """A list for each row of the source, end to end, with each code once."""

    names: list[str]
    codes: NDArray[np.int32]
    """Positions in `names`."""
    offsets: _Ints
    """Row i has the codes from `offsets[i]` to `offsets[i + 1]`."""
    missing: NDArray[np.bool_]
    spellings: list[str]
    """The different words that were read as codes, as they were written."""

    def positions(self) -> NDArray[np.float64]:
        """What stands for each row's list among a table's values: its place here, or NaN."""
        return np.where(self.missing, np.nan, np.arange(len(self.missing)))

    def texts(self) -> list[str | None]:
        """Each row's list as one text, in the form that query points have."""
        codes = [self.names[code] for code in self.codes.tolist()]
        spans = pairwise(self.offsets.tolist())
        return [None if gone else joined(sorted(codes[a:b])) for gone, (a, b) in zip(self.missing, spans, strict=True)]


def read_lists(cells: Cells, reader: CodeReader, fix: str = "", *, all_misfits: bool = False) -> CodeLists:
    """Each row's list of codes. How one row is read never depends on another.

    `fix` ends the message about a misfit. With `all_misfits` it lists them all, so that a site can map them at once.
    """
    items = _Items(cells, reader, fix)
    sizes = np.zeros(cells.source.rows + 1, np.int64)
    absent = np.zeros(cells.source.rows, np.bool_)
    parts = [np.empty(0, np.int32)]
    for start, chunk in cells.chunks():
        rows, codes = items.read(unwrap(chunk), start)
        if items.first_misfit and not all_misfits:
            raise items.first_misfit
        absent[rows[codes == _MISSING]] = True
        pairs = np.sort((rows << 32 | codes)[codes >= 0])
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        counts = np.bincount((pairs >> 32) - start, minlength=len(chunk))
        if counts.max() > limits.MAX_CODES:
            raise cells.fault(start + int(counts.argmax()), TOO_MANY, f"{counts.max()} codes")
        sizes[start + 1 :][: len(chunk)] = counts
        parts.append(pairs.astype(np.int32))
    if items.first_misfit:
        raise ColumnError(items.first_misfit, list(items.misfits)) if len(items.misfits) > 1 else items.first_misfit
    spellings = reader.spellings()
    return CodeLists(list(items.names), np.concatenate(parts), sizes.cumsum(), absent & (sizes[1:] == 0), spellings)


def check_stored(cells: Cells, reader: CodeReader, array: pa.Array, rows: _Ints) -> None:
    """Refuse codes that their type may have changed: 038.9 and 250.10 would be taken for 389 and 2501."""

    def refuse(lost: NDArray[np.bool_], reason: str) -> None:
        if lost.any():
            first = int(lost.argmax())
            cell = array[first]["spelling"] if array.type == MIXED else array[first]
            raise cells.fault(int(rows[first]), reason, cell.as_py())

    if array.type == MIXED:
        forms = array.field("form").to_numpy(zero_copy_only=False)
        refuse(np.isin(forms, [Form.DATE, Form.CONVERTED]), NOT_TEXT)
        numbers = np.where(forms == Form.PLAIN, _floats(array.field("number")), np.nan)
    elif pa.types.is_floating(array.type) or pa.types.is_decimal(array.type) or pa.types.is_integer(array.type):
        numbers = _floats(array)
    else:
        return
    refuse(np.floor(numbers) < numbers, NOT_TEXT)
    if reader.system is None:
        return
    if pa.types.is_floating(array.type):
        digits = np.finfo(array.type.to_pandas_dtype()).nmant + 1
        refuse(np.abs(numbers) >= 2**digits, _ROUNDED)
    for number in np.unique(numbers[~np.isnan(numbers)]).tolist():
        try:
            reader.check_stored_number(spell(number))
        except BadValue as error:
            refuse(numbers == number, str(error))


class _Items:
    def __init__(self, cells: Cells, reader: CodeReader, fix: str) -> None:
        self.names: dict[str, int] = {}
        self._cells = cells
        self._reader = reader
        self._fix = fix
        self.first_misfit: CellError | None = None
        self.misfits: dict[str, None] = {}

    def read(self, chunk: pa.Array, start: int) -> tuple[_Ints, _Ints]:
        """For each code, its row, and its position in `names` or _MISSING."""
        rows = np.arange(start, start + len(chunk))
        nulls = np.empty(0, np.int64)
        if is_list(chunk.type):
            nulls = rows[_flags(chunk.is_null())]
            rows = _owners(rows, chunk)
            chunk = unwrap(chunk.flatten())
        check_stored(self._cells, self._reader, chunk, rows)
        text = pc.utf8_trim_whitespace(as_text(chunk, self._cells, start, A_LIST)).fill_null("")
        gone = _flags(pc.is_in(pc.utf8_lower(text), pa.array(sorted(self._reader.missing))))
        nulls = np.append(nulls, rows[gone])
        rows = rows[~gone]
        text = text.filter(~gone)
        for separator in SEPARATORS[1:]:
            text = pc.replace_substring(text, separator, SEPARATORS[0])
        split = pc.split_pattern(text, SEPARATORS[0])
        rows = _owners(rows, split)
        items = pc.dictionary_encode(split.flatten())
        codes = self._read_distinct(items, rows).take(items.indices)
        rows = _owners(rows, codes)
        return np.append(rows, nulls), np.append(codes.flatten().to_numpy(), np.full(len(nulls), _MISSING))

    def _read_distinct(self, items: pa.DictionaryArray, rows: _Ints) -> pa.Array:
        """A list of positions for each item of the dictionary, which has them in the order of their first rows."""
        readings: list[list[str | None]] = []
        for position, item in enumerate(items.dictionary.to_pylist()):
            try:
                readings.append(self._reader.read_item(item))
            except Misfit as misfit:
                readings.append([])
                if self.first_misfit is None:
                    row = int(rows[pc.index(items.indices, position).as_py()])
                    self.first_misfit = self._cells.fault(row, f"{misfit}{self._fix}", item.strip())
                self.misfits[item.strip()] = None
        names = self.names
        places = [names.setdefault(code, len(names)) if code else _MISSING for code in chain.from_iterable(readings)]
        offsets = np.cumsum([0, *map(len, readings)])
        return pa.LargeListArray.from_arrays(offsets, pa.array(places, pa.int64()))


def _owners(rows: _Ints, lists: pa.Array) -> _Ints:
    return rows.repeat(pc.list_value_length(lists).fill_null(0).to_numpy())


def _flags(array: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(array.to_numpy(zero_copy_only=False))


def _floats(numbers: pa.Array) -> NDArray[np.float64]:
    return np.asarray(numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
