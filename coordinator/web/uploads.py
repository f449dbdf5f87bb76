"""A table that came in a request. What it expands to is bounded before it is read."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from coordinator.web import confined
from coordinator.web.problems import Rejected
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.points import Points
from fedknn.tables.base import Sheets, Source, matches, sounds_like_identifier
from fedknn.tables.cells.identifiers import read_carried
from fedknn.tables.cells.queries import read_points
from fedknn.tables.formats import stats
from fedknn.tables.formats.streams import Stream
from fedknn.tables.opening import open_content
from fedknn.tables.options import TableOptions
from fedknn.text import some

T = TypeVar("T")

MAX_ROWS = 100_000
MAX_EXPANDED_BYTES = 256 * 2**20
MAX_UNCONFINED_BYTES = 2**20
"""Plain text can take 50 times its size to read, so more than this is read in a process of its own."""

_NAME = "The table"
_ZIP = b"PK\x03\x04"
_PARQUET = b"PAR1"
_PACKED = re.compile(rb"\x1f\x8b|BZh|\xfd7zXZ|PK\x03\x04|PAR1|ARROW1|FEA1|\xff{4}")
_PATIENT_WORD = re.compile("(?i)pat|mrn|subj|person|record|case")


@dataclass(frozen=True)
class Outline:
    """What the page needs to know of a file in order to offer choices."""

    rows: int
    columns: list[str]
    """Those that are no feature."""
    id_column: str | None
    absent: list[str]
    """The features that have no column."""
    absent_in_words: list[str]
    sheet: str | None
    sheets: list[str]
    """For a workbook: the sheet that was read, and those to choose from."""


@dataclass(frozen=True)
class Rows:
    points: Points
    id_column: str | None
    ids: Sequence[Any]
    lines: list[int]
    """Each row's number in the file."""
    notes: list[str]
    sheets: Sheets | None


@dataclass(frozen=True)
class Upload:
    content: bytes
    reading: TableOptions
    schema: Schema

    def outline(self) -> Outline:
        return self._bounded(self._outline)

    def rows(self, used: Sequence[Column], id_column: str | None) -> Rows:
        """Checks every row. With no `id_column`, the schema's is taken if it is there, and with "" none is."""
        return self._bounded(partial(self._rows, used, id_column))

    def _bounded(self, read: Callable[[], T]) -> T:
        is_plain_text = not (_PACKED.match(self.content) or stats.kind_of(self.content[:4096]))
        if is_plain_text and len(self.content) <= MAX_UNCONFINED_BYTES:
            return read()
        try:
            self._check_stated_size()
            return confined.call(read)
        except MemoryError:
            advice = "Split it, leave out the columns that are not needed, or use `coordinator predict`."
            raise Rejected(413, f"The table is too large once it is unpacked and read. {advice}") from None

    def _check_stated_size(self) -> None:
        """What is plainly too large is turned away at once. A damaged file is left for its reader to explain."""
        size = 0
        with suppress(InputError, OSError, zipfile.BadZipFile, NotImplementedError, UnicodeError, pa.ArrowException):
            if self.content.startswith(_ZIP):
                size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(self.content)).infolist())
            elif self.content.startswith(_PARQUET):
                check_rows(pq.read_metadata(pa.BufferReader(self.content)).num_rows)
            else:
                with Stream(Path(_NAME), self.content).binary() as file:
                    while size <= MAX_EXPANDED_BYTES and (block := file.read(2**20)):
                        size += len(block)
        if size > MAX_EXPANDED_BYTES:
            raise MemoryError

    def _open(self, features: Sequence[Column], id_column: str | None) -> Source:
        wanted = [feature.name for feature in features]
        if id_column:
            wanted.append(id_column)
        try:
            source = open_content(_NAME, self.content, self.reading, wanted)
        except InputError as error:
            error.facts["sheets"] = self._sheets()
            raise
        check_rows(source.rows)
        return source

    def _sheets(self) -> list[str]:
        from fedknn.tables.formats.xlsx import Book

        with suppress(Exception):  # it may be no workbook
            return [sheet.title for sheet in Book(io.BytesIO(self.content)).sheets if sheet.visible]
        return []

    def _outline(self) -> Outline:
        features = self.schema.features
        source = self._open(features, self.schema.id)
        sheets = source.sheets
        if sheets and sheets.rivals:
            fitting = some(map(repr, [sheets.read, *sheets.rivals]))
            message = f"Several sheets have these columns: {fitting}. Choose the one with your patients."
            raise InputError(message, option="sheet", sheets=sheets.visible)
        positions = {feature.name: matches(feature.name, source.names) for feature in features}
        if not any(positions.values()):
            source.column(features[0].name, "No feature has one.")  # raises, with a suggestion
        taken = set(chain.from_iterable(positions.values()))
        others = [name for position, name in enumerate(source.names) if position not in taken and name.strip()]
        absent = [feature for feature in features if not positions[feature.name]]
        return Outline(
            rows=source.rows,
            columns=others,
            id_column=_likely_id(others, self.schema.id),
            absent=[feature.name for feature in absent],
            absent_in_words=list(map(_in_words, absent)),
            sheet=sheets.read if sheets else None,
            sheets=sheets.visible if sheets else [],
        )

    def _rows(self, used: Sequence[Column], id_column: str | None) -> Rows:
        carried = self.schema.id if id_column is None else id_column
        source = self._open(used, carried)
        points = read_points(source, self.schema, used, allow_blank=True)
        if not carried or (id_column is None and not matches(carried, source.names)):
            carried = None
        ids = read_carried(source.column(carried)) if carried else []
        lines = [source.line(row) for row in range(source.rows)]
        return Rows(points, carried, ids, lines, source.notices.lines(missing=True), source.sheets)


def _likely_id(names: Sequence[str], agreed_id: str | None) -> str | None:
    """The schema's ID if it is among the columns. Failing that an identifier, and a patient's before any other."""
    if agreed_id and (positions := matches(agreed_id, names)):
        return names[positions[0]]
    identifiers = [name for name in names if sounds_like_identifier(name)]
    of_patients = [name for name in identifiers if _PATIENT_WORD.search(name)]
    return next(iter(of_patients or identifiers), None)


def _in_words(feature: Column) -> str:
    return f"{feature.title} (a column headed {feature.name})" if feature.title else feature.name


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        advice = "Split the table, or use `coordinator predict`."
        raise Rejected(413, f"There are {count:,} rows, and the limit is {MAX_ROWS:,}. {advice}")
