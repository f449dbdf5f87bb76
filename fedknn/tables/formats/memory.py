"""Tables that the caller already holds: Arrow, pandas and polars."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from fedknn.errors import InputError
from fedknn.tables.arrays import from_cells
from fedknn.tables.base import Source


class _MemorySource(Source):
    """Converts a column only when it is asked for, so that other columns may hold anything."""

    def __init__(self, names: Sequence[object], rows: int, convert: Callable[[int], Any]) -> None:
        super().__init__("The table", [str(name) for name in names], rows)
        self._convert = convert

    def arrays(self, position: int) -> list[pa.Array]:
        column = self._convert(position)
        return list(column.chunks) if isinstance(column, pa.ChunkedArray) else [column]


def from_memory(table: Any) -> Source:
    """An Arrow table, a pandas or polars frame, or anything else that exports an Arrow stream."""
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        levels = [name for name in table.index.names if name is not None and name not in table.columns]
        frame = table.reset_index(levels) if levels else table
        return _MemorySource(list(frame.columns), len(frame), lambda i: _from_pandas(frame.iloc[:, i]))
    if hasattr(table, "to_series") and hasattr(table, "height"):
        return _MemorySource(table.columns, table.height, lambda i: _from_polars(table.to_series(i)))
    try:
        arrow = pa.table(table)
    except (TypeError, ValueError, pa.ArrowException):
        raise InputError(
            f"A {type(table).__name__} is not a table. Pass an Arrow table, or a pandas or polars frame."
        ) from None
    return _MemorySource(arrow.column_names, arrow.num_rows, arrow.column)


def _from_pandas(series: Any) -> Any:
    if series.dtype != object:
        with suppress(pa.ArrowException, TypeError):  # sparse columns, and categoricals of mixed types
            return pa.array(series, from_pandas=True)
    return from_cells(series.tolist())


def _from_polars(series: Any) -> Any:
    return from_cells(series.to_list()) if series.dtype.is_object() else series.to_arrow()
