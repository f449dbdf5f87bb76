"""How a command in a member's folder finds the local sockets of the server that runs there.

They lie in a temporary folder, since a socket's path must be short. They too speak only mutual TLS.
"""

import os
from pathlib import Path

from fedknn import files
from fedknn.errors import InputError


def publish(state: Path, folder: Path) -> None:
    files.replace(_note(state), os.fsencode(folder))


def folder(state: Path) -> Path | None:
    """None if no server runs. One that was killed leaves its folder, and sockets that refuse."""
    try:
        sockets = Path(os.fsdecode(_note(state).read_bytes()))
    except FileNotFoundError:
        return None
    if not sockets.is_dir():
        return None
    if not os.access(sockets, os.X_OK):
        raise InputError("The server in this folder belongs to another user. Run this command as that user.")
    return sockets


def _note(state: Path) -> Path:
    return state.with_name(f"{state.name}-sockets")
