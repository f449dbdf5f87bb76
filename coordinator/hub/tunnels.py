"""A hub's end of the tunnels that sites open. Each site appears as a local socket, dialled like any address."""

import asyncio
import functools
from contextlib import suppress
from pathlib import Path

from coordinator.client.tunnelled import socket_of
from fedknn.access.policy import Policy
from fedknn.errors import InputError
from fedknn.protocol import wire
from fedknn.rpc import local
from fedknn.rpc.calls import CallRunner, Context
from fedknn.rpc.tunnel import splice
from fedknn.v1 import hub_pb2 as pb

_Socket = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_WAIT_SECONDS = 0.75


class Tunnels:
    def __init__(self, runner: CallRunner[Policy], folder: str) -> None:
        self._runner = runner
        self._folder = folder
        self._listeners: dict[str, asyncio.Server] = {}
        self._paths: dict[str, str] = {}
        self._spare: dict[str, list[asyncio.Future[_Socket]]] = {}
        self._closing = asyncio.Event()

    async def socket(self, site: str) -> str:
        """The path at which a connection goes to `site`."""
        if site not in self._paths:
            if not self._paths:
                local.publish(self._runner.control.state.path, Path(self._folder))
            path = self._paths[site] = str(socket_of(site, Path(self._folder)))
            self._listeners[site] = await asyncio.start_unix_server(functools.partial(self._connect, site), path)
        return self._paths[site]

    async def accept(self, _: object, context: Context) -> None:
        """HubService.Tunnel. The site's name comes from its certificate; no message has a field for one."""
        async with self._runner.accept(context, "Tunnel") as call:
            call.admit()
            await context.write(b"")
            carrying = asyncio.create_task(self._carry(call.client, context))
            closing = asyncio.create_task(self._closing.wait())
            try:
                await asyncio.wait([carrying, closing], return_when=asyncio.FIRST_COMPLETED)
            finally:
                carrying.cancel()
                closing.cancel()

    def close(self) -> None:
        self._closing.set()
        for listener in self._listeners.values():
            listener.close()

    async def _carry(self, site: str, context: Context) -> None:
        """Wait as a spare until the hub connects to the site, and then carry that connection's bytes."""

        async def receive() -> bytes:
            message = await context.read()
            return wire.parse(pb.TunnelRequest, message, InputError).data if isinstance(message, bytes) else b""

        async def send(data: bytes) -> None:
            await context.write(pb.TunnelResponse(data=data).SerializeToString())

        spare = self._spare.setdefault(site, [])
        wanted = asyncio.get_running_loop().create_future()
        spare.append(wanted)
        try:
            reader, writer = await wanted
        finally:
            with suppress(ValueError):
                spare.remove(wanted)
        await splice(reader, writer, receive, send)

    async def _connect(self, site: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Hand a local connection to one of the site's spare tunnels. Close it if none comes in time."""
        spare = self._spare.setdefault(site, [])
        for _ in range(int(_WAIT_SECONDS / 0.01)):
            # The newest tunnel is the likeliest to be alive.
            if spare and not (wanted := spare.pop()).done():
                wanted.set_result((reader, writer))
                return
            await asyncio.sleep(0.01)
        writer.close()
