"""The page's runs over a table. Their answers are kept, so that the same row and question is paid for once.

Those of a run that stopped early outlast the server. Those of a finished run go with it, or with the day.
"""

import io
import os
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from coordinator import gaps
from coordinator.asker import Asker, engine_of
from coordinator.batches import Batch
from coordinator.client import pacing, private
from coordinator.client.unfinished import FOLDER, Unfinished
from coordinator.options import Options
from coordinator.predicting.legend import SOURCE_ROW
from coordinator.predicting.table import Predictions, Record
from coordinator.results import Result, Status
from coordinator.rows import beyond_follow_up
from coordinator.web import bodies
from coordinator.web.kept import Answer, Kept, keys_of
from fedknn.access import calendar
from fedknn.errors import InputError
from fedknn.tables import writing
from fedknn.text import some

Step = dict[str, Any]

BODY = {name: kind for name, kind in bodies.PREDICT.items() if name != "points"} | {"agreed": bool, "name": str}


class Runs:
    def __init__(self, asker: Asker) -> None:
        """Answers are kept beside the configuration, or in a temporary folder if that is read-only.

        A synopsis has no folder and keeps none, since it answers again for nothing.
        """
        self._asker = asker
        self._scratch = tempfile.TemporaryDirectory(prefix="fedknn-")
        folder = engine_of(asker).folder
        if folder is not None and not os.access(folder, os.W_OK):
            folder = Path(self._scratch.name)
        self._folder = folder
        self._kept = Kept(folder and folder / FOLDER)

    def read(self, content: bytes) -> "Run":
        """Checks every row, and sends nothing."""
        self._kept.forget(before=calendar.now().date())
        members = [*engine_of(self._asker).member_names, "without neighbours"]
        older = Unfinished(self._folder, self._asker.schema, members)
        return Run(self._asker, bodies.parse(content, BODY), self._kept, older)

    def close(self) -> None:
        self._kept.forget()
        self._scratch.cleanup()


