"""A query over a folder, run by DuckDB. Each Parquet or CSV file is a table, named by its stem.

DuckDB may read those files and no others, fetches no extension, and spills nothing to disk.
"""

import itertools
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from fedknn.errors import InputError, import_extra
from fedknn.tables.base import HeldSource, Source, wanted_positions
from fedknn.tables.errors import QueryError
from fedknn.tables.formats import folders
from fedknn.tables.formats.column_types import typed
from fedknn.tables.formats.query import Query
from fedknn.tables.formats.query_tree import QueryTree
from fedknn.tables.interrupts import stopped_by
from fedknn.tables.notices import Notices
from fedknn.text import fold, printable, suggestion

_SETTINGS = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "threads": 1,  # unchanged files then give the same rows, in the same order, at every reload
}
_FILE = re.compile(r"(?i)([^._].*?)\.(parquet|parq|pq|[ct]sv(\.gz)?)")
# These are about the query's own words. Others may quote a cell.
_SAFE_FAULTS = ("Parser", "Binder", "Catalog")
_BATCH_ROWS = 2**14
# DuckDB's own limit is 80% of the machine's or the container's memory, and does not count the rows that it hands over.
# The rest is left for those rows as they are served, and for the table that a reload replaces.
_ENGINE_SHARE = 0.5
_RESULT_SHARE = 0.25
_UNITS = {"bytes": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}
_TOO_LARGE = "it does not fit in memory. Select fewer rows, or run it in PostgreSQL."
_POSITION = "position in the file (fedknn)"


def open_query(
    folder: Path, query: Query, wanted: Sequence[str], open_text: Callable[[Path], Source], *, reverse_input: bool
) -> Source:
    """`open_text` reads a CSV file, so that it means the same as it would alone.

    With `reverse_input`, the query gets each table's rows backwards.
    """
    duckdb = import_extra("duckdb", "sql", "A query over a folder")
    tables = _tables(folder)
    files = list(itertools.chain(*tables.values()))
    run = _Run(duckdb, folder, query, tables, wanted, open_text, reverse_input)
    try:
        # There are many ways to make DuckDB read a text file itself, and guess its types. So it is first allowed only
        # Parquet, and its refusal shows whether the query does that.
        try:
            return run.source([path for path in files if _holds_parquet(path)])
        except duckdb.PermissionException:
            source = run.source(files)
            source.guessed_types = True
            return source
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise _fault(error, folder, query, list(tables)) from None
    except RecursionError:
        advice = "Split its longest expression into steps under WITH."
        raise InputError(f"Cannot read {folder}, {query.name}: it is nested too deeply. {advice}") from None


@dataclass(frozen=True)
class _Run:
    duckdb: Any
    folder: Path
    query: Query
    tables: Mapping[str, Sequence[Path]]
    wanted: Sequence[str]
    open_text: Callable[[Path], Source]
    reverse_input: bool

    def source(self, allowed: Sequence[Path]) -> Source:
        """The query's rows, from a new database that may read only the `allowed` files."""
        sql = self.query.sql
        notices = Notices()
        with self.duckdb.connect(config=_SETTINGS) as db, stopped_by(db.interrupt):
            memory = _memory_limit(db)
            _confine(db, allowed, int(memory * _ENGINE_SHARE))
            if [statement.type for statement in db.extract_statements(sql)] != [self.duckdb.StatementType.SELECT]:
                raise InputError(f"The query for {self.folder} must be a single SELECT. Put earlier steps under WITH.")
            tree = QueryTree(db, sql)
            reads_text = False
            for name in sorted(self.tables.keys() & tree.table_names()):
                path = _only(self.tables[name])
                if path.suffix.lower() in folders.SUFFIXES:
                    self._add_parquet(db, name, path)
                else:
                    table = typed(self.open_text(path), notices, tree.compared_columns())
                    db.register(name, table[::-1] if self.reverse_input else table)
                    reads_text = True
            source = self._fetch(db, int(memory * _RESULT_SHARE))
        source.notices = notices
        source.guessed_types = reads_text
        return source

    def _add_parquet(self, db: Any, name: str, path: Path) -> None:
        try:
            rows = db.read_parquet(str(path), hive_partitioning=False)
            if self.reverse_input:
                numbered = rows.select(f'*, row_number() OVER () AS "{_POSITION}"')
                rows = numbered.order(f'"{_POSITION}" DESC').select(f'* EXCLUDE ("{_POSITION}")')
            rows.create_view(name)
        except self.duckdb.Error:
            raise InputError(
                f"{path} is not a readable Parquet file: it is damaged, encrypted or still being written. "
                "Export it again."
            ) from None

    def _fetch(self, db: Any, most_bytes: int) -> Source:
        """Run the query, and keep the wanted columns for as long as they fit."""
        origin = f"{self.folder}, {self.query.name}"
        try:
            result = db.sql(self.query.sql)  # `execute` would gather the whole result, outside any limit
        except (self.duckdb.BinderException, self.duckdb.CatalogException, self.duckdb.PermissionException):
            db.execute(self.query.sql)  # fails in the same way, and says where
            raise
        batches = result.to_arrow_reader(_BATCH_ROWS)
        names = batches.schema.names
        columns: dict[int, list[pa.Array]] = {position: [] for position in wanted_positions(names, self.wanted)}
        rows = 0
        held_bytes = 0
        for batch in batches:
            rows += batch.num_rows
            held_bytes += 8 * batch.num_rows  # so that a result without a wanted column ends too
            for position, arrays in columns.items():
                arrays.append(pa.concat_arrays([batch.column(position)]))  # a copy, which lets the batch go
                held_bytes += arrays[-1].nbytes
            if held_bytes > most_bytes:
                raise InputError(f"Cannot read {origin}: {_TOO_LARGE}")
        return HeldSource(origin, names, rows, columns)


