"""A member's folder as one ZIP file, and back. The table that a site serves is not in it."""

import errno
import functools
import hashlib
import os
import re
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import msgspec

from fedknn import config, files
from fedknn.access import calendar
from fedknn.access.audit import AuditLog, by_steward
from fedknn.access.editing import Edit
from fedknn.access.invitation import KEPT_AS
from fedknn.access.state import State, fact, set_fact
from fedknn.config import Settings
from fedknn.errors import FedknnError, InputError
from fedknn.pki import revoked
from fedknn.pki.enrolment import next_key

RESTORED = "restored from"
"""The fact that holds the time of the backup, until the steward has decided about what was lost since."""

_FORMAT = 1
_MANIFEST = "backup.json"
_ARCHIVES = "archive-{}.sqlite"
_USUAL = (
    "schema.toml",
    "ca.pem",
    "certificate.pem",
    "private.key",
    "next-private.key",
    "revoked.pem",
    revoked.FILE_NAME,
    "state.sqlite",
)
_KEYS = ("next-private.key", "private.key")
_STATE_FILES = ("state.sqlite", "state.sqlite-wal", "state.sqlite-shm", "state.sqlite-journal")
_UNFINISHED = "unfinished-restore.toml"
"""The configuration's name while a restore is under way. It marks the folder as one that a rerun may clear."""
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, msgspec.DecodeError)


@dataclass(frozen=True)
class Kind:
    """What differs between the two programs' folders."""

    program: str
    config_name: str
    settings: type[Settings]
    state_table: tuple[str, ...]
    """The table that has `state` and `secret`."""
    secret_name: str
    also_verify: Callable[[State], None] | None = None

    def paths(self, loaded: Any) -> dict[str, tuple[tuple[str, ...], Path]]:
        """By its name in a backup, each file's key in the configuration, and where it is."""
        tls = loaded.tls
        places = {
            "schema.toml": (("schema",), loaded.schema),
            "ca.pem": (("tls", "ca"), tls.ca),
            "certificate.pem": (("tls", "certificate"), tls.certificate),
            "private.key": (("tls", "key"), tls.key),
            "next-private.key": ((), next_key(tls)),
            "revoked.pem": (("tls", "revoked") if tls.revoked else (), tls.revocations),
            revoked.FILE_NAME: ((), tls.ever_revoked),
        }
        if (keeper := functools.reduce(getattr, self.state_table, loaded)) is not None:
            places["state.sqlite"] = ((*self.state_table, "state"), keeper.state)
            places[self.secret_name] = ((*self.state_table, "secret"), keeper.secret)
        return places

    def has_state(self, paths: Mapping[str, Path]) -> bool:
        """A site must have one. A hub makes its own when it first starts."""
        state_paths = [paths[name] for name in ("state.sqlite", self.secret_name) if name in paths]
        return not self.state_table or any(path.exists() for path in state_paths)


class Manifest(msgspec.Struct, frozen=True):
    fedknn_backup: int
    program: str
    time: str
    files: list[str]
    damage: str | None = None
    """What `audit verify` said of a state that was already unsound. Keys and evidence are still worth keeping."""


def write(kind: Kind, config_path: Path, out: Path) -> tuple[Manifest, list[Path]]:
    """`out` appears only once it is whole. Also returns the log's archives that were no longer there to be taken."""
    files.check_absent([out])
    edit = Edit(config_path, kind.settings)
    sources = {KEPT_AS: config_path.with_name(KEPT_AS)}
    for name, (keys, path) in kind.paths(edit.before).items():
        sources[name] = path
        if keys and path != config_path.absolute().with_name(name):  # a backup is one flat folder
            edit.set(keys[:-1], {keys[-1]: name})
    time = calendar.now().isoformat(timespec="seconds")
    absent = []
    damage = None
    with files.appearing(out) as file, ExitStack() as stack:
        snapshot = None
        if kind.has_state(sources):
            # Not upgraded, since an older release may still be serving it.
            state = State(sources["state.sqlite"], sources[kind.secret_name], upgrade=False)
            stack.callback(state.close)
            snapshot, archives = stack.enter_context(_snapshot(state, out.parent))
            sources |= archives
            absent = [path for path in archives.values() if not path.exists()]
            damage = _damage(kind, state)
        for needed in ("schema.toml", "private.key"):
            if not sources[needed].exists():
                raise InputError(f"{sources[needed]} is missing, so a backup could not bring this member back.")
        sources = {name: path for name, path in sources.items() if path.exists()}
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            manifest = Manifest(_FORMAT, kind.program, time, [kind.config_name, *sources], damage)
            archive.writestr(_MANIFEST, msgspec.json.encode(manifest))
            archive.writestr(kind.config_name, edit.content())
            for name, path in sources.items():
                if snapshot and name == "state.sqlite":
                    with archive.open(name, "w", force_zip64=True) as member:
                        shutil.copyfileobj(snapshot, member)
                else:
                    _add(archive, name, path)
    return manifest, absent


