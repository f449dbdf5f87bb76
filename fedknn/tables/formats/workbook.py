"""Excel workbooks (xlsx): from a sheet as people lay it out to the table in it."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pyarrow as pa
from openpyxl.utils.cell import get_column_letter

from fedknn.errors import InputError
from fedknn.tables.arrays import from_cells, spelling
from fedknn.tables.base import Gathered, Sheets, Source, wanted_positions
from fedknn.tables.errors import setting
from fedknn.tables.formats.body import Header, further_headers
from fedknn.tables.formats.formulas import Formulas
from fedknn.tables.formats.layout import HEAD_ROWS, HEADER_ADVICE, best_match, find_layout
from fedknn.tables.formats.streams import Stream
from fedknn.tables.formats.totals import TAIL_ROWS, TOTALS, final_totals
from fedknn.tables.formats.xlsx import Area, Book, Row, Sheet
from fedknn.tables.notation import Notation, marks_shown
from fedknn.tables.notices import Notices
from fedknn.tables.options import TableOptions
from fedknn.text import fold, some

_BATCH_ROWS = 4096


def open_workbook(stream: Stream, options: TableOptions, wanted: Sequence[str]) -> Source:
    with stream.binary() as file:
        try:
            book = Book(file)
            sheet, rivals = _choose(book, options, wanted, str(stream.path))
            source = _Reader(book, sheet, f"{stream.path}, sheet {sheet.title!r}").read(options, wanted)
        except (InputError, MemoryError):
            raise
        except Exception:  # the ZIP and XML parsers raise errors of many kinds, and some quote a cell
            raise InputError(
                f"{stream.path} is not a readable xlsx workbook. Unpack it if it is a ZIP archive; "
                "otherwise save it again as xlsx or CSV."
            ) from None
    source.sheets = Sheets(sheet.title, [other.title for other in book.sheets if other.visible], rivals)
    advice = f"To read another sheet, set {setting('sheet')}"
    source.notices.sheets(len(rivals), f"with such columns left out: {some(map(repr, rivals))}. {advice}")
    return source


def _choose(book: Book, options: TableOptions, wanted: Sequence[str], origin: str) -> tuple[Sheet, list[str]]:
    """The sheet to read, and the titles of its rivals."""
    titles = ", ".join(repr(sheet.title) for sheet in book.sheets)
    if options.sheet is not None:
        for sheet in book.sheets:
            if fold(sheet.title) == fold(options.sheet):
                return sheet, []
        raise InputError(f"{origin} has no sheet {options.sheet!r}. Set {setting('sheet')} to one of {titles}.")
    tops = {s: list(islice((row.values for row in book.rows(s) if row.values), 50)) for s in book.sheets if s.visible}
    merits = {sheet: best_match(_texts(top), wanted)[1] for sheet, top in tops.items() if top}
    best = [sheet for sheet, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise InputError(f"{origin} has several sheets. Set {setting('sheet')} to one of {titles}.")
    if not best:
        return book.sheets[0], []
    most = merits.pop(best[0])
    return best[0], [sheet.title for sheet, merit in merits.items() if merit > 1 and 2 * merit >= most]


def _texts(rows: Sequence[dict[int, Any]], width: int | None = None) -> list[list[str]]:
    width = width or max((max(row, default=0) + 1 for row in rows), default=0)
    return [[spelling(row[i]) if i in row else "" for i in range(width)] for row in rows]


@dataclass(eq=False)
class _Record:
    row: Row
    cells: dict[int, Any]
    """The row's own values, and those that merged areas bring down from above."""
    reach: dict[int, int]
    """For each merged area that has a value, its first column and its last."""


def _unmerged(rows: Iterable[Row], merged: Sequence[Area]) -> Iterator[_Record]:
    """The rows that are not empty, each with the values that merged areas bring down into it."""
    starts: dict[int, list[Area]] = {}
    for area in merged:
        starts.setdefault(area.top, []).append(area)
    running: dict[int, tuple[Area, Any]] = {}
    for row in rows:
        if row.values or row.formulas:
            running = {left: (area, value) for left, (area, value) in running.items() if area.bottom >= row.number}
            for area in starts.get(row.number, ()):
                if area.left in row.values:
                    running[area.left] = (area, row.values[area.left])
            above = {left: value for left, (_, value) in running.items()}
            yield _Record(row, above | row.values, {left: area.right for left, (area, _) in running.items()})


