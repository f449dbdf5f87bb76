"""`per_patient`: which of a patient's rows is served.

The choice is made among all of a source's rows, before any is left out for what it lacks. A baseline without a label
thus leaves its patient out, and no later visit stands in for it. It depends on no other patient's rows.
"""

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.patient_ids import is_rounded
from fedknn.schema.values import Numbers, spell
from fedknn.tables.arrays import MIXED, unwrap
from fedknn.tables.base import Cells, Source
from fedknn.tables.cells.identifiers import patient_keys, read_identifiers
from fedknn.tables.cells.order import read_order
from fedknn.tables.options import ColumnMapping
from fedknn.text import fold
from site_agent.config import Data

log = logging.getLogger("fedknn")

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
ANOTHER_ROW = "`per_patient` takes another row of that patient"
NO_ID = "no id, which `per_patient` needs"
CHOICES = (
    'Under [data] in site.toml, set per_patient = "first" or "last" with order_by = "COLUMN" to serve one row for '
    'each patient, or per_patient = "all" to count every row as a patient.'
)


def order_column(data: Data, mappings: Mapping[str, ColumnMapping]) -> list[str]:
    """The site's name for `order_by`, if that is set. It may be given by the schema's name."""
    if data.order_by is None:
        return []
    for name, mapping in mappings.items():
        if fold(name) == fold(data.order_by):
            return [mapping.name or data.order_by]
    return [data.order_by]


def passed_over(
    source: Source, schema: Schema, cells: Mapping[str, Cells], mappings: Mapping[str, ColumnMapping], data: Data
) -> dict[str, Mask]:
    """The rows that `per_patient` does not serve, by reason."""
    if schema.id is None and data.order_by is not None:
        raise InputError(f'per_patient = "{data.per_patient}" needs the patient\'s column as `id` in schema.toml.')
    if schema.id is None or data.per_patient == "all":
        return {}
    id_column = cells[schema.id]
    keys = _read_keys(id_column, mappings[schema.id], strict=data.per_patient is not None or source.isolated)
    if data.order_by is None:
        _check_repeats(keys, id_column, data)
        return {}

    (order_name,) = order_column(data, mappings)
    column = source.column(order_name, "Correct `order_by` in [data].")
    order = read_order(column, _missing_codes(column, schema, cells, mappings))
    patients = _numbered(keys)
    last = data.per_patient == "last"
    candidates = _leading_rows(patients, order, last=last)
    is_tied = np.bincount(patients[candidates])[patients[candidates]] > 1
    tied = candidates[is_tied]
    if source.isolated:
        # One patient's presence can change the order in which a query gives another's rows.
        served_columns = [cells[name] for name in sorted(cells) if name != schema.id]
        preferred = tied[np.argsort(_digests(tied, keys, served_columns))]
        tie_breaker = "its own values"
    else:
        preferred = tied[::-1] if last else tied
        tie_breaker = "the table's order"
    winners = preferred[np.unique(patients[preferred], return_index=True)[1]]

    chosen = np.zeros(len(patients), dtype=np.bool_)
    chosen[candidates[~is_tied]] = True
    chosen[winners] = True
    undated = int((np.isnan(order) & ~chosen & (patients >= 0)).sum())
    name = column.name
    source.notices.rows(len(winners), f"chosen by {tie_breaker}, since {name!r} does not tell the patient's rows apart")
    source.notices.rows(undated, f"passed over for another of the patient's: no {name!r}")
    return {NO_ID: patients < 0, ANOTHER_ROW: ~chosen}


def _read_keys(column: Cells, mapping: ColumnMapping, *, strict: bool) -> pa.ChunkedArray:
    """Each row's patient. A rounded id is an error if `strict`, and otherwise gets a notice."""
    identifiers = read_identifiers(column, mapping)
    if pa.types.is_integer(identifiers.type):
        return identifiers
    keys = patient_keys(identifiers)
    notices = column.source.notices
    scientific = keys.filter(pc.match_substring(keys, "e+")).to_pylist()
    rounded = [key for key in scientific if is_rounded(key)]
    if rounded and strict:
        row = pc.index(keys, rounded[0]).as_py()
        reason = "is an id that has been rounded, so patients cannot be told apart. Export the ids as text"
        raise column.fault(row, reason, identifiers[row].as_py())
    notices.cells(len(rounded), column.name, "rounded, as by a spreadsheet. Export the ids as text")
    if not keys.equals(identifiers):
        spellings = pc.count_distinct(identifiers.filter(keys.is_valid())).as_py()
        respelled = spellings - pc.count_distinct(keys).as_py()
        notices.cells(respelled, column.name, "taken for another spelling of an id, as 007 is of 7, or p7 of P7")
    return keys


