"""The listening side: TLS, health, signals and logs, for sites and hubs alike."""

import asyncio
import json
import logging
import signal
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fedknn import hangup, limits
from fedknn.access import calendar, storage
from fedknn.access.control import AccessControl
from fedknn.errors import FedknnError, InputError
from fedknn.pki import certificates as certs
from fedknn.pki.credentials import Credentials, Identity
from fedknn.rpc import local, systemd
from fedknn.rpc.calls import CallRunner, Context

log = logging.getLogger("fedknn")

ReloadTable = Callable[[], Awaitable[dict[str, int]]]
"""The part of a site's reload that may take any time. It returns figures for the log."""

DRAIN_SECONDS = 30
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or two servers would silently share one port
    ("grpc.max_receive_message_length", limits.MAX_REQUEST_BYTES),
    ("grpc.max_concurrent_streams", 4 * limits.MAX_STREAMS_PER_CLIENT),
    ("grpc.http2.min_ping_interval_without_data_ms", 200),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.server_handshake_timeout_ms", 20_000),
]


class Server:
    def __init__(
        self, runner: CallRunner[Any], service: str, methods: Mapping[str, Any], addresses: Sequence[str]
    ) -> None:
        self._control: AccessControl[Any] = runner.control
        self._addresses = addresses
        self._server = grpc.aio.server(options=_OPTIONS)
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, dict(methods))])
        # With a runner of its own, so that a caller's queries cannot crowd it out.
        self._health = _Health(CallRunner(runner.control, runner.queue), service)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        for address in addresses:
            try:
                self._server.add_secure_port(address, _server_credentials(runner.control.credentials))
            except RuntimeError:
                raise InputError(f"Cannot listen on {address}. Is the port in use?") from None

    async def serve(
        self, reload: Callable[[], None], reload_table: ReloadTable | None = None, **fields: object
    ) -> None:
        """Serve until SIGTERM or Ctrl-C. Then call `drain`.

        Each SIGHUP cancels a `reload_table` that is under way, calls `reload` in a thread, and starts `reload_table`.
        """
        stop = asyncio.Event()
        reloading = asyncio.Event()
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, reloading.set)
        hangup.release()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        await self._server.start()
        for address in self._addresses:
            if address.startswith("unix:"):
                local.publish(self._control.state.path, Path(address.removeprefix("unix:")).parent)
        if warning := storage.network_warning(self._control.state.path):
            log.warning("%s", warning)
        log.info("Serving", extra={"fields": fields})
        systemd.notify("READY=1")
        routines = (self._reload_on(reloading, reload, reload_table), self._watch_expiry(), self._keep_the_day())
        chores = [asyncio.create_task(routine) for routine in routines]
        await stop.wait()
        for chore in chores:
            chore.cancel()

    async def drain(self) -> None:
        """Take no new call, and let the open ones finish."""
        log.info("Draining")
        systemd.notify("STOPPING=1")
        self._health.closing.set()
        await self._server.stop(DRAIN_SECONDS)

    async def _reload_on(
        self, asked: asyncio.Event, reload: Callable[[], None], reload_table: ReloadTable | None
    ) -> None:
        reading: asyncio.Task[None] | None = None
        try:
            while True:
                await asked.wait()
                asked.clear()
                if reading is not None and reading.cancel():
                    log.warning("A newer reload replaces one that was still reading the table")
                    self._control.metrics.reloaded("replaced")
                try:
                    await asyncio.to_thread(reload)
                except Exception as error:
                    self._log_failed_reload(error)
                    continue
                if reload_table is None:
                    self._log_reload({})
                else:
                    reading = asyncio.create_task(self._finish_reload(reload_table))
        finally:
            if reading is not None and reading.cancel():
                log.warning("Giving up a reload that was still reading the table")

    async def _finish_reload(self, reload_table: ReloadTable) -> None:
        try:
            figures = await reload_table()
        except Exception as error:
            self._log_failed_reload(error)
        else:
            self._log_reload(figures)

    def _log_reload(self, figures: dict[str, int]) -> None:
        log.info("Reloaded", extra={"fields": figures})
        self._control.metrics.reloaded("ok")

    def _log_failed_reload(self, error: Exception) -> None:
        cause = error if isinstance(error, FedknnError) else f"Unexpected {type(error).__name__}."
        log.error("Reload failed, so what was loaded before keeps serving. %s", cause)
        self._control.metrics.reloaded("failed")

    async def _watch_expiry(self) -> None:
        while True:
            for warning in self._control.credentials.warnings("This server's"):
                log.warning("%s", warning)
            await asyncio.sleep(24 * 3600)

    async def _keep_the_day(self) -> None:
        while True:
            with suppress(FedknnError):  # status and every query report a state that cannot be written
                await asyncio.to_thread(self._control.calendar.keep)
            if (day := self._control.calendar.today()) > calendar.now().date():
                warning = "The clock is behind %s, so allowances and access go by that day. See `audit reset-day`."
                log.warning(warning, day)
            await asyncio.sleep(600)


class _Health(health_pb2_grpc.HealthServicer):  # type: ignore[misc]
    """grpcio's own servicer never ends a Watch, which would hold up every drain to its limit."""

    def __init__(self, runner: CallRunner[Any], service: str) -> None:
        self._runner = runner
        self._services = ("", service)
        self.closing = asyncio.Event()

    async def Check(self, request: Any, context: Context) -> Any:
        await self._admit(context)
        if request.service not in self._services:
            await context.abort(grpc.StatusCode.NOT_FOUND)
        return self._status(request)

    async def Watch(self, request: Any, context: Context) -> None:
        await self._admit(context)
        await context.write(first := self._status(request))
        await self.closing.wait()
        if (last := self._status(request)) != first:
            await context.write(last)

    def _status(self, request: Any) -> Any:
        if request.service not in self._services:
            return health_pb2.HealthCheckResponse(status="SERVICE_UNKNOWN")
        return health_pb2.HealthCheckResponse(status="NOT_SERVING" if self.closing.is_set() else "SERVING")

    async def _admit(self, context: Context) -> None:
        async with self._runner.accept(context, "Health") as call:
            call.admit()


def _server_credentials(credentials: Credentials) -> grpc.ServerCredentials:
    """Asks before each handshake whether the files have changed."""
    in_use = credentials.current()[0]

    def configuration(identity: Identity) -> grpc.ServerCertificateConfiguration:
        pair = (identity.key_pem, certs.to_pem(identity.chain))
        return grpc.ssl_server_certificate_configuration([pair], certs.to_pem(identity.roots))

    def renewed() -> Any:
        nonlocal in_use
        before = in_use
        in_use = credentials.current()[0]
        return None if in_use is before else configuration(in_use)

    return grpc.dynamic_ssl_server_credentials(configuration(in_use), renewed, require_client_authentication=True)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | getattr(record, "fields", {}))  # never the exception, whose text may hold a value


def log_as_json() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler], force=True)
    log.setLevel(logging.INFO)
