"""The SQL that a site gives in place of a table, whichever engine runs it."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from fedknn import limits, text
from fedknn.errors import InputError
from fedknn.tables.options import TableOptions

_PIECES = re.compile(r"""(?s)(--[^\n]*|/\*.*?\*/|[;\s])|'[^']*'|"[^"]*"|.""")


@dataclass(frozen=True)
class Query:
    sql: str
    """Without its closing semicolon and comments, so that it can stand in parentheses."""
    name: str

    @staticmethod
    def of(options: TableOptions) -> "Query | None":
        file = options.query_file
        if file is None:
            return None if options.query is None else Query(_trimmed(options.query), "query")
        if options.query is not None:
            raise InputError("[data] has both `query` and `query_file`. Keep one.")
        sql = text.decode(text.read_bytes(file, limits.MAX_CONFIG_BYTES), str(file))
        return Query(_trimmed(sql), text.printable(file.name))

    def place(self, before: str | None) -> str:
        """Where a fault lies, from the part of `sql` that precedes it."""
        if before is None:
            return self.name
        line = before.count("\n") + 1
        return f"{self.name}, line {line}"


@dataclass(frozen=True)
class Purpose:
    """How the rows of a query over a folder will be read."""

    text_columns: Mapping[str, Collection[str]] | None = None
    """The result's columns whose spelling counts, each with its declared values. None if that is not known."""
    isolated: bool = False
    """Whether no row may change how another is read."""
    reverse_input: bool = False
    """Whether the query gets each table's rows backwards."""


def _trimmed(sql: str) -> str:
    sql = re.sub(r"\r\n?", "\n", sql.lstrip("\ufeff"))
    end = max((piece.end() for piece in _PIECES.finditer(sql) if piece[1] is None), default=0)
    if not end or "\0" in sql:
        raise InputError("The query in [data] is empty, or is not text. Give one SELECT, saved as UTF-8.")
    return sql[:end]
