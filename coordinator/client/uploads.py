"""A channel to a hub that is quick to notice a freeze, and yet lets a slow upload finish.

A ping waits behind whatever was sent before it on its connection. So a large request gets a connection of its own,
while the first one goes on pinging.
"""

import asyncio
import functools
import re
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

_SMALL_BYTES = 4096
_SLOWEST_BYTES_PER_SECOND = 16_000
_PAUSE_SECONDS = 0.1


class UploadChannel:
    """Stands in for `pinging`. `dial` makes another channel to the same peer."""

    def __init__(self, pinging: grpc.aio.Channel, dial: Callable[..., grpc.aio.Channel]) -> None:
        self._pinging: Any = pinging
        # It connects at its first call, and is not kept for long: no ping would show that a firewall has dropped it.
        self._uploading: Any = dial(silence=1800, idle=30)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pinging, name)

    def unary_unary(self, method: str) -> Callable[..., Awaitable[bytes]]:
        return functools.partial(self._call, method)

    async def close(self) -> None:
        await self._pinging.close()
        await self._uploading.close()

    async def _call(self, method: str, request: bytes, timeout: float) -> bytes:
        if len(request) <= _SMALL_BYTES:
            return bytes(await self._pinging.unary_unary(method)(request, timeout=timeout))
        call = self._uploading.unary_unary(method)(request, timeout=timeout)
        # An upload can also fill a router's queue, and delay every connection. Half the time is kept for the next hub.
        excused = min(len(request) / _SLOWEST_BYTES_PER_SECOND, timeout / 2)
        rivals: list[asyncio.Future[Any]] = [
            asyncio.ensure_future(call),
            asyncio.create_task(self._raise_when_silent(excused)),
        ]
        try:
            done, _ = await asyncio.wait(rivals, return_when=asyncio.FIRST_COMPLETED)
            return bytes(next(rival for rival in rivals if rival in done).result())
        finally:
            call.cancel()
            for rival in rivals:
                rival.cancel()
            await asyncio.gather(*rivals, return_exceptions=True)

    async def _raise_when_silent(self, excused: float) -> None:
        """gRPC pings only while a call is open, and a health watch is one that costs the hub nothing."""
        until = asyncio.get_running_loop().time() + excused
        while True:
            await asyncio.sleep(_PAUSE_SECONDS)
            watch = self._pinging.unary_stream("/grpc.health.v1.Health/Watch")(b"")
            try:
                async for _ in watch:
                    pass
                await asyncio.Event().wait()  # the hub is draining: it finishes this call, and takes no other
            except grpc.aio.AioRpcError as error:
                if error.code() != grpc.StatusCode.UNAVAILABLE:
                    await asyncio.Event().wait()  # it answers, and would only refuse again
                silent = re.search("(?i)ping|keepalive|timed? ?out", error.details() or "")
                if silent and asyncio.get_running_loop().time() >= until:
                    raise
            finally:
                watch.cancel()
