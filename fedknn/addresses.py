"""Network addresses as people write them."""

import ipaddress
import re
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote_to_bytes

from fedknn.config import Settings
from fedknn.errors import InputError
from fedknn.names import check_names


class Endpoint(Settings, frozen=True):
    """A `[sites.NAME]` or `[hubs.NAME]` table."""

    address: str | None = None
    """HOST:PORT. A site without one dials out to the hubs."""
    tls_name: str | None = None
    """The DNS name in its certificate, where another CA chose it."""

    def __post_init__(self) -> None:
        if self.address is not None:
            split_address(self.address)


def split_address(address: str) -> tuple[str, int]:
    parts = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+)):([0-9]{1,5})", address)
    if not parts or not 0 < int(parts[3]) < 65536:
        raise InputError(f"{address!r} is not an address. Write HOST:PORT, such as 127.0.0.1:7001.")
    return parts[1] or parts[2], int(parts[3])


def named_addresses(entries: Sequence[str], flag: str, *, optional: bool = False) -> dict[str, str]:
    """Read flags of the form NAME=HOST:PORT. Where the address is optional and left out, it is ""."""
    pairs = [entry.partition("=") for entry in entries]
    for entry, (_, equals, address) in zip(entries, pairs, strict=True):
        if not equals and (not optional or ":" in entry):
            raise InputError(f"Write {flag} NAME=HOST:PORT, not {entry!r}.")
        if equals:
            split_address(address)
    check_names(name for name, _, _ in pairs)
    return {name: address for name, _, address in pairs}


def check_proxy(proxy: str | None) -> None:
    if proxy is not None:
        split_proxy(proxy)


def split_proxy(proxy: str) -> tuple[str, bytes | None]:
    """HOST:PORT, and USER:PASSWORD if there is one. A password may hold any sign, as it is or percent-encoded."""
    if not (parts := re.fullmatch(r"http://(?:(.+)@)?([^@/\s]+:[0-9]+)/?", proxy)):
        raise InputError("proxy must be written http://HOST:PORT or http://USER:PASSWORD@HOST:PORT")
    return parts[2], unquote_to_bytes(parts[1]) if parts[1] else None


def listen_address(address: str) -> str:
    """Where to listen so as to be reached at `address`: loopback stays loopback."""
    host, port = split_address(address)
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host.lower() == "localhost"
    return address if local else f"0.0.0.0:{port}"


def check_free(address: str) -> None:
    """gRPC would not say why it cannot bind, and only after the data has loaded."""
    host, port = split_address(address)
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        cause = (error.strerror or "").partition(" (while")[0]
        advice = "Stop whatever holds the port, or change `listen`."
        raise InputError(f"Cannot listen on {address}: {cause}. {advice}") from None


@contextmanager
def reserved_port() -> Iterator[int]:
    """A loopback port for another process to listen on, and to listen on again after a restart.

    Linux gives a bound port to no program that asks for any free one. While the holder does not listen, a server
    that names the port can still take it. Other systems would refuse that server, so there the port is let go at once.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        yield port
