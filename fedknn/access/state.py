"""What must outlive the process: a secret, and one SQLite file for audit log, allowances and privacy ledger."""

import hmac
import itertools
import os
import secrets
import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from fedknn import files, text
from fedknn.errors import InputError, UnavailableError

MIGRATIONS: list[tuple[str, ...]] = [
    (
        "CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID",
        "CREATE TABLE audit (number INTEGER PRIMARY KEY AUTOINCREMENT, entry TEXT NOT NULL, hash TEXT NOT NULL)",
        """CREATE TABLE usage (client TEXT, day TEXT, kind TEXT, amount INTEGER NOT NULL,
           PRIMARY KEY (client, day, kind)) WITHOUT ROWID""",
        """CREATE TABLE attempts (day TEXT, batch BLOB, count INTEGER NOT NULL,
           PRIMARY KEY (day, batch)) WITHOUT ROWID""",
        "CREATE TABLE ledger (patient TEXT PRIMARY KEY, spent INTEGER NOT NULL) WITHOUT ROWID",
    ),
    (
        """CREATE TABLE ledger_shares (client TEXT, patient TEXT, spent INTEGER NOT NULL,
           PRIMARY KEY (client, patient)) WITHOUT ROWID""",
        "CREATE TABLE archives (last INTEGER PRIMARY KEY, hash TEXT NOT NULL, path TEXT NOT NULL, seal TEXT NOT NULL)",
        # An entry starts with its time.
        "INSERT INTO facts SELECT 'latest day', coalesce(max(substr(entry, 10, 10)), '0001-01-01') FROM audit",
    ),
    (
        """CREATE TABLE synopses (number INTEGER PRIMARY KEY, token BLOB NOT NULL UNIQUE, account TEXT NOT NULL,
           payment BLOB NOT NULL, payers BLOB)""",
        """CREATE TABLE noisy_sums (token BLOB, round INTEGER, asked BLOB NOT NULL, counts BLOB NOT NULL,
           PRIMARY KEY (token, round))""",
    ),
]
"""Entry n takes the file from format n to n + 1. Never change one that has been released."""

_SECRET_CHECK = b"secret check"
_LEAST_FREE_BYTES = 2**20
_TRIAL_BYTES = 2**14
_PATIENCE_SECONDS = 5


