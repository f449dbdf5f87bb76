"""A running site: loads its table, serves it, and reloads it."""

import asyncio
import tempfile
import threading
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fedknn.access import metrics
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
from site_agent.private.votes import PrivateVotes
from site_agent.server import dialout, reloading
from site_agent.server.served import Served, load_rows, retire
from site_agent.server.service import SiteService


class Agent:
    def __init__(
        self, path: Path, data_flags: Mapping[str, object], listen: str | None, metrics_at: str | None
    ) -> None:
        self._path, self._data_flags = path, data_flags
        self._stopping: Future[Any] = Future()
        self._config = config = configure(path, data_flags)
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
        self.served = self._serve(load_rows(config), config)
        counters = metrics.start(metrics_at or config.metrics, lambda: credentials.current()[0].expires.timestamp())
        self._control = AccessControl[ClientPolicy](self._state, credentials, counters, roles=("client", "hub"))
        self._control.enforce(config.clients)

    def reload(self) -> dict[str, int]:
        """Policy comes first, so that a bad table cannot keep a removed client in."""
        config = configure(self._path, self._data_flags)
        self._control.enforce(config.clients)
        self._control.credentials.use(config.tls)
        before = self.served
        if before.votes and config.privacy != before.votes.privacy:  # rows read without [privacy] give no votes
            self.served = Served(before.rows, None)
            with suppress(FedknnError):  # the new table may yet meet what the old one does not
                self.served = self._serve(before.rows, config)
        with reloading.settled(config.data.path or ""):
            rows = self._load_again(config)
        reloading.check_size(len(before.rows), len(rows), self._state)
        self.served = self._serve(rows, config)
        retire(before.rows)
        return {"rows_before": len(before.rows), "rows": len(rows)}

    def _load_again(self, config: SiteConfig) -> ServedRows:
        """A database may take for ever to answer, so an agent that is stopping does not wait for one."""
        if config.data.table is None and not config.data.has_query:
            return load_rows(config)
        loaded: Future[ServedRows] = Future()

        def load() -> None:
            try:
                loaded.set_result(load_rows(config))
            except Exception as error:
                loaded.set_exception(error)

        threading.Thread(target=load, daemon=True).start()
        wait([loaded, self._stopping], return_when=FIRST_COMPLETED)
        if not loaded.done():
            raise InputError("The agent is stopping.")
        return loaded.result()

    async def run(self) -> None:
        config = self._config
        scratch = tempfile.TemporaryDirectory(prefix="fedknn-") if config.hubs else nullcontext()
        with closing(self._state), scratch as private:
            socket = f"{private}/agent"
            addresses = ([self._listen] if self._listen else []) + ([f"unix:{socket}"] if config.hubs else [])
            service = SiteService(self._control, lambda: self.served)
            server = Server(service.runner, SITE_SERVICE, service.methods, addresses)
            diallers = [
                asyncio.create_task(dialout.stay_reachable(name, hub, self._control.credentials, config.proxy, socket))
                for name, hub in config.hubs.items()
            ]
            await server.serve(
                self.reload, site=config.name, rows=len(self.served.rows), listen=self._listen, hubs=list(config.hubs)
            )
            self._stopping.set_result(None)
            await server.drain()
            self.served.rows.close()
            for dialler in diallers:
                dialler.cancel()
            await asyncio.gather(*diallers, return_exceptions=True)

    def _serve(self, rows: ServedRows, config: SiteConfig) -> Served:
        return Served(rows, PrivateVotes(rows, config.privacy, self._state) if config.privacy else None)
