"""The decorators that compile the search kernels with Numba. Each suits one way in which a function is called."""

import atexit
import hashlib
import math
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba.core import config
from numba.core.codegen import get_host_cpu_features
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T", bound=np.generic)


ZERO = cast(int, np.intp(0))
"""Pass this in place of a literal 0, for which Numba would compile the called function a second time."""


def _build() -> str:
    sources = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    tools = (sys.version, numba.__version__, get_host_cpu_name(), get_host_cpu_features())
    return hashlib.sha256(repr((sources, tools)).encode()).hexdigest()[:16]


BUILD = _build()
"""A digest of the search's source and tools. It is part of each cached file's name, so that no stale code is run."""


def _compiler(**options: Any) -> Callable[[F], F]:
    # Without the runtime (`_nrt`), taking a row of an array counts no reference.
    return cast(Callable[[F], F], numba.njit(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options))


def entry(function: F) -> F:
    """Compile a function that Python calls, and cache it in Numba's usual folder or else in a temporary one."""
    function.__qualname__ += f"_{BUILD}"
    compiler = partial(_compiler, nogil=True, fastmath=False)
    with suppress(RuntimeError):  # Numba may write none of its folders.
        return compiler(cache=True)(function)
    with suppress(RuntimeError, OSError):
        config.CACHE_DIR = tempfile.mkdtemp(prefix="fedknn-kernels-")
        atexit.register(shutil.rmtree, config.CACHE_DIR, ignore_errors=True)
        return compiler(cache=True)(function)
    return compiler()(function)


def uncached(kernel: Any) -> Any:
    """An `entry` that compiles by itself, whatever another process does to the cache."""
    return _compiler(nogil=True, fastmath=False)(kernel.py_func)


def inner(function: F) -> F:
    """Compile a function that only other kernels call. It needs no wrapper for Python, which saves compile time."""
    return _compiler(no_cpython_wrapper=True, forceinline=True, fastmath=False)(function)


def spliced(function: F) -> F:
    """Paste a function into its caller before compiling. This saves compile time if it calls many others."""
    return _compiler(inline="always")(function)


def summing(function: F) -> F:
    """Like `inner`, but the compiler may reorder additions, so that it can add several numbers at once."""
    return _compiler(no_cpython_wrapper=True, forceinline=True, fastmath={"reassoc"})(function)


def aligned(shape: tuple[int, ...], dtype: type[T]) -> NDArray[T]:
    """An empty array that starts a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
