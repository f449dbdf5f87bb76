"""Opens a table of any format. A file's content decides how it is read, not its name."""

import re
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from fedknn.errors import InputError
from fedknn.tables.base import HeldSource, Source, wanted_positions
from fedknn.tables.errors import setting
from fedknn.tables.formats import arff, duck, folders, parquet, stats
from fedknn.tables.formats.delimited import open_delimited
from fedknn.tables.formats.folders import parquet_files
from fedknn.tables.formats.jsonlines import open_json
from fedknn.tables.formats.memory import from_memory
from fedknn.tables.formats.parquet import open_parquet
from fedknn.tables.formats.postgres import open_postgres
from fedknn.tables.formats.query import Purpose, Query
from fedknn.tables.formats.streams import Stream
from fedknn.tables.notation import Notation
from fedknn.tables.notices import Notices
from fedknn.tables.options import TableOptions
from fedknn.text import fold

__all__ = ["Source", "from_memory", "open_content", "open_parquet", "open_table", "parquet_files"]

_ARROW_FILE = (b"ARROW1", b"FEA1")
_ARROW_STREAM = b"\xff\xff\xff\xff"
_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def open_table(
    location: str | Path, options: TableOptions, wanted: Sequence[str] = (), *, purpose: Purpose | None = None
) -> Source:
    """Open a file, a folder of Parquet files, a query over a folder, or a `postgresql://` URL.

    `wanted` lists every column that will be read; with none, all can be. It helps to find the header, and
    formats that cannot be read column by column keep no others. Only a query over a folder needs its `purpose`.
    """
    if options.types and not (options.has_query and Path(location).is_dir()):
        raise InputError("[data.types] is for a query over a folder. Remove it: otherwise the schema gives the types.")
    if str(location).lower().startswith(("postgresql://", "postgres://")):
        source = open_postgres(str(location), options, wanted)
    elif re.search(r"://|postgres[\w+]*:/|password\s*=", str(location), re.IGNORECASE):
        # It may hold a password, so it is not repeated.
        raise InputError("The data must be a file, a folder or a URL like postgresql://user@host/database.")
    elif options.table is not None:
        raise InputError(f"{setting('table')} needs a postgresql:// URL, and {location} is none.")
    elif query := Query.of(options):
        if not Path(location).is_dir():
            raise InputError(f"A query needs a folder or a postgresql:// URL, and {location} is neither.")
        source = duck.open_query(Path(location), query, options, wanted, purpose or Purpose())
    elif Path(location).is_dir():
        notices = Notices()
        source = open_parquet(location, parquet_files(location, notices))
        source.notices = notices
    else:
        try:
            source = _open_file(Stream(Path(location)), options, wanted)
        except MemoryError:
            advice = "Export only the schema's columns, as Parquet."
            raise InputError(f"{location} does not fit in memory. {advice}") from None
    return _settled(source, options)


def open_content(name: str, content: bytes, options: TableOptions, wanted: Sequence[str] = ()) -> Source:
    """As `open_table`, for a file that is in memory. Messages call it `name`."""
    return _settled(_open_file(Stream(Path(name), content), options, wanted), options)


def _settled(source: Source, options: TableOptions) -> Source:
    if options.decimal and not source.notation.fixed:
        source.notation = Notation(options.decimal)
    if options.header is not None and _named(options.header) != _named(source.names):
        raise InputError(
            f"{source.origin} names its own columns. Drop {setting('header')}; "
            "[columns.NAME] in site.toml gives a column another name."
        )
    return source


def _named(names: Sequence[str]) -> list[str]:
    return [fold(name) for name in names if name.strip()]


def _open_file(stream: Stream, options: TableOptions, wanted: Sequence[str]) -> Source:
    start = stream.start()
    is_parquet = start.startswith(folders.MAGIC + b"\x15") or stream.path.suffix.lower() in folders.SUFFIXES
    if is_parquet and stream.is_plain_file:
        return parquet.open_file(stream.path)
    if is_parquet or start.startswith((*_ARROW_FILE, _ARROW_STREAM)):
        return _open_arrow(stream, start, wanted)
    if start.startswith(_ZIP):
        from fedknn.tables.formats.workbook import open_workbook  # openpyxl is slow to import

        return open_workbook(stream, options, wanted)
    if start.startswith(_OLD_OFFICE):
        raise InputError(f"{stream.path} is an old or encrypted workbook. Save it as plain xlsx or as CSV.")
    if kind := stats.kind_of(start):
        return stats.open_stats(stream, kind, options.encoding, wanted)
    encoding = stream.encoding(options.encoding)
    top = start.decode(encoding, "ignore")
    if arff.START.match(top) or (top.lstrip("\ufeff \r\n").startswith("%") and _is_arff(stream, encoding)):
        return arff.open_arff(stream, encoding, wanted)
    meant_as_json = stream.path.suffix.lower() in (".json", ".jsonl", ".ndjson") and b"{" in start
    if meant_as_json or re.match(r'[\s\ufeff]*(\[\s*)?\{\s*["}]|[\s\ufeff]*\[\s*\]\s*$', top):
        return open_json(stream, encoding, wanted)
    return open_delimited(stream, encoding, options, wanted)


def _is_arff(stream: Stream, encoding: str) -> bool:
    """Its opening comments can be a whole paper."""
    with stream.text(encoding) as file:
        return bool(arff.START.match(file.read(2**20)))


def _open_arrow(stream: Stream, start: bytes, wanted: Sequence[str]) -> Source:
    """Arrow files and streams, and Parquet that arrives compressed or through a pipe."""
    # Not memory-mapped: an export that overwrites a mapped file would crash the process.
    with stream.binary() as file:
        try:
            content = pa.OSFile(str(stream.path)) if stream.is_plain_file else pa.BufferReader(file.read())
            with content:
                names, table = _read_arrow(content, start, wanted)
            table.validate(full=True)
        except (pa.ArrowException, OSError, UnicodeError):
            raise InputError(f"{stream.path} is damaged or cut short. Export it again.") from None
    held = wanted_positions(names, wanted)
    if table.num_columns != len(held):
        table = table.select(held)
    columns = {position: column.chunks for position, column in zip(held, table.columns, strict=True)}
    return HeldSource(str(stream.path), names, table.num_rows, columns)


def _read_arrow(content: pa.NativeFile, start: bytes, wanted: Sequence[str]) -> tuple[list[str], pa.Table]:
    """All the names, and a table of at least the wanted columns."""
    if start.startswith(_ARROW_FILE[0]):
        names = pa.ipc.open_file(content).schema.names
        only = pa.ipc.IpcReadOptions(included_fields=wanted_positions(names, wanted))
        return names, pa.ipc.open_file(content, options=only).read_all()
    if start.startswith(_ARROW_STREAM):
        table = pa.ipc.open_stream(content).read_all()
    elif start.startswith(_ARROW_FILE):
        table = pyarrow.feather.read_table(content)
    else:
        table = pyarrow.parquet.ParquetFile(content).read()
    return table.column_names, table
