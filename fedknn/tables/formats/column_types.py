"""Types for the columns of a CSV file, which SQL needs. A column has one only if every cell that is present fits."""

from collections.abc import Collection
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from fedknn.errors import InputError
from fedknn.schema.marks import bare, is_null
from fedknn.schema.values import BadValue
from fedknn.tables.base import Source
from fedknn.tables.notation import Notation, is_number, marks_shown
from fedknn.tables.notices import Notices
from fedknn.text import fold

_TIMES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
_NUMBER_OR_DATE = r"^([<>-]?[\d.,/: -]+|\d\d?[-. ]*\pL{3,9}[-. ]*\d\d+|\pL{3,9}\.? \d\d?,? \d{4})([ T:]\d.*)?$"
_WHOLE = r"^-?\d+$"
_CODE = r"^\s*-?0\d|^\d+[eE]\d+$"  # 0389 and 3e3 would not come back as they were written


def typed(source: Source, notices: Notices, compared: Collection[str]) -> pa.Table:
    """`compared` has the folded names of the columns that the query sorts by or compares."""
    columns = []
    for position, name in enumerate(source.names):
        cells = pa.chunked_array([chunk.cast(pa.string()) for chunk in source.arrays(position)], pa.string())
        source.discard(position)
        distinct = cells.unique()
        try:
            values = _values(distinct, source.notation)
        except BadValue as error:
            raise InputError(f"{source.origin}, column {name!r}: a cell {error}.") from None
        if values.type == pa.string() and _sorts_wrongly(values):
            if fold(bare(name)) in compared:
                raise InputError(
                    f"{source.origin}, column {name!r} is text, since not every cell is a number or a date like "
                    "2021-03-14, and the query would compare it letter by letter. Correct the cells, or convert it "
                    "in the query with CAST, TRY_CAST or strptime."
                )
            source.notices.rows(len(cells), f"with {name!r} read as text, though it looks like numbers or dates")
        if pa.types.is_floating(values.type) and pc.count_distinct(values).as_py() < pc.count(values).as_py():
            source.notices.rows(len(cells), f"with {name!r} read as numbers, so that codes like 250.1 and 250.10 merge")
        columns.append(values.take(pc.index_in(cells, distinct)))
    notices.adopt(source.notices, source.origin)
    return pa.table(columns, names=[bare(name) for name in source.names])


def _values(distinct: pa.Array, notation: Notation) -> pa.Array:
    texts = [bare(text or "") for text in distinct.to_pylist()]
    present = pa.array([None if is_null(text) else text for text in texts], pa.string())
    kinds: tuple[pa.DataType, ...] = _TIMES
    if present.null_count == len(present):
        return pa.nulls(len(present))
    if all(map(is_number, numbers := present.drop_null().to_pylist())) and not _any(present, _CODE):
        column_notation = notation.within(marks_shown(numbers))
        present = pa.array([text and column_notation.plain(text) for text in present.to_pylist()], pa.string())
        kinds = (pa.int64() if pc.all(pc.match_substring_regex(present, _WHOLE)).as_py() else pa.float64(),)
    else:
        present = pc.replace_substring_regex(present, r"^(\d{4})/(\d\d)/", r"\1-\2-")
    for kind in kinds:
        with suppress(pa.ArrowInvalid):
            return present.cast(kind)
    return pa.array([text or None for text in texts], pa.string())  # NA may be a value here


def _sorts_wrongly(texts: pa.Array) -> bool:
    """Whether half of a column's distinct texts are numbers or dates, and not codes."""
    alike = pc.match_substring_regex(texts, _NUMBER_OR_DATE)
    return bool(pc.mean(alike.cast(pa.int8())).as_py() >= 0.5) and not _any(texts, r"^0\d+(\.\d+)?$")


def _any(texts: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, pattern)).as_py())
