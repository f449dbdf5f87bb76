"""A column's cells as an order in time: all numbers, or all dates."""

import copy
import datetime
import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedknn.schema.marks import bare
from fedknn.schema.values import BadValue, Numbers
from fedknn.tables.arrays import MIXED, is_text, unwrap
from fedknn.tables.base import Cells
from fedknn.tables.cells.numeric import Floats, NumberReader
from fedknn.tables.cells.spelling import as_text, read_spellings
from fedknn.tables.notices import Notices

_DATE = r"\d{4}[-/]\d\d[-/]\d\d"
_FIX = ". `order_by` takes a column of numbers, or one of dates written like 2021-03-14"
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def read_order(cells: Cells, numbers: Numbers) -> Floats:
    """NaN where missing. A date counts in seconds, and one without a zone is taken for UTC."""
    cells = Cells(copy.copy(cells.source), cells.position)
    cells.source.notices = Notices()  # as a feature too, its missing cells would be counted twice
    chunks = [(start, unwrap(chunk)) for start, chunk in cells.chunks()]
    texts = (as_text(c, cells, start, "a date") for start, c in chunks if is_text(c.type) or c.type == MIXED)
    order = np.empty(cells.source.rows)
    if any(pa.types.is_temporal(chunk.type) for _, chunk in chunks):
        for start, chunk in chunks:
            order[start : start + len(chunk)] = _stored_seconds(chunk, cells)
    elif any(pc.any(pc.match_substring_regex(text, _DATE)).as_py() for text in texts):
        spellings = read_spellings(cells)
        seconds = spellings.read(lambda text: math.nan if numbers.is_missing(text) else _written_seconds(text), _FIX)
        order[:] = np.array([*seconds, np.nan])[spellings.codes]
    else:
        NumberReader(cells, numbers, _FIX).scalars(order)
    return order


def _stored_seconds(chunk: pa.Array, cells: Cells) -> Floats | float:
    if chunk.null_count == len(chunk):
        return math.nan
    if pa.types.is_date(chunk.type):
        chunk = chunk.cast(pa.timestamp("ms"))
    if not (pa.types.is_timestamp(chunk.type) or pa.types.is_duration(chunk.type)):
        raise cells.unfit(chunk.type, "`order_by`")
    ticks: Floats = chunk.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return ticks * _SECONDS[chunk.type.unit]


def _written_seconds(text: str) -> float:
    try:
        moment = datetime.datetime.fromisoformat(bare(text).replace("/", "-"))
    except ValueError:
        raise BadValue("is not a date") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()
