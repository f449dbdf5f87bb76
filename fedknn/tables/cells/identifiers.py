"""A column's cells as identifiers. A site's are kept as written, and compared by their keys."""

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from fedknn.schema.marks import MISSING, bare, visible
from fedknn.schema.patient_ids import patient_key
from fedknn.schema.values import BadValue, spell
from fedknn.tables.arrays import MIXED, Form, unwrap
from fedknn.tables.base import Cells
from fedknn.tables.cells.spelling import as_text
from fedknn.tables.options import ColumnMapping
from fedknn.text import fold, some

# The key of such an id, once it is in lower case, lacks only leading zeros. The second pattern has the exceptions.
_SIMPLE = r"^[0-9a-z]([0-9a-z_/: -]*[0-9a-z])?$"
_NOT_SIMPLE = r"_x000|^(true|false)$"


def read_identifiers(cells: Cells, mapping: ColumnMapping) -> pa.ChunkedArray:
    """Integers if the whole column is stored so, otherwise trimmed text; null where missing."""
    chunks = [(start, unwrap(chunk)) for start, chunk in cells.chunks()]
    whole = all(pa.types.is_signed_integer(chunk.type) or chunk.type == pa.null() for _, chunk in chunks)
    if chunks and whole and not mapping.missing:
        return pa.chunked_array([chunk.cast(pa.int64()) for _, chunk in chunks])
    missing = pa.array(sorted(MISSING | {"nat"} | {fold(spell(code)) for code in mapping.missing}))
    texts = []
    for start, chunk in chunks:
        text = pc.utf8_trim_whitespace(as_text(chunk, cells, start, "an identifier"))
        if chunk.type == MIXED:  # a new display format must not make a new patient
            stored = as_text(chunk.field("number"), cells, start, "an identifier")
            text = pc.if_else(pc.equal(chunk.field("form"), Form.FORMATTED.value), stored, text)
        if cells.source.isolated:
            _check_commas(text, cells, start)
        mark = "," if cells.source.notation.has_decimal_commas else ""
        text = pc.replace_substring_regex(text, rf"^(-?\d+)[.{mark}]0+$", r"\1")
        texts.append(pc.if_else(pc.is_in(pc.utf8_lower(text), missing), pa.scalar(None, pa.string()), text))
    return pa.chunked_array(texts, pa.string())


def patient_keys(identifiers: "pa.Array | pa.ChunkedArray") -> pa.ChunkedArray:
    """`patient_key` of a whole column. Integers are their own keys, and an id like `=""` is missing."""
    if isinstance(identifiers, pa.Array):
        identifiers = pa.chunked_array([identifiers])
    if pa.types.is_integer(identifiers.type):
        return identifiers
    return pa.chunked_array([_text_keys(chunk) for chunk in identifiers.chunks], identifiers.type)


def _text_keys(texts: pa.Array) -> pa.Array:
    lower = pc.ascii_lower(texts)
    simple = pc.and_not(pc.match_substring_regex(lower, _SIMPLE), pc.match_substring_regex(lower, _NOT_SIMPLE))
    unusual = pc.invert(simple.fill_null(True))
    keys = pc.replace_substring_regex(lower, r"^0+([0-9]+)$", r"\1")
    unusual_keys = [patient_key(text) for text in texts.filter(unusual).to_pylist()]
    present = [None if key in MISSING else key for key in unusual_keys]
    return pc.replace_with_mask(keys, unusual, pa.array(present, texts.type))


def _check_commas(text: pa.Array, cells: Cells, start: int) -> None:
    """If other rows decided whether `7,0` is 7, they could give that patient a new budget."""
    if (row := pc.index(pc.match_substring_regex(text, r"^-?\d+,0+$"), True).as_py()) >= 0:
        try:
            cells.source.notation.code(text[row].as_py())
        except BadValue as error:
            raise cells.fault(start + row, str(error), text[row].as_py()) from None


def carried_cells(cells: Cells) -> list[str | int | None]:
    """All integers if the column is stored so, otherwise all text."""
    chunks = [(start, unwrap(chunk)) for start, chunk in cells.chunks()]
    if all(pa.types.is_integer(chunk.type) or chunk.type == pa.null() for _, chunk in chunks):
        return [cell for _, chunk in chunks for cell in chunk.to_pylist()]
    column: list[str | int | None] = []
    for start, chunk in chunks:
        dated = pa.types.is_temporal(chunk.type) and not pa.types.is_interval(chunk.type)
        texts = chunk.cast(pa.string()) if dated else as_text(chunk, cells, start, "an identifier")
        column += [_unwrapped(text) if text else None for text in texts.to_pylist()]
    return column


def read_carried(cells: Cells) -> list[str | int | None]:
    """The IDs that results are to be joined by. Those that would not tell rows apart get a notice."""
    ids = carried_cells(cells)
    keys = ["" if value is None else str(value).strip() for value in ids]
    counts = Counter(keys)
    blank = [row for row, key in enumerate(keys) if not key]
    repeated = [row for row, key in enumerate(keys) if key and counts[key] > 1]
    for rows, what in ((blank, "without an ID"), (repeated, "with an ID that another row has too")):
        lines = some(str(cells.source.line(row)) for row in rows)
        cells.source.notices.rows(len(rows), f"{what}, in {cells.name.strip()!r} (numbered {lines} in the file)")
    return ids


def _unwrapped(text: str) -> str:
    """Padding and quotes may be part of the caller's own key; what only guards or hides a value is not."""
    return bare(text) if text.startswith(('="', "b'")) or visible(text) != text.strip() else text
