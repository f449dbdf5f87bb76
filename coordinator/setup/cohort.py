"""The parts of a draft that say who the patients are, and how long each was followed."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from fedknn.errors import InputError
from fedknn.schema import columns
from fedknn.schema.marks import bare
from fedknn.tables.base import Cells, Source
from fedknn.tables.cells.categories import Categories
from fedknn.tables.cells.guessing import IDENTIFIER, PERSONAL_DETAIL, as_numbers, guess
from fedknn.tables.cells.identifiers import read_identifiers
from fedknn.tables.cells.labels import event_doubt
from fedknn.tables.cells.numeric import NumberReader
from fedknn.tables.options import ColumnMapping

_PATIENT = re.compile(r"(?i)(?<![a-z])(pat|pt(?![a-z])|ptid|pid)|patient|person|subj|participant|mrn|record|seqn")
_PLAIN = re.compile(r"(?i)id")
_MOST_PLACES = 20  # an identifier with so few values names hospitals or wards, unless its name says otherwise


def identifying_columns(sample: Source) -> list[int]:
    """The positions of all columns that may tell patients apart, whether or not the schema is to use them."""
    positions = []
    for position in range(len(sample.names)):
        cells = Cells(sample, position)
        try:
            remark = guess(cells).remark
            if remark not in (IDENTIFIER, PERSONAL_DETAIL):
                continue
            codes = as_numbers(cells, "category")
        except InputError:  # such as dates of birth
            continue
        codes = codes[~np.isnan(codes)]
        named_so = remark == IDENTIFIER and _names_patients(bare(cells.name))
        mostly_filled = 2 * len(codes) > sample.rows
        if (named_so and len(codes)) or (mostly_filled and len(np.unique(codes)) > _MOST_PLACES):
            positions.append(position)
    return positions


def patient_column(identifiers: Sequence[Cells]) -> tuple[str | None, list[str]]:
    """The identifier that names the patients, and notices. One that repeats must say so by its name, or be `id`."""
    ranked = sorted(identifiers, key=lambda cells: (not _PATIENT.search(cells.name), not _PLAIN.fullmatch(cells.name)))
    for cells in ranked:
        try:
            ids = read_identifiers(cells, ColumnMapping())
        except InputError:
            continue
        name = bare(cells.name)
        rows = len(ids) - ids.null_count
        patients = pc.count_distinct(ids).as_py()
        if 0 < rows == patients:
            return name, []
        if rows and _names_patients(name):
            advice = 'Each site must choose a row with per_patient = "first" or "last" under [data] (docs/data.md).'
            repeats = f"The id {name!r} repeats: {rows:,} rows belong to {patients:,} patients."
            return name, [f"{repeats} {cells.source.redcap_advice or advice}"]
    return None, []


def _names_patients(name: str) -> bool:
    return bool(_PATIENT.search(name) or _PLAIN.fullmatch(name))


def survival_doubt(time: Cells, event: Cells) -> str | None:
    """Why the outcome needs `values`, if it does. A time that is no number is an error."""
    outcome = columns.outcome("survival", columns.OutcomeTable(kind="survival", time="time", event="event"))
    assert outcome.event is not None
    fix = ". --time takes the length of follow-up, such as days"
    NumberReader(time, outcome.column.numbers, fix).scalars(np.empty(time.source.rows))
    try:
        Categories(event, outcome.event, ColumnMapping(), "")
    except InputError:
        return "its codes are not 0 and 1"
    return event_doubt(event, outcome.event)
