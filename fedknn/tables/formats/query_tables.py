"""A folder's files as the tables of a query. Each has the header, cells and missing values that it has alone."""

import glob
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fedknn.errors import InputError
from fedknn.schema.marks import MISSING, bare, is_null
from fedknn.tables.arrays import MIXED, Form
from fedknn.tables.base import Cells, Source, name_key
from fedknn.tables.checkboxes import blank_unfilled
from fedknn.tables.errors import CellError
from fedknn.tables.formats import folders
from fedknn.tables.formats.column_types import DistinctCells, Misfit
from fedknn.tables.formats.delimited import open_delimited
from fedknn.tables.formats.jsonlines import open_json
from fedknn.tables.formats.query_tree import NO_TYPE, literal, quoted
from fedknn.tables.formats.streams import Stream
from fedknn.tables.notation import Notation
from fedknn.tables.notices import Notices
from fedknn.tables.options import ColumnType, TableOptions
from fedknn.text import fold, printable, suggestion

SQL_TYPES: dict[ColumnType, str] = {
    "text": "VARCHAR",
    "integer": "BIGINT",
    "number": "DOUBLE",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "boolean": "BOOLEAN",
    "json": "JSON",
}

_FILE = re.compile(r"(?i)([^._].*?)\.(parquet|parq|pq|[ct]sv(\.gz)?)")
_JSON_FILE = re.compile(r"(?i)([^._].*?)\.(ndjson|jsonl)(\.gz)?")
_PART_NUMBERS = re.compile(r"^\d+[._-]|([._-]\d+)+$")
_STORED_INTEGER = re.compile("U?(TINY|SMALL|BIG|HUGE)?INT(EGER)?")
_POSITION = "position in the file (fedknn)"


@dataclass(eq=False)
class Column:
    table: "Table"
    name: str
    kind: ColumnType | None
    """None for a type that no site can declare, or for a column without any value."""
    stored_type: str | None = None
    """In SQL, where the file settles it."""
    declared: bool = False
    guessed: bool = False
    """Whether `kind` only comes from the cells, so that the column may yet be left as text."""
    kept: set[str] = field(default_factory=set)
    """Folded spellings of a missing value that are values here."""

    @property
    def sql_type(self) -> str:
        return self.stored_type or (SQL_TYPES[self.kind] if self.kind else NO_TYPE)

    @property
    def place(self) -> str:
        return printable(f"{self.table.origin}, column {self.name!r}")

    @cached_property
    def cells(self) -> DistinctCells:
        return self.table.distinct_cells(self)

    def line(self, kind: ColumnType) -> str:
        """What declares this type under [data.types]."""
        return printable(f'{_toml_key(self.table.name)}.{_toml_key(self.name)} = "{kind}"')


class Table(ABC):
    def __init__(self, db: Any, name: str, origin: str, options: TableOptions) -> None:
        self.name = name
        self.origin = origin
        self.notices = Notices()
        self.columns: list[Column] = []
        self._db = db
        self._declared: dict[str, tuple[str, ColumnType]] = {
            name_key(column): (column, kind)
            for table, types in options.types.items()
            if name_key(table) == name
            for column, kind in types.items()
        }

    @abstractmethod
    def distinct_cells(self, column: Column) -> DistinctCells: ...

    @abstractmethod
    def create_view(self, *, reverse: bool) -> None:
        """Give the query this table, with the types that its columns now have."""

    def _check_declared_names(self, names: Sequence[str]) -> None:
        for key, (name, _) in self._declared.items():
            if key not in map(name_key, names):
                hint = suggestion(name, names) or " Correct or remove that line."
                raise InputError(f"{self.origin} has no column {name!r}, which [data.types] declares.{hint}")


class ParquetTable(Table):
    """DuckDB reads it, so that it need not fit in memory."""

    def __init__(self, db: Any, name: str, path: Path, options: TableOptions) -> None:
        import duckdb

        super().__init__(db, name, str(path), options)
        try:
            # Parquet's statistics leave out NaN, and DuckDB would otherwise conclude from them that there is none.
            pattern = literal(glob.escape(str(path)))
            self._rows = db.sql(f"FROM read_parquet({pattern}, hive_partitioning = false, can_have_nan = true)")
        except duckdb.Error:
            raise InputError(
                f"{path} is not a readable Parquet file: it is damaged, encrypted or still being written. "
                "Export it again."
            ) from None
        self._check_declared_names(self._rows.columns)
        self.columns = list(map(self._column, self._rows.columns, map(str, self._rows.types)))

    def _column(self, name: str, stored: str) -> Column:
        kind = next((kind for kind, sql_type in SQL_TYPES.items() if sql_type == stored), None)
        if _STORED_INTEGER.fullmatch(stored):
            kind = "integer"
        _, declared = self._declared.get(name_key(name), (name, None))
        if declared not in (None, kind):
            raise InputError(
                f"{self.origin} stores {name!r} as {stored}. Remove it from [data.types], and CAST it in the query."
            )
        return Column(self, name, kind, stored, declared=declared is not None)

    def distinct_cells(self, column: Column) -> DistinctCells:
        distinct = self._rows.select(f"CAST({quoted(column.name)} AS text)").distinct()
        return DistinctCells([cell for (cell,) in distinct.fetchall()], Notation())

    def create_view(self, *, reverse: bool) -> None:
        rows = self._rows
        if reverse:
            rows = rows.select(f'*, row_number() OVER () AS "{_POSITION}"').order(f'"{_POSITION}" DESC')
        rows.select(", ".join(map(self._without_missing, self.columns))).create_view(self.name)

    def _without_missing(self, column: Column) -> str:
        name = quoted(column.name)
        if column.stored_type in ("FLOAT", "DOUBLE"):
            return f"CASE WHEN NOT isnan({name}) THEN {name} END AS {name}"
        if column.kind == "text":
            words = ", ".join(map(literal, sorted(MISSING - column.kept)))
            is_value = f"lower(trim({name})) NOT IN ({words})" + (
                "" if "nat" in column.kept else f" AND {name} <> 'NaT'"
            )
            return f"CASE WHEN {is_value} THEN {name} END AS {name}"
        return name


