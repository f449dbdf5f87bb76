"""Query points, true labels and the caller's own IDs, from a table."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.faults import report
from fedknn.schema.features.codes import CodeReader
from fedknn.schema.points import Points, faults_of, unused_number
from fedknn.schema.values import token
from fedknn.tables.base import Cells, Source
from fedknn.tables.cells import labels
from fedknn.tables.cells.bad_cells import BadCells
from fedknn.tables.cells.categories import Categories
from fedknn.tables.cells.codes import read_lists
from fedknn.tables.cells.identifiers import carried_cells
from fedknn.tables.cells.numeric import NumberReader
from fedknn.tables.cells.spelling import read_spellings
from fedknn.tables.checkboxes import blank_unfilled
from fedknn.tables.errors import CellError
from fedknn.tables.options import ColumnMapping

_NUMBER_FIX = ". Write a number, or leave it empty"
_CODE_FIX = ". Correct it, or leave it out"
_LABEL_FIX = "Save the numbers themselves, without labels"


def read_points(source: Source, schema: Schema, used: Sequence[Column] = (), *, allow_blank: bool = False) -> Points:
    """Every row as a query point. Any bad row is an error, so that nothing is sent before it is found.

    The error lists all bad cells. `allow_blank` admits some rows without any value.
    """
    used = used or schema.features
    names = [feature.name for feature in schema.features]
    fix = "Every feature needs a column; an empty cell leaves the feature out."
    columns = {feature.name: source.column(feature.name, fix, names) for feature in used}
    for name, cells in columns.items():
        if (row := source.first_absent.get(cells.position)) is not None:
            raise InputError(f"{source.place(row)}: the feature {name!r} is absent. Give it, or null to leave it out.")
    blank_unfilled(source, [cells.position for cells in columns.values()])
    numbers = np.full((source.rows, schema.dimensions - len(schema.categorical)), unused_number(schema))
    texts: dict[str, list[str | None] | None] = {}
    bad_cells = BadCells()
    for feature in used:
        if feature.form.is_numeric:
            block = numbers.T[schema.offsets[feature.name] :][: feature.size]
            block[:] = math.nan  # for what stays unread, if the column has too many bad cells
            bad_cells.read(columns[feature.name], partial(_numbers, feature=feature, out=block))
        else:
            texts[feature.name] = bad_cells.read(columns[feature.name], partial(_texts, feature=feature))
    categories = [texts.get(feature.name) or [None] * source.rows for feature in schema.categorical]
    points = Points(numbers, list(zip(*categories, strict=True)) if categories else [()] * source.rows)
    unread = range(source.rows) if bad_cells.gave_up else [fault.row for fault in bad_cells.faults]
    if faults := bad_cells.faults + faults_of(points, schema, used, unread, allow_blank=allow_blank):
        message, facts = report(faults, source.place, source.origin)
        raise CellError(message, bad_cells.first_cell, **facts)
    return points


def read_labels(source: Source, schema: Schema, label: Column | None = None) -> list[str | float | None]:
    """Each row's number, declared name or, where none are declared, trimmed spelling. By default the schema's label."""
    label = label or schema.label
    cells = source.column(label.name, taken=[feature.name for feature in schema.features])
    blank_unfilled(source, [cells.position])
    if label.kind == "category":
        return list(_categories(cells, label, as_spelled=label.values is None))
    numbers = np.empty(source.rows)
    labels.check_numbers(cells, label.numbers, _LABEL_FIX)
    NumberReader(cells, label.numbers, _NUMBER_FIX).scalars(numbers)
    return [None if math.isnan(number) else number for number in numbers.tolist()]


def read_events(source: Source, event: Column) -> list[str | None]:
    """How each row's time ended: EVENT, COMPETING or CENSORED. None where that is missing."""
    codes = "; ".join(f"{name}: {', '.join(codes)}" for name, codes in (event.values or {}).items())
    labels.check_events(cells := source.column(event.name), event)
    return list(_categories(cells, event, fix=f" ({codes}). Recode the column to these"))


def read_column(source: Source, name: str) -> list[str | int | None]:
    """A column to carry through: all integers if it is stored so, otherwise all text, exactly as written."""
    return carried_cells(source.column(name))


def _numbers(cells: Cells, feature: Column, out: NDArray[np.float64]) -> None:
    """Fill `out`, of shape (size, rows)."""
    reader = NumberReader(cells, feature.numbers, _NUMBER_FIX)
    if feature.kind == "vector":
        reader.vectors(out)
    else:
        labels.check_numbers(cells, feature.numbers, _LABEL_FIX)
        reader.scalars(out[0])


def _texts(cells: Cells, feature: Column) -> list[str | None]:
    if feature.kind == "codes":
        return read_lists(cells, CodeReader(feature.system, feature.missing), _CODE_FIX).texts()
    return _categories(cells, feature)


def _sites_hold_codes(cells: Cells, feature: Column) -> bool:
    """Whether a point gives its code, and not its value label. Without `values`, only `usual` can tell."""
    if not (named := cells.source.value_labels.get(cells.position)):
        return False
    present = [text for text in read_spellings(cells).texts if text in named and not feature.vocabulary.declares(text)]
    if all(token(code) == token(named[code]) for code in present):
        return False
    codes = len(feature.usual_tokens & set(map(token, named)))
    words = len(feature.usual_tokens & set(map(token, named.values())))
    if codes == words:
        raise InputError(
            f"{cells.source.origin}, column {cells.name!r} has codes with value labels, and the schema does not say "
            "which of the two the sites hold. List theirs under `usual` for that feature in your own schema.toml, "
            "or declare `values` in every member's."
        )
    return codes > words


def _categories(cells: Cells, column: Column, *, as_spelled: bool = False, fix: str = "") -> list[str | None]:
    declared = f" ({', '.join(list(column.values)[:20])})" if column.values else ""
    by_code = not as_spelled and column.values is None and _sites_hold_codes(cells, column)
    categories = Categories(cells, column, ColumnMapping(), fix or declared, by_code=by_code)
    names = [meaning and (meaning.spelling if as_spelled else meaning.value) for meaning in categories.meanings]
    table = [*names, None]  # a null's code is -1
    return [table[code] for code in categories.codes.tolist()]