def restore(kind: Kind, backup: Path, folder: Path) -> tuple[Manifest, str | None]:
    """Also returns the head of the log, if there is one that verifies.

    Every file goes straight to its place, so a kill leaves no stray copy. The keys come once all else has been checked.
    One rename then gives the configuration its name, and nothing can start before that.
    """
    with _opened(backup) as archive:
        manifest = _manifest(kind, archive, backup)
        names = [name for name in manifest.files if name != kind.config_name]
        keys = [name for name in names if name in _KEYS]
        with _held(folder):
            files.check_absent([folder / kind.config_name])
            if (folder / _UNFINISHED).exists():
                _check_left_by_restore(archive, folder, names)
            else:  # SQLite would replay a log that an earlier state has left behind, so that must be absent too
                files.check_absent(folder / name for name in [*names, *_STATE_FILES])
            _clear(folder, names)
            try:
                _unpack(archive, kind.config_name, folder / _UNFINISHED)
                for name in names:
                    if name not in keys:
                        _unpack(archive, name, folder / name)
                try:
                    head = _revive(kind, folder.absolute(), manifest)
                except FedknnError as error:
                    raise InputError(
                        f"{backup} does not hold a whole member, so nothing was restored. {error}"
                    ) from None
                for name in keys:
                    _unpack(archive, name, folder / name)
            except BaseException:
                _clear(folder, names)
                raise
            (folder / _UNFINISHED).replace(folder / kind.config_name)
    return manifest, head


def _unpack(archive: zipfile.ZipFile, name: str, path: Path) -> None:
    with archive.open(name) as member, files.appearing(path) as file:
        shutil.copyfileobj(member, file)


def _check_left_by_restore(archive: zipfile.ZipFile, folder: Path, names: Sequence[str]) -> None:
    """A rerun deletes only files that it can put back. The state differs, since the restore is noted in it."""
    for name in names:
        if name != "state.sqlite" and (folder / name).exists():
            with archive.open(name) as member, (folder / name).open("rb") as file:
                is_same = _digest(member) == _digest(file)
            if not is_same:
                raise InputError(
                    f"{folder} holds an unfinished restore, but its {name} is not this backup's and is never "
                    "overwritten. Restore the same backup as before, or delete the folder."
                )


def _digest(file: Any) -> bytes:
    return hashlib.file_digest(file, "sha256").digest()


def _clear(folder: Path, names: Sequence[str]) -> None:
    """Delete what a restore has written. The mark goes last, in case this is killed too."""
    for name in [*names, *_STATE_FILES, _UNFINISHED]:
        for half_written in folder.glob(f"{name}.unfinished-*"):  # see `files.appearing`
            half_written.unlink()
        (folder / name).unlink(missing_ok=True)


