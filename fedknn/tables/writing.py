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
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, TextIO

from fedknn.errors import InputError
from fedknn.files import write_failure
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


def write_table(path: Path, columns: Sequence[str], rows: Rows, types: Types) -> None:
    """Write rows as they come, in the format of the extension. `path` changes only if all are written.

    `types` gives str, int, float or bool by column, and str is the default. An absent cell is empty.
    """
    if len(set(columns)) < len(columns):
        twice = next(name for name in columns if columns.count(name) > 1)
        raise InputError(f"{path} would have two columns named {twice!r}. Rename the one in the input.")
    with _replacing(path) as file:
        _WRITERS[path.suffix.lower()](file, columns, rows, types)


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


def _workbook(file: IO[bytes], columns: Sequence[str], rows: Rows, _: Types) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def stored(cell: Cell) -> Any:
        if isinstance(cell, int) and abs(cell) >= 10**_SHEET_DIGITS:  # a spreadsheet would round it
            cell = str(cell)
        if not isinstance(cell, str):
            return _finite(cell)
        text = openpyxl.cell.WriteOnlyCell(sheet, _inert(cell))
        text.data_type = "s"
        return text

    try:
        for count, cells in enumerate(chain([columns], ([row.get(n) for n in columns] for row in rows))):
            if count >= _SHEET_ROWS or len(columns) > _SHEET_COLUMNS:
                raise InputError("The results are more than a sheet can hold. Write CSV or Parquet.")
            sheet.append([stored(cell) for cell in cells])
        sheet.close()
    except BaseException:
        # Left open, openpyxl's temporary file would keep the rows, and print a traceback when it is collected.
        for step in (sheet.close, lambda: sheet._writer.close(), lambda: sheet._writer.cleanup()):
            with suppress(Exception):
                step()
        raise
    packed = io.BytesIO()  # openpyxl never closes an archive that it failed to write
    book.save(packed)
    file.write(packed.getbuffer())


_WRITERS: dict[str, Callable[[IO[bytes], Sequence[str], Rows, Types], None]] = {
    ".csv": partial(_delimited, delimiter=","),
    ".tsv": partial(_delimited, delimiter="\t"),
    ".parquet": _parquet,
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".xlsx": _workbook,
}
