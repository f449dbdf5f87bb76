"""A query over a folder, run by DuckDB. Each Parquet, CSV or NDJSON file is a table, named by its stem.

DuckDB may read those files and no others, fetches no extension, and spills nothing to disk.
"""

import glob
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from fedknn.errors import InputError, import_extra
from fedknn.tables.base import HeldSource, Source, name_key, wanted_positions
from fedknn.tables.errors import QueryError
from fedknn.tables.formats import folders
from fedknn.tables.formats.query import Purpose, Query
from fedknn.tables.formats.query_tables import TextTable, find_tables, joint_notation, open_table
from fedknn.tables.formats.query_tree import QueryTree
from fedknn.tables.formats.query_types import settle_types
from fedknn.tables.interrupts import stopped_by
from fedknn.tables.notices import Notices
from fedknn.tables.options import TableOptions
from fedknn.text import printable, suggestion

_SETTINGS = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "threads": 1,  # unchanged files then give the same rows, in the same order, at every reload
}
# These are about the query's own words. Others may quote a cell.
_SAFE_FAULTS = ("Parser", "Binder", "Catalog")
_BATCH_ROWS = 2**14
# DuckDB's own limit is 80% of the machine's or the container's memory, and does not count the rows that it hands over.
# The rest is left for those rows as they are served, and for the table that a reload replaces.
_ENGINE_SHARE = 0.5
_RESULT_SHARE = 0.25
_UNITS = {"bytes": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}
_TOO_LARGE = "it does not fit in memory. Select fewer rows, or run it in PostgreSQL."


def open_query(folder: Path, query: Query, options: TableOptions, wanted: Sequence[str], purpose: Purpose) -> Source:
    duckdb = import_extra("duckdb", "sql", "A query over a folder")
    tables = find_tables(folder, options)
    files = list(itertools.chain(*tables.values()))
    run = _Run(duckdb, folder, query, tables, options, wanted, purpose)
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
    files: Mapping[str, Sequence[Path]]
    options: TableOptions
    wanted: Sequence[str]
    purpose: Purpose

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
            named = tree.column_names()
            if tree.has_star():
                named |= set(map(name_key, self.wanted))
            tables = [
                open_table(db, name, self.files[name], self.options, named, isolated=self.purpose.isolated)
                for name in sorted(self.files.keys() & tree.table_names())
            ]
            settle_types(db, tree, tables, self.purpose)
            for table in tables:
                table.create_view(reverse=self.purpose.reverse_input)
                notices.adopt(table.notices, table.origin)
            source = self._fetch(db, int(memory * _RESULT_SHARE))
        text_tables = [table for table in tables if isinstance(table, TextTable)]
        source.notices = notices
        source.notation = joint_notation(text_tables)
        source.guessed_types = bool(text_tables) and not self.purpose.isolated
        return source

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
    paths = [str(path) for path in files]
    patterns = [glob.escape(path) for path in paths]  # DuckDB takes each path for a pattern
    db.execute("SET allowed_paths = CAST(? AS text[])", [paths + patterns])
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
        return InputError(
            f"{start}: the folder has no Parquet, CSV or NDJSON file named {name!r}.{suggestion(name, tables)}"
        )
    if kind == "Permission":
        reason = "a query may read only that folder's files, as tables or by their full paths."
        return QueryError(f"{start}: {reason}", message)
    if kind == "Out of Memory":
        return InputError(f"{start}: {_TOO_LARGE}")
    if kind in _SAFE_FAULTS:
        return InputError(f"{start}: {message}")
    return QueryError(f"{start}: it failed on the rows. `site-agent check` shows why.", message)
