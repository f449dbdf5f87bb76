"""What a query's own words say, from DuckDB's syntax tree of it."""

import copy
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fedknn.tables.base import name_key

Node = dict[str, Any]
NO_TYPE = '"NULL"'
"""The SQL type of a column without any value, which fits wherever it is used."""

_TEXT_TYPES = ("varchar", "text", "string", "char", "bpchar")
_FILE_READER = re.compile("(?i)read_|parquet_scan")


class QueryTree:
    def __init__(self, db: Any, sql: str) -> None:
        """Raises RecursionError for a query that is nested very deeply."""
        self._db = db
        self._root = _parsed(db, sql)

    def table_names(self) -> set[str]:
        """As keys. They include the names of the query's own steps."""
        return {name_key(node["table_name"]) for node in nodes(self._root) if node.get("type") == "BASE_TABLE"}

    def column_names(self) -> set[str]:
        """As keys. They include the names that qualify a column, and those that the query itself gives."""
        lists = (node.get(key) or () for node in nodes(self._root) for key in ("column_names", "using_columns"))
        return {name_key(name) for names in lists for name in names}

    def names_before_dots(self) -> set[str]:
        """As keys: `o` and `subject` of `o.subject.reference`."""
        return {name_key(name) for node in nodes(self._root) for name in (node.get("column_names") or ())[:-1]}

    def texts(self) -> set[str]:
        """Its constants in quotes."""
        constants = [node["literal"] for node in nodes(self._root) if node.get("class") == "CONSTANT"]
        return {constant["text"] for constant in constants if constant["kind"] == "STRING"}

    def has_star(self) -> bool:
        return any(node.get("class") == "STAR" for node in nodes(self._root))

    def for_tracing(self) -> str:
        """The query as `query_plan` needs it. It has the same steps, and is never run.

        A cast to text goes by way of bytes, so that it drops a column's mark: who writes one means the text. A file
        that is named by its path becomes a view without rows, since DuckDB cannot print a plan that reads a file.
        """
        root = copy.deepcopy(self._root)
        template = _select(_parsed(self._db, "SELECT NULL::BLOB::VARCHAR FROM t"))
        (to_text,) = template["select_list"]
        to_bytes = to_text["child"]
        for number, node in enumerate(list(nodes(root))):
            if node.get("class") == "CAST" and node.get("type_expr", {}).get("type_name", "").lower() in _TEXT_TYPES:
                node["child"] = to_bytes | {"child": to_text | {"child": node["child"]}}
            elif _names_a_file(node):
                view = f"file {number} (fedknn)"
                self._stand_in(node, view)
                table = _select(_parsed(self._db, f"FROM {quoted(view)}"))["from_table"]
                alias = node["alias"] or Path(node.get("table_name", "")).stem
                names = {"alias": alias, "column_name_alias": node["column_name_alias"]}
                node.clear()
                node |= table | names
        return self._sql(root)

    def _stand_in(self, reference: Node, view: str) -> None:
        query = _parsed(self._db, "FROM t")
        _select(query)["from_table"] = reference
        rows = self._db.sql(self._sql(query))
        create_stand_in(self._db, view, zip(rows.columns, map(str, rows.types), strict=True))

    def _sql(self, root: Node) -> str:
        ((sql,),) = self._db.execute("SELECT json_deserialize_sql(?)", [json.dumps(root)]).fetchall()
        return str(sql)


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def create_stand_in(db: Any, name: str, columns: Iterable[tuple[str, str]]) -> None:
    """A view with these names and SQL types, which reads nothing."""
    nulls = (f"NULL{'' if kind == NO_TYPE else '::' + kind} AS {quoted(column)}" for column, kind in columns)
    db.execute(f"CREATE OR REPLACE VIEW {quoted(name)} AS SELECT {', '.join(nulls)}")


def nodes(tree: Any) -> Iterator[Node]:
    """Every object in a tree of JSON."""
    waiting = [tree]
    while waiting:
        branch = waiting.pop()
        if isinstance(branch, dict):
            yield branch
            waiting += branch.values()
        elif isinstance(branch, list):
            waiting += branch


def _parsed(db: Any, sql: str) -> Any:
    ((serialized,),) = db.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()
    return json.loads(serialized)


def _select(root: Node) -> Any:
    return root["statements"][0]["node"]


def _names_a_file(node: Node) -> bool:
    if node.get("type") == "TABLE_FUNCTION":
        return bool(_FILE_READER.match(node["function"].get("function_name", "")))
    return node.get("type") == "BASE_TABLE" and Path(node["table_name"]).is_absolute()
