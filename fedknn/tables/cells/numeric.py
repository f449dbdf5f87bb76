"""A column's cells as numbers or vectors. Arrow casts what it can, and `Numbers.read` decides the rest."""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn import limits
from fedknn.schema.marks import SAS_ZERO, bare
from fedknn.schema.values import BadValue, Numbers, spell, widened
from fedknn.tables.arrays import MIXED, is_text, unwrap
from fedknn.tables.base import Cells, is_list
from fedknn.tables.cells.spelling import A_VECTOR, as_text
from fedknn.tables.notation import AMBIGUOUS, NUMBER, Notation
from fedknn.text import fold

Floats = NDArray[np.float64]
_NULL = pa.scalar(None, pa.string())
_BLOCK_VALUES = 2**17  # vectors are transposed in blocks that fit the processor's cache


class _BadCell(Exception):
    def __init__(self, position: int, reason: str, cell: object) -> None:
        self.position = position
        self.reason = reason
        self.cell = cell


class NumberReader:
    """Reads one column. `fix` ends the message about a cell that is no number. The caller will give the codes in
    `mapped` their values, so they are not counted as missing."""

    def __init__(self, cells: Cells, numbers: Numbers, fix: str = "", mapped: Collection[str] = ()) -> None:
        self._mapped = {fold(code) for code in mapped} | set(Numbers(mapped).missing_numbers)
        self._cells = cells
        self._numbers = numbers
        self._fix = fix

    def scalars(self, out: Floats) -> None:
        """Fill `out`, of shape (rows,)."""
        for start, chunk in self._cells.chunks():
            chunk = unwrap(chunk)
            try:
                values = self._convert(chunk, start, None)
                out[start : start + len(chunk)] = widened(values.astype("f4")) if chunk.type == pa.float32() else values
            except _BadCell as bad:
                raise self._cells.fault(start + bad.position, bad.reason, bad.cell) from None

    def misfits(self) -> list[str]:
        """Every spelling in the column that is neither a number nor missing."""
        texts: list[str] = []
        for chunk in self._texts():
            texts += chunk.unique().drop_null().to_pylist()
        unreadable = []
        for text in dict.fromkeys(texts):
            try:
                self._numbers.read(text if self._numbers.is_missing(text) else self._notation.plain(bare(text)))
            except BadValue:
                unreadable.append(text.strip())
        return list(dict.fromkeys(unreadable))

    def vectors(self, out: Floats) -> None:
        """Fill `out`, of shape (size, rows). A null vector is missing in every component."""
        step = max(1, _BLOCK_VALUES // len(out))
        for start, chunk in self._cells.chunks():
            chunk = unwrap(chunk)
            for offset in range(0, len(chunk), step):
                block = chunk.slice(offset, step)
                first = start + offset
                out[:, first : first + len(block)] = self._block(block, first, len(out)).T

    def _block(self, block: pa.Array, start: int, size: int) -> Floats:
        if not is_list(block.type):
            block = self._split(as_text(block, self._cells, start, A_VECTOR), start, size)
        lengths = pc.list_value_length(block).fill_null(-1).to_numpy()
        present = np.flatnonzero(lengths >= 0)
        if (ragged := present[lengths[present] != size]).size:
            row = int(ragged[0])
            reason = f"is a list of {lengths[row]}, but the schema's `size` is {size}. Correct or empty it"
            raise self._cells.fault(start + row, reason, block[row].as_py())
        try:
            flat = self._convert(unwrap(block.flatten()), start, Notation(fixed="."))
        except _BadCell as bad:
            row = start + int(present[bad.position // size])
            raise self._cells.fault(row, f"has a component that {bad.reason}", bad.cell) from None
        if len(present) == len(block):
            return flat.reshape(len(block), size)
        values = np.full((len(block), size), np.nan)
        values[present] = flat.reshape(len(present), size)
        return values

    def _split(self, text: pa.Array, start: int, size: int) -> pa.Array:
        """Lists as JSON, PostgreSQL and NumPy print them: `[1, 2]`, `{1,2}` and `[1. 2.]`."""
        text = self._without_missing(text)
        unbracketed = pc.invert(pc.match_substring_regex(text, r"(?s)^[\[{(].*[\]})]$"))
        if (row := pc.index(unbracketed, True).as_py()) >= 0 and size > 1:
            raise self._cells.fault(start + row, "is not a list of numbers such as [1, 2]", text[row].as_py())
        inner = pc.utf8_trim(text, "[]{}() \t\r\n")
        inner = pc.if_else(pc.and_(pc.equal(inner, ""), size == 1), _NULL, inner)
        return pc.split_pattern(inner, ",") if _holds(inner, ",") else pc.utf8_split_whitespace(inner)

    def _convert(self, array: pa.Array, start: int, notation: Notation | None) -> Floats:
        kind = array.type
        codes = self._numbers.missing_numbers
        if kind == MIXED or is_text(kind):
            values = self._parse(self._typed_in(array, start), notation or self._notation)
            if kind == MIXED:
                values = np.fmax(values, _floats(array.field("number")))
        elif pa.types.is_decimal(kind):  # by way of text, since the direct cast may round twice
            values = _floats(array.cast(pa.string()))
        elif pa.types.is_floating(kind):
            values = _floats(array)
            with np.errstate(over="ignore"):  # a code such as 999.9, as this width stores it
                stored = np.array(codes).astype(f"f{kind.byte_width}")
            codes += tuple(stored[np.isfinite(stored)].tolist())
        elif pa.types.is_integer(kind) or kind in (pa.bool_(), pa.null()):
            values = _floats(array)
        else:
            raise self._cells.unfit(kind, "a number")
        if kind in (pa.float64(), MIXED) or is_text(kind):  # an export may have rounded it
            values = self._with_zeros(values, (values > 0.999 * SAS_ZERO) & (values < 1.001 * SAS_ZERO))
        for code in set(codes):
            has_code = values == code
            if count := int(np.count_nonzero(has_code)):
                values = np.where(has_code, np.nan, values)
                self._note_missing(count, code)
        if (position := first_too_large(values)) is not None:
            reason = f"is infinite or larger than {limits.MAX_MAGNITUDE:g}{self._fix}"
            raise _BadCell(position, reason, values[position])
        return values

    def _with_zeros(self, values: Floats, is_sas_zero: NDArray[np.bool_]) -> Floats:
        if count := int(np.count_nonzero(is_sas_zero)):
            self._cells.source.notices.cells(count, self._cells.name, "read as 0, which a SAS reader gave as 5.4e-79")
            return np.where(is_sas_zero, 0.0, values)
        return values

    def _note_missing(self, count: int, code: str | float) -> None:
        if (fold(code) if isinstance(code, str) else code) not in self._mapped:
            self._cells.source.notices.missing(count, self._cells.name, spell(code))

    def _typed_in(self, array: pa.Array, start: int) -> pa.Array:
        """The cells that are stored as text, with null for all others."""
        text = as_text(array, self._cells, start, "a number")
        return pc.if_else(array.field("number").is_valid(), _NULL, text) if array.type == MIXED else text

    def _without_missing(self, text: pa.Array) -> pa.Array:
        text = pc.ascii_trim_whitespace(text)
        words = pa.array(sorted(self._numbers.missing_words), pa.string())
        missing = pc.is_in(pc.ascii_lower(text), words)
        for tally in pc.value_counts(text.filter(missing)).to_pylist():
            self._note_missing(tally["counts"], tally["values"])
        return pc.if_else(missing, _NULL, text)

    def _parse(self, text: pa.Array, notation: Notation) -> Floats:
        points = notation.meaning(".") == "."
        if points:
            with suppress(pa.ArrowInvalid):  # in a clean file, nothing but empty cells stands in the way
                return _parsed(pc.if_else(pc.equal(pc.binary_length(text), 0), _NULL, text))
        text = self._without_missing(text)
        with suppress(pa.ArrowInvalid):
            if not _holds(text, ","):
                if points or not _holds(text, "."):
                    return _parsed(text)
                if not notation.fixed and not pc.any(pc.match_substring_regex(text, AMBIGUOUS)).as_py():
                    return _parsed(text)
            elif notation.meaning(",") == "," and not _holds(text, "."):
                return _parsed(pc.replace_substring(text, ",", "."))
        easy = pc.match_substring_regex(text, r"^-?[0-9]+(\.[0-9]+)?$" if points else r"^-?[0-9]+$")
        rest = self._parse_each(pc.if_else(easy, _NULL, text), notation)
        return np.fmax(_floats(pc.if_else(easy, text, _NULL)), rest)

    def _parse_each(self, text: pa.Array, notation: Notation) -> Floats:
        encoded = pc.dictionary_encode(text)
        codes = encoded.indices.fill_null(-1).to_numpy()
        table = np.full(len(encoded.dictionary) + 1, np.nan)
        counts = np.bincount(codes + 1)[1:].tolist()
        for code, cell in enumerate(encoded.dictionary.to_pylist()):
            fix = ""
            try:
                if not self._numbers.is_missing(cell):
                    plain = notation.plain(bare(cell))
                    fix = self._fix
                    table[code] = self._numbers.read(plain)
                if math.isnan(table[code]):
                    self._note_missing(counts[code], cell)
                elif bare(cell) != cell.strip():
                    self._cells.source.notices.unwrapped(counts[code], self._cells.name)
            except BadValue as error:
                raise _BadCell(pc.index(encoded.indices, code).as_py(), f"{error}{fix}", cell) from None
        return np.asarray(table[codes])

    @cached_property
    def _notation(self) -> Notation:
        """The source's notation, with the evidence of this whole column."""
        notation = self._cells.source.notation
        if notation.fixed:
            return notation
        marks: set[str] = set()
        # A column without commas needs no evidence where points are beyond doubt.
        if notation.meaning(".") != "." or any(_holds(text, ",") for text in self._texts()):
            for text in self._texts():
                marks |= {mark for mark in NUMBER.keys() - marks if _shows(text, mark)}
        return notation.within(frozenset(marks))

    def _texts(self) -> Iterator[pa.Array]:
        for start, chunk in self._cells.chunks():
            chunk = unwrap(chunk)
            if chunk.type == MIXED or is_text(chunk.type):
                yield self._typed_in(chunk, start)


def first_too_large(values: Floats) -> int | None:
    """The first position that is beyond the limit on magnitudes."""
    extremes = np.fmax.reduce(values, initial=0.0), -np.fmin.reduce(values, initial=0.0)
    if max(extremes) <= limits.MAX_MAGNITUDE:
        return None
    return int((np.abs(values) > limits.MAX_MAGNITUDE).argmax())


def _floats(array: pa.Array) -> Floats:
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _parsed(text: pa.Array) -> Floats:
    values = _floats(text)
    if np.count_nonzero(np.isnan(values)) > text.null_count:
        raise pa.ArrowInvalid("Arrow takes text such as nan(1) for NaN")
    return values


def _holds(text: pa.Array, mark: str) -> bool:
    _, offsets, content = text.buffers()
    if not len(text) or content is None:
        return False
    # Looking through the bytes is many times faster, and mostly finds nothing.
    start, end = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)[[0, -1]].tolist()
    return mark.encode() in content[start:end].to_pybytes() and bool(pc.any(pc.match_substring(text, mark)).as_py())


def _shows(text: pa.Array, mark: str) -> bool:
    """Whether some cell is a number only if `mark` is the decimal mark."""
    if not _holds(text, mark):
        return False
    text = pc.utf8_trim_whitespace(text)
    text = text.filter(pc.match_substring_regex(text, r"\d"))
    fits = {candidate: pc.match_substring_regex(text, pattern) for candidate, pattern in NUMBER.items()}
    return bool(pc.any(pc.and_(fits[mark], pc.xor(*fits.values()))).as_py())
