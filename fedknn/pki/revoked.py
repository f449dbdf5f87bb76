"""A member's record of all that it has ever seen revoked.

Once revoked, a certificate stays so until the steward runs `cert reinstate`. The record is a file of its own, so no
list can take anything off it: not an older one, a partial one, or one copied over revoked.pem by hand.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import msgspec

from fedknn import files, text
from fedknn.errors import InputError
from fedknn.pki.certificates import Revoked

FILE_NAME = "ever-revoked.json"

_MAX_BYTES = 256 * 2**20
_PATIENCE_SECONDS = 5


class _Record(msgspec.Struct):
    fedknn_revoked: Literal[1]
    serials: dict[str, list[str]]
    """Serial numbers in hex, by the `plain_name` of their issuer."""


def read(path: Path) -> Revoked:
    if not path.exists():
        return frozenset()
    content = text.decode(text.read_bytes(path, _MAX_BYTES), str(path))
    try:
        record = msgspec.json.decode(content, type=_Record)
        return frozenset((issuer, int(serial, 16)) for issuer in record.serials for serial in record.serials[issuer])
    except (msgspec.DecodeError, ValueError):
        raise InputError(
            f"{path} is damaged, or from a newer fedknn. Restore it from a backup, or delete it and install each CA's "
            "current revocation lists."
        ) from None


def add(path: Path, serials: Revoked) -> Revoked:
    """Returns the whole record. It writes only if something is new."""
    if serials <= (recorded := read(path)):
        return recorded
    with _locked(path):
        recorded = read(path) | serials
        _write(path, recorded)
    return recorded


def remove(path: Path, serial: tuple[str, int]) -> None:
    with _locked(path):
        _write(path, read(path) - {serial})


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """A server and a command may both be writing. The lock is on the folder, since the file gets replaced."""
    try:
        with files.locked(path.parent, _PATIENCE_SECONDS):
            yield
    except OSError as error:
        raise files.write_failure(f"write {path}", error) from None


def _write(path: Path, serials: Revoked) -> None:
    by_issuer = defaultdict(list)
    for issuer, serial in sorted(serials):
        by_issuer[issuer].append(f"{serial:x}")
    files.replace(path, msgspec.json.format(msgspec.json.encode(_Record(1, by_issuer))) + b"\n")