class State:
    """Safe to share between threads, and between processes."""

    def __init__(self, path: Path, secret_path: Path, *, upgrade: bool = True) -> None:
        """Without `upgrade`, a file of an older format can only be read, since its own release may be serving it."""
        for needed in (path, secret_path):
            if not needed.exists():
                raise InputError(
                    f"{needed} is missing. Restore it from a backup: an empty one would forget the audit log and "
                    "refund what was spent. In a new folder, `site-agent join` or `init` creates it."
                )
        try:
            self.secret = bytes.fromhex(text.decode(text.read_bytes(secret_path, 2**20), str(secret_path)))
        except ValueError as error:
            raise InputError(f"Cannot read the secret in {secret_path}. Restore it from a backup.") from error
        self.path = path
        self.secret_path = secret_path
        self._lock = threading.Lock()
        try:
            self._inode = path.stat().st_ino
            self._db = _connect(path)
            self._format = self._check_format()
            if upgrade and self._format < len(MIGRATIONS):
                self._format = len(MIGRATIONS)
                with self.transaction() as db:
                    _migrate(db, db.execute("PRAGMA user_version").fetchone()[0])
        except sqlite3.Error as error:
            raise InputError(f"Cannot open {path}: {error}. Check its permissions, or restore it.") from None

    @staticmethod
    def create(path: Path, secret_path: Path) -> None:
        files.check_absent([path])
        secret = secrets.token_bytes(32)
        files.create(secret_path, secret.hex() + "\n", secret=True)
        files.create(path, b"", secret=True)
        with closing(_connect(path)) as db:
            db.execute("BEGIN IMMEDIATE")
            _migrate(db, 0)
            db.execute("INSERT INTO facts VALUES ('secret', ?)", [hmac.digest(secret, _SECRET_CHECK, "sha256")])
            db.execute("COMMIT")

    def key(self, purpose: str) -> bytes:
        return hmac.digest(self.secret, f"key for {purpose}".encode(), "sha256")

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """On disk when the block ends, or an exception is raised."""
        self.check_current()
        with self._only_writer():
            self._db.execute("BEGIN IMMEDIATE")
            try:
                yield self._db
                self._db.execute("COMMIT")
            finally:
                self._db.rollback()

    @contextmanager
    def between_transactions(self) -> Iterator[sqlite3.Connection]:
        """For a quick read, during which this process commits nothing. It waits for no other process."""
        self.check_current()
        try:
            with self._lock:
                yield self._db
        except sqlite3.Error as error:
            raise UnavailableError("it cannot read its audit log, so it answers nothing") from error

    def checkpoint(self) -> None:
        with self._only_writer():
            self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def check_current(self) -> None:
        if self._format < len(MIGRATIONS):
            raise InputError(f"{self.path} has an older release's format. Restart its server with this one first.")

    def check_writable(self) -> None:
        """Raises unless an entry could be written now. Only a real write shows a quota or a failing disk."""
        with self.transaction() as db:
            # SQLite reuses its journal's space, so a small write can succeed on a disk that is full.
            if shutil.disk_usage(self.path.parent).free < _LEAST_FREE_BYTES:
                raise UnavailableError("its disk is full, so it cannot write its audit log and answers nothing")
            set_fact(db, "trial write", secrets.token_bytes(_TRIAL_BYTES))

    def check_room(self, size: int) -> None:
        """Raises unless the file could grow by `size` bytes. Only a real allocation shows a quota."""
        try:
            if shutil.disk_usage(self.path.parent).free < size + _LEAST_FREE_BYTES:
                raise OSError
            if hasattr(os, "posix_fallocate"):
                with tempfile.TemporaryFile(dir=self.path.parent) as trial:
                    os.posix_fallocate(trial.fileno(), 0, size)
        except OSError as error:
            raise UnavailableError("its disk has too little room for its privacy ledger") from error

    @contextmanager
    def reader(self, *, snapshot: bool = True) -> Iterator[sqlite3.Connection]:
        """A view that never holds up the writer. Keep a `snapshot` short: SQLite's journal grows while it lasts."""
        try:
            with closing(_connect(self.path)) as db:
                for statement in itertools.chain(*MIGRATIONS[self._format :]):  # tables that it lacks are empty
                    if statement.startswith("CREATE TABLE"):
                        db.execute(statement.replace("TABLE", "TEMP TABLE", 1))
                if snapshot:
                    db.execute("BEGIN")
                yield db
        except sqlite3.Error as error:
            raise InputError(f"Cannot read {self.path}: {error}.") from None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def _only_writer(self) -> Iterator[None]:
        """SQLite up to 3.51.2 can lose a commit that meets another connection's checkpoint, so those take turns."""
        try:
            with self._lock, files.locked(self.secret_path, _PATIENCE_SECONDS):
                if self.path.stat().st_ino != self._inode:  # SQLite would go on writing to a file that is gone
                    raise OSError
                yield
        except (sqlite3.Error, OSError) as error:
            raise UnavailableError("it cannot write its audit log, so it answers nothing") from error

    def _check_format(self) -> int:
        db = self._db
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version == 0:
            raise InputError(f"{self.path} is empty or is not fedknn's. Restore it from a backup.")
        if version > len(MIGRATIONS):
            raise InputError(f"{self.path} has format {version}, from a newer fedknn. Upgrade fedknn.")
        expected = (hmac.digest(self.secret, _SECRET_CHECK, "sha256"),)
        if db.execute("SELECT value FROM facts WHERE name = 'secret'").fetchone() != expected:
            raise InputError(f"{self.secret_path} does not belong to {self.path}. Restore the two together.")
        return int(version)


def fact(db: sqlite3.Connection, name: str, default: Any = None) -> Any:
    (value,) = db.execute("SELECT value FROM facts WHERE name = ?", [name]).fetchone() or (default,)
    return value


def set_fact(db: sqlite3.Connection, name: str, value: object) -> None:
    db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))


def _connect(path: Path) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=rw"
    db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False, timeout=_PATIENCE_SECONDS)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")
    return db


def _migrate(db: sqlite3.Connection, version: int) -> None:
    for statement in itertools.chain(*MIGRATIONS[version:]):
        db.execute(statement)
    db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
