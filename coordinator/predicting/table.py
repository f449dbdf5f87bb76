"""Predictions for a table of points, as records and as flat rows. `predict` and the HTTP API both give these."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from coordinator.asker import Asker
from coordinator.options import Options
from coordinator.results import Result, summary
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.points import Points
from fedknn.tables.base import Source
from fedknn.tables.cells.queries import read_column, read_points
from fedknn.text import fold, suggestion

Record = dict[str, Any]


def wanted_columns(schema: Schema, options: Options, id_column: str | None) -> list[str]:
    carried = id_column or schema.id
    return [feature.name for feature in options.used(schema)] + ([carried] if carried else [])


@dataclass(frozen=True)
class Predictions:
    asker: Asker
    options: Options
    points: Points
    id_column: str | None = None
    ids: Sequence[Any] = ()
    """Copied to the results, and never sent."""
    notes: list[str] = field(default_factory=list)
    """What the table's owner should know of how it was read."""

    def __post_init__(self) -> None:
        name = self.id_column or ""
        if name in Result.__dataclass_fields__ or name.startswith(("votes_", "survival_")):
            raise InputError(f"A result has its own {name!r}. Rename that column, or choose another --id-column.")

    @classmethod
    def read(cls, asker: Asker, options: Options, source: Source, id_column: str | None, skipped: int = 0) -> Self:
        """Checks every row, and sends nothing."""
        schema, notes = asker.schema, []
        points = read_points(source, schema, options.used(schema))[skipped:]
        carried = id_column or schema.id
        if id_column is None and carried and fold(carried) not in map(fold, source.names):
            if hint := suggestion(carried, source.names):
                notes.append(f"Warning: there is no column {carried!r} to copy to the results.{hint} Give --id-column.")
            carried = None
        ids = read_column(source, carried)[skipped:] if carried else []
        notes += [f"{source.origin}: {notice}." for notice in source.notices.lines()]
        return cls(asker, options, points, carried, ids, notes)

    def batches(self, done: int = 0) -> Iterator[list[Record]]:
        """Asks about the points after the first `done`."""
        for results in self.asker._results(self.points[done:], self.options):
            yield [self._carried(done + i) | result.to_dict() for i, result in enumerate(results)]
            done += len(results)

    def row(self, record: Record) -> Record:
        classes = list(self.asker.schema.outcome(self.options.outcome).values or ())
        return (
            record
            | summary(record, classes, self.options.at)
            | {"survival": json.dumps(record.get("survival"))}
            | {"votes": json.dumps(record["votes"], ensure_ascii=False)}
        )

    def columns(self) -> dict[str, type]:
        """Those of `row` that a table of results has, with their types."""
        types: dict[str, type] = {}
        if self.id_column:
            whole = all(each is None or (isinstance(each, int) and each < 2**63) for each in self.ids)
            types[self.id_column] = int if whole else str
        types |= self.options.kind(self.asker.schema).columns()
        if self.options.private or self.asker._role == "synopsis":
            types |= {"standard_error": float, "conclusive": bool}
        return types | {"tie": bool, "complete": bool, "warnings": str}

    def _carried(self, position: int) -> Record:
        return {self.id_column: self.ids[position]} if self.id_column else {}
