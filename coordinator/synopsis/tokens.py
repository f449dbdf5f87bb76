"""The token of a synopsis that is not finished yet. With it, the same request is finished at no further cost.

A token is the name of an empty file, so that a crash cannot leave half of one.
"""

import hashlib
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from coordinator.client.unfinished import FOLDER
from fedknn.protocol.private import TOKEN_BYTES

_in_memory: dict[str, bytes] = {}
"""For a program that has no folder to write to."""


class KeptToken:
    def __init__(self, request: object, folders: Sequence[Path]) -> None:
        """`request` is what makes two requests the same. The token is kept in the first folder that can be written."""
        self._key = hashlib.sha256(msgspec.json.encode(request)).hexdigest()[:32]
        self._folders = [folder / FOLDER for folder in folders]
        self.path = self._find()
        self.token = bytes.fromhex(self.path.name.split(".")[1]) if self.path else _in_memory.get(self._key, b"")
        """Empty if no such request is unfinished."""

    def create(self) -> None:
        self.token = secrets.token_bytes(TOKEN_BYTES)
        for folder in self._folders:
            path = folder / f"{self._key}.{self.token.hex()}.synopsis-token"
            with suppress(OSError):
                folder.mkdir(mode=0o700, exist_ok=True)
                path.touch(0o600)
                self.path = path
                _flush(folder)
                _flush(folder.parent)
            if self.path:
                return
        _in_memory[self._key] = self.token

    def discard(self) -> None:
        _in_memory.pop(self._key, None)
        if self.path:
            with suppress(OSError):
                self.path.unlink()
                self.path.parent.rmdir()

    def _find(self) -> Path | None:
        pattern = f"{self._key}.{'[0-9a-f]' * 2 * TOKEN_BYTES}.synopsis-token"
        for folder in self._folders:
            with suppress(OSError):
                if paths := sorted(folder.glob(pattern)):
                    return paths[0]
        return None


def _flush(folder: Path) -> None:
    """So that its entries outlive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