class TextTable(Table):
    """A CSV file, or the parts of an NDJSON one. fedknn's own readers read it, and it is held in memory."""

    def __init__(
        self, db: Any, name: str, paths: Sequence[Path], options: TableOptions, named: Collection[str], isolated: bool
    ) -> None:
        super().__init__(db, name, str(paths[0]), options)
        self._is_json = bool(_JSON_FILE.fullmatch(paths[0].name))
        self._isolated = isolated
        self._parts = [self._open(path, options, [*named, *self._declared]) for path in paths]
        self.notation = self._parts[0].notation
        self.notices = self._parts[0].notices
        if len(paths) > 1:
            self.notices.files(len(paths), f"read as the one table {name}")
        self._cells: dict[Column, pa.ChunkedArray] = {}
        self._distinct: dict[Column, pa.Array] = {}
        self._structures: dict[Column, str] = {}
        self.undeclared: list[Column] = []
        """Under isolation, those that the query names and the site has not declared, each with its likely type."""
        for column_name, cells in self._read_columns():
            self._add(column_name, cells, named)

    def _open(self, path: Path, options: TableOptions, likely: Sequence[str]) -> Source:
        stream = Stream(path)
        encoding = stream.encoding(options.encoding)
        if self._is_json:
            source = open_json(stream, encoding, (), keep_nested=True)
        else:
            source = open_delimited(stream, encoding, options, (), likely)
        if self._isolated:
            source.isolate_rows()
        blank_unfilled(source, range(len(source.names)))
        return source

    def _read_columns(self) -> list[tuple[str, pa.ChunkedArray]]:
        first = self._parts[0]
        if not self._is_json:
            self._check_declared_names(first.names)
            names = [bare(name) or f"column{position}" for position, name in enumerate(first.names)]
            return [(name, pa.chunked_array(_arrays(first, i), pa.string())) for i, name in enumerate(names)]
        # JSON leaves out what is missing, so a part may lack a column, and all parts may lack a declared one.
        spellings = {key: name for key, (name, _) in self._declared.items()}
        spellings |= {name_key(name): bare(name) for part in self._parts for name in part.names if bare(name)}
        chunks: dict[str, list[pa.Array]] = {key: [] for key in spellings}
        for part in self._parts:
            positions = {name_key(name): position for position, name in enumerate(part.names)}
            for key, column in chunks.items():
                arrays = _arrays(part, positions[key]) if key in positions else [pa.nulls(part.rows)]
                column += [array if array.type == MIXED else pa.nulls(len(array), MIXED) for array in arrays]
        if not chunks:
            raise InputError(f"{self.origin} is empty, so nothing names its columns. Declare them under [data.types].")
        return [(spellings[key], pa.chunked_array(column, MIXED)) for key, column in chunks.items()]

    def _add(self, name: str, cells: pa.ChunkedArray, named: Collection[str]) -> None:
        _, declared = self._declared.get(name_key(name), (name, None))
        column = Column(self, name, declared or "text", declared=declared is not None)
        self.columns.append(column)
        is_nested = False
        if cells.type == MIXED:
            nested = pc.equal(pc.struct_field(cells, "form"), Form.NESTED.value)
            cells = pc.struct_field(cells, "spelling")
            is_nested = bool(pc.all(nested.filter(cells.is_valid())).as_py())
            if declared == "json":
                pairs = zip(cells.to_pylist(), nested.to_pylist(), strict=True)
                texts = [text if text is None or is_json else json.dumps(text) for text, is_json in pairs]
                cells = pa.chunked_array([texts], pa.string())
        self._cells[column] = cells
        if declared:
            return
        if self._isolated:
            if name_key(name) in named:
                self.undeclared.append(column)
                column.kind = "json" if is_nested else column.cells.likely_type
        elif is_nested:
            self._find_structure(column)
        else:
            column.kind = None if column.cells.is_empty else column.cells.likely_type
            column.guessed = True

    def _find_structure(self, column: Column) -> None:
        """Make records and lists of a nested column, with every field that any row has."""
        rows = self._db.from_arrow(pa.table({"cell": self._cells[column]}))
        ((structure,),) = rows.aggregate("json_group_structure(CAST(cell AS JSON))").fetchall()
        self._structures[column] = literal(structure.replace('"UBIGINT"', '"BIGINT"'))
        column.kind = None
        column.stored_type = str(self._db.sql(f"SELECT json_transform(NULL, {self._structures[column]})").types[0])

    def distinct_cells(self, column: Column) -> DistinctCells:
        self._distinct[column] = self._cells[column].unique()
        return DistinctCells(self._distinct[column].to_pylist(), self.notation)

    def create_view(self, *, reverse: bool) -> None:
        arrays = [self._values(column) for column in self.columns]
        table = pa.table(arrays, names=[f"c{position}" for position in range(len(arrays))])
        selected = []
        for cell, column in zip(table.column_names, self.columns, strict=True):
            expression = f"CAST({cell} AS JSON)" if column.kind == "json" else cell
            if column in self._structures:
                expression = f"json_transform({cell}, {self._structures[column]})"
            selected.append(f"{expression} AS {quoted(column.name)}")
        self._db.from_arrow(table[::-1] if reverse else table).select(", ".join(selected)).create_view(self.name)

    def _values(self, column: Column) -> "pa.Array | pa.ChunkedArray":
        cells = self._cells[column]
        if column in self._structures or (column.kind == "json" and self._is_json):
            return cells
        if column.kind is None:
            return pa.nulls(len(cells))
        texts = column.cells.texts
        positions = pc.index_in(cells, self._distinct[column])
        if column.kind in ("text", "json"):
            kept = column.kept - {""}
            values = pa.array([None if is_null(t) and fold(t) not in kept else t for t in texts], pa.string())
        else:
            try:
                values = column.cells.values(column.kind)
            except Misfit as misfit:
                row = pc.index(positions, misfit.position).as_py()
                raise self._fault(column, row, misfit.reason, texts[misfit.position]) from None
        for tally in pc.value_counts(positions.filter(values.is_null().take(positions))).to_pylist():
            self.notices.missing(tally["counts"], column.name, texts[tally["values"]])
        return values.take(positions)

    def _fault(self, column: Column, row: int, reason: str, cell: str) -> CellError:
        for part in self._parts:
            if row < part.rows:
                break
            row -= part.rows
        cure = f"To read the column as it is written, put {column.line('text')} under [data.types] in site.toml."
        return CellError(f"{part.place(row)}, column {column.name!r}: the cell {reason}. {cure}", cell)


