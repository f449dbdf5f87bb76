"""Compiles the search kernels in the background, so that an agent can start serving.

Compiling takes about half a minute, and would slow this process and leave memory behind. So a child process does it,
and saves the machine code for later starts. Meanwhile searches scan every row, and give the same answers. The scan's
own kernel is small, so it is compiled here first.
"""

import atexit
import logging
import mmap
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache

log = logging.getLogger("fedknn")

_starting = threading.Lock()
_settled = threading.Event()
_loaded = threading.Event()
_exiting = threading.Event()


def start() -> bool:
    """True if the scan's kernel is ready, and the others are or will be."""
    with _starting:
        _start()
    return not _settled.is_set() or is_ready()


def is_ready() -> bool:
    """Whether `pruning` may be used now."""
    return _loaded.is_set()


def wait() -> bool:
    """The same, once any compiling has ended."""
    start()
    _settled.wait()
    return is_ready()


@cache
def _start() -> None:
    if obstacle := _obstacle():
        return _give_up(obstacle)
    from site_agent.search.kernels import loading

    if loading.load_saved():
        _loaded.set()
        return _settled.set()
    log.info("Compiling the search kernels. Until that ends, queries get the same answers more slowly.")
    child = None
    if (settings := loading.cache_settings()) is not None:
        with suppress(OSError):
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {loading.__name__} import save; save()"],
                env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        loading.load_scan()
    except Exception as error:
        _give_up(f"Numba failed ({type(error).__name__}: {error})")
    else:
        threading.Thread(target=_finish, args=[child], name="compiling", daemon=True).start()
    atexit.register(_abandon, child)


def _finish(child: subprocess.Popen[bytes] | None) -> None:
    """Whatever the child could not save is compiled here."""
    from site_agent.search.kernels import loading

    try:
        if child is not None:
            child.wait()
        if not _exiting.is_set():
            if not loading.load_saved():
                loading.discard()
                loading.load()
            _loaded.set()
            log.info("The search kernels are ready.")
    except Exception as error:
        _give_up(f"Numba failed ({type(error).__name__}: {error})")
    finally:
        _settled.set()


def _abandon(child: subprocess.Popen[bytes] | None) -> None:
    _exiting.set()
    if child is not None:
        child.kill()
    _settled.wait()  # A thread that is inside LLVM as the process ends can crash it.


def _give_up(obstacle: str) -> None:
    log.warning("Searching with NumPy alone, which gives the same answers more slowly: %s.", obstacle)
    _settled.set()


def _obstacle() -> str | None:
    if sys.platform == "linux":
        try:  # Ask first, so that LLVM is never refused.
            mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC).close()
        except PermissionError:
            return "this process may not make memory executable (as under systemd's MemoryDenyWriteExecute)"
    try:
        from numba.core import config
    except (ImportError, OSError) as error:
        return f"Numba does not load ({error})"
    return "NUMBA_DISABLE_JIT is set" if config.DISABLE_JIT else None
