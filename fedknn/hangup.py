"""SIGHUP asks a server to reload. One that comes while the server starts is held back, since it would kill it."""

import signal
import sys


def hold() -> None:
    """Call this before the slow imports."""
    if sys.argv[1:2] == ["serve"] and hasattr(signal, "SIGHUP"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


def release() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
