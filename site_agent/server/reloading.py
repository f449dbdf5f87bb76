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
_CONFIRMED = "confirmed rows"
_ADVICE = "Export to another name, rename the finished file into place, and reload."


@contextmanager
def settled(source: str) -> Iterator[None]:
    """Wraps a load. Raises if a file of the table changes during it, or within a second of its last write."""
    before = _stamps(source)
    yield
    written = max((stamp.st_mtime for stamp in before.values()), default=0)
    time.sleep(min(max(written + _QUIET_SECONDS - time.time(), 0), _QUIET_SECONDS))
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
    """Empty for a database."""
    found, path = dict[Path, os.stat_result](), Path(source)
    for each in path.rglob("*") if os.path.isdir(path) else [path]:
        with suppress(OSError):
            found |= {each: each.stat()} if each.is_file() else {}
    return found


def _marks(stamps: dict[Path, os.stat_result]) -> dict[Path, tuple[int, ...]]:
    return {path: (stamp.st_ino, stamp.st_size, stamp.st_mtime_ns) for path, stamp in stamps.items()}


def _ends_in_zeros(path: Path) -> bool:
    """Binary formats may end so. They have zeros near their start too, as does text in UTF-16."""
    with path.open("rb") as file:
        start = file.read(4096).rstrip(b"\0")
        file.seek(max(path.stat().st_size - 1, 0))
        return file.read() == b"\0" and b"\0" not in start and not start.startswith((b"\x1f\x8b", b"HEADER RECORD"))
