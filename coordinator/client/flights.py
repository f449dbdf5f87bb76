"""A run goes out in flights. A flight is several batches that are asked at once, and so share their round trips.

A flight's answers are handed over together, and the next one starts only when the caller asks for more. So a caller who
stops between two flights has been given all that it was charged for.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from coordinator.batches import Batch
from coordinator.client import limiter, pacing
from coordinator.client.faults import Faults
from coordinator.options import Options
from coordinator.results import Status
from fedknn.errors import FedknnError, UnavailableError
from fedknn.schema import Schema
from fedknn.schema.points import Points
from fedknn.text import counted

_MOST_BATCHES = 8  # a site has memory for so many of the largest, of any kind
_USUAL_ROUNDS = 5
_WORK_TO_WAITING = 10


class FlightSizes:
    """Flights grow until their work far outlasts their round trips, but stay well within the timeout."""

    def __init__(self, statuses: Sequence[Status], options: Options, schema: Schema, *, whole: bool) -> None:
        """`whole` is for a caller who shows no progress, and so gains nothing from short flights."""
        self._batch_limit = limiter.batch_limit(options, schema)
        self._least = min(pacing.USUAL_POINTS, self._batch_limit)
        self._most = min(_MOST_BATCHES * self._batch_limit, limiter.points_at_once(options, schema))
        if options.private:  # a vote that one batch spends is gone for the next, so they keep their order
            self._most = self._least
        latency = max((status.latency_ms or 0 for status in pacing.answering(statuses)), default=0) / 1000
        self._waiting_seconds = _USUAL_ROUNDS * latency
        worth_while = max(_WORK_TO_WAITING * self._waiting_seconds, 1 if whole else 0)
        self._working_seconds = min(worth_while, options.timeout / 8)
        self.wanted = self._least
        """How many points the next flight should hold."""

    def learn(self, points: int, seconds: float) -> None:
        """The last flight's size and time. The wait is a guess, so at least a quarter of the time counts as work."""
        work = max(seconds - self._waiting_seconds, seconds / 4, 1e-6)
        self.wanted = max(min(int(points * self._working_seconds / work), self._most), self._least)

    def split(self, points: Points) -> list[Points]:
        """The fewest batches that hold a flight, of about equal size."""
        size = math.ceil(len(points) / math.ceil(len(points) / self._batch_limit))
        return [points[start : start + size] for start in range(0, len(points), size)]


@dataclass(frozen=True)
class Landed:
    answers: list[Batch]
    """Those of the batches before the first that failed."""
    failure: FedknnError | None = None


async def fly(ask: Callable[[Points], Awaitable[Batch]], batches: Sequence[Points]) -> Landed:
    """Ask about all batches at once."""

    async def outcome_of(points: Points) -> Batch | FedknnError:
        try:
            return await ask(points)
        except Faults as failure:
            return failure.error()
        except FedknnError as error:
            return error

    outcomes = await asyncio.gather(*map(outcome_of, batches))
    answers: list[Batch] = []
    for position, outcome in enumerate(outcomes):
        paid_for = sum(len(later) for later in outcomes[position + 1 :] if isinstance(later, Batch))
        if paid_for and isinstance(outcome, UnavailableError):
            outcome = await outcome_of(batches[position])  # the later answers can be used only if this gap is filled
        if isinstance(outcome, Batch):
            answers.append(outcome)
        elif paid_for:
            lost = f"The answers to {counted(paid_for, 'later row')} were charged, and cannot be kept."
            return Landed(answers, outcome.followed_by(lost))
        else:
            return Landed(answers, outcome)
    return Landed(answers)
