"""Runs `coordinator` with what Windows lacks taken away: `python -m tests.support.without_posix ARGUMENTS`.

This is no Windows: it shows only that the product's own code does without these calls. The compiler goes too, which an
Intel Mac lacks.
"""

import asyncio
import functools
import os
import shutil  # noqa: F401
import signal
import socket
import subprocess  # noqa: F401
import sys
from contextlib import suppress
from pathlib import Path

MODULES = ("fcntl", "termios", "pwd", "grp", "resource", "pty", "tty", "numba", "llvmlite")
NAMES = {
    os: "fchmod chown fchown getuid geteuid fork register_at_fork sched_getaffinity killpg O_NOFOLLOW O_DIRECTORY",
    signal: "SIGHUP SIGKILL SIGPIPE SIGUSR1 SIGALRM alarm",
    socket: "AF_UNIX",
    asyncio: "open_unix_connection start_unix_server",
}


def refuse_what_windows_would(event, arguments):
    """It has no /dev/stdin, and neither renames nor deletes a file that is open."""
    if event == "open" and str(arguments[0]).startswith("/dev/std"):
        raise FileNotFoundError(2, "No such file or directory")
    if event in ("os.rename", "os.remove"):
        wanted = {os.path.realpath(path) for path in arguments[:2] if not isinstance(path, int | None)}
        for descriptor in Path("/proc/self/fd").iterdir():
            with suppress(FileNotFoundError):
                if os.readlink(descriptor) in wanted:
                    raise PermissionError(13, "The file is being used by another process")


if __name__ == "__main__":
    import concurrent.futures.thread  # noqa: F401  (the standard library chooses by platform as it is imported)
    import tempfile  # noqa: F401

    socket.socketpair = functools.partial(socket.socketpair, socket.AF_UNIX)  # Windows has one of its own
    sys.modules.update(dict.fromkeys(MODULES))
    for module, names in NAMES.items():
        for name in names.split():
            vars(module).pop(name, None)
    sys.addaudithook(refuse_what_windows_would)
    from coordinator.cli import main

    main()
