"""A query over a folder, run by DuckDB. Each Parquet or CSV file is a table, named by its stem.

DuckDB may read those files and no others, fetches no extension, and spills nothing to disk.
"""

import json
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from fedknn.errors import InputError, import_extra
from fedknn.tables.base import HeldSource, Source, wanted_positions
from fedknn.tables.errors import QueryError
from fedknn.tables.formats import folders
from fedknn.tables.formats.column_types import typed
from fedknn.tables.formats.query import Query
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
_SNIFFING = re.compile(r'(?i)"(read_(csv|json|ndjson)\w*|[^"]*\.[ct]sv(\.gz)?)"')  # DuckDB's own readers of text
_INEQUALITY = re.compile("COMPARE_(LESS|GREATER|BETWEEN|NOT_BETWEEN)")
_EXTREME = re.compile("(arg_?)?(min|max)(_by)?|least|greatest")
# These are about the query's own words. Others may quote a cell.
_SAFE_FAULTS = ("Parser", "Binder", "Catalog")


def open_query(folder: Path, query: Query, wanted: Sequence[str], open_text: Callable[[Path], Source]) -> Source:
    """`open_text` reads a CSV file, so that it means the same as it would alone."""
    duckdb = import_extra("duckdb", "sql", "A query over a folder")
    tables, notices = _tables(folder), Notices()
    with duckdb.connect(config=_SETTINGS) as db, stopped_by(db.interrupt):
        try:
            _confine(db, [path for paths in tables.values() for path in paths])
            if [each.type for each in db.extract_statements(query.sql)] != [duckdb.StatementType.SELECT]:
                raise InputError(f"The query for {folder} must be a single SELECT. Put earlier steps under WITH.")
            tree = json.loads(db.execute("SELECT json_serialize_sql(?)", [query.sql]).fetchall()[0][0])
            used = {name: _only(tables[name]) for name in sorted(tables.keys() & set(_table_names(tree)))}
            texts = {name: path for name, path in used.items() if path.suffix.lower() not in folders.SUFFIXES}
            for name, path in used.items():
                if name in texts:
                    db.register(name, typed(open_text(path), notices, set(_compared(tree))))
                else:
                    _add_parquet(db, name, path, duckdb.Error)
            with warnings.catch_warnings(action="ignore"):  # DuckDB advises db.sql, whose errors have no position
                table = db.execute(query.sql).to_arrow_table()
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            raise _fault(error, folder, query, list(tables)) from None
    held = {i: table.column(i).chunks for i in wanted_positions(table.column_names, wanted)}
    source = HeldSource(f"{folder}, {query.name}", table.column_names, table.num_rows, held)
    source.notices = notices
    source.guessed_types = bool(texts) or bool(_SNIFFING.search(json.dumps(tree)))
    return source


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


def _confine(db: Any, files: Sequence[Path]) -> None:
    db.execute("SET allowed_paths = ?", [list(map(str, files))])
    db.execute("SET TimeZone = 'UTC'; SET errors_as_json = true; SET enable_progress_bar = false")
    db.execute("SET enable_external_access = false; SET lock_configuration = true")


def _nodes(tree: object) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
        tree = list(tree.values())
    for branch in tree if isinstance(tree, list) else ():
        yield from _nodes(branch)


def _table_names(tree: object) -> Iterator[str]:
    return (fold(node["table_name"]) for node in _nodes(tree) if node.get("type") == "BASE_TABLE")


def _compared(tree: object) -> Iterator[str]:
    """The columns whose order the query relies on, where it names them directly."""
    for node in _nodes(tree):
        function = node.get("function_name", "")
        if "null_order" in node or _INEQUALITY.match(str(node.get("type"))):
            operands = list(node.values())
        elif _EXTREME.fullmatch(function):
            given = node.get("arguments") or node.get("children") or []
            operands = [each.get("expression", each) for each in given]["arg" in function or "_by" in function :]
        else:
            continue
        named = (each for each in operands if isinstance(each, dict) and each.get("type") == "COLUMN_REF")
        yield from (fold(each["column_names"][-1]) for each in named)


def _add_parquet(db: Any, name: str, path: Path, failure: type[Exception]) -> None:
    try:
        db.read_parquet(str(path), hive_partitioning=False).create_view(name)
    except failure:
        raise InputError(
            f"{path} is not a readable Parquet file: it is damaged, encrypted or still being written. Export it again."
        ) from None


def _fault(error: Exception, folder: Path, query: Query, tables: Sequence[str]) -> InputError:
    try:
        facts = json.loads(str(error)[str(error).index("{") :])
        kind, message = facts["exception_type"], facts["exception_message"]
    except (ValueError, KeyError):
        facts, kind, message = {}, "", str(error)
    before = query.sql.encode()[: int(facts["position"])].decode(errors="ignore") if "position" in facts else None
    start, message = f"Cannot read {folder}, {query.place(before)}", printable(" ".join(message.split()))
    if kind == "Catalog" and facts.get("type") == "Table":
        name = facts.get("name", "")
        return InputError(f"{start}: the folder has no Parquet or CSV file named {name!r}.{suggestion(name, tables)}")
    if kind == "Permission":
        reason = "a query may read only that folder's files, as tables or by their full paths."
        return QueryError(f"{start}: {reason}", message)
    if kind == "Out of Memory":
        return InputError(f"{start}: it does not fit in memory. Select fewer rows, or run it in PostgreSQL.")
    if kind in _SAFE_FAULTS:
        return InputError(f"{start}: {message}")
    return QueryError(f"{start}: it failed on the rows. `site-agent check` shows why.", message)