class Run:
    """One table with one question."""

    def __init__(self, asker: Asker, body: Mapping[str, Any], kept: Kept, older: Unfinished) -> None:
        """`older` is where release 0.3.0 kept a table's answers."""
        self._asker = asker
        self._kept = kept
        self._older = older
        self._agreed = body.get("agreed", False)
        self._name = body.get("name", "The table")
        schema = asker.schema
        options = bodies.options_of(asker, body)
        self._options = replace(options, at=options.at or options.kind(schema).usual_times())
        rows = bodies.upload(body, schema).rows(options.used(schema), body.get("id_column", ""))
        if rows.id_column == SOURCE_ROW:
            raise InputError(f"A result has its own {SOURCE_ROW!r}. Choose another column.", option="id_column")
        self._rows = rows
        self._keys = keys_of(older.meaning(self._options), rows.points)
        self._table = Predictions(asker, self._options, rows.points, rows.id_column, rows.ids, rows.notes)
        unused = _unused_features(asker, options)
        self._caveat = f"Answered without {some(unused)}. " if unused else ""
        self._csv_columns = [SOURCE_ROW, *self._table.columns()]

    def steps(self) -> Iterator[Step]:
        """First what the run will be, and then the CSV file piece by piece.

        A run that the user must first agree to ends after the first step.
        """
        self._adopt_older()
        answers = self._kept.find(self._keys)
        usable = self._usable(answers)
        queries = self._table.queries(self._rows_without(usable))
        caution = {} if self._agreed else self._caution(queries)
        counts = {"rows": len(self._keys), "kept": len(usable), "redone": len(answers) - len(usable)}
        about = {"notes": self._rows.notes, "adjusted": bool(self._options.adjust)}
        yield self._piece([]) | counts | about | caution
        if caution:
            return
        if queries:
            self._kept.hold(self._keys)
        yield from map(self._piece, self._records(usable))
        self._kept.release(self._keys, date.max if self._options.private else calendar.now().date())

    def workbook(self, rows: int) -> bytes:
        """An xlsx file of the first `rows` rows, which have been answered. No site is asked."""
        answers = self._kept.find(self._keys[:rows])
        can_answer_again = engine_of(self._asker).role == "synopsis"
        if rows > len(self._keys) or (len(answers) < rows and not can_answer_again):
            raise InputError("The server no longer holds these answers. Download the CSV file.")
        records = islice(chain.from_iterable(self._records(answers)), rows)
        columns = {SOURCE_ROW: int} | self._table.columns(for_reading=True)
        origin = f"{self._name}, sheet {self._rows.sheets.read!r}" if self._rows.sheets else self._name
        with tempfile.TemporaryDirectory(prefix="fedknn-") as folder:
            path = Path(folder, "predictions.xlsx")
            legend = self._table.legend(origin, rows)
            writing.write_table(path, list(columns), map(self._row, records), columns, legend)
            return path.read_bytes()

    def _adopt_older(self) -> None:
        batches = self._older.results(lambda _: iter(()), self._rows.points, self._options)
        results = list(chain.from_iterable(batches))
        if results and self._kept.add(self._keys[: len(results)], results):
            self._older.discard()

    def _usable(self, answers: dict[int, Answer]) -> dict[int, Answer]:
        """An answer that lacks some sites is used only if the user accepts that, and some site is still out."""
        complete = {row: answer for row, answer in answers.items() if answer.complete}
        if len(complete) < len(answers) and self._options.min_sites and self._any_is_out(self._asker.status()):
            return answers
        return complete

    def _any_is_out(self, statuses: Sequence[Status]) -> bool:
        if any(status.state != "ok" for status in statuses):
            return True
        return pacing.shortfall(statuses, 1, replace(self._options, min_sites=None)) is not None

    def _caution(self, queries: int) -> Step:
        """What the user must agree to before so many queries are sent. It is empty if there is nothing."""
        statuses = self._asker.status() if queries else []
        caution: Step = {}
        if short := pacing.shortfall(statuses, queries, self._options):
            facts = {"smaller_k": short.smaller_k, "certain": short.certain, "most": short.most}
            caution["shortfall"] = {"warning": str(short)} | facts
        if self._options.private and statuses:
            caution["votes"] = {"questions": queries, "warning": private.retirement_warning(statuses, queries)}
        return caution

    def _rows_without(self, answers: Mapping[int, Answer]) -> list[int]:
        return [row for row in range(len(self._keys)) if row not in answers]

    def _ask(self, rows: Sequence[int]) -> Iterator[Batch]:
        done = 0
        for batch in gaps.answers(engine_of(self._asker), self._rows.points.take(rows), self._options):
            self._kept.add([self._keys[row] for row in rows[done : done + len(batch)]], batch)
            done += len(batch)
            yield batch

    def _records(self, answers: Mapping[int, Answer]) -> Iterator[list[Record]]:
        """All rows in order and in batches. Those that have none of these answers are asked about when they are due."""
        is_answered = np.array([row in answers for row in range(len(self._keys))], dtype=bool)
        asked = self._ask(self._rows_without(answers))
        done = 0
        for batch in gaps.filled(is_answered, lambda row: answers[row].result(), asked):
            yield self._numbered(batch, done)
            done += len(batch)

    def _numbered(self, results: Iterable[Result], start: int) -> list[Record]:
        records = self._table.records(results, start)
        return [{SOURCE_ROW: self._rows.lines[row]} | record for row, record in enumerate(records, start)]

    def _row(self, record: Record) -> Record:
        votes = "; ".join(f"{name}: {count:g}" for name, count in record["votes"].items())
        row: Record = self._table.row(record) | dict.fromkeys(beyond_follow_up(record))
        warnings = (self._caveat + row["warnings"]).strip()
        return row | {SOURCE_ROW: record[SOURCE_ROW], "votes": votes, "warnings": warnings}

    def _piece(self, records: list[Record]) -> Step:
        """A step with the CSV lines of these records. With no records, it holds the header."""
        file = io.StringIO()
        writing.write_csv(file, self._csv_columns, map(self._row, records), header=not records)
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
