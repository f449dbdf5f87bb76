"""Result tables. Text from a site stays text: it never becomes a formula or drives a terminal."""

import csv
import io
import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, TextIO

from fedknn.errors import InputError
from fedknn.files import write_failure
from fedknn.tables.legend import Figure, Legend
from fedknn.text import printable

Cell = str | int | float | bool | None
Rows = Iterable[Mapping[str, Cell]]
Types = Mapping[str, type]

_GROUP_ROWS = 2**14
_SHEET_ROWS = 2**20
_SHEET_COLUMNS = 2**14
_SHEET_DIGITS = 15
# Controls but tab and newline, marks that reorder text, and what XML or UTF-8 cannot hold.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# Where a cell would start a formula. A spreadsheet may split on another separator than ours, and then sees no quotes.
_FORMULA = re.compile(
    r"""(?:^|(?<=[;,|\t\n]))(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])"""
    r"(?!(?:[-+]+|[-+](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\Z)"  # but for a plain number or sign
)


def check_output(path: Path) -> None:
    """Refuse a path that `write_table` could not write, before any work is done."""
    with _temporary(path):
        pass


def write_table(path: Path, columns: Sequence[str], rows: Rows, types: Types, legend: Legend | None = None) -> None:
    """Write rows as they come, in the format of the extension. `path` changes only if all are written.

    `types` gives str, int, float or bool by column, and str is the default. An absent cell is empty.
    A workbook has the `legend` as its second sheet.
    """
    if len(set(columns)) < len(columns):
        twice = next(name for name in columns if columns.count(name) > 1)
        raise InputError(f"{path} would have two columns named {twice!r}. Rename the one in the input.")
    with _replacing(path) as file:
        write = _WRITERS[path.suffix.lower()]
        if write is _workbook:
            write = partial(_workbook, legend=legend)
        write(file, columns, rows, types)


