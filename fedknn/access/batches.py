"""The audit log's entries, grouped by batch.

Batches interleave, and an archive can end in the middle of one: at midnight, or wherever `audit archive` was killed. So
the numbers of all entries are grouped first, in a temporary file, and the entries are then read from wherever they lie.
"""

import bisect
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from fedknn.access.audit import AuditLog, Entry, Part, decode, reading

_NUMBERS_BY_BATCH = "SELECT group_concat(number) FROM entries GROUP BY batch ORDER BY min(number)"


def batches_in(log: AuditLog) -> Iterator[Iterator[Entry]]:
    """Each batch's entries, oldest batch first. An entry is read only when it is asked for."""
    with closing(sqlite3.connect("")) as index, log.state.reader(snapshot=False) as state_db:
        index.execute("CREATE TABLE entries (number, batch)")
        parts = []
        for part in log.parts():
            parts.append(part)
            rows = ((number, _batch_of(content)) for number, content, _ in part.rows())
            index.executemany("INSERT INTO entries VALUES (?, ?)", rows)
        with closing(_Reader(parts, state_db)) as reader:
            for (numbers,) in index.execute(_NUMBERS_BY_BATCH):
                yield reader.entries(sorted(map(int, numbers.split(","))))
    log.check_unmoved(parts[-1].after)


def _batch_of(content: bytes) -> bytes:
    """The batch's ID, found without the cost of decoding the entry."""
    return content.partition(b'"query":')[2][:17]


class _Reader:
    """Reads entries by number. It keeps one archive open at a time, since a log can have thousands."""

    def __init__(self, parts: Sequence[Part], state_db: sqlite3.Connection) -> None:
        self._parts = parts
        self._last_numbers = [part.last for part in parts[:-1]]
        self._state_db = state_db
        self._closer = ExitStack()
        self._open_archive: dict[Path, sqlite3.Connection] = {}

    def entries(self, numbers: Sequence[int]) -> Iterator[Entry]:
        for number in numbers:
            rows = self._holder_of(number).execute("SELECT entry FROM audit WHERE number = ?", [number]).fetchall()
            for (content,) in rows:
                yield decode(number, content)

    def close(self) -> None:
        self._closer.close()

    def _holder_of(self, number: int) -> sqlite3.Connection:
        path = self._parts[bisect.bisect_left(self._last_numbers, number)].path
        if path is None:
            return self._state_db
        if path not in self._open_archive:
            self._closer.close()
            self._open_archive = {path: self._closer.enter_context(reading(path))}
        return self._open_archive[path]