def _check_repeats(keys: pa.ChunkedArray, column: Cells, data: Data) -> None:
    """A patient with several rows is an error under `per_patient = "one"`, and otherwise gets a warning."""
    source = column.source
    rows = len(keys) - keys.null_count
    patients = pc.count_distinct(keys).as_py()
    if rows == patients:
        return
    counts = f"{rows:,} rows belong to {patients:,} patients"
    advice = source.redcap_advice or CHOICES
    if data.per_patient == "one":
        first, again = _first_repeat(_numbered(keys))
        raise InputError(
            f"{source.place(again)} has the same {column.name!r} as {source.place(first)}, if case, leading zeros "
            f"and quotes are ignored; in all, {counts}. {advice}"
        )
    log.warning("%s: ids are repeated, so one patient can be several neighbours: %s. %s", source.origin, counts, advice)


def _numbered(identifiers: pa.ChunkedArray) -> NDArray[np.int32]:
    """Each row's patient, counted from 0, or -1."""
    return np.asarray(pc.index_in(identifiers, identifiers.unique().drop_null()).fill_null(-1).to_numpy())


def _first_repeat(patients: NDArray[np.int32]) -> tuple[int, int]:
    repeated = patients >= 0
    repeated[np.unique(patients, return_index=True)[1]] = False
    again = int(repeated.argmax())
    return int((patients == patients[again]).argmax()), again


def _missing_codes(
    column: Cells, schema: Schema, cells: Mapping[str, Cells], mappings: Mapping[str, ColumnMapping]
) -> Numbers:
    """The codes for a missing value that the ordering column has, if it is also one of the schema's columns."""
    declared = list(schema.features)
    for outcome in schema.outcomes:
        declared += outcome.columns
    codes: list[str] = []
    for schema_column in declared:
        if cells[schema_column.name] == column:
            codes += map(spell, (*schema_column.missing, *mappings[schema_column.name].missing))
    return Numbers(codes)


def _leading_rows(patients: NDArray[np.int32], order: NDArray[np.float64], *, last: bool) -> Rows:
    """The rows that are their patient's first, or last, ties included. One without a date leads only if all lack it."""
    rows = np.flatnonzero(patients >= 0)
    places = -order[rows] if last else order[rows]
    best = np.full(patients.max(initial=-1) + 1, np.nan)
    np.fmin.at(best, patients[rows], places)
    patients_best = best[patients[rows]]
    leading: Rows = rows[(places == patients_best) | np.isnan(patients_best)]
    return leading


def _digests(rows: Rows, keys: pa.ChunkedArray, columns: Sequence[Cells]) -> NDArray[np.bytes_]:
    """A hash of each row's patient and cells. To take the least values instead would favour one outcome."""
    digests = [hashlib.sha256(str(key).encode()).digest() for key in keys.take(rows).to_pylist()]
    for column in columns if len(rows) else ():
        for start, chunk in column.chunks():
            low, high = np.searchsorted(rows, [start, start + len(chunk)])
            picked = unwrap(chunk).take(rows[low:high] - start)
            if picked.type == MIXED:
                values = [cell and cell["spelling"] for cell in picked.to_pylist()]
            else:
                values = picked.to_pylist()
            for position, value in enumerate(values, low):
                digests[position] = hashlib.sha256(digests[position] + _cell_text(value).encode()).digest()
    return np.array(digests, dtype="S32")


def _cell_text(value: object) -> str:
    """The same text for 1 and 1.0, since other rows may decide which of the two a format stores."""
    if isinstance(value, list):
        return json.dumps([_cell_text(part) for part in value])
    return "" if value is None else spell(value)
