"""Lets one thread call off a query that another is waiting for."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_POLL_SECONDS = 0.05

called_off: ContextVar[threading.Event | None] = ContextVar("called_off", default=None)
"""A thread that reads a table may put an event here. Setting that event then interrupts the thread's query."""


@contextmanager
def stopped_by(interrupt: Callable[[], object]) -> Iterator[None]:
    """Wraps the work of a database. Once it is called off, `interrupt` is called until the block ends.

    One call would not do, since a database forgets an interrupt that comes between two statements.
    """
    event = called_off.get()
    if event is None:
        yield
        return
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(_POLL_SECONDS):
            if event.is_set():
                with suppress(Exception):  # the reader reports a connection that has failed
                    interrupt()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
