"""A running site: loads its table, serves it, and reloads it.

A reload has two parts. `_reload_rules` reads only the configuration, so it takes effect whatever the table is doing.
`_reload_table` may then take any time, and the server cancels it before it starts a newer reload.
"""

import asyncio
import dataclasses
import logging
import tempfile
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from fedknn.access import calendar, metrics
from fedknn.access.control import AccessControl
from fedknn.access.state import State
from fedknn.addresses import check_free
from fedknn.errors import FedknnError, InputError
from fedknn.pki.certificates import can_dial
from fedknn.pki.credentials import Credentials
from fedknn.rpc import SITE_SERVICE
from fedknn.rpc.server import Server
from site_agent.config import ClientPolicy, SiteConfig, configure
from site_agent.exact.rows import ServedRows
from site_agent.server import dialout, reloading
from site_agent.server.loads import Loads
from site_agent.server.served import Served, load_rows, prepare, retire
from site_agent.server.service import SiteService
from site_agent.server.standing import Standing, rules_digest

log = logging.getLogger("fedknn")


class Agent:
    def __init__(
        self, path: Path, data_flags: Mapping[str, object], listen: str | None, metrics_at: str | None
    ) -> None:
        config = configure(path, data_flags)
        self._path = path
        self._data_flags = data_flags
        self._config = config
        self._listen = listen or config.listen
        if self._listen:
            check_free(self._listen)
        elif not config.hubs:
            raise InputError(f"{path} needs `listen`, or a [hubs.NAME] table to dial out to.")
        threadpool_limits(1, "blas")  # search has its own threads, and BLAS's would spin beside other agents
        credentials = Credentials(config.tls)
        if config.hubs and not can_dial(credentials.current()[0].chain[0]):
            raise InputError(f"{config.tls.certificate} cannot call hubs. Have it signed again, with --dials-out.")
        self._state = State(config.state, config.secret)

        started = time.monotonic()
        self.served = prepare(load_rows(config), config, self._state)
        self.loads = Loads(time.monotonic() - started)
        self._read_under_privacy = config.privacy is not None
        self._preparing = ThreadPoolExecutor(1)  # one table at a time meets the ledger, even if its reload is cancelled
        self._standing = Standing(rules_digest(config), self.served.rows.origin["loaded"])

        counters = metrics.start(metrics_at or config.metrics, lambda: credentials.current()[0].expires.timestamp())
        self._control = AccessControl[ClientPolicy](self._state, credentials, counters, roles=("client", "hub"))
        self._control.enforce(config.clients)

    async def run(self) -> None:
        config = self._config
        scratch = tempfile.TemporaryDirectory(prefix="fedknn-") if config.hubs else nullcontext()
        with closing(self._state), self._preparing, scratch as socket_folder:
            socket = f"{socket_folder}/agent"
            addresses = [self._listen] if self._listen else []
            if config.hubs:
                addresses.append(f"unix:{socket}")
            service = SiteService(self._control, lambda: self.served)
            server = Server(service.runner, SITE_SERVICE, service.methods, addresses)
            diallers = [
                asyncio.create_task(dialout.stay_reachable(name, hub, self._control.credentials, config.proxy, socket))
                for name, hub in config.hubs.items()
            ]
            self._standing.publish(self._state.path)
            await server.serve(
                self._reload_rules,
                self._reload_table,
                site=config.name,
                rows=len(self.served.rows),
                listen=self._listen,
                hubs=list(config.hubs),
            )
            await server.drain()
            self.served.rows.close()
            for dialler in diallers:
                dialler.cancel()
            await asyncio.gather(*diallers, return_exceptions=True)

    def _reload_rules(self) -> None:
        try:
            config = configure(self._path, self._data_flags)
        except FedknnError as error:
            self._note_end_of_reload(failed=True)
            raise InputError(f"The old rules stay in force too. {error}") from None
        self._config = config
        self._control.enforce(config.clients)
        if self.served.votes and self.served.votes.privacy != config.privacy:
            self.served = Served(self.served.rows, None)
        self.served = dataclasses.replace(self.served, roster=config.roster)
        self._control.credentials.use(config.tls)
        self._standing.rules = rules_digest(config)
        self._standing.reading_since = calendar.now().isoformat(timespec="seconds")
        self._standing.failed = False
        self._standing.publish(self._state.path)
        log.info("The rules are in force. Reading the table", extra={"fields": {"clients": list(config.clients)}})

    async def _reload_table(self) -> dict[str, int]:
        config = self._config
        old_rows = self.served.rows
        try:
            await self._resume_votes(config)
            rows = await self.loads.load(config)
            self.served = await asyncio.wrap_future(self._preparing.submit(self._accept, rows, len(old_rows), config))
        except Exception:
            self._note_end_of_reload(failed=True)
            raise
        self._read_under_privacy = config.privacy is not None
        self._note_end_of_reload(failed=False)
        retire(old_rows)
        return {"rows_before": len(old_rows), "rows": len(rows)}

    async def _resume_votes(self, config: SiteConfig) -> None:
        """Serve the old rows under new `[privacy]` settings meanwhile. Rows read without any give no votes."""
        if config.privacy and self._read_under_privacy and self.served.votes is None:
            with suppress(FedknnError):  # the new table may yet meet what the old one does not
                preparing = self._preparing.submit(prepare, self.served.rows, config, self._state)
                self.served = await asyncio.wrap_future(preparing)

    def _accept(self, rows: ServedRows, old_size: int, config: SiteConfig) -> Served:
        reloading.check_size(old_size, len(rows), self._state)
        return prepare(rows, config, self._state)

    def _note_end_of_reload(self, *, failed: bool) -> None:
        self._standing.loaded = self.served.rows.origin["loaded"]
        self._standing.reading_since = None
        self._standing.failed = failed
        self._standing.publish(self._state.path)
