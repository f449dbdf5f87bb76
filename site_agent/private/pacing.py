"""When private replies leave: at a time that the request and the table's rough size set, and not the rows in reach."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

from fedknn import limits
from fedknn.access.policy import Refusal
from fedknn.access.state import State, fact, set_fact
from fedknn.errors import FedknnError, UnavailableError
from fedknn.sums.base import Sum
from fedknn.sums.layout import Layout

T = TypeVar("T")

log = logging.getLogger("fedknn")

# Seconds, about twice what the work takes on one core of an ordinary server.
_SHELL = 0.03  # the ledger's commit
_POINT = 4e-4  # with its comparison to earlier questions
_COUNT = 5e-5  # its noise
_ROW = 3e-8  # its votes left
_GAP = 5e-10  # one value of one row, for one point
_READ = 3e-9  # one value of one row, once for the shell
_LIST = 3e-8  # one row's list of codes, for one point
_MEMBER = 6e-10  # one row, for one code or prefix that a point asks about
_LOOKUP = 1e-5  # of that code or prefix
_REACHED = 6e-8  # a row in one point's shell
_PAYMENT = 8e-6  # a row's entries in the ledger
_MASK = 1e-4  # with one other site
_MASKED = 5e-9  # one count under one mask
_TERM = 4e-8  # of one row, in a synopsis
_CHARGE = 1.6e-5  # one row's entries in the ledger, when all pay
_PAYER = 1e-6  # one row, among those who paid for a synopsis

_LEAST_ROWS = 2**12
_USUAL_REACH = 2**12  # rows in one point's shell
_USUAL_PAYERS = 2**10  # those among them that no earlier point of the batch has reached


def deadline(rows: int, dimensions: int, classes: int, points: int, masks: int = 0, lists: Sequence[int] = ()) -> float:
    """It allows for a scan of every row, and for thousands in each point's shell.

    `lists` has the size of each set of codes that the points ask about.
    """
    rough = roughly(rows)
    coded = len(lists) * rough * _LIST + sum(lists) * (_LOOKUP + rough * _MEMBER)
    each_point = _POINT + classes * _COUNT + rough * dimensions * _GAP + _USUAL_REACH * _REACHED
    payers = min(rough, _USUAL_REACH + (points - 1) * _USUAL_PAYERS)
    masking = masks * (_MASK + points * classes * _MASKED)
    return _SHELL + rough * (_ROW + dimensions * _READ) + points * each_point + payers * _PAYMENT + masking + coded


def sum_deadline(rows: int, asked: Sum, layout: Layout, masks: int = 0) -> float:
    """For one round of a synopsis, apart from the payment."""
    values_in_a_row = len(layout.terms) + layout.bins.count + asked.work(layout)
    counts = asked.length(layout)
    masking = masks * (_MASK + counts * _MASKED)
    return 2 * _SHELL + roughly(rows) * values_in_a_row * _TERM + counts * _COUNT + masking


def payment_deadline(rows: int) -> float:
    """What it adds to a round if every row is charged."""
    return roughly(rows) * _CHARGE


def payers_deadline(rows: int) -> float:
    """What it adds to a later round to find the records that paid, and to drop their list at the end."""
    return roughly(rows) * _PAYER


def check_deadline(usual_seconds: float, advice: str) -> None:
    """Every private caller waits while one is answered, so no request may choose to take longer than this."""
    if usual_seconds > limits.MAX_PRIVATE_SECONDS:
        raise Refusal("deadline", f"one step could take over {limits.MAX_PRIVATE_SECONDS:.0f} seconds. {advice}")


def roughly(rows: int) -> int:
    """All that a caller may learn of the number of rows."""
    return max(_LEAST_ROWS, 1 << max(rows - 1, 0).bit_length())


@contextmanager
def ending_after(seconds: float, state: State) -> Iterator[None]:
    """The block ends, or fails, after exactly this long. For one that overruns, the time doubles until it fits."""
    started = time.monotonic()
    try:
        yield
    finally:
        # Empty SQLite's journal within the deadline. Its size follows from how many records paid, and would
        # otherwise show in the time of a later call.
        with suppress(FedknnError):
            state.checkpoint()
        if time.monotonic() > started + seconds:
            _count_overrun(state)
            while time.monotonic() > started + seconds:
                seconds *= 2
        # Not the event loop's timer, which counts whole milliseconds from the end of the work.
        time.sleep(max(started + seconds - time.monotonic(), 0))


def overruns(state: State) -> int:
    with state.reader() as db:
        return int(fact(db, "overruns", 0))


def _count_overrun(state: State) -> None:
    log.warning("A private reply overran its deadline. If many do, raise `deadline_factor` under [privacy].")
    with suppress(UnavailableError), state.transaction() as db:
        set_fact(db, "overruns", fact(db, "overruns", 0) + 1)


class PrivateQueue:
    """Shells run one at a time, each until its deadline, and whatever else a private client asks waits in line.

    So a second stream sees the deadlines too, and not the work. Hanging up does not shorten a turn.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="private")

    def run(self, step: Callable[[], T]) -> T:
        return self._thread.submit(step).result()

    async def wait(self) -> None:
        await asyncio.wrap_future(self._thread.submit(lambda: None))
