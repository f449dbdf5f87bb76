"""Where the server listens, under which token, and the process that serves."""

import ipaddress
import os
import re
import secrets
import socket
import ssl
from collections.abc import Sequence
from pathlib import Path

import uvicorn

from coordinator.asker import Asker
from coordinator.web.access import Guard
from coordinator.web.api import Api
from coordinator.web.connections import Listener
from fedknn.addresses import split_address
from fedknn.errors import InputError

TOKEN_VARIABLE = "FEDKNN_WEB_TOKEN"
_LEAST_TOKEN = 16


class Server:
    def __init__(
        self,
        listen: str,
        *,
        hosts: Sequence[str] = (),
        certificate: Path | None = None,
        key: Path | None = None,
        behind_proxy: bool = False,
    ) -> None:
        """Checks the settings and takes the port."""
        self._host, self._port = split_address(listen)
        self._hosts = [_bare_host(name) for name in hosts]
        self._certificate = certificate
        self._key = key
        self._behind_proxy = behind_proxy
        local = _is_loopback(self._host)
        if not (local or certificate or behind_proxy):
            raise InputError(
                f"{listen} is not loopback, so patients and the token would cross the network in the clear. Give "
                "--tls-certificate and --tls-key, or --behind-proxy if a proxy adds TLS and nothing else can reach it."
            )
        _check_tls(certificate, key)
        chosen_token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not re.fullmatch("[!-~]*", chosen_token):
            raise InputError(f"{TOKEN_VARIABLE} may hold only ASCII letters, digits and punctuation.")
        self.token = chosen_token or secrets.token_urlsafe(32)
        if len(self.token) < _LEAST_TOKEN and (behind_proxy or not local):
            raise InputError(f"{TOKEN_VARIABLE} needs {_LEAST_TOKEN} characters or more where others can reach it.")
        self._ticket = secrets.token_urlsafe(32) if chosen_token else None
        self._socket = _bind(self._host, self._port)

    @property
    def link(self) -> str:
        """The address that signs a browser in.

        A token that the user chose outlives this process, and a link may be logged. Such a link holds a ticket in the
        token's place, which works once.
        """
        if self._hosts:
            host = self._hosts[0]
        elif _is_wildcard(self._host):
            host = "localhost"
        else:
            host = self._host
        if ":" in host:
            host = f"[{host}]"
        if self._behind_proxy and self._hosts:
            address = f"https://{host}"
        else:
            scheme = "https" if self._certificate else "http"
            address = f"{scheme}://{host}:{self._port}"
        return f"{address}/?token={self._ticket or self.token}"

    def prepare(self, asker: Asker) -> uvicorn.Server:
        hosts = list(self._hosts)
        if not _is_wildcard(self._host):
            hosts.append(self._host)
        api = Api(asker)
        config = uvicorn.Config(
            Guard(self._socket.watching(api), self.token, self._ticket, hosts, behind_proxy=self._behind_proxy),
            ssl_certfile=self._certificate,
            ssl_keyfile=self._key,
            access_log=False,  # the link holds the token
            log_config=None,
            log_level="error",
            proxy_headers=False,
            server_header=False,
            lifespan="off",
            ws="none",
            http="h11",
            loop="asyncio",
            workers=1,
            timeout_graceful_shutdown=5,
        )
        return _Tidy(config, api)

    def run(self, running: uvicorn.Server) -> None:
        """Until a signal comes, or `running.should_exit` is set."""
        with self._socket:
            running.run([self._socket])


class _Tidy(uvicorn.Server):
    """A server that closes the API as it shuts down.

    uvicorn raises SIGTERM again once it has stopped, so nothing after its `run` would be reached.
    """

    def __init__(self, config: uvicorn.Config, api: Api) -> None:
        super().__init__(config)
        self._api = api

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        try:
            await super().shutdown(sockets)
        finally:
            self._api.close()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_wildcard(host: str) -> bool:
    return host in ("0.0.0.0", "::")


def _bare_host(name: str) -> str:
    try:
        return split_address(f"{name}:1")[0]
    except InputError:
        raise InputError(f"--allow-host takes a name without a port, such as knn.example.org, not {name!r}.") from None


def _check_tls(certificate: Path | None, key: Path | None) -> None:
    if (certificate is None) != (key is None):
        raise InputError("--tls-certificate and --tls-key go together.")
    if certificate is not None:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
        except OSError as error:
            cause = "They must be a PEM chain and its unencrypted key" if isinstance(error, ssl.SSLError) else None
            raise InputError(f"Cannot use {certificate} with {key}. {cause or error.strerror}.") from None


def _bind(host: str, port: int) -> Listener:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = (error.strerror or "").partition(" (while")[0]
        raise InputError(f"Cannot listen on {host}:{port}: {cause}. Choose another address with --listen.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each reply's body waits 40 ms behind its head
    return Listener(listener)
