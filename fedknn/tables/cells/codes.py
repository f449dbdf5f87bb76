"""A column's cells as lists of codes. Arrow splits them, and `CodeReader` reads each different word once."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn import limits
from fedknn.schema.features.codes import NOT_TEXT, SEPARATORS, TOO_MANY, CodeReader, joined
from fedknn.schema.values import BadValue
from fedknn.tables.arrays import MIXED, Form, unwrap
from fedknn.tables.base import Cells, is_list
from fedknn.tables.cells.spelling import A_LIST, as_text

_Ints = NDArray[np.int64]
_PUNCTUATION = -1
_MISSING = -2


@dataclass(frozen=True, eq=False)
class CodeLists:
    """A list for each row of the source, end to end, with each code once."""

    names: list[str]
    codes: NDArray[np.int32]
    """Positions in `names`."""
    offsets: _Ints
    """Row i has the codes from `offsets[i]` to `offsets[i + 1]`."""
    missing: NDArray[np.bool_]

    def positions(self) -> NDArray[np.float64]:
        """What stands for each row's list among a table's values: its place here, or NaN."""
        return np.where(self.missing, np.nan, np.arange(len(self.missing)))

    def texts(self) -> list[str | None]:
        """Each row's list as one text, in the form that query points have."""
        codes = [self.names[code] for code in self.codes.tolist()]
        spans = pairwise(self.offsets.tolist())
        return [None if gone else joined(sorted(codes[a:b])) for gone, (a, b) in zip(self.missing, spans, strict=True)]


def read_lists(cells: Cells, missing: Sequence[str]) -> CodeLists:
    """Each row's list of codes. How one row is read never depends on another."""
    words = _Words(cells, CodeReader(missing))
    sizes = np.zeros(cells.source.rows + 1, np.int64)
    absent = np.zeros(cells.source.rows, np.bool_)
    parts = [np.empty(0, np.int32)]
    for start, chunk in cells.chunks():
        rows, codes = words.read(unwrap(chunk), start)
        absent[rows[codes == _MISSING]] = True
        pairs = np.sort((rows << 32 | codes)[codes >= 0])
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        counts = np.bincount((pairs >> 32) - start, minlength=len(chunk))
        if counts.max() > limits.MAX_CODES:
            raise cells.fault(start + int(counts.argmax()), TOO_MANY, f"{counts.max()} codes")
        sizes[start + 1 :][: len(chunk)] = counts
        parts.append(pairs.astype(np.int32))
    return CodeLists(list(words.names), np.concatenate(parts), sizes.cumsum(), absent & (sizes[1:] == 0))


class _Words:
    def __init__(self, cells: Cells, reader: CodeReader) -> None:
        self.names: dict[str, int] = {}
        self._cells = cells
        self._reader = reader
        self._known: dict[str, int] = {}

    def read(self, chunk: pa.Array, start: int) -> tuple[_Ints, _Ints]:
        """For each word, its row, and its code's position in `names`, or _MISSING or _PUNCTUATION."""
        rows = np.arange(start, start + len(chunk))
        nulls = np.empty(0, np.int64)
        if is_list(chunk.type):
            nulls = rows[_flags(chunk.is_null())]
            rows = _owners(rows, chunk)
            chunk = unwrap(chunk.flatten())
        self._check_stored(chunk, rows)
        text = pc.utf8_trim_whitespace(as_text(chunk, self._cells, start, A_LIST)).fill_null("")
        gone = _flags(pc.is_in(pc.utf8_lower(text), pa.array(sorted(self._reader.missing))))
        nulls = np.append(nulls, rows[gone])
        rows = rows[~gone]
        text = text.filter(~gone)
        for separator in SEPARATORS:
            text = pc.replace_substring(text, separator, " ")
        split = pc.utf8_split_whitespace(text)
        rows = _owners(rows, split)
        words = pc.dictionary_encode(split.flatten())
        distinct = words.dictionary.to_pylist()
        positions = words.indices.to_numpy()
        for position, word in enumerate(distinct):
            if word not in self._known:
                try:
                    self._known[word] = self._place(self._reader.read(word))
                except BadValue as error:
                    raise self._cells.fault(int(rows[(positions == position).argmax()]), str(error), word) from None
        codes = np.array([self._known[word] for word in distinct], np.int64)[positions]
        return np.append(rows, nulls), np.append(codes, np.full(len(nulls), _MISSING))

    def _place(self, code: str | None) -> int:
        if code is None:
            return _MISSING
        if not code:
            return _PUNCTUATION
        return self.names.setdefault(code, len(self.names))

    def _check_stored(self, array: pa.Array, rows: _Ints) -> None:
        """Refuse codes that are stored as fractions or dates: 038.9 and 250.10 would be taken for 389 and 2501."""
        if array.type == MIXED:
            forms = array.field("form").to_numpy(zero_copy_only=False)
            lost = np.isin(forms, [Form.DATE, Form.CONVERTED])
            lost |= (forms == Form.PLAIN) & _fractional(array.field("number"))
            array = array.field("spelling")
        elif pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
            lost = _fractional(array)
        else:
            return
        if lost.any():
            raise self._cells.fault(int(rows[lost.argmax()]), NOT_TEXT, array[int(lost.argmax())].as_py())


def _owners(rows: _Ints, lists: pa.Array) -> _Ints:
    return rows.repeat(pc.list_value_length(lists).fill_null(0).to_numpy())


def _flags(array: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(array.to_numpy(zero_copy_only=False))


def _fractional(numbers: pa.Array) -> NDArray[np.bool_]:
    values = numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.asarray(np.floor(values) < values)
