"""The answers that the page's tables have paid for, kept row by row so that an edited table pays only for what changed.

An answer lies under a digest of its question and its row's values. No point, identifier or neighbour is stored. Where
the file cannot be read or written, nothing is kept.
"""

import hashlib
import sqlite3
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import msgspec

from coordinator.results import Result
from fedknn.schema.points import Points

_TABLE = "CREATE TABLE IF NOT EXISTS answers (key BLOB PRIMARY KEY, complete INTEGER, result BLOB)"


@dataclass(frozen=True)
class Answer:
    complete: bool
    encoded: bytes

    def result(self) -> Result:
        return Result.from_dict(msgspec.json.decode(self.encoded))


def keys_of(question: bytes, points: Points) -> list[bytes]:
    """A key for each row. Rows with equal values have their own, since each draws its own noise."""
    prefix = hashlib.sha256(question).digest()
    seen: Counter[bytes] = Counter()
    keys = []
    for point in points.canonical:
        seen[point] += 1
        keys.append(hashlib.sha256(prefix + seen[point].to_bytes(8) + point).digest()[:16])
    return keys


class Kept:
    def __init__(self, folder: Path | None) -> None:
        """Without a folder, nothing is kept."""
        self._path = folder and folder / "page.sqlite"
        self._lock = threading.RLock()
        self._last_days: dict[bytes, date] = {}
        """For the rows of finished tables, the last day on which they are kept. Others stay until they are finished."""

    def find(self, keys: Sequence[bytes]) -> dict[int, Answer]:
        """By position among the keys."""
        answers = {}
        if self._path and self._path.exists():
            with suppress(OSError, sqlite3.Error), self._open(self._path) as db:
                for position, key in enumerate(keys):
                    for complete, encoded in db.execute("SELECT complete, result FROM answers WHERE key = ?", [key]):
                        answers[position] = Answer(bool(complete), encoded)
        return answers

    def add(self, keys: Sequence[bytes], results: Iterable[Result]) -> bool:
        """Returns whether they are kept."""
        if not self._path:
            return False
        rows = (
            (key, result.complete, msgspec.json.encode(_without_neighbours(result).to_dict()))
            for key, result in zip(keys, results, strict=True)
        )
        try:
            with self._open(self._path) as db:
                db.executemany("INSERT OR REPLACE INTO answers VALUES (?, ?, ?)", rows)
        except (OSError, sqlite3.Error):
            return False
        return True

    def hold(self, keys: Iterable[bytes]) -> None:
        """These belong to a run that is not finished, whichever table they were first asked for."""
        with self._lock:
            for key in keys:
                self._last_days.pop(key, None)

    def release(self, keys: Iterable[bytes], last_day: date) -> None:
        """These belong to a finished run. They go after that day, or when the server stops."""
        with self._lock:
            self._last_days.update(dict.fromkeys(keys, last_day))

    def forget(self, *, before: date | None = None) -> None:
        """Delete the released answers whose last day is before that one, or with no day all of them."""
        with self._lock:
            expired = [key for key, day in self._last_days.items() if before is None or day < before]
            for key in expired:
                del self._last_days[key]
        if not (expired and self._path):
            return
        with self._lock, suppress(OSError, sqlite3.Error):
            with self._open(self._path) as db:
                db.executemany("DELETE FROM answers WHERE key = ?", ([key] for key in expired))
                is_empty = not db.execute("SELECT 1 FROM answers LIMIT 1").fetchall()
            if is_empty:
                self._path.unlink()
                self._path.parent.rmdir()

    @contextmanager
    def _open(self, path: Path) -> Iterator[sqlite3.Connection]:
        with self._lock:
            path.parent.mkdir(mode=0o700, exist_ok=True)
            path.touch(mode=0o600)
            with closing(sqlite3.connect(path)) as db:
                db.execute("PRAGMA secure_delete = ON")
                db.execute(_TABLE)
                yield db
                db.commit()


def _without_neighbours(result: Result) -> Result:
    groups = result.groups and {name: _without_neighbours(group) for name, group in result.groups.items()}
    return replace(result, neighbors=None, rounds=None, groups=groups)
