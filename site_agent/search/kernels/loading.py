"""Gives each kernel its machine code, from Numba's cache or from the compiler."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import config

from fedknn import files
from site_agent.search.blocks import build
from site_agent.search.distance import Space
from site_agent.search.kernels.candidates import Candidates
from site_agent.search.kernels.jit import BUILD, uncached
from site_agent.search.kernels.lanes import LOCAL_SUMS
from site_agent.search.kernels.norms import score_stretch
from site_agent.search.kernels.visits import WALK, Scratch, Searched, search
from site_agent.search.norm import Norm
from site_agent.search.ranking import frozen

_PATIENCE_SECONDS = 900
_KERNELS: tuple[Any, ...] = (search, score_stretch)

scan_kernel = score_stretch


def load() -> None:
    """Calls each kernel with nothing to do. Every later call has the same types, so no query waits for the compiler."""
    for kernel, arguments in zip(_KERNELS, _idle_arguments(), strict=True):
        try:
            kernel(*arguments)
        except OSError:
            if not kernel.signatures:  # Otherwise it was only saving that failed, as on a full disk.
                raise


def load_scan() -> None:
    """Compiles only the scan's kernel, which takes a second or two."""
    global scan_kernel
    scan_kernel = uncached(score_stretch)
    scan_kernel(*_idle_arguments()[1])


def _idle_arguments() -> list[tuple[object, ...]]:
    space, values, points = Space("euclidean", None, 1.0, np.ones(1), 1), frozen(np.zeros((1, 1))), np.empty((0, 1))
    blocks = build(space, values, LOCAL_SUMS, 1)
    assert blocks is not None
    table = Searched(values, blocks, Norm.of(space), np.empty(0, np.bool_), np.empty(0, np.uint8))
    return [
        (table, points, Candidates.empty(blocks, np.empty(0), 1, 1, 1), Scratch.empty(blocks, 1), WALK),
        (values, 0, table.norm, points, np.empty((0, 1))),
    ]


def load_saved() -> bool:
    """False, with nothing compiled, unless the cache is whole. Numba would run damaged machine code, and crash."""
    try:
        if cache_settings() is None:
            return False
        if not _checksum_file().exists():
            _copy_installed()
        if _checksum_file().read_text() != _checksum():
            return False
    except (OSError, ValueError):
        return False
    load()
    return True


def save() -> None:
    """Compile into the cache, unless another process does. This is all that the child process runs."""
    os.nice(10)
    with files.locked(_checksum_file().parent, _PATIENCE_SECONDS):
        if not load_saved():
            discard()
            load()
            files.replace(_checksum_file(), _checksum())


def discard() -> None:
    for file in _saved() if cache_settings() is not None else ():
        with suppress(OSError):
            file.unlink()


def cache_settings() -> dict[str, str] | None:
    """The environment in which another process has the same cache. None if no folder can be written."""
    return None if _KERNELS[0].stats.cache_path is None else {"NUMBA_CACHE_DIR": config.CACHE_DIR}


def _copy_installed() -> None:
    """Numba ignores a cache that it may not write to, such as the one that was compiled into a container's image."""
    installed = Path(__file__).with_name("__pycache__")
    if not os.access(installed, os.W_OK) and (checksum := installed / _checksum_file().name).exists():
        for file in (*_saved(installed), checksum):
            files.replace(_checksum_file().with_name(file.name), file.read_bytes())


def _saved(folder: Path | None = None) -> list[Path]:
    return sorted((folder or _checksum_file().parent).glob(f"*_{BUILD}-*.nb[ci]"))


def _checksum_file() -> Path:
    return Path(_KERNELS[0].stats.cache_path, f"kernels_{BUILD}.sha256")


def _checksum() -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in _saved())).hexdigest()
