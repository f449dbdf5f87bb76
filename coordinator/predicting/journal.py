"""The finished rows of a long `predict`, kept beside its output so that a second run can go on from them."""

import hashlib
import json
import math
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, Self

from coordinator.client.shells import default_radii
from coordinator.options import Options
from coordinator.outcomes import comparison
from fedknn.errors import InputError
from fedknn.files import write_failure
from fedknn.schema import Schema
from fedknn.schema.points import Points

Record = dict[str, Any]
_POINTS_AT_ONCE = 4096
_OPTIONS_0752B39: dict[str, Any] = {
    "k": 0,
    "strategy": "",
    "filters": (),
    "max_distance": math.inf,
    "weights": "uniform",
    "min_sites": None,
    "timeout": 0,
    "radii": (),
    "explain": False,
}
_RELEASED_OPTIONS = (_OPTIONS_0752B39, _OPTIONS_0752B39 | {"outcome": "", "features": (), "scales": (), "at": ()})


@dataclass(frozen=True)
class Task:
    """All that decides a run's rows. Only a run with the same task may go on from a journal."""

    schema: Schema
    members: list[str]
    """The sites or hubs, sorted."""
    options: Options
    points: Points
    id_column: str | None
    ids: Sequence[Any]

    def header(self) -> bytes:
        """A journal's first line. It rests on what the question means, not on how Python prints it."""
        outcome = [column.meaning for column in self.schema.outcome(self.options.outcome).columns]
        terms = self.options.decisive() | {"filters": sorted(map(str, self.options.filters))}
        meaning = [self.schema.fingerprint.hex(), outcome, self.members, terms, self.id_column, self.ids]
        return self._line(2, json.dumps(meaning, sort_keys=True, default=str))

    def older_headers(self) -> Iterator[bytes]:
        """The first lines that earlier releases wrote for this task: a digest of their own `repr` of it."""
        terms = self.options.decisive()
        if terms.pop("private", False) and "radii" not in terms:  # they gave every point the same
            dimensions = sum(feature.size for feature in self.options.used(self.schema))
            terms["radii"] = default_radii(self.schema, dimensions)
        for defaults in _RELEASED_OPTIONS:
            if terms.keys() <= defaults.keys():
                options = ", ".join(f"{name}={value!r}" for name, value in (defaults | terms).items())
                others = ((self.schema.fingerprint, self.members), self.id_column, self.ids)
                yield self._line(1, f"(Options({options}), {others!r})")

    def _line(self, version: int, description: str) -> bytes:
        digest = hashlib.sha256(description.encode())
        for start in range(0, len(self.points), _POINTS_AT_ONCE):
            digest.update(b"".join(self.points[start : start + _POINTS_AT_ONCE].canonical))
        return json.dumps({"fedknn predict": version, "job": digest.hexdigest()}).encode() + b"\n"


def journal_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.partial")


def finished_rows(out: Path, task: Task) -> int:
    """How many rows a run would not ask about again. This changes no file."""
    try:
        with journal_path(out).open("rb") as file:
            _, rows, _ = _scan(file, journal_path(out), task)
            return rows
    except FileNotFoundError:
        return 0


class Journal:
    """A file of JSON lines: the task's header, then one result for each finished row."""

    def __init__(self, out: Path, task: Task) -> None:
        self.path = journal_path(out)
        with ExitStack() as stack, self._writing():
            stack.enter_context(_only_writer(self.path))
            self._file = os.fdopen(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600), "r+b")
            stack.callback(self._close)
            first, self.done, end = _scan(self._file, self.path, task)
            header = task.header()
            self.outcome_unchecked = bool(self.done and first != header and task.options.outcome)
            """Release 7cbcf59 recorded the name of an outcome other than the label, and not its definition."""
            self._file.truncate(end)
            self._file.seek(0)
            self._append(header)  # the headers of all releases have one length
            self._file.seek(0, os.SEEK_END)
            self._held = stack.pop_all()

    def add(self, records: Iterable[Record]) -> None:
        lines = [json.dumps(record).encode() + b"\n" for record in records]
        self._append(b"".join(lines))
        self.done += len(lines)

    def records(self) -> Iterator[Record]:
        with self.path.open("rb") as file:
            file.readline()
            for line in file:
                yield comparison.marked_if_older(json.loads(line))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._held:
            self._close()  # Windows cannot delete an open file
            if failure is None or not self.done:
                self.path.unlink()

    def _append(self, content: bytes) -> None:
        with self._writing():
            self._file.write(content)
            self._file.flush()
            os.fsync(self._file.fileno())

    def _close(self) -> None:
        with suppress(OSError):  # every write was flushed, so this could only repeat an error
            self._file.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(f"write {self.path}", error) from None


def _scan(file: IO[bytes], path: Path, task: Task) -> tuple[bytes, int, int]:
    """The header, the number of whole rows, and the offset where they end. A crash may have cut any line short."""
    first = file.readline()
    header = task.header()
    if first != header and header.startswith(first):  # the header itself was cut short
        return first, 0, 0
    if first != header and first not in task.older_headers():
        raise InputError(
            f"{path} holds finished rows for other points or options, or another schema. "
            "Run that command again, delete the file, or choose another --out."
        )
    sizes = [len(line) for line in takewhile(_is_whole, file)]
    return first, len(sizes), len(first) + sum(sizes)


@contextmanager
def _only_writer(journal: Path) -> Iterator[None]:
    """SQLite is the one lock in the standard library that every system has, and that a crash lets go."""
    path = journal.with_name(f".{journal.name}.lock")
    try:
        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as lock:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
            try:
                yield
            finally:
                lock.close()
                with suppress(OSError):
                    path.unlink()
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"Another predict is writing {journal}. Wait for it, or choose another --out.") from None
        raise write_failure(f"write {path}", error) from None


def _is_whole(line: bytes) -> bool:
    try:
        return line.endswith(b"\n") and "prediction" in json.loads(line)
    except (ValueError, TypeError):
        return False
