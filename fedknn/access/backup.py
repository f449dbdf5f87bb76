"""A member's folder as one ZIP file, and back. The table that a site serves is not in it."""

import errno
import functools
import os
import re
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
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
from fedknn.pki.enrolment import next_key

RESTORED = "restored from"
"""The fact that holds the time of the backup, until the steward has decided about what was lost since."""

_FORMAT = 1
_MANIFEST = "backup.json"
_ARCHIVES = "archive-{}.sqlite"
_USUAL = ("schema.toml", "ca.pem", "certificate.pem", "private.key", "next-private.key", "revoked.pem", "state.sqlite")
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
        found = {
            "schema.toml": (("schema",), loaded.schema),
            "ca.pem": (("tls", "ca"), tls.ca),
            "certificate.pem": (("tls", "certificate"), tls.certificate),
            "private.key": (("tls", "key"), tls.key),
            "next-private.key": ((), next_key(tls)),
            "revoked.pem": (("tls", "revoked") if tls.revoked else (), tls.revocations),
        }
        if (keeper := functools.reduce(getattr, self.state_table, loaded)) is not None:
            found["state.sqlite"] = ((*self.state_table, "state"), keeper.state)
            found[self.secret_name] = ((*self.state_table, "secret"), keeper.secret)
        return found

    def has_state(self, paths: Mapping[str, Path]) -> bool:
        """A site must have one. A hub makes its own when it first starts."""
        own = [paths[name] for name in ("state.sqlite", self.secret_name) if name in paths]
        return not self.state_table or any(path.exists() for path in own)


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
    edit, sources = Edit(config_path, kind.settings), {KEPT_AS: config_path.with_name(KEPT_AS)}
    for name, (keys, path) in kind.paths(edit.before).items():
        sources[name] = path
        if keys and path != config_path.absolute().with_name(name):  # a backup is one flat folder
            edit.set(keys[:-1], {keys[-1]: name})
    time, absent, damage = calendar.now().isoformat(timespec="seconds"), [], None
    with files.appearing(out) as file, ExitStack() as stack:
        snapshot = None
        if kind.has_state(sources):
            # Not upgraded, since an older release may still be serving it.
            state = State(sources["state.sqlite"], sources[kind.secret_name], upgrade=False)
            stack.callback(state.close)
            snapshot, archives = stack.enter_context(_snapshot(state, out.parent))
            sources |= archives
            absent, damage = [path for path in archives.values() if not path.exists()], _damage(kind, state)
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
    """Check everything in a draft first. Also returns the head of the log, if there is one that verifies."""
    with _opened(backup) as archive:
        manifest = _manifest(kind, archive, backup)
        # SQLite would replay a log that an earlier state has left behind.
        files.check_absent(folder / name for name in [*manifest.files, "state.sqlite-wal", "state.sqlite-journal"])
        with _draft_in(folder) as draft:
            for name in manifest.files:
                files.create(draft / name, b"", secret=True)
                with archive.open(name) as source, (draft / name).open("wb") as file:
                    shutil.copyfileobj(source, file)
                    file.flush()
                    os.fsync(file.fileno())
            try:
                head = _revive(kind, draft, folder, manifest)
            except FedknnError as error:
                raise InputError(f"{backup} does not hold a whole member, so nothing was restored. {error}") from None
            files.check_absent(folder / name for name in manifest.files)
            for name in sorted(manifest.files, key=kind.config_name.__eq__):  # nothing starts without the last
                (draft / name).replace(folder / name)
    return manifest, head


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
def _draft_in(folder: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`, which may be a mount point. On failure, folders that it made are removed."""
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix="unfinished-restore-", dir=folder) as draft:
            yield Path(draft).absolute()
    except BaseException:
        for each in made:
            with suppress(OSError):
                each.rmdir()
        raise


def _revive(kind: Kind, draft: Path, folder: Path, manifest: Manifest) -> str | None:
    """Check the unpacked member, and note the restore in its state."""
    paths = kind.paths(config.load(draft / kind.config_name, kind.settings))
    for name, (_, path) in paths.items():
        if path != draft / name or (name in ("schema.toml", "private.key") and not path.exists()):
            raise InputError(f"It lacks {name}.")
    if not kind.has_state({name: path for name, (_, path) in paths.items()}):
        return None
    time = manifest.time
    with closing(State(draft / "state.sqlite", draft / kind.secret_name)) as state:
        with state.reader() as db:
            taken = [last for (last,) in db.execute("SELECT last FROM archives")]
        taken = [last for last in taken if (draft / _ARCHIVES.format(last)).exists()]
        log = AuditLog(state, [draft / _ARCHIVES.format(last) for last in taken])
        head = None if manifest.damage else _verify(kind, log)
        with state.transaction() as db:
            moves = [(str(folder.absolute() / _ARCHIVES.format(last)), last) for last in taken]
            db.executemany("UPDATE archives SET path = ? WHERE last = ?", moves)
            set_fact(db, RESTORED, min(time, fact(db, RESTORED, time)))
            log.append(db, by_steward("restored", flags=[f"restored from a backup of {time}"]))
    return head
