"""Reaching hubs from behind a firewall: tunnels that the site opens and a hub then calls through."""

import asyncio
import logging
from contextlib import suppress
from typing import Any

import grpc

from fedknn.addresses import Endpoint
from fedknn.errors import ProtocolError
from fedknn.names import tls_name
from fedknn.pki.credentials import Credentials
from fedknn.protocol import wire
from fedknn.rpc import HUB_SERVICE
from fedknn.rpc.channel import dial, open_stream, proxy_trouble
from fedknn.rpc.tunnel import splice
from fedknn.v1 import hub_pb2 as pb

log = logging.getLogger("fedknn")

_RETRY_SECONDS = 0.5
_REFUSED_RETRY_SECONDS = 10
_MAX_TUNNELS = 8


async def stay_reachable(name: str, hub: Endpoint, credentials: Credentials, proxy: str | None, socket: str) -> None:
    """Always keep one spare tunnel open to the hub. When the hub uses it, join it to `socket` and open another."""
    reported = None
    while True:
        identity, _ = credentials.current()
        expected = hub.tls_name or tls_name(name, "hub")
        pause = _RETRY_SECONDS
        async with dial(f"dns:///{hub.address}", expected, identity, proxy=proxy, silence=9) as channel:
            tunnels: set[asyncio.Task[None]] = set()
            try:
                while True:
                    call = open_stream(channel, HUB_SERVICE, "Tunnel")
                    if not isinstance(await call.read(), bytes):  # an empty message accepts the tunnel
                        break
                    if reported != "connected":
                        reported = "connected"
                        log.info("Connected to a hub", extra={"fields": {"hub": name}})
                    first = await _receive(call)
                    if not first or len(tunnels) >= _MAX_TUNNELS:
                        break
                    tunnel = asyncio.create_task(_carry(call, first, socket))
                    tunnels.add(tunnel)
                    tunnel.add_done_callback(tunnels.discard)
            except (grpc.aio.AioRpcError, ProtocolError) as error:
                code, cause = _code_and_cause(error)
                if code == "PERMISSION_DENIED":
                    pause = _REFUSED_RETRY_SECONDS
                if reported != code:
                    reported = code
                    if code == "UNAVAILABLE":
                        cause = proxy_trouble(proxy, str(hub.address), cause) or cause
                    log.warning("Cannot reach a hub; retrying", extra={"fields": {"hub": name, "cause": cause}})
            if tunnels:  # a hub that is draining still needs these
                await asyncio.wait(tunnels, timeout=30)
        await asyncio.sleep(pause)


def _code_and_cause(error: grpc.aio.AioRpcError | ProtocolError) -> tuple[str, str]:
    if isinstance(error, grpc.aio.AioRpcError):
        return error.code().name, error.details() or ""
    return "misbehaving", str(error)


async def _receive(call: Any) -> bytes:
    """The tunnel's next bytes, or none once it has closed."""
    message = await call.read()
    return wire.parse(pb.TunnelResponse, message, ProtocolError).data if isinstance(message, bytes) else b""


async def _carry(call: Any, first: bytes, socket: str) -> None:
    """Copy bytes both ways between a tunnel and the agent's socket, starting with those that have been read."""

    async def send(data: bytes) -> None:
        await call.write(pb.TunnelRequest(data=data).SerializeToString())

    try:
        with suppress(OSError):
            reader, writer = await asyncio.open_unix_connection(socket)
            writer.write(first)
            await splice(reader, writer, lambda: _receive(call), send)
    finally:
        call.cancel()
