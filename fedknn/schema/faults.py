"""What is wrong with an asker's points, reported together so that all can be put right at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

MOST = 20
"""How many faults are looked for in a column, and how many different ones are reported."""


@dataclass(frozen=True)
class Fault:
    row: int
    reason: str
    column: str | None = None
    """For a cell that cannot be read: the table's name for its column."""
    feature: str | None = None
    """For a value that cannot be used: its feature, whose name is then the subject of `reason`."""

    def at(self, place: str) -> str:
        if self.column is not None:
            return f"{place}, column {self.column!r}: {self.reason}."
        if self.feature is not None:
            return f"{place}: {self.feature!r} {self.reason}."
        return f"{place}: {self.reason}."


def report(faults: Iterable[Fault], place: Callable[[int], str], origin: str = "") -> tuple[str, dict[str, Any]]:
    """An error's message and facts. `place` says where a row is, and may start with `origin`.

    The fact `faults` has a paragraph for each different fault, in the order of their first rows.
    """
    in_order = sorted(faults, key=lambda fault: fault.row)
    rows_by_fault: dict[Fault, list[int]] = {}
    for fault in in_order:
        rows_by_fault.setdefault(replace(fault, row=0), []).append(fault.row)
    paragraphs = []
    for fault, (first_row, *other_rows) in list(rows_by_fault.items())[:MOST]:
        paragraph = fault.at(place(first_row))
        if other_rows:
            places = ", ".join(place(row).removeprefix(f"{origin}, ") for row in other_rows)
            paragraph += f" The same goes for {places}."
        paragraphs.append(paragraph)
    if len(in_order) >= MOST:
        paragraphs[-1] += " There may be more faults than these."
    facts: dict[str, Any] = {"faults": paragraphs}
    if in_order[0].feature is not None:
        facts |= {"feature": in_order[0].feature, "reason": f"{in_order[0].reason}."}
    return " ".join(paragraphs), facts
