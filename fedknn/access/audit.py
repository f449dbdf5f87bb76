"""The audit log: JSON entries, each chained to the one before by an HMAC. Old ones may lie in archive files."""

import hmac
import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from fedknn.access import calendar
from fedknn.access.state import State
from fedknn.errors import FedknnError, InputError

Entry = dict[str, Any]

LEDGER_MARK = "ledger"
"""The key under which an entry notes how far the privacy ledger had come, which ties the ledger to the chain."""


_ARCHIVES = "SELECT last, hash, path, seal FROM archives ORDER BY last"


class TamperedError(FedknnError):
    """The log is not as it was written."""


class Part(NamedTuple):
    """The entries numbered above `after` and up to `last`, in an archive or in the state itself."""

    after: int
    last: int
    link: str
    """The hash of the last entry, for an archive."""
    db: sqlite3.Connection
    absent: bool = False
    """True for an archive whose file is missing. `db` is then the state, which may still hold some of its entries."""
    path: Path | None = None
    """The archive that `db` reads, or None for the state."""

    def rows(self) -> Iterator[tuple[int, bytes, bytes]]:
        """Each entry's number, content and hash. No read stays open between pages, so the caller may take its time."""
        sql = """SELECT number, CAST(entry AS BLOB), CAST(hash AS BLOB) FROM audit
                 WHERE number > ? AND number <= ? ORDER BY number LIMIT 100"""
        after = self.after
        while page := self.db.execute(sql, (after, self.last)).fetchall():
            yield from page
            after = page[-1][0]


class AuditLog:
    def __init__(self, state: State, moved: Sequence[Path] = ()) -> None:
        """`moved` are archives that are no longer where they were written."""
        self.state = state
        self._key = state.key("audit chain")
        self._moved = {_before_first(path): path for path in moved}
        self.absent: list[Path] = []
        """The archives that the latest reading had to do without."""

    def append(self, db: sqlite3.Connection, entry: Entry) -> None:
        calendar.advance(db)
        last = (
            db.execute("SELECT hash FROM audit ORDER BY number DESC LIMIT 1").fetchone()
            or db.execute("SELECT hash FROM archives ORDER BY last DESC LIMIT 1").fetchone()
        )
        content = msgspec.json.encode({"time": calendar.now().isoformat(timespec="milliseconds"), **entry})
        number = _last_number(db) + 1
        link = self._link(str(last[0]) if last else "", number, content)
        db.execute("INSERT INTO audit VALUES (?, ?, ?)", (number, content.decode(), link))

    def verify(self, earlier_head: str | None = None) -> str:
        """Check the whole chain, and that it still holds `earlier_head`. Returns the head as NUMBER:HASH."""
        head = "0:"
        holds_earlier = earlier_head in (None, "0:")
        for head in self._heads():
            holds_earlier = holds_earlier or head == earlier_head
        if not holds_earlier:
            cause = "give the missing archives with --archive" if self.absent else "it has been cut short or rewritten"
            raise TamperedError(f"The audit log does not hold that head: {cause}.")
        return head

    def entries(self, containing: str = "") -> Iterator[Entry]:
        for part in self.parts():
            yield from (decode(number, content) for number, content, _ in part.rows() if containing.encode() in content)

    def parts(self) -> Iterator[Part]:
        """The archives, oldest first, and then the state. Entries that are added meanwhile are left out."""
        self.absent = []
        after = 0
        with self.state.reader(snapshot=False) as db:
            archives = db.execute(_ARCHIVES).fetchall()
            newest = _last_number(db)
            boundaries = [0, *(last for last, *_ in archives)]
            if strangers := self._moved.keys() - set(boundaries[:-1]):
                raise InputError(f"{self._moved[min(strangers)]} is not an archive of this log, or has been cut short.")
            for last, link, written_to, seal in archives:
                if seal != self.seal(after, last, link):
                    raise TamperedError(f"The note on the archive of entries up to {last} has been changed.")
                if (path := self._moved.get(after, Path(written_to))).exists():
                    with reading(path) as archive:
                        yield Part(after, last, link, archive, path=path)
                else:
                    self.absent.append(path)
                    yield Part(after, last, link, db, absent=True)
                after = last
            yield Part(after, newest, "", db)
        self.check_unmoved(after)

    def seal(self, after: int, last: int, link: str) -> str:
        """The HMAC that proves that these entries were archived, and not deleted."""
        return hmac.digest(self.state.key("audit archive"), f"{after} {last} {link}".encode(), "sha256").hex()

    def heads(self, part: Part, link: str) -> Iterator[str]:
        """Check one part's chain, which goes on from `link`. Yields NUMBER:HASH for each entry."""
        count = part.after
        for count, (number, content, stored) in enumerate(part.rows(), part.after + 1):
            if number != count:
                self.check_unmoved(part.after if not part.link else None)
                raise TamperedError(f"Audit entry {count} has been removed.")
            link = self._link(link, number, content)
            if link.encode() != stored:
                raise TamperedError(f"Audit entry {number} has been changed.")
            yield f"{number}:{link}"
        if part.last != count:
            self.check_unmoved(part.after if not part.link else None)
            raise TamperedError(f"The audit entries after {count} have been removed.")

    def _heads(self) -> Iterator[str]:
        head = "0:"
        for part in self.parts():
            link = head.partition(":")[2]
            for head in [f"{part.last}:{part.link}"] if part.absent else self.heads(part, link):
                yield head

    def check_unmoved(self, archived_before: int | None) -> None:
        """Raises if more entries have been archived since a reading began."""
        with self.state.reader() as db:
            if archived_before not in (None, archived(db)):
                raise InputError("`audit archive` moved entries while they were being read. Run this again.")

    def _link(self, previous: str, number: int, content: bytes) -> str:
        return hmac.digest(self._key, f"{previous} {number} ".encode() + content, "sha256").hex()


def decode(number: int, content: str | bytes) -> Entry:
    try:
        entry: Entry = msgspec.json.decode(content, type=dict)
    except (msgspec.DecodeError, TypeError):
        entry = {}
    if not entry.keys() >= {"time", "query", "client", "event"}:
        raise TamperedError(f"Audit entry {number} is damaged.")
    return entry


def by_steward(event: str, **details: object) -> Entry:
    return {"query": secrets.token_hex(8), "client": "(steward)", "event": event, **details}


def last_mark(db: sqlite3.Connection) -> int | None:
    sql = "SELECT number, entry FROM audit WHERE instr(entry, ?) ORDER BY number DESC"
    entries = (decode(*row) for row in db.execute(sql, [f'"{LEDGER_MARK}":']))
    # The search finds a class of that name too, so the key is checked.
    return next((int(entry[LEDGER_MARK]) for entry in entries if LEDGER_MARK in entry), None)


def archived(db: sqlite3.Connection) -> int:
    """The number of the last entry that has been moved to an archive."""
    return int(db.execute("SELECT coalesce(max(last), 0) FROM archives").fetchone()[0])


def _last_number(db: sqlite3.Connection) -> int:
    row = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'audit'").fetchone()
    return int(row[0]) if row else 0


@contextmanager
def reading(archive: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(f"{archive.absolute().as_uri()}?mode=ro", uri=True)) as db:
            db.execute("SELECT number, entry, hash FROM audit LIMIT 1")
            yield db
    except sqlite3.Error as error:
        raise InputError(f"Cannot read {archive} as an audit archive: {error}.") from None


def _before_first(archive: Path) -> int:
    with reading(archive) as db:
        return int(db.execute("SELECT coalesce(min(number), 0) - 1 FROM audit").fetchone()[0])
