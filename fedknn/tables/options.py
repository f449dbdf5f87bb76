"""Settings that settle what a table file leaves open."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from fedknn.config import Code, Settings

ColumnType = Literal["text", "integer", "number", "date", "timestamp", "boolean", "json"]


class TableOptions(Settings, frozen=True):
    """Keys of `[data]` in site.toml. Commands that read a table take them as flags of the same name."""

    header: tuple[str, ...] | None = None
    """Column names, for a file that has none."""
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    row_names: bool | None = None
    """Whether each row starts with a field that the header does not name."""
    guess_rows: bool | None = None
    """False takes rows for patients even if they look like totals or a further header."""
    table: str | None = None
    """The PostgreSQL table or view to read."""
    query: str | None = None
    """A query to read in place of a table, run by PostgreSQL or, over a folder, by DuckDB."""
    query_file: Path | None = None
    types: dict[str, dict[str, ColumnType]] = {}  # noqa: RUF012 (msgspec copies it)
    """By table and column, the types that a query over a folder sees."""

    @property
    def has_query(self) -> bool:
        return self.query is not None or self.query_file is not None


class ColumnMapping(Settings, frozen=True):
    """`[columns.NAME]` in site.toml: how the site's own table spells the schema's column NAME."""

    name: str | None = None
    """The site's name for the column."""
    factor: Annotated[float, Meta(ge=-1e50, le=1e50)] = 1.0
    """Multiplies the site's numbers to give the schema's unit."""
    values: dict[str, Code] = {}  # noqa: RUF012 (msgspec copies it)
    """The site's codes, each with the schema's value for it."""
    values_file: Path | None = None
    """A table of more such codes, in the columns `code` and `value`."""
    missing: tuple[Code, ...] = ()
    """The site's own codes for a missing value."""
