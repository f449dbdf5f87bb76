"""Predictions for a table of points, as records and as flat rows. `predict` and the HTTP API both give these."""

import functools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from coordinator import gaps
from coordinator.asker import Asker, engine_of
from coordinator.batches import Batch
from coordinator.options import Options
from coordinator.outcomes import Kind
from coordinator.predicting import legend
from coordinator.results import Result, json_keys
from coordinator.rows import Shape, difference_columns, flat_row
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.schema.points import Points
from fedknn.tables.base import Source
from fedknn.tables.cells.identifiers import read_carried
from fedknn.tables.cells.queries import read_points
from fedknn.tables.legend import Legend
from fedknn.text import counted, fold, suggestion

if TYPE_CHECKING:
    import pyarrow as pa

Record = dict[str, Any]

_NESTED = ("votes", "survival", "shares", "intervals")
"""A column of one of these names holds that part of a result as JSON."""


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
    warning: str = ""
    """For every result of `batches`, where a caller has no other place for a note."""

    def __post_init__(self) -> None:
        name = self.id_column or ""
        if name in json_keys() or name in self._answer_columns() or name.startswith(("votes_", "survival_")):
            raise InputError(f"A result has its own {name!r}. Rename that column, or choose another --id-column.")

    @classmethod
    def read(cls, asker: Asker, options: Options, source: Source, id_column: str | None, skipped: int = 0) -> Self:
        """Checks every row, and sends nothing."""
        schema = asker.schema
        notes = []
        points = read_points(source, schema, options.used(schema), allow_blank=True)[skipped:]
        carried = id_column or schema.id
        if id_column is None and carried and fold(carried) not in map(fold, source.names):
            if hint := suggestion(carried, source.names):
                notes.append(f"Warning: there is no column {carried!r} to copy to the results.{hint} Give --id-column.")
            carried = None
        ids = read_carried(source.column(carried))[skipped:] if carried else []
        notes += [f"{source.origin}: {notice}." for notice in source.notices.lines(missing=True)]
        if caveat := engine_of(asker).caveat(options):
            notes.append(caveat)
        return cls(asker, options, points, carried, ids, notes)

    def queries(self, rows: Sequence[int]) -> int:
        """How many of these rows would be sent. One without any value is not."""
        schema = self.asker.schema
        return len(rows) - int(self.points.blank(self.options.used(schema), schema)[list(rows)].sum())

    def batches(self, done: int = 0) -> Iterator[list[Record]]:
        """Asks about the points after the first `done`."""
        for batch in gaps.answers(engine_of(self.asker), self.points[done:], self.options):
            if self.warning:
                batch.warn(self.warning)
            yield self.records(batch, done)
            done += len(batch)

    def rows(self) -> Iterator[tuple[list[Record], Counter[str]]]:
        """Asks about all points. Gives each batch's flat rows, and how many of them have each warning."""
        done = 0
        for batch in gaps.answers(engine_of(self.asker), self.points, self.options):
            table = None if "votes" in self._names else batch.table()  # a batch's table has no nested columns
            if table is None:
                records = self.records(batch, done)
                warnings = Counter(warning for record in records for warning in record["warnings"])
                yield list(map(self.row, records)), warnings
            else:
                yield self._rows_of_table(table, done), _count_warnings(batch, table)
            done += len(batch)

    def row(self, record: Record) -> Record:
        flat = record | flat_row(record, self._shape)
        for name in self._nested:
            if not self.options.by:
                flat[name] = json.dumps(record.get(name), ensure_ascii=False)
            for group, answer in record.get("groups", {}).items():
                flat[f"{group}_{name}"] = json.dumps(answer.get(name), ensure_ascii=False)
        return {name: flat.get(name) for name in self._names} if self.options.by else flat

    def columns(self, *, for_reading: bool = False) -> dict[str, type]:
        """Those of `row` that a table of results has, with their types.

        A table `for_reading` leads with the risks. Any other has them last, since programs count on the others' places.
        """
        types: dict[str, type] = {}
        if self.id_column:
            whole = all(value is None or (isinstance(value, int) and value < 2**63) for value in self.ids)
            types[self.id_column] = int if whole else str
        if for_reading:
            types |= self._leading_columns()
        return types | self._answer_columns()

    def legend(self, origin: str, rows: int) -> Legend:
        """For a workbook of the first `rows` results. `origin` names the table."""
        engine = engine_of(self.asker)
        extent = counted(len(self.points), "row")
        if rows < len(self.points):
            extent = f"the first {rows:,} of {extent}"
        asked = [("Table", f"{origin}: {extent}"), *legend.question(engine, self.options)]
        asked += [("Note", note) for note in self.notes]
        return Legend(asked, legend.meanings(engine, self.options, self.id_column))

    def _leading_columns(self) -> dict[str, type]:
        leading = {name: held for name, held in self._kind.leading_columns().items() if name not in _NESTED}
        if not self.options.by:
            return leading
        verdicts = ["comparable", "conclusive"] if self._noise_columns else ["comparable"]
        groups = group_names(self.asker.schema, self.options.by)
        return dict.fromkeys(verdicts, bool) | _for_each_group(groups, leading)

    @property
    def _noise_columns(self) -> dict[str, type]:
        is_noisy = self.options.private or engine_of(self.asker).role == "synopsis"
        return {"standard_error": float, "conclusive": bool} if is_noisy else {}

    @functools.cached_property
    def _nested(self) -> list[str]:
        return [name for name in self._kind.columns() | self._kind.risk_columns() if name in _NESTED]

    @functools.cached_property
    def _names(self) -> list[str]:
        return list(self.columns())

    @functools.cached_property
    def _kind(self) -> Kind:
        return self.options.kind(self.asker.schema)

    @functools.cached_property
    def _shape(self) -> Shape:
        return self._kind.shape()

    def _answer_columns(self) -> dict[str, type]:
        if self.options.by:
            return self._side_by_side()
        types = self._kind.columns() | self._noise_columns
        return types | {"tie": bool, "complete": bool, "warnings": str} | self._kind.risk_columns()

    def _side_by_side(self) -> dict[str, type]:
        groups = group_names(self.asker.schema, self.options.by)
        types = {"comparable": bool} | _for_each_group(groups, self._kind.columns())
        for group in groups[1:]:
            for subject in self._kind.subjects():
                types |= dict.fromkeys(difference_columns({"group": group} | subject).values(), float)
        types |= {"complete": bool, "warnings": str} | _for_each_group(groups, self._kind.risk_columns())
        if engine_of(self.asker).role != "synopsis":
            types |= _for_each_group(groups, {"patients": int})
        types["against"] = str
        if self._noise_columns:
            types |= {"conclusive": bool} | _for_each_group(groups, self._noise_columns)
        types |= {f"{group}_{name}": str for group in groups for name in self._nested}
        return types

    def records(self, results: Iterable[Result], start: int) -> list[Record]:
        """The JSON of each result, after its point's ID. The first is for the point at `start`."""
        if not self.id_column:
            return [result.to_dict() for result in results]
        return [{self.id_column: self.ids[row]} | result.to_dict() for row, result in enumerate(results, start)]

    def _rows_of_table(self, table: "pa.Table", start: int) -> list[Record]:
        no_votes = {name: [0] * len(table) for name in self._names if name.startswith("votes_")}
        columns = no_votes | table.to_pydict()
        if self.id_column:
            columns[self.id_column] = list(self.ids[start : start + len(table)])
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _count_warnings(batch: Batch, table: "pa.Table") -> Counter[str]:
    """A table joins a row's warnings into one text. One result for each distinct text tells them apart again."""
    texts = table["warnings"].to_pylist()
    position_by_text = {text: position for position, text in enumerate(texts)}
    warnings: Counter[str] = Counter()
    for text, count in Counter(texts).items():
        warnings.update(dict.fromkeys(batch.result(position_by_text[text]).warnings, count))
    return warnings


def _for_each_group(groups: Sequence[str], columns: dict[str, type]) -> dict[str, type]:
    return {f"{group}_{name}": held for group in groups for name, held in columns.items() if name not in _NESTED}
