"""Reads a site's own column as a column of the schema, following `[columns.NAME]`."""

import re
from collections.abc import Mapping

import numpy as np

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.features.codes import SEPARATORS, CodeReader, Misfit, Reading, unwrapped
from fedknn.schema.marks import bare
from fedknn.schema.values import BadValue, Numbers, spell
from fedknn.tables.base import Cells
from fedknn.tables.cells import labels
from fedknn.tables.cells.categories import Categories, SiteCodes
from fedknn.tables.cells.codes import CodeLists, read_lists
from fedknn.tables.cells.numeric import Floats, NumberReader, first_too_large
from fedknn.tables.cells.spelling import read_spellings
from fedknn.tables.errors import CellError, ColumnError
from fedknn.tables.options import ColumnMapping
from fedknn.text import fold, suggestion


def table_name(name: str) -> str:
    """The table of site.toml that maps the schema's column `name`."""
    return f"[columns.{name}]" if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'[columns."{name}"]'


def resolve(schema: Schema, columns: Mapping[str, ColumnMapping]) -> dict[str, ColumnMapping]:
    """A checked mapping for each of the schema's features, its outcomes' columns and its id."""
    kinds: dict[str, str] = {}
    for column in (*schema.features, *(column for outcome in schema.outcomes for column in outcome.columns)):
        kinds.setdefault(column.name, column.kind)
    if schema.id is not None:
        kinds[schema.id] = "id"
    by_fold = {fold(name): name for name in kinds}
    mappings: dict[str, ColumnMapping] = {}
    for key, mapping in columns.items():
        table = table_name(key)
        name = by_fold.get(fold(key))
        if name is None:
            raise InputError(
                f"{table}: the schema has no column {key!r}.{suggestion(key, kinds)} "
                "Name the table after the schema's column, and put the site's name in `name`."
            )
        if name in mappings:
            raise InputError(f"{table} is given twice, in different case. Keep one.")
        if mapping.factor != 1 and kinds[name] in ("category", "codes", "id"):
            raise InputError(f"{table}: `factor` converts numbers, and {name!r} is not one. Remove it.")
        if not 0 < abs(mapping.factor) < np.inf:
            raise InputError(f"{table}: `factor` must be a number other than 0.")
        if (mapping.values or mapping.values_file) and kinds[name] in ("vector", "id"):
            raise InputError(f"{table}: only categories, numbers and lists of codes take `values`. Remove it.")
        mappings[name] = mapping
    return {name: mappings.get(name, ColumnMapping()) for name in kinds}


def _check_values(column: Column, mapping: ColumnMapping) -> None:
    for value in map(spell, mapping.values.values()):
        try:
            if column.kind == "number":
                column.numbers.read(value)
            elif value not in (column.values or ()):
                column.vocabulary.read(value)
        except BadValue as error:
            raise InputError(f"{table_name(column.name)}: {value!r} in `values` {error}.") from None


def read_numbers(cells: Cells, column: Column, mapping: ColumnMapping, out: Floats) -> None:
    """Fill `out`, of shape (size, rows). All `missing` codes apply to cells as written, before the factor."""
    _check_values(column, mapping)
    table = table_name(column.name)
    numbers = Numbers([*column.missing, *map(spell, mapping.missing), *mapping.values])
    if column.kind == "vector":
        NumberReader(cells, numbers, f". Correct it, or list it under `missing` in {table}").vectors(out)
    else:
        fix = f". Correct it, or list it under `missing` or `values` in {table} of site.toml"
        labels.check_numbers(cells, numbers, f"Map each code to its number under `values` in {table} of site.toml")
        reader = NumberReader(cells, numbers, fix, mapped=mapping.values)
        try:
            reader.scalars(out[0])
        except CellError as first:
            misfits = reader.misfits()
            raise ColumnError(first, misfits) if len(misfits) > 1 else first from None
    if mapping.factor != 1:
        for component in out:
            component *= mapping.factor
            if (row := first_too_large(component)) is not None:
                reason = f"is larger than {limits.MAX_MAGNITUDE:g} after `factor`. Check {table}"
                raise cells.fault(row, reason, component[row] / mapping.factor)
    if mapping.values:  # so far these cells are missing
        codes = SiteCodes(mapping)
        notation = cells.source.notation
        by_number = {
            number: spell(value) for code, value in mapping.values.items() for number in Numbers([code]).missing_numbers
        }

        def meaning(text: str) -> float:
            if text in codes:
                return column.numbers.read(codes[text])
            code = notation.code(bare(text))
            try:
                return column.numbers.read(by_number.get(Numbers(()).read(code)))
            except BadValue:
                return np.nan

        gaps = np.isnan(out[0])
        spellings = read_spellings(cells, only=gaps)
        out[0, gaps] = np.array([*spellings.read(meaning), np.nan])[spellings.codes[gaps]]


def read_categories(cells: Cells, column: Column, mapping: ColumnMapping, fix: str = "") -> Categories:
    _check_values(column, mapping)
    usual = (
        ". `site-agent check` shows it. Correct it, add it to `values` in every member's schema.toml, "
        f"or map it under `values` or `missing` in {table_name(column.name)} of site.toml"
    )
    return Categories(cells, column, mapping, fix or usual)


def read_codes(cells: Cells, column: Column, mapping: ColumnMapping, fix: str = "") -> CodeLists:
    reader = CodeReader(column.system, [*column.missing, *map(spell, mapping.missing)], _site_codes(column, mapping))
    usual = f". Correct it, or map it under `values` or `missing` in {table_name(column.name)} of site.toml"
    return read_lists(cells, reader, fix or usual, all_misfits=True)


def _site_codes(column: Column, mapping: ColumnMapping) -> dict[str, Reading]:
    """The schema's codes for each of the site's. A value is read as a point's list is."""
    table = table_name(column.name)
    reader = CodeReader(column.system, column.missing)
    readings = {}
    for site_code, value in mapping.values.items():
        if any(separator in site_code for separator in SEPARATORS):
            raise InputError(f"{table}: {site_code!r} in `values` can match nothing, since cells are split at ; , |.")
        if isinstance(value, bool | float):
            raise InputError(f"{table}: {spell(value)} in `values` is no code. Write it in quotes, with all its zeros.")
        try:
            readings[unwrapped(" ".join(site_code.split()))] = reader.read_cell(spell(value))
        except Misfit as misfit:
            raise InputError(f"{table}: {value!r} in `values` is {misfit.what}.") from None
    return readings
