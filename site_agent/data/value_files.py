"""`values_file` in `[columns.NAME]`: a table of the site's own codes, each with the schema's value for it."""

import math
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from fedknn.config import Code
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.features.codes import CodeReader
from fedknn.schema.marks import bare
from fedknn.schema.values import Numbers, spell
from fedknn.tables.arrays import unwrap
from fedknn.tables.base import Cells
from fedknn.tables.cells.codes import check_stored
from fedknn.tables.cells.mapping import read_codes, resolve, table_name
from fedknn.tables.cells.numeric import NumberReader
from fedknn.tables.cells.spelling import read_spellings
from fedknn.tables.opening import open_table
from fedknn.tables.options import ColumnMapping, TableOptions
from site_agent.config import SiteConfig

_CODE = "code"
_VALUE = "value"


def filled_in(config: SiteConfig, schema: Schema) -> SiteConfig:
    """The same settings, with each file's rows under `values`. Those that site.toml itself has overrule them."""
    mappings = resolve(schema, config.columns)
    outcome_columns = [column for outcome in schema.outcomes for column in outcome.columns]
    for column in (*schema.features, *outcome_columns):
        mapping = mappings[column.name]
        if mapping.values_file is not None:
            values = _read(mapping.values_file, column) | mapping.values
            mappings[column.name] = replace(mapping, values=values, values_file=None)
    return replace(config, columns=mappings)


def _read(path: Path, column: Column) -> dict[str, Code]:
    source = open_table(path, TableOptions(guess_rows=False), [_CODE, _VALUE])
    fix = (
        f"`values_file` in {table_name(column.name)} needs a header that names the site's own as {_CODE!r}, "
        f"and the schema's as {_VALUE!r}."
    )
    code_cells = source.column(_CODE, fix)
    value_cells = source.column(_VALUE, fix)
    if column.kind == "codes":
        _check_kept_as_written(code_cells)
        read_codes(value_cells, column, ColumnMapping(), ". Correct it")  # so that a misfit is told by its row
    values: dict[str, Code] = {}
    for row, (code, value) in enumerate(zip(_texts(code_cells), _values(value_cells, column), strict=True)):
        if not code:
            if value:
                raise code_cells.fault(row, "is empty, though the row has a value. Fill it in, or remove the row", "")
        elif values.setdefault(code, value) != value:
            if column.kind != "codes":
                raise code_cells.fault(row, "has another value in an earlier row. Keep one", code)
            values[code] = f"{values[code]};{value}"
    if not values:
        raise InputError(f"{source.origin} has no rows. Fill it in, or remove `values_file`.")
    return values


def _values(cells: Cells, column: Column) -> list[str]:
    """Numbers are read here, since the file may have decimal commas."""
    if column.kind != "number":
        return _texts(cells)
    numbers = np.empty(cells.source.rows)
    NumberReader(cells, Numbers(()), ". Write a number, or leave it empty").scalars(numbers)
    return ["" if math.isnan(number) else spell(number) for number in numbers.tolist()]


def _texts(cells: Cells) -> list[str]:
    spellings = read_spellings(cells)
    texts = [*map(bare, spellings.texts), ""]  # a null's position is -1
    return [texts[position] for position in spellings.codes.tolist()]


def _check_kept_as_written(cells: Cells) -> None:
    for start, chunk in cells.chunks():
        check_stored(cells, CodeReader(None, ()), unwrap(chunk), np.arange(start, start + len(chunk)))
