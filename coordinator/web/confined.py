"""Runs a function in a process of its own, with a cap on its memory and its time.

A file can take far more memory to read than its size or its headers suggest. This bounds that, whatever the format.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from fedknn.errors import FedknnError

T = TypeVar("T")

MAX_BYTES = 768 * 2**20
MAX_REPLY_BYTES = 128 * 2**20
SECONDS = 120.0

# Each thread's stack, and each allocator's reserve, would count against the cap.
_FRUGAL = {
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "ARROW_IO_THREADS": "1",
    "MALLOC_ARENA_MAX": "2",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
_TOO_LARGE = 1
_FAILED = 70


def call(function: Callable[[], T]) -> T:
    """Raises the function's own FedknnError, or MemoryError if it needs more than it may have."""
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps(function),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # it may quote a cell
            env=os.environ | _FRUGAL | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise MemoryError from None
    if done.returncode == _FAILED:
        raise ChildProcessError
    if done.returncode:  # a library that is denied memory may abort
        raise MemoryError
    outcome: T | FedknnError = pickle.loads(done.stdout)
    if isinstance(outcome, FedknnError):
        raise outcome
    return outcome


def _ran_out(error: BaseException | None) -> bool:
    """Whether a lack of memory led to the error. A reader may have reported it as a damaged file."""
    return error is not None and (isinstance(error, MemoryError) or _ran_out(error.__context__))


def _serve() -> int:
    """The child's side: read the function from stdin, and write its outcome to stdout. Returns the exit status."""
    function = pickle.load(sys.stdin.buffer)
    with suppress(ImportError, ValueError):  # Windows has no such cap, and a lower one may be in force
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES))
    outcome: Any
    try:
        outcome = function()
    except Exception as error:
        if _ran_out(error):
            return _TOO_LARGE
        if not isinstance(error, FedknnError):
            return _FAILED
        outcome = error
    if len(reply := pickle.dumps(outcome)) > MAX_REPLY_BYTES:
        return _TOO_LARGE
    sys.stdout.buffer.write(reply)
    return 0


if __name__ == "__main__":
    sys.exit(_serve())