def find_tables(folder: Path, options: TableOptions) -> dict[str, list[Path]]:
    """Each table's files, by its name as a key. Observation.1.ndjson and Observation.2.ndjson are one table too."""
    tables: dict[str, list[Path]] = {}
    json_tables: dict[str, list[Path]] = {}
    try:
        paths = [path for path in sorted(folder.absolute().iterdir()) if path.is_file()]
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    for path in paths:
        if named := _FILE.fullmatch(path.name):
            tables.setdefault(name_key(named[1]), []).append(path)
        elif named := _JSON_FILE.fullmatch(path.name):
            for name in {named[1], _PART_NUMBERS.sub("", named[1])}:
                json_tables.setdefault(name_key(name), []).append(path)
    tables = json_tables | tables
    if not tables:
        raise InputError(f"{folder} holds no Parquet, CSV or NDJSON files for the query to read.")
    for name in options.types:
        if name_key(name) not in tables:
            hint = suggestion(name, tables) or " Correct or remove its lines."
            raise InputError(f"{folder} has no table {name!r}, which [data.types] declares.{hint}")
    return tables


def open_table(
    db: Any, name: str, paths: Sequence[Path], options: TableOptions, named: Collection[str], *, isolated: bool
) -> Table:
    """`named` has the names, as keys, by which the query may ask for a column."""
    by_stem: dict[str, Path] = {}
    for path in paths:
        stem = fold(re.sub(r"(?i)\.\w+(\.gz)?$", "", path.name))
        if (other := by_stem.setdefault(stem, path)) != path:
            raise InputError(f"{other} and {path.name} would be the same table. Move one out of the folder.")
    if paths[0].suffix.lower() in folders.SUFFIXES:
        return ParquetTable(db, name, paths[0], options)
    return TextTable(db, name, paths, options, named, isolated)


def joint_notation(tables: Sequence[TextTable]) -> Notation:
    """How to read numbers that the query hands on as text. Where its files differ, `1,234` and `1.234` are in doubt."""
    if not tables:
        return Notation()
    if len({table.notation.delimiter for table in tables}) > 1:
        return Notation(shown=frozenset(".,"))
    return replace(tables[0].notation, shown=frozenset().union(*(table.notation.shown for table in tables)))


def _arrays(source: Source, position: int) -> list[pa.Array]:
    return [chunk for _, chunk in Cells(source, position).chunks()]


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
