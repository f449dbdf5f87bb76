"""Batches take turns, so that they stay within the streams and the memory that a site allows one client."""

import asyncio
import dataclasses
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from coordinator.options import Options
from fedknn import limits
from fedknn.errors import UnavailableError
from fedknn.protocol import questions
from fedknn.schema import Schema

_STREAMS = limits.MAX_STREAMS_PER_CLIENT // 2  # a site may not yet have seen the last ones end
_WEIGHT_FOR_A_STREAM = limits.MAX_HELD_PER_CLIENT // limits.MAX_STREAMS_PER_CLIENT


class BatchLimiter:
    def __init__(self, most_streams: int = _STREAMS) -> None:
        """The batches may hold the same part of a client's memory as of its streams."""
        self._most_streams = most_streams
        self._most_weight = most_streams * _WEIGHT_FOR_A_STREAM
        self._streams = 0
        self._weight = 0
        self._first_in_line = asyncio.Lock()
        self._one_has_ended = asyncio.Event()

    @asynccontextmanager
    async def take(self, options: Options, weight: int = 0) -> AsyncIterator[Options]:
        """Yields the options with what the wait has left of the timeout."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + options.timeout
        streams = min(options.groups, self._most_streams)
        weight = min(weight, self._most_weight)
        try:
            # With next to no time left, healthy sites would be blamed.
            async with asyncio.timeout(0.9 * options.timeout), self._first_in_line:
                while self._streams + streams > self._most_streams or self._weight + weight > self._most_weight:
                    self._one_has_ended.clear()
                    await self._one_has_ended.wait()
        except TimeoutError:
            raise UnavailableError(
                "The timeout passed behind other queries, which are slow or stuck. Ask fewer at once, or wait longer."
            ) from None
        self._streams += streams
        self._weight += weight
        try:
            yield dataclasses.replace(options, timeout=max(deadline - loop.time(), 0.001))
        finally:
            self._streams -= streams
            self._weight -= weight
            self._one_has_ended.set()


def batch_limit(options: Options, schema: Schema) -> int:
    return questions.batch_limit(schema, _width(options, schema))


def weight_of(options: Options, schema: Schema, points: int) -> int:
    """The memory that a batch holds at a site."""
    return questions.batch_weight(schema, points, _width(options, schema))


def points_at_once(options: Options, schema: Schema) -> int:
    """How many points can be under way before a batch has to wait for its turn."""
    by_streams = max(_STREAMS // options.groups, 1) * batch_limit(options, schema)
    by_memory = _STREAMS * _WEIGHT_FOR_A_STREAM // weight_of(options, schema, 1)
    return min(by_streams, by_memory)


def _width(options: Options, schema: Schema) -> int:
    """How many rows, or counts, a site holds for each point."""
    if options.private:
        return questions.private_width(schema.outcome(options.outcome))
    return options.list_length * options.groups