@contextmanager
def _snapshot(state: State, folder: Path) -> Iterator[tuple[IO[bytes], dict[str, Path]]]:
    """The state as it was at one moment, and its log's archives. The copy loses its name before it holds anything."""
    descriptor, name = tempfile.mkstemp(dir=folder)
    with os.fdopen(descriptor, "rb") as file:
        try:
            with closing(sqlite3.connect(name)) as copy, state.reader() as db:
                copy.execute("PRAGMA journal_mode = OFF")
                with suppress(PermissionError):  # Windows cannot delete an open file
                    os.unlink(name)
                archives = db.execute("SELECT last, path FROM archives").fetchall()
                try:
                    db.backup(copy)
                except sqlite3.Error as error:
                    raise files.write_failure(f"copy {state.path} to {folder}", error) from None
            yield file, {_ARCHIVES.format(last): Path(path) for last, path in archives}
        finally:
            file.close()
            Path(name).unlink(missing_ok=True)


def _damage(kind: Kind, state: State) -> str | None:
    """Why the state fails to verify, if it does. It is better to learn that now than on the day of a restore."""
    try:
        _verify(kind, AuditLog(state))
    except FedknnError as error:
        return str(error)
    return None


def _verify(kind: Kind, log: AuditLog) -> str:
    with log.state.reader() as db:
        if db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
            raise InputError("The state's file is corrupt.")
    if kind.also_verify:
        kind.also_verify(log.state)
    return log.verify()


def _add(archive: zipfile.ZipFile, name: str, path: Path) -> None:
    if not os.access(path, os.R_OK):
        raise InputError(f"Cannot read {path}. Run this as the user that owns it.")
    archive.write(path, name)


@contextmanager
def _opened(backup: Path) -> Iterator[zipfile.ZipFile]:
    try:
        file = backup.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {backup}: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            yield archive
    except FedknnError:
        raise
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # EINVAL: a seek to a spoilt offset
            raise files.write_failure(f"restore {backup}", error) from None
        raise InputError(f"{backup} is cut short, damaged or not a fedknn backup. Nothing was restored.") from None


def _manifest(kind: Kind, archive: zipfile.ZipFile, backup: Path) -> Manifest:
    with archive.open(_MANIFEST) as file:
        manifest = msgspec.json.decode(file.read(2**20), type=Manifest)
    if manifest.fedknn_backup != _FORMAT:
        raise InputError(f"{backup} is from a newer fedknn. Upgrade fedknn.")
    if manifest.program != kind.program:
        other = "coordinator" if kind.program == "site-agent" else "site-agent"
        raise InputError(f"{backup} is another kind of member's. Run `{other} restore`.")
    known = {*_USUAL, KEPT_AS, kind.config_name, kind.secret_name}
    if not all(name in known or re.fullmatch(_ARCHIVES.format("[0-9]+"), name) for name in manifest.files):
        raise zipfile.BadZipFile  # another name could lead out of the folder
    return manifest


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    """Make `folder` if need be, and keep other restores out of it. On failure, the folders made here are removed."""
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        with files.locked(folder, seconds=0):
            yield
    except BlockingIOError:
        raise InputError(f"Another restore is writing to {folder}. Wait until it ends.") from None
    except BaseException:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()
        raise


def _revive(kind: Kind, folder: Path, manifest: Manifest) -> str | None:
    """Check the unpacked member, and note the restore in its state."""
    paths = kind.paths(config.load(folder / _UNFINISHED, kind.settings))
    for name, (_, path) in paths.items():
        if path != folder / name or (name in ("schema.toml", "private.key") and name not in manifest.files):
            raise InputError(f"It lacks {name}.")
    if not kind.has_state({name: path for name, (_, path) in paths.items()}):
        return None
    time = manifest.time
    with closing(State(folder / "state.sqlite", folder / kind.secret_name)) as state:
        with state.reader() as db:
            taken = [last for (last,) in db.execute("SELECT last FROM archives")]
        taken = [last for last in taken if (folder / _ARCHIVES.format(last)).exists()]
        log = AuditLog(state, [folder / _ARCHIVES.format(last) for last in taken])
        head = None if manifest.damage else _verify(kind, log)
        with state.transaction() as db:
            moves = [(str(folder / _ARCHIVES.format(last)), last) for last in taken]
            db.executemany("UPDATE archives SET path = ? WHERE last = ?", moves)
            set_fact(db, RESTORED, min(time, fact(db, RESTORED, time)))
            log.append(db, by_steward("restored", flags=[f"restored from a backup of {time}"]))
    return head
