"""What a query does with a column, from the plan that DuckDB makes of it.

A column can reach `max` through aliases, steps, unions and CASE, and only DuckDB follows all of those. So it plans the
query over tables without rows, in which the column has a type that nothing else has: text with a rare collation, or a
decimal of an odd width. Wherever the plan shows that mark, the column's cells would be. No row is read.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fedknn.tables.base import name_key
from fedknn.tables.formats.query_tree import Node, create_stand_in, nodes

MARKED_TEXT = "VARCHAR COLLATE nfc"
MARKED_NUMBER = "DECIMAL(31, 7)"

Layout = Mapping[str, Sequence[tuple[str, str]]]
"""By table, each column's name and SQL type."""

_INEQUALITY = re.compile("COMPARE_(LESS|GREATER|BETWEEN|NOT_BETWEEN)")
_ORDERING = re.compile(
    r"(list_|array_)?(min|max|median|(reverse_)?sort|grade_up)|least|greatest|(approx_|reservoir_)?quantile\w*"
)
_ORDERING_BY_SECOND = re.compile(r"arg_?(min|max)\w*|(min|max)_by")
_JOINING = ("string_agg", "group_concat", "listagg")
_ADDING = ("-", "+", "subtract", "add", "avg", "mean", "sum")


@dataclass
class Uses:
    """What happens to the marked columns."""

    ordered: bool = False
    """Their order decides a value or a row of the result."""
    sorts_result: bool = False
    sorts_own_list: bool = False
    """They order a list of marked cells, as in `string_agg(code ORDER BY code)`."""
    added: bool = False
    joined: bool = False
    """They are tested for equality with something other than a constant."""
    converted: bool = False
    """They are cast to something other than text, or share a column with something that was cast to text."""
    spelled: bool = False
    """They are cast to text."""
    constants: set[str] = field(default_factory=set)
    """The texts with which they are tested for equality."""
    outputs: set[str] = field(default_factory=set)
    """The result's columns that they reach, as keys."""


class Untraceable(Exception):
    """The query has a step that DuckDB can run, but does not print in a known form."""


class Planner:
    def __init__(self, db: Any, sql: str) -> None:
        self._db = db
        self._sql = f"SELECT * FROM ({sql})"
        self._layout: dict[str, Sequence[tuple[str, str]]] = {}

    def uses(self, layout: Layout) -> Uses | None:
        """None if the query does not fit these types."""
        for name, columns in layout.items():
            if self._layout.get(name) != columns:
                create_stand_in(self._db, name, columns)
                self._layout[name] = columns
        ask = "SELECT json_serialize_plan(?, optimize := false, skip_null := true, skip_empty := true)"
        ((serialized,),) = self._db.execute(ask, [self._sql]).fetchall()
        answer = json.loads(serialized)
        if not answer["error"]:
            try:
                return _uses(answer["plans"][0])
            except LookupError:  # DuckDB does not promise the form of its plans
                raise Untraceable from None
        if "serializ" in answer["error_message"].lower():
            raise Untraceable
        return None


def _uses(plan: Node) -> Uses:
    uses = Uses(outputs={name_key(column.get("alias", "")) for column in plan["expressions"] if _is_marked(column)})
    last_sort = _last_sort(plan)
    for node in nodes(plan):
        function = node["qname"]["path"][-1] if "qname" in node else ""
        operands = [node["left"], node["right"]] if "right" in node else node.get("children", [])
        kind = str(node.get("comparison") or node.get("type"))
        if any(map(_is_marked, _sort_keys(node))):
            if node is last_sort:
                uses.sorts_result = True
            elif function in _JOINING and any(map(_is_marked, nodes(operands))):
                uses.sorts_own_list = True
            else:
                uses.ordered = True
        if kind == "OPERATOR_CAST" and _is_marked(node) and _type(operands[0])["id"] not in ("VARCHAR", "NULL"):
            uses.converted = True
        if not any(map(_is_marked, operands)):
            continue
        if _INEQUALITY.match(kind) or _ORDERING.fullmatch(function):
            uses.ordered = True
        elif _ORDERING_BY_SECOND.fullmatch(function):
            uses.ordered |= _is_marked(operands[1])
        elif function in _ADDING:
            uses.added = True
        elif kind.startswith("COMPARE_"):
            variables = [operand for operand in operands if any("BOUND_REF" in n.values() for n in nodes(operand))]
            uses.joined |= len(variables) > 1
            uses.constants.update(_texts([operand for operand in operands if operand not in variables]))
        elif kind == "OPERATOR_CAST" and _type(node)["id"] == "VARCHAR":
            uses.spelled = True
        elif kind == "OPERATOR_CAST" and not _is_marked(node) and _type(node)["id"] != "BLOB":
            uses.converted = True
    return uses


def _last_sort(plan: Node) -> Node | None:
    """The ORDER BY that only arranges the result's rows, with no LIMIT or other step after it."""
    while plan["type"] in ("LOGICAL_PROJECTION", "LOGICAL_MATERIALIZED_CTE"):
        plan = plan["children"][-1]
    return plan if plan["type"] == "LOGICAL_ORDER_BY" else None


def _sort_keys(node: Node) -> Iterator[Node]:
    if "type" not in node or node["type"] == "ORDER_MODIFIER":  # its owner has these keys
        return
    for owner in (node, node.get("order_bys", {}), node.get("order_by", {})):
        for order in (*owner.get("orders", ()), *owner.get("arg_orders", ())):
            yield order["expression"]


def _texts(tree: Any) -> Iterator[str]:
    return (node["value"] for node in nodes(tree) if isinstance(node.get("value"), str))


def _type(expression: Node) -> Any:
    return expression.get("return_type") or expression["value"]["type"]


def _is_marked(expression: Node) -> bool:
    """Whether its type has a mark, as a list's or a record's may have inside."""
    return any(
        part.get("collation") == "nfc" or (part.get("width"), part.get("scale")) == (31, 7)
        for part in nodes(expression.get("return_type"))
    )