def _tables(folder: Path) -> dict[str, list[Path]]:
    tables: dict[str, list[Path]] = {}
    try:
        for path in sorted(folder.absolute().iterdir()):
            if (named := _FILE.fullmatch(path.name)) and path.is_file():
                tables.setdefault(fold(named[1]), []).append(path)
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    if not tables:
        raise InputError(f"{folder} holds no Parquet or CSV files for the query to read.")
    return tables


def _only(paths: Sequence[Path]) -> Path:
    if len(paths) > 1:
        raise InputError(f"{paths[0]} and {paths[1].name} would be the same table. Move one out of the folder.")
    return paths[0]


def _holds_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(folders.MAGIC)) == folders.MAGIC and path.suffix.lower() in folders.SUFFIXES
    except OSError:
        return False


def _memory_limit(db: Any) -> float:
    """In bytes. DuckDB states it like `18.8 GiB`."""
    ((limit,),) = db.execute("SELECT current_setting('memory_limit')").fetchall()
    amount, unit = limit.split()
    return float(amount) * _UNITS[unit]


def _confine(db: Any, files: Sequence[Path], memory_bytes: int) -> None:
    db.execute("SET allowed_paths = CAST(? AS text[])", [list(map(str, files))])
    db.execute(f"SET memory_limit = '{memory_bytes} bytes'")
    db.execute("SET TimeZone = 'UTC'; SET errors_as_json = true; SET enable_progress_bar = false")
    db.execute("SET enable_external_access = false; SET lock_configuration = true")


def _fault(error: Exception, folder: Path, query: Query, tables: Sequence[str]) -> InputError:
    message = str(error)
    try:
        facts = json.loads(message[message.index("{") :])
        kind = facts["exception_type"]
        message = facts["exception_message"]
    except (ValueError, KeyError):
        facts = {}
        kind = ""
    before = None
    if "position" in facts:
        before = query.sql.encode()[: int(facts["position"])].decode(errors="ignore")
    start = f"Cannot read {folder}, {query.place(before)}"
    message = printable(" ".join(message.split()))
    if kind == "Catalog" and facts.get("type") == "Table":
        name = facts.get("name", "")
        return InputError(f"{start}: the folder has no Parquet or CSV file named {name!r}.{suggestion(name, tables)}")
    if kind == "Permission":
        reason = "a query may read only that folder's files, as tables or by their full paths."
        return QueryError(f"{start}: {reason}", message)
    if kind == "Out of Memory":
        return InputError(f"{start}: {_TOO_LARGE}")
    if kind in _SAFE_FAULTS:
        return InputError(f"{start}: {message}")
    return QueryError(f"{start}: it failed on the rows. `site-agent check` shows why.", message)