class _Reader:
    def __init__(self, book: Book, sheet: Sheet, origin: str) -> None:
        self._origin = origin
        self._title = sheet.title
        self._notices = Notices()
        self._guessed_rows = 0
        self._guessing = True
        merged, self._totals, stale = book.outline(sheet)
        self._records = _unmerged(book.rows(sheet, stale), merged)

    def read(self, options: TableOptions, wanted: Sequence[str]) -> Source:
        top = list(islice(self._records, HEAD_ROWS))
        head = [record for record in top if record.row.values]
        texts = _texts([record.cells for record in head])
        layout = find_layout(texts, options, wanted, self._origin)
        self._names = layout.names
        skip = layout.skip
        self._notices.rows(max(skip - 1, 0), "left out: above the header", routine=True)
        self._header = Header(texts[skip - 1]) if skip else None
        self._width = len(texts[0]) if texts else len(layout.names)
        self._guessing = options.guess_rows is not False
        if skip and self._guessing:
            skip += further_headers(layout.names, [row[: len(layout.names)] for row in texts[skip:]], self._notices)
        gathered = Gathered(wanted_positions(layout.names, wanted))
        self._held = {i for i in gathered.positions if layout.names[i]}
        self._block = _block(layout.names, self._held)
        self._formulas = Formulas(self._title, self._block, self._held)
        below = top[top.index(head[skip - 1]) + 1 :] if skip else top
        source = self._gather(filter(self._is_patient, chain(below, self._records)), gathered)
        source.guessed_rows += skip - layout.skip
        source.guessed_row_names = layout.guessed_row_names
        source.advice = HEADER_ADVICE if options.header is None else ""
        return source

    def _gather(self, body: Iterator[_Record], gathered: Gathered) -> Source:
        first = list[dict[int, Any]]()
        tail = deque[dict[int, Any]](maxlen=TAIL_ROWS)
        while batch := list(islice(body, max(64, min(_BATCH_ROWS, 2**18 // len(self._names))))):
            rows = [record.cells for record in batch]
            gathered.add([record.row.number for record in batch], lambda i: self._column(rows, i))  # noqa: B023
            first += rows[: HEAD_ROWS - len(first)]
            tail.extend(rows)
        width = max(self._block, default=0) + 1
        ends = _texts(first, width), _texts(tail, width)
        totals = final_totals(*ends, len(gathered), self._origin, self._notices) if self._guessing else 0
        source = gathered.source(self._origin, self._names, len(gathered) - totals, "sheet row")
        source.notices = self._notices
        source.guessed_rows = totals + self._guessed_rows
        source.notation = Notation(shown=marks_shown(c for row in first for c in row.values() if isinstance(c, str)))
        return source

    def _column(self, rows: Sequence[dict[int, Any]], position: int) -> pa.Array:
        return from_cells([row.get(position) for row in rows]) if position in self._held else pa.nulls(len(rows))

    def _is_patient(self, record: _Record) -> bool:
        """Whether to read the row. One that is left out gets a notice, and a patient's merged cells are filled in."""
        row = record.row
        notices = self._notices
        if reason := self._why_not(record):
            notices.rows(1, reason)
            return False
        if row.uncomputed & self._held:
            column = min(row.uncomputed & self._held)
            raise InputError(
                f"{self._origin}, cell {get_column_letter(column + 1)}{row.number} is a formula without a stored "
                f"result (row {row.number}, column {self._names[column]!r}). Open the workbook in a spreadsheet "
                "program, have it recalculate everything, and save it."
            )
        if not row.values:
            return False
        if self._repeats_header(record):
            notices.rows(1, "left out: the header again", routine=True)
            return False
        for left, right in record.reach.items():
            for i in self._held.intersection(range(left, min(right + 1, len(self._names)))) - row.values.keys():
                record.cells[i] = record.cells[left]
                notices.cells(1, self._names[i], "filled from a merged cell")
        if row.hidden:
            notices.rows(1, "read although hidden or filtered out in the sheet")
        return True

    def _repeats_header(self, record: _Record) -> bool:
        header = self._header
        place = f"sheet row {record.row.number}"
        if header is None or not all(header.knows(spelling(cell)) for cell in record.cells.values()):
            return False
        return header.repeats(_texts([record.cells], self._width)[0], self._origin, place)

    def _why_not(self, record: _Record) -> str | None:
        """Why the row is no patient, if it is none."""
        row = record.row
        for area in self._totals:
            if area.top <= row.number <= area.bottom and self._held.intersection(range(area.left, area.right + 1)):
                return TOTALS
        if self._guessing and self._formulas.add_up(row):
            self._guessed_rows += 1
            return TOTALS
        if len(record.cells) == len(row.values) == 1:
            (left,) = row.values
            if 2 * (record.reach.get(left, left) - left) >= max(len(self._block), 2):
                return "left out: a heading merged across the table"
        filled = row.values.keys() | row.uncomputed
        if 2 * len(filled) < len(record.cells) and not filled & self._held:
            return "left out: the lower part of a row of merged cells"
        return None


def _block(names: Sequence[str], held: set[int]) -> range:
    """The table's own columns. Beyond one that has no name, a sheet may have sums of its own."""
    left = min(held, default=0)
    right = max(held, default=0)
    while left and names[left - 1]:
        left -= 1
    while right + 1 < len(names) and names[right + 1]:
        right += 1
    return range(left, right + 1)
