"""What a query's own words say, from DuckDB's syntax tree of it."""

import json
import re
from collections.abc import Iterator
from typing import Any

from fedknn.text import fold

_INEQUALITY = re.compile("COMPARE_(LESS|GREATER|BETWEEN|NOT_BETWEEN)")
_EXTREME = re.compile("(arg_?)?(min|max)(_by)?|least|greatest")


class QueryTree:
    def __init__(self, db: Any, sql: str) -> None:
        """Raises RecursionError for a query that is nested very deeply."""
        ((serialized,),) = db.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()
        self._root = json.loads(serialized)

    def table_names(self) -> set[str]:
        """Folded. They include the names of the query's own steps."""
        return {fold(node["table_name"]) for node in self._nodes() if node.get("type") == "BASE_TABLE"}

    def compared_columns(self) -> set[str]:
        """The folded names of the columns whose order the query relies on, where it names them directly."""
        names = set()
        for node in self._nodes():
            for operand in _ordered_operands(node):
                if isinstance(operand, dict) and operand.get("type") == "COLUMN_REF":
                    names.add(fold(operand["column_names"][-1]))
        return names

    def _nodes(self) -> Iterator[dict[str, Any]]:
        waiting = [self._root]
        while waiting:
            branch = waiting.pop()
            if isinstance(branch, dict):
                yield branch
                waiting += branch.values()
            elif isinstance(branch, list):
                waiting += branch


def _ordered_operands(node: dict[str, Any]) -> list[Any]:
    """What this node sorts or compares, if it is an ORDER BY, an inequality, or a function such as max."""
    if "null_order" in node or _INEQUALITY.match(str(node.get("type"))):
        return list(node.values())
    function = node.get("function_name", "")
    if not _EXTREME.fullmatch(function):
        return []
    arguments = node.get("arguments") or node.get("children") or []
    operands = [argument.get("expression", argument) for argument in arguments]
    if "arg" in function or "_by" in function:
        return operands[1:]  # the first is only returned
    return operands
