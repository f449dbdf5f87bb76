"""Reading the table in the background, so that a read that never ends holds up neither a newer one nor the exit."""

import asyncio
import logging
import threading
import time
from concurrent.futures import Future

from fedknn.tables import interrupts
from site_agent.config import SiteConfig
from site_agent.exact.rows import ServedRows
from site_agent.server import reloading
from site_agent.server.served import load_rows

log = logging.getLogger("fedknn")

_REMINDER_SECONDS = 60


class Loads:
    """An agent's reads of its table. For one event loop."""

    def __init__(self, first_load_seconds: float) -> None:
        self._usual_seconds = first_load_seconds
        self._threads: list[threading.Thread] = []
        self._latest_start = 0.0

    @property
    def running(self) -> bool:
        return any(thread.is_alive() for thread in self._threads)

    async def load(self, config: SiteConfig) -> ServedRows:
        """Cancelling this interrupts a query. The read of a file cannot be interrupted, and its rows are dropped."""
        await self._let_the_latest_end()
        started = self._latest_start = time.monotonic()
        called_off = threading.Event()
        loaded = asyncio.wrap_future(self._start(config, called_off))
        try:
            while not loaded.done():
                await asyncio.wait([loaded], timeout=_REMINDER_SECONDS)
                if not loaded.done():
                    fields = {"seconds": round(time.monotonic() - started)}
                    log.warning("Still reading the table, so the old one keeps serving", extra={"fields": fields})
        finally:
            called_off.set()
            loaded.cancel()
        rows = loaded.result()
        self._usual_seconds = time.monotonic() - started
        return rows

    async def _let_the_latest_end(self) -> None:
        """Wait for a replaced read until it has had twice the usual time, or reloads in a row would fill the memory."""
        deadline = self._latest_start + 2 * self._usual_seconds
        while self._threads and self._threads[-1].is_alive() and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    def _start(self, config: SiteConfig, called_off: threading.Event) -> Future[ServedRows]:
        loaded: Future[ServedRows] = Future()
        loaded.set_running_or_notify_cancel()

        def read() -> None:
            interrupts.called_off.set(called_off)
            try:
                with reloading.settled(config.data.path or ""):
                    rows = load_rows(config)
                loaded.set_result(rows)
            except Exception as error:
                loaded.set_exception(error)

        thread = threading.Thread(target=read, daemon=True)
        self._threads = [earlier for earlier in self._threads if earlier.is_alive()]
        self._threads.append(thread)
        thread.start()
        return loaded
