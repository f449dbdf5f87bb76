"""Whether a reloaded table may replace the one that is served. An export that was cut short still reads as a table."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fedknn.access.audit import AuditLog, by_steward
from fedknn.access.state import State, fact, set_fact
from fedknn.errors import InputError

_QUIET_SECONDS = 1.0
_GZIP_START = b"\x1f\x8b"
_SAS_TRANSPORT_START = b"HEADER RECORD"
_CONFIRMED = "confirmed rows"
_ADVICE = "Export to another name, rename the finished file into place, and reload."


@contextmanager
def settled(source: str) -> Iterator[None]:
    """Wraps a load. Raises if a file of the table changes during it, or within a second of its last write."""
    before = _stamps(source)
    yield
    written = max((stamp.st_mtime for stamp in before.values()), default=0)
    until_quiet = written + _QUIET_SECONDS - time.time()
    time.sleep(min(max(until_quiet, 0), _QUIET_SECONDS))
    if _marks(_stamps(source)) != _marks(before):
        raise InputError(f"{source} is still being written. {_ADVICE}")
    if Path(source) in before and _ends_in_zeros(Path(source)):
        raise InputError(f"{source} ends in NUL bytes, as an unfinished copy does. {_ADVICE}")


def check_size(before: int, after: int, state: State) -> None:
    """Refuse a table that has lost over a fifth of its rows, unless that was confirmed. A confirmation serves once."""
    with state.reader() as db:
        confirmed = fact(db, _CONFIRMED)
    if 5 * after < 4 * before and after != confirmed:
        raise InputError(
            f"The table has {after:,} rows, where it had {before:,}. If that is right, run "
            f"`site-agent confirm-rows {after}` and reload, or restart the agent."
        )
    if confirmed is not None:
        with state.transaction() as db:
            set_fact(db, _CONFIRMED, None)


def confirm(rows: int, state: State) -> None:
    with state.transaction() as db:
        set_fact(db, _CONFIRMED, rows)
        AuditLog(state).append(db, by_steward("rows confirmed", flags=[f"a table of {rows:,} rows confirmed"]))


def _stamps(source: str) -> dict[Path, os.stat_result]:
    """The status of each file of the table. A database has none."""
    paths = Path(source).rglob("*") if os.path.isdir(source) else [Path(source)]
    stamps = {}
    for path in paths:
        with suppress(OSError):
            if path.is_file():
                stamps[path] = path.stat()
    return stamps


def _marks(stamps: dict[Path, os.stat_result]) -> dict[Path, tuple[int, ...]]:
    """The parts of each file's status that a write changes."""
    return {path: (stamp.st_ino, stamp.st_size, stamp.st_mtime_ns) for path, stamp in stamps.items()}


def _ends_in_zeros(path: Path) -> bool:
    """Whether a text file ends in NUL. Binary formats and UTF-16 may rightly do so, and are passed over."""
    with path.open("rb") as file:
        start = file.read(4096).rstrip(b"\0")
        file.seek(max(path.stat().st_size - 1, 0))
        last_byte = file.read()
    is_binary = b"\0" in start or start.startswith((_GZIP_START, _SAS_TRANSPORT_START))
    return last_byte == b"\0" and not is_binary
