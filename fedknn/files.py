"""Writing small files so that a crash, or a mistake, loses nothing."""

import errno
import os
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from fedknn.errors import FedknnError, InputError

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_SQLITE_DISK_FAULTS = ("SQLITE_FULL", "SQLITE_IOERR")


def write_failure(doing: str, error: Exception, advice: str = "") -> FedknnError:
    """The error to raise for an OSError or SQLite error, where `doing` is such as "write out.csv".

    A full or failing disk is the system's fault (exit status 1). Anything else means a badly chosen path (2).
    """
    cause = f"Cannot {doing}: {getattr(error, 'strerror', None) or error}."
    sqlite_name = getattr(error, "sqlite_errorname", "")
    if getattr(error, "errno", 0) in _DISK_FAULTS or sqlite_name.startswith(_SQLITE_DISK_FAULTS):
        return FedknnError(f"{cause} Check the disk's free space.")
    return InputError(f"{cause} {advice}".strip())


def create(path: Path, content: bytes | str, *, secret: bool = False) -> None:
    """Write a file that must not exist yet. A secret is readable by its owner only from the start."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if secret else 0o644)
        try:
            _write(descriptor, content)
        except OSError:
            path.unlink()  # or half a file would stand in the way of the next try
            raise
    except FileExistsError as error:
        raise InputError(f"{error.filename} already exists, and is never overwritten.") from None
    except OSError as error:
        raise write_failure(f"write {path}", error) from None


def check_absent(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists, and is never overwritten.")


def replace(path: Path, content: bytes | str) -> None:
    """Swap in new content, so that a reader sees the old file or the new one. A new file is public."""
    with drafting(path.resolve()) as draft:
        _write(os.open(draft, os.O_WRONLY), content)
        if path.exists():
            shutil.copymode(path, draft)
            if hasattr(os, "chown"):  # or root's edit would lock the service out of its own file
                with suppress(OSError):
                    os.chown(draft, path.stat().st_uid, path.stat().st_gid)
        else:
            draft.chmod(0o644)
        draft.replace(path.resolve())


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """An empty file beside `path`, for its owner alone. It is removed unless the caller renames it."""
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name[:40]}.")
        os.close(descriptor)
        try:
            yield Path(draft)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise write_failure(f"write {path}", error) from None


@contextmanager
def appearing(path: Path) -> Iterator[IO[bytes]]:
    """A new secret file that has no name until it is whole, so that a killed process leaves nothing behind.

    Where the file system cannot do that, what is left has a name that says so.
    """
    unfinished = None
    try:
        try:
            descriptor = os.open(path.parent, os.O_TMPFILE | os.O_RDWR, 0o600)
        except (AttributeError, OSError):
            descriptor, unfinished = tempfile.mkstemp(dir=path.parent, prefix=f"{path.name[:40]}.unfinished-")
        with os.fdopen(descriptor, "w+b") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
            check_absent([path])
            if unfinished is None:  # with a `dir_fd`, Python calls linkat, which follows the link
                os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)
        if unfinished is not None:
            os.replace(unfinished, path)
    except OSError as error:
        raise write_failure(f"write {path}", error) from None
    finally:
        if unfinished is not None:
            Path(unfinished).unlink(missing_ok=True)


@contextmanager
def reserved(path: Path, room: int = 2**18) -> Iterator[IO[bytes]]:
    """A new public file for a result that will be costly. Its name and its room are made sure of first."""
    check_absent([path])
    try:
        with suppress(FileNotFoundError):
            path.lstat()  # which fails otherwise for a name that is too long
    except OSError as error:
        raise write_failure(f"write {path}", error) from None
    with appearing(path) as file:
        file.write(bytes(room))
        file.flush()
        file.seek(0)
        yield file
        file.truncate()
    path.chmod(0o644)


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[None]:
    """Take turns with other processes that lock this file or folder. Raises OSError if none comes in time."""
    try:
        import fcntl
    except ImportError:  # as on Windows, where no server runs
        yield
        return
    descriptor = os.open(path, os.O_RDONLY)
    deadline = time.monotonic() + seconds
    try:
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.002)
        yield
    finally:
        os.close(descriptor)


def _write(descriptor: int, content: bytes | str) -> None:
    with os.fdopen(descriptor, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(descriptor)
