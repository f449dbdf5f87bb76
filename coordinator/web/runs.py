"""The page's runs over a table. Their answers are kept, so that the same table and question is paid for once.

Those of a run that stopped early outlast the server. Those of a finished run go with it, or with the day.
"""

import io
import os
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from coordinator.asker import Asker, engine_of
from coordinator.client import pacing, private
from coordinator.client.unfinished import Unfinished
from coordinator.options import Options
from coordinator.predicting.table import Predictions, Record
from coordinator.results import Result
from coordinator.web import bodies
from fedknn.access import calendar
from fedknn.errors import InputError
from fedknn.schema.points import Points
from fedknn.tables import writing
from fedknn.text import some

Step = dict[str, Any]

BODY = {name: kind for name, kind in bodies.PREDICT.items() if name != "points"} | {"agreed": bool}
_SOURCE_ROW = "source_row"


class Runs:
    def __init__(self, asker: Asker) -> None:
        self._asker = asker
        self._scratch = tempfile.TemporaryDirectory(prefix="fedknn-")
        self._finished: list[tuple[date, Unfinished]] = []
        self._lock = threading.Lock()

    def read(self, content: bytes) -> "Run":
        """Checks every row, and sends nothing."""
        self._forget(before=calendar.now().date())
        return Run(self, self._asker, bodies.parse(content, BODY))

    def store(self) -> Unfinished:
        """Where a run keeps its answers: beside the configuration, or in a temporary folder if that is read-only.

        A synopsis has no folder and keeps none, since it answers again for nothing.
        """
        folder = engine_of(self._asker).folder
        if folder is not None and not os.access(folder, os.W_OK):
            folder = Path(self._scratch.name)
        return Unfinished(folder, self._asker.schema, [*engine_of(self._asker).member_names, "without neighbours"])

    def finished(self, store: Unfinished, *, for_life: bool) -> None:
        with self._lock:
            self._finished.append((date.max if for_life else calendar.now().date(), store))

    def close(self) -> None:
        for _, store in self._finished:
            store.discard()
        self._scratch.cleanup()

    def _forget(self, before: date) -> None:
        with self._lock:
            for day, store in self._finished:
                if day < before:
                    store.discard()
            self._finished = [(day, store) for day, store in self._finished if day >= before]


class Run:
    """One table with one question."""

    def __init__(self, runs: Runs, asker: Asker, body: Mapping[str, Any]) -> None:
        self._runs = runs
        self._asker = asker
        self._store = runs.store()
        self._agreed = body.get("agreed", False)
        schema = asker.schema
        options = bodies.options_of(asker, body)
        self._options = replace(options, at=options.at or options.kind(schema).usual_times())
        rows = bodies.upload(body, schema).rows(options.used(schema), body.get("id_column", ""))
        if rows.id_column == _SOURCE_ROW:
            raise InputError(f"A result has its own {_SOURCE_ROW!r}. Choose another column.", option="id_column")
        self._rows = rows
        self._table = Predictions(asker, self._options, rows.points, rows.id_column, rows.ids)
        unused = _unused_features(asker, options)
        self._caveat = f"Answered without {some(unused)}. " if unused else ""
        self._columns = {_SOURCE_ROW: int} | self._table.columns()

    def steps(self) -> Iterator[Step]:
        """First what the run will be, and then the CSV file piece by piece.

        A run that the user must first agree to ends after the first step.
        """
        rows = len(self._rows.points)
        kept = self._store.count(self._rows.points, self._options)
        caution = {} if self._agreed else self._caution(rows - kept)
        yield self._piece([]) | {"rows": rows, "kept": kept, "notes": self._rows.notes} | caution
        if not caution:
            yield from map(self._piece, self._records(self._ask))
            self._runs.finished(self._store, for_life=self._options.private)

    def workbook(self, rows: int) -> bytes:
        """An xlsx file of the first `rows` rows, which have been answered. No site is asked."""
        ask = self._ask if engine_of(self._asker).role == "synopsis" else lambda _: iter(())
        records = [record for batch in self._records(ask) for record in batch][:rows]
        if len(records) < rows:
            raise InputError("The server no longer holds these answers. Download the CSV file.")
        with tempfile.TemporaryDirectory(prefix="fedknn-") as folder:
            path = Path(folder, "predictions.xlsx")
            writing.write_table(path, list(self._columns), map(self._row, records), self._columns)
            return path.read_bytes()

    def _caution(self, queries: int) -> Step:
        """What the user must agree to before so many queries are sent. It is empty if there is nothing."""
        statuses = self._asker.status() if queries else []
        caution: Step = {}
        if short := pacing.shortfall(statuses, queries, self._options):
            caution["shortfall"] = {"warning": str(short), "smaller_k": short.smaller_k, "certain": short.certain}
        if self._options.private and statuses:
            caution["votes"] = {"questions": queries, "warning": private.retirement_warning(statuses, queries)}
        return caution

    def _ask(self, points: Points) -> Iterator[list[Result]]:
        for results in engine_of(self._asker).results(points, self._options):
            yield list(map(_without_neighbours, results))

    def _records(self, ask: Callable[[Points], Iterator[list[Result]]]) -> Iterator[list[Record]]:
        """The kept answers in batches, and then those that `ask` gives for the other rows."""
        done = 0
        for results in self._store.results(ask, self._rows.points, self._options):
            yield [self._record(row, result) for row, result in enumerate(results, done)]
            done += len(results)

    def _record(self, row: int, result: Result) -> Record:
        record: Record = {_SOURCE_ROW: self._rows.lines[row]}
        if self._rows.id_column:
            record[self._rows.id_column] = self._rows.ids[row]
        return record | result.to_dict()

    def _row(self, record: Record) -> Record:
        votes = "; ".join(f"{name}: {count:g}" for name, count in record["votes"].items())
        row = self._table.row(record)
        return row | {"votes": votes, "warnings": (self._caveat + row["warnings"]).strip()}

    def _piece(self, records: list[Record]) -> Step:
        """A step with the CSV lines of these records. With no records, it holds the header."""
        file = io.StringIO()
        writing.write_csv(file, list(self._columns), map(self._row, records), header=not records)
        warnings = Counter(warning for record in records for warning in record["warnings"])
        warnings.update(record["caveat"] for record in records if "caveat" in record)
        return {"done": len(records), "csv": file.getvalue(), "warnings": list(warnings.items())}


def _unused_features(asker: Asker, options: Options) -> list[str]:
    """The features that the same question would use by default, but these options leave out."""
    defaults = engine_of(asker).options(
        1, {"by": options.by or None, "outcome": options.outcome or None, "adjust": False}
    )
    used = options.used(asker.schema)
    return [feature.name for feature in defaults.used(asker.schema) if feature not in used]


def _without_neighbours(result: Result) -> Result:
    groups = result.groups and {name: _without_neighbours(group) for name, group in result.groups.items()}
    return replace(result, neighbors=None, rounds=None, groups=groups)
