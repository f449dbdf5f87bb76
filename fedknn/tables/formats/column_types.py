"""Types for the columns of a CSV file, which SQL needs. A column has one only if every cell that is present fits."""

import pyarrow as pa
import pyarrow.compute as pc

from fedknn.errors import InputError
from fedknn.schema.marks import bare, is_null
from fedknn.schema.values import BadValue
from fedknn.tables.base import Source
from fedknn.tables.notation import Notation, is_number, marks_shown
from fedknn.tables.notices import Notices

_TIMES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
_WHOLE = r"^-?\d+$"
_CODE = r"^\s*-?0\d|^\d+[eE]\d+$"  # 0389 and 3e3 would not come back as they were written


def typed(source: Source, notices: Notices) -> pa.Table:
    """Notices, the source's own included, are passed on with the file's name."""
    columns = []
    for position, name in enumerate(source.names):
        cells = pa.chunked_array([each.cast(pa.string()) for each in source.arrays(position)], pa.string())
        source.discard(position)
        distinct = cells.unique()
        try:
            values = _values(distinct, source.notation)
        except BadValue as error:
            raise InputError(f"{source.origin}, column {name!r}: a cell {error}.") from None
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
        own = notation.within(marks_shown(numbers))
        present = pa.array([text and own.plain(text) for text in present.to_pylist()], pa.string())
        kinds = (pa.int64() if pc.all(pc.match_substring_regex(present, _WHOLE)).as_py() else pa.float64(),)
    for kind in kinds:
        try:
            return present.cast(kind)
        except pa.ArrowInvalid:
            continue
    return pa.array([text or None for text in texts], pa.string())  # NA may be a value here


def _any(texts: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, pattern)).as_py())
