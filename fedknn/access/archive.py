"""Moves the log's oldest entries to a file of their own, while a server goes on writing.

The file is written and verified first. Then the entries leave the state in small steps. Each step checks that the file
is still there, and extends the state's note on it by just what it deletes. So the command can be killed at any moment.
A server waits for each step, so a process of its own takes them: stopping the command cannot leave one half done.
"""

import itertools
import sqlite3
import subprocess
import sys
from collections import deque
from contextlib import closing, suppress
from datetime import date
from pathlib import Path

from fedknn import files
from fedknn.access.audit import LEDGER_MARK, AuditLog, Part, archived, by_steward, last_mark, reading
from fedknn.access.state import State
from fedknn.errors import FedknnError, InputError

_DELETED_AT_ONCE = 200


def archive(log: AuditLog, path: Path, before: date) -> int:
    """Move the entries from before that day, and return their number."""
    log.state.check_current()
    log.verify()  # or a gap would be sealed as archived
    with log.state.reader(snapshot=False) as db:
        after = archived(db)
        last = _last_before(db, before)
        if last <= after:
            return 0
        if any(str(path.absolute()) in row for row in db.execute("SELECT * FROM archives")):
            raise InputError(f"The log knows an earlier archive by the name {path}. Choose another name.")
        (link,) = db.execute("SELECT hash FROM archives WHERE last = ?", [after]).fetchone() or ("",)
        files.create(path, b"", secret=True)
        _copy(Part(after, last, "", db), path)
    with reading(path) as copy:
        deque(log.heads(Part(after, last, "", copy), link), maxlen=0)  # reads to the end, which checks the chain
    arguments = map(str, (log.state.path, log.state.secret_path, path.absolute(), after))
    command = [sys.executable, "-P", "-m", __name__, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True) as deleter:
        assert deleter.stdin and deleter.stdout
        for number in [*range(after + _DELETED_AT_ONCE, last, _DELETED_AT_ONCE), last]:
            deleter.stdin.write(b"%d\n" % number)
            deleter.stdin.flush()
            if (reply := deleter.stdout.readline().decode().strip()) != "done":
                raise FedknnError(f"Archiving stopped early: {reply or 'its process ended'}. No entry is lost.")
    return last - after


def _last_before(db: sqlite3.Connection, day: date) -> int:
    first_kept = "SELECT min(number) - 1 FROM audit WHERE substr(entry, 10, 10) >= ?"  # an entry starts with its time
    return int(db.execute(f"SELECT coalesce(({first_kept}), max(number), 0) FROM audit", [str(day)]).fetchall()[0][0])


def _copy(part: Part, path: Path) -> None:
    try:
        with closing(sqlite3.connect(path)) as copy, copy:
            copy.execute("CREATE TABLE audit (number INTEGER PRIMARY KEY, entry TEXT NOT NULL, hash TEXT NOT NULL)")
            copy.executemany("INSERT INTO audit VALUES (?, CAST(? AS TEXT), CAST(? AS TEXT))", part.rows())
    except sqlite3.Error as error:
        path.unlink()
        raise files.write_failure(f"write {path}", error, "Nothing was moved.") from None


def _delete(log: AuditLog, path: Path, after: int, done: int, last: int) -> None:
    """One step, for the entries above `done` and up to `last`. The archive starts above `after`."""
    with reading(path) as copy, log.state.transaction() as db:
        if archived(db) != done:
            raise InputError("another `audit archive` is running")
        sql = "SELECT hash FROM audit WHERE number = ?"
        if (link := copy.execute(sql, [last]).fetchone()) != db.execute(sql, [last]).fetchone():
            raise InputError(f"{path} has changed")
        if done == after and (mark := last_mark(db)) is not None:  # the ledger is checked against it, so it must stay
            log.append(db, by_steward("archived", **{LEDGER_MARK: mark}))
        db.execute("DELETE FROM archives WHERE last > ?", [after])
        db.execute("INSERT INTO archives VALUES (?, ?, ?, ?)", (last, *link, str(path), log.seal(after, last, *link)))
        db.execute("DELETE FROM audit WHERE number > ? AND number <= ?", (done, last))


def _take_steps(state: str, secret: str, path: str, after: str) -> None:
    """The deleting process. It reads each step's last entry number from stdin, and replies "done" or the error."""
    try:
        log = AuditLog(State(Path(state), Path(secret), upgrade=False))
        for done, last in itertools.pairwise(map(int, itertools.chain([after], sys.stdin))):
            _delete(log, Path(path), int(after), done, last)
            print("done", flush=True)
    except FedknnError as error:
        print(str(error).rstrip("."), flush=True)


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        _take_steps(*sys.argv[1:])
