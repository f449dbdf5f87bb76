"""`per_patient`: which of a patient's rows is served.

The choice is made among all of a source's rows, before any is left out for what it lacks. A baseline without a label
thus leaves its patient out, and no later visit stands in for it. It depends on no other patient's rows.
"""

import logging
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.values import Numbers, spell
from fedknn.tables.base import Cells, Source
from fedknn.tables.cells.identifiers import read_identifiers
from fedknn.tables.cells.order import read_order
from fedknn.tables.options import ColumnMapping
from fedknn.text import fold
from site_agent.config import Data

log = logging.getLogger("fedknn")

Mask = NDArray[np.bool_]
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
    return [next((m.name for name, m in mappings.items() if fold(name) == fold(data.order_by)), None) or data.order_by]


def passed_over(
    source: Source, schema: Schema, cells: Mapping[str, Cells], mappings: Mapping[str, ColumnMapping], data: Data
) -> dict[str, Mask]:
    """The rows that `per_patient` does not serve, by reason."""
    if schema.id is None and data.order_by is not None:
        raise InputError(f'per_patient = "{data.per_patient}" needs the patient\'s column as `id` in schema.toml.')
    if schema.id is None or data.per_patient == "all":
        return {}
    identifiers = read_identifiers(cells[schema.id], mappings[schema.id])
    for name in order_column(data, mappings):
        patients = _numbered(identifiers)
        column = source.column(name, "Correct `order_by` in [data].")
        order = read_order(column, _missing_codes(column, schema, cells, mappings))
        return {NO_ID: patients < 0, ANOTHER_ROW: ~_chosen(patients, order, column, last=data.per_patient == "last")}
    count = pc.count_distinct(identifiers).as_py()
    repeats = len(identifiers) - identifiers.null_count - count
    if repeats and data.per_patient == "one":
        first, again = _first_repeat(_numbered(identifiers))
        raise InputError(
            f"{source.place(again)} has the same {cells[schema.id].name!r} as {source.place(first)}; in all, "
            f"{count + repeats:,} rows belong to {count:,} patients. {source.redcap_advice or CHOICES}"
        )
    if repeats:
        warning = "%s: ids are repeated, so one patient can be several neighbours: %s rows belong to %s patients. %s"
        log.warning(warning, source.origin, f"{count + repeats:,}", f"{count:,}", source.redcap_advice or CHOICES)
    return {}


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
    declared = (*schema.features, *(each for outcome in schema.outcomes for each in outcome.columns))
    same = [each for each in declared if cells[each.name] == column]
    return Numbers([spell(code) for each in same for code in (*each.missing, *mappings[each.name].missing)])


def _chosen(patients: NDArray[np.int32], order: NDArray[np.float64], column: Cells, *, last: bool) -> Mask:
    """A row without a place in the order is taken only if its patient has no other. The table's order breaks ties."""
    rows = np.arange(len(patients))[:: -1 if last else 1]
    rows = rows[patients[rows] >= 0]
    rows = rows[np.lexsort((-order[rows] if last else order[rows], patients[rows]))]  # stable, and NaN sorts last
    places, leads = order[rows], np.diff(patients[rows], prepend=-1) != 0
    tied = leads[:-1] & ~leads[1:] & ((places[:-1] == places[1:]) | np.isnan(places[:-1]))
    notices, name = column.source.notices, column.name
    notices.rows(int(tied.sum()), f"chosen by the table's order, since {name!r} does not tell the patient's rows apart")
    notices.rows(int((np.isnan(places) & ~leads).sum()), f"passed over for another of the patient's: no {name!r}")
    chosen = np.zeros(len(patients), dtype=np.bool_)
    chosen[rows[leads]] = True
    return chosen