def write_records(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    """Write nested records as JSON Lines. `path` changes only if all are written."""
    with _replacing(path) as file:
        file.writelines(json.dumps(record).encode() + b"\n" for record in records)


def write_csv(stream: TextIO, columns: Sequence[str], rows: Rows, delimiter: str = ",", *, header: bool = True) -> None:
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    if header:
        writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row.get(name)) for name in columns] for row in rows)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    with _temporary(path) as (temporary, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()  # Windows cannot rename an open file
        temporary.replace(path.resolve())


@contextmanager
def _temporary(path: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """A new file beside `path`, which is removed unless the caller renames it."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot tell the format of {path}. End its name in one of {', '.join(_WRITERS)}.")
    try:
        target = path.resolve()
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(8)}.tmp")
        with temporary.open("xb") as file:
            try:
                if target.exists():
                    shutil.copymode(target, temporary)
                yield temporary, file
            finally:
                with suppress(OSError):  # on a full disk, the error that is already on its way says so
                    file.close()
                temporary.unlink(missing_ok=True)
    except OSError as error:
        raise write_failure(f"write {path}", error, "Check its folder.") from None


def _inert(text: str) -> str:
    return _UNSAFE.sub(lambda match: printable(match[0]), text)


def _finite(cell: Cell) -> Cell:
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _csv_cell(cell: Cell) -> Cell:
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if not isinstance(cell, str):
        return _finite(cell)
    return _FORMULA.sub("'", _inert(cell))


def _delimited(file: IO[bytes], columns: Sequence[str], rows: Rows, _: Types, delimiter: str) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    try:
        write_csv(text, columns, rows, delimiter)
    finally:
        text.detach()


def _json_lines(file: IO[bytes], columns: Sequence[str], rows: Rows, _: Types) -> None:
    for row in rows:
        file.write(json.dumps({name: _finite(row.get(name)) for name in columns}).encode() + b"\n")


def _parquet(file: IO[bytes], columns: Sequence[str], rows: Rows, types: Types) -> None:
    import pyarrow as pa  # slow to import, like openpyxl below, and a single query needs neither
    import pyarrow.parquet as pq

    kinds = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
    schema = pa.schema([(name, kinds[types.get(name, str)]) for name in columns])
    texts = {name for name in columns if types.get(name, str) is str}

    def column(name: str, group: Rows) -> list[Cell]:
        cells = [row.get(name) for row in group]
        return [cell if cell is None else str(cell) for cell in cells] if name in texts else cells

    remaining = iter(rows)
    with pq.ParquetWriter(file, schema) as writer:
        while group := list(islice(remaining, _GROUP_ROWS)):
            writer.write_table(pa.table({name: column(name, group) for name in columns}, schema))


def _workbook(file: IO[bytes], columns: Sequence[str], rows: Rows, _: Types, legend: Legend | None = None) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    try:
        _fill_results(book.create_sheet("results"), columns, rows, legend or Legend())
        if legend:
            _fill_about(book.create_sheet("about"), columns, legend)
    except BaseException:
        for sheet in book.worksheets:
            _abandon(sheet)
        raise
    packed = io.BytesIO()  # openpyxl never closes an archive that it failed to write
    book.save(packed)
    file.write(packed.getbuffer())


def _fill_results(sheet: Any, columns: Sequence[str], rows: Rows, legend: Legend) -> None:
    from openpyxl.utils import get_column_letter

    too_large = InputError("The results are more than a sheet can hold. Write CSV or Parquet.")
    if len(columns) > _SHEET_COLUMNS:
        raise too_large
    sheet.freeze_panes = "B2"
    for position, name in enumerate(columns, 1):
        sheet.column_dimensions[get_column_letter(position)].width = min(max(len(name) + 3, 12), 40)
    sheet.append([_heading(sheet, name) for name in columns])
    figures = {name: legend.of(name).figure for name in columns}
    for count, row in enumerate(rows, 1):
        if count >= _SHEET_ROWS:
            raise too_large
        sheet.append([_sheet_cell(sheet, row.get(name), figure) for name, figure in figures.items()])
    sheet.close()


def _fill_about(sheet: Any, columns: Sequence[str], legend: Legend) -> None:
    from openpyxl.styles import Alignment

    sheet.column_dimensions["A"].width = 40
    sheet.column_dimensions["B"].width = 120
    meanings = [(name, legend.of(name).text) for name in columns]
    for heading, entries in (("What was asked", legend.asked), ("What each column means", meanings)):
        sheet.append([_heading(sheet, heading)])
        for entry in entries:
            cells = [_sheet_cell(sheet, text) for text in entry]
            for cell in cells:
                cell.alignment = Alignment(wrap_text=True, vertical="top")
            sheet.append(cells)
        sheet.append([])
    sheet.close()


def _heading(sheet: Any, text: str) -> Any:
    from openpyxl.styles import Font

    cell = _sheet_cell(sheet, text)
    cell.font = Font(name="Calibri", size=11, bold=True)
    return cell


def _sheet_cell(sheet: Any, cell: Cell, figure: Figure = Figure.PLAIN) -> Any:
    import openpyxl

    cell = _finite(cell)
    if isinstance(cell, int) and abs(cell) >= 10**_SHEET_DIGITS:  # a spreadsheet would round it
        cell = str(cell)
    if isinstance(cell, str):
        text = openpyxl.cell.WriteOnlyCell(sheet, _inert(cell))
        text.data_type = "s"
        return text
    if isinstance(cell, float):
        number = openpyxl.cell.WriteOnlyCell(sheet, cell)
        number.number_format = figure.number_format(cell)
        return number
    return cell


def _abandon(sheet: Any) -> None:
    """Left open, openpyxl's temporary file would keep the rows, and print a traceback when it is collected."""
    for step in (sheet.close, lambda: sheet._writer.close(), lambda: sheet._writer.cleanup()):
        with suppress(Exception):
            step()


_WRITERS: dict[str, Callable[[IO[bytes], Sequence[str], Rows, Types], None]] = {
    ".csv": partial(_delimited, delimiter=","),
    ".tsv": partial(_delimited, delimiter="\t"),
    ".parquet": _parquet,
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".xlsx": _workbook,
}
