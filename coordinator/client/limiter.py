"""Batches take turns, so that they stay within the streams and the memory that a site allows one client."""

import asyncio
import dataclasses
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from coordinator.options import Options
from fedknn import limits
from fedknn.errors import UnavailableError
from fedknn.protocol import questions
from fedknn.schema import Schema


class BatchLimiter:
    def __init__(self, at_once: int = limits.MAX_STREAMS_PER_CLIENT // 2) -> None:
        """By default half of what a site allows, since it may not yet have seen the last streams end."""
        self._slots = asyncio.Semaphore(at_once)
        self._at_once = at_once
        self._taking_several = asyncio.Lock()
        self._large_slots = asyncio.Semaphore(max(at_once // 4, 1))

    @asynccontextmanager
    async def take(self, options: Options, large: bool = False) -> AsyncIterator[Options]:
        """Yields the options with what the wait has left of the timeout."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + options.timeout
        async with AsyncExitStack() as stack:
            try:
                # With next to no time left, healthy sites would be blamed.
                async with asyncio.timeout(0.9 * options.timeout):
                    if large:
                        await stack.enter_async_context(self._large_slots)
                    # Each group has a stream. Two batches that each held some of their slots could wait for ever.
                    async with self._taking_several:
                        for _ in range(min(options.groups, self._at_once)):
                            await stack.enter_async_context(self._slots)
            except TimeoutError:
                raise UnavailableError(
                    "The timeout passed behind other queries, which are slow or stuck. "
                    "Ask fewer at once, or wait longer."
                ) from None
            yield dataclasses.replace(options, timeout=max(deadline - loop.time(), 0.001))


def batch_limit(options: Options, schema: Schema) -> int:
    return questions.batch_limit(schema, _width(options, schema))


def is_large(options: Options, schema: Schema, points: int) -> bool:
    """Whether a site would run out of a client's memory for such batches before it runs out of streams."""
    share = limits.MAX_HELD_PER_CLIENT // (2 * limits.MAX_STREAMS_PER_CLIENT)
    return questions.batch_weight(schema, points, _width(options, schema)) > share


def _width(options: Options, schema: Schema) -> int:
    """How many rows, or counts, a site holds for each point."""
    if options.private:
        return questions.private_width(schema.outcome(options.outcome))
    return options.list_length * options.groups
