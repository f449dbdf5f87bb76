"""One run of `predict`: from a table of points to results on stdout or in a file."""

import itertools
import json
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from coordinator.asker import Asker, engine_of
from coordinator.predicting.journal import Journal, Record, Task, finished_rows
from coordinator.predicting.table import Predictions, wanted_columns
from fedknn.cli import note
from fedknn.cli.progress import progress
from fedknn.errors import FedknnError, InputError
from fedknn.tables import writing
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions

_JSON_LINES = (".jsonl", ".ndjson")


class Output:
    def __init__(
        self,
        asker: Asker,
        path: Path,
        reading: TableOptions,
        id_column: str | None,
        from_row: int,
        k: int,
        keywords: dict[str, Any],
    ) -> None:
        """Reads and checks every row, and sends nothing."""
        self._engine = engine_of(asker)
        self._path = path
        self._skipped = from_row - 1
        self.options = self._engine.options(k, keywords)
        source = open_table(path, reading, wanted_columns(asker.schema, self.options, id_column))
        if from_row > max(source.rows, 1):
            raise InputError(f"--from-row is {from_row}, but {source.origin} has {source.rows:,} rows.")
        self._table = Predictions.read(asker, self.options, source, id_column, self._skipped)
        self._origin = source.origin
        self._points = self._table.points
        self._warnings: Counter[str] = Counter()
        for line in self._table.notes:
            note(line)

    def unanswered(self, out: Path | None) -> int:
        """How many rows would be asked about."""
        done = finished_rows(out, self._task()) if out else 0
        return self._table.queries(range(done, len(self._points)))

    def to_stdout(self, as_json: bool) -> None:
        columns = list(self._table.columns(for_reading=sys.stdout.isatty()))
        printed = 0
        if not self._points and not as_json:
            writing.write_csv(sys.stdout, columns, [])
        show_progress = not sys.stdout.isatty()
        batches = self._batches(0, show_progress=show_progress) if as_json else self._rows(show_progress=show_progress)
        try:
            for records in batches:
                if as_json:
                    print("\n".join(map(json.dumps, records)))
                else:
                    writing.write_csv(sys.stdout, columns, records, header=not printed)
                sys.stdout.flush()
                printed += len(records)
        except FedknnError as error:
            if not printed:
                raise
            resume = self._skipped + printed + 1
            raise error.followed_by(f"The rows before {resume} are done; go on with --from-row {resume}.") from None
        self._report()

    def to_file(self, out: Path, also_json: bool) -> None:
        writing.check_output(out)
        if out.exists() and out.samefile(self._path):
            raise InputError(f"--out would overwrite the points in {out}. Choose another file.")
        if self._engine.role == "synopsis" and not also_json and out.suffix.lower() not in _JSON_LINES:
            self._write(out, itertools.chain.from_iterable(self._rows()))  # its answers are free, so none needs keeping
        else:
            self._through_journal(out, also_json)
        self._report()
        note(f"Wrote {len(self._points):,} rows to {out}.")
        texts = [*self._table.columns(), *map(str, self._table.ids)]
        if out.suffix.lower() == ".csv" and not all(map(str.isascii, texts)):
            note("It is plain UTF-8, whose accents Excel garbles. For Excel, end the name in .xlsx.")

    def _write(self, out: Path, rows: Iterable[Record]) -> None:
        columns = self._table.columns(for_reading=out.suffix.lower() == ".xlsx")
        writing.write_table(out, list(columns), rows, columns, self._table.legend(self._origin, len(self._points)))

    def _through_journal(self, out: Path, also_json: bool) -> None:
        table = self._table
        with Journal(out, self._task()) as journal:
            if journal.done:
                note(f"Resuming after the {journal.done:,} rows in {journal.path}.")
                self._warnings.update(warning for record in journal.records() for warning in record["warnings"])
            if journal.outcome_unchecked:
                note(
                    f"Warning: an earlier release wrote those rows, and did not record how the schema defined "
                    f"{table.options.outcome!r}. If that has changed since, discard {out} and run this again."
                )
            try:
                for records in self._batches(journal.done):
                    journal.add(records)
                if out.suffix.lower() in _JSON_LINES:
                    writing.write_records(out, journal.records())
                else:
                    self._write(out, map(table.row, journal.records()))
            except FedknnError as error:
                if not journal.done:
                    raise
                kept = f"{journal.done:,} finished rows are kept in {journal.path}; run the same command to resume."
                raise error.followed_by(kept) from None
            if also_json:
                for record in journal.records():
                    print(json.dumps(record))

    def _task(self) -> Task:
        table = self._table
        members = sorted(self._engine.member_names)
        return Task(self._engine.schema, members, table.options, table.points, table.id_column, table.ids)

    def _batches(self, done: int, *, show_progress: bool = True) -> Iterator[list[Record]]:
        with progress(len(self._points), done, wanted=show_progress) as advance:
            for records in self._table.batches(done):
                self._warnings.update(warning for record in records for warning in record["warnings"])
                yield records
                advance(len(records))

    def _rows(self, *, show_progress: bool = True) -> Iterator[list[Record]]:
        with progress(len(self._points), wanted=show_progress) as advance:
            for rows, warnings in self._table.rows():
                self._warnings += warnings
                yield rows
                advance(len(rows))

    def _report(self) -> None:
        if not self._points:
            note(f"Warning: {self._path} has no rows to predict for.")
        for warning, count in self._warnings.most_common(10):
            note(f"Warning, for {count:,} of {len(self._points):,} rows: {warning}")
