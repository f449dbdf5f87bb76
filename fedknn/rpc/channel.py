"""Opens gRPC channels to other members, over mutual TLS and through any proxy."""

import re
from base64 import b64encode
from typing import Any

import grpc

from fedknn import limits
from fedknn.addresses import split_proxy
from fedknn.pki import certificates as certs
from fedknn.pki.credentials import Identity


def dial(
    target: str,
    name: str,
    identity: Identity,
    *,
    proxy: str | None,
    silence: float,
    roots: bytes | None = None,
    idle: float = 1800,
) -> grpc.aio.Channel:
    """A channel to whoever at `target` holds a certificate for `name`.

    A peer that is frozen or cut off fails its calls after about `silence` seconds. A connection that has had no
    call for `idle` seconds is dropped, and made afresh for the next.
    """
    trusted = roots or certs.to_pem(identity.roots)
    credentials = grpc.ssl_channel_credentials(trusted, identity.key_pem, certs.to_pem(identity.chain))
    options: list[tuple[str, int | str]] = [
        ("grpc.default_authority", name),
        ("grpc.max_receive_message_length", limits.MAX_REPLY_BYTES),
        ("grpc.keepalive_time_ms", int(silence * 1000 / 3)),
        ("grpc.keepalive_timeout_ms", int(silence * 2000 / 3)),
        ("grpc.http2.ping_timeout_ms", int(silence * 2000 / 3)),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.min_reconnect_backoff_ms", 5000),  # despite its name, the time allowed for a handshake
        ("grpc.use_local_subchannel_pool", 1),  # a new channel must not inherit an old one's back-off
        ("grpc.service_config_disable_resolution", 1),
        ("grpc.enable_retries", 0),
        ("grpc.client_idle_timeout_ms", int(idle * 1000)),
        ("grpc.enable_http_proxy", 0),  # gRPC would obey http_proxy and no_proxy in the environment
    ]
    if proxy:
        address, login = split_proxy(proxy)
        options.append(("grpc.http_connect_server", target.removeprefix("dns:///")))
        if login:
            options.append(("grpc.http_connect_headers", f"Proxy-Authorization:Basic {b64encode(login).decode()}"))
        target = f"dns:///{address}"
    return grpc.aio.secure_channel(target, credentials, options)


def proxy_trouble(proxy: str | None, address: str, details: str) -> str | None:
    """What went wrong, if gRPC's `details` show that the proxy is the cause. It never gives the proxy's password."""
    if proxy is None:
        return None
    your_proxy = f"your proxy {split_proxy(proxy)[0]}"
    if answer := re.search(r"HTTP proxy returned response code (\d+)", details):
        if answer[1] == "407":
            return f"{your_proxy} wants another user or password (HTTP 407). Check `proxy`"
        verb = "could not reach" if answer[1].startswith("5") else "does not allow a connection to"
        return f"{your_proxy} {verb} {address} (HTTP {answer[1]})"
    unreached = "(?i)connection refused|unreachable|no route|resolv|lookup|DNS|connect.*: (FD Shutdown|timeout)"
    if re.search(unreached, details):
        return f"{your_proxy} cannot be reached, so {address} was not tried. Is the proxy running, and `proxy` right?"
    return None


async def call_once(channel: Any, service: str, method: str, request: bytes, timeout: float) -> bytes:
    reply: bytes = await channel.unary_unary(f"/{service}/{method}")(request, timeout=timeout)
    return reply


def open_stream(channel: Any, service: str, method: str, timeout: float | None = None) -> Any:
    return channel.stream_stream(f"/{service}/{method}")(timeout=timeout)
