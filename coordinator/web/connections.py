"""Bounds on connections that send nothing, and on callers that do not read their replies."""

import asyncio
import socket
from collections import Counter
from contextlib import suppress
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_CONNECTIONS = 200  # macOS allows a process 256 files
STALL_SECONDS = 20.0
_PIECE_BYTES = 2**16


class Listener(socket.socket):
    """When it is full, a new connection takes the place of the oldest that has no request under way.

    It counts sockets, so it also bounds those that never finish a TLS handshake.
    """

    def __init__(self, bound: socket.socket) -> None:
        super().__init__(fileno=bound.detach())
        self._open: dict[Any, socket.socket] = {}
        self._dropped: list[socket.socket] = []
        self._busy: Counter[Any] = Counter()

    def accept(self) -> tuple[socket.socket, Any]:
        self._open = {caller: connection for caller, connection in self._open.items() if not _is_closed(connection)}
        self._dropped = [connection for connection in self._dropped if not _is_closed(connection)]
        if len(self._dropped) >= MAX_CONNECTIONS // 10:
            raise BlockingIOError  # the event loop comes back once it has had a turn to close them
        connection, address = super().accept()
        if len(self._open) >= MAX_CONNECTIONS:
            idle = [caller for caller in self._open if caller not in self._busy]
            oldest = idle[0] if idle else next(iter(self._open))
            self._drop(oldest)
        self._open[address[:2]] = connection
        return connection, address

    def watching(self, app: ASGIApp) -> ASGIApp:
        """Wrap an application, to note which callers have a request under way and drop those that stop reading.

        A reply leaves in pieces, so that its request stays under way until the caller has read it.
        """

        async def watched(scope: Scope, receive: Receive, send: Send) -> None:
            caller = tuple(scope["client"] or ())

            async def send_in_pieces(message: Message) -> None:
                body = message.get("body", b"")
                more = message.get("more_body", False)
                for start in range(0, len(body) or 1, _PIECE_BYTES):
                    end = start + _PIECE_BYTES
                    piece = {"body": body[start:end], "more_body": more or end < len(body)} if body else {}
                    timer = asyncio.get_running_loop().call_later(STALL_SECONDS, self._drop, caller)
                    try:
                        await send({**message, **piece})
                    finally:
                        timer.cancel()

            self._busy[caller] += 1
            try:
                await app(scope, receive, send_in_pieces)
            finally:
                self._busy -= Counter([caller])

        return watched

    def _drop(self, caller: Any) -> None:
        """The event loop owns the socket, and closes it when it sees the end."""
        if (connection := self._open.pop(caller, None)) is not None:
            self._dropped.append(connection)
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


def _is_closed(connection: socket.socket) -> bool:
    return connection.fileno() < 0
