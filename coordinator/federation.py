"""The Python API."""

import asyncio
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from coordinator.client import loop
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.faults import Faults
from coordinator.client.limiter import BatchLimiter, batch_limit, is_large
from coordinator.client.link import Link
from coordinator.client.shells import default_radii
from coordinator.client.tunnelled import status_through
from coordinator.config import FederationConfig, HubSettings
from coordinator.options import Keywords, Options, documented
from coordinator.results import Result, Results, Status
from coordinator.statistics import asking, tuning
from coordinator.statistics.description import Description, combine
from fedknn.errors import InputError
from fedknn.pki.certificates import expiry_warning
from fedknn.pki.credentials import Credentials
from fedknn.schema import Schema, points
from fedknn.schema.points import Points
from fedknn.statistics import wire
from fedknn.statistics.messages import Aggregates, Wanted

if TYPE_CHECKING:
    from coordinator.evaluation.findings import Evaluation
    from coordinator.evaluation.study import Asker

_BATCH_POINTS = 256
_QUICK_SECONDS = 0.5
_STATUS_SECONDS = 5.0


class Federation:
    """A federation's sites or, for an analyst, its hubs. Safe to share between threads. Make one with `open`."""

    def __init__(self, config: FederationConfig) -> None:
        self._config = config
        self._schema = schema = Schema.load(config.schema)
        self._credentials = credentials = Credentials(config.tls)
        self._peers: SiteClient | HubClient
        if config.hubs:
            self._peers = HubClient(
                {n: Link("hub", n, e, schema, credentials, config.proxy) for n, e in config.hubs.items()},
                schema,
            )
        else:
            self._peers = SiteClient(
                {n: Link("site", n, e, schema, credentials, config.proxy) for n, e in config.sites.items()},
                schema,
            )
        self._limiter = BatchLimiter()

    @classmethod
    def open(cls, config: str | os.PathLike[str] = "federation.toml") -> Self:
        """Read the configuration. Connections are made on first use, and again whenever they are lost."""
        return cls(FederationConfig.load(Path(config)))

    @property
    def schema(self) -> Schema:
        """The agreed `features`, `label` and `outcomes`. docs/python.md lists what may be relied on."""
        return self._schema

    @documented
    def query(self, point: object, k: int = 10, **options: Unpack[Keywords]) -> Result:
        """Ask about one point: a mapping by feature name, or a sequence in schema order."""
        checked = Options.of(self._schema, k, options)
        one = points.from_rows([point], self._schema, numbered=False, used=checked.used(self._schema))
        return next(self._batches(one, checked))[0]

    @documented
    def query_many(self, rows: object, k: int = 10, **options: Unpack[Keywords]) -> Results:
        """Ask about many points: mappings, a 2-D array, an Arrow table, or a pandas or polars frame.

        Every row is checked before any is sent. `timeout` applies to each batch: 256 points, or more if that is quick.
        """
        checked = Options.of(self._schema, k, options)
        results = Results(
            each for batch in self._batches(self._points(rows, checked), checked, grow=True) for each in batch
        )
        if hasattr(rows, "iloc") and hasattr(rows, "index"):
            results._asked = rows.index, list(results)
        return results

    @documented
    def evaluate(
        self,
        rows: object,
        k: int | Iterable[int] | None = None,
        *,
        each_site: bool = False,
        **options: Unpack[Keywords],
    ) -> "Evaluation":
        """Score held-out points at each k. `rows` is a table, mappings or a file's name, with the true outcome too."""
        from coordinator.evaluation.study import Study, source_of

        return Study(self._asker(), lambda wanted: source_of(rows, wanted), k, options, each_site).run()

    def describe(self, *, min_sites: int | None = None, timeout: float = Options.timeout) -> Description:
        """Counts, means and standard deviations, pooled and by site, with warnings about sites that stand apart."""
        request = Wanted(tuple(outcome.name for outcome in self._schema.outcomes))
        return Description.of(*self._aggregates(request, min_sites, timeout), self._schema)

    def tune(
        self,
        *,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        timeout: float = Options.timeout,
    ) -> tuning.Tuning:
        """Learn scales for an outcome from the sites' sums. Pass the result's `scales` to a query."""
        schema = self._schema
        used = Options.of(schema, 1, {"outcome": outcome, "features": features}).used(schema)
        wire.check_width(schema)
        crossed, _ = self._aggregates(Wanted((schema.outcome(outcome).name,), products=True), min_sites, timeout)
        described, _ = self._aggregates(Wanted(()), min_sites, timeout)
        return tuning.tune(described, crossed, schema, schema.outcome(outcome), used)

    def status(self, timeout: float = _STATUS_SECONDS) -> list[Status]:
        """How each site, or each hub, stands. It costs no allowance."""
        return self._status(timeout, through=self._config.hub)

    def close(self) -> None:
        """Drop the connections. A later query would make new ones."""
        for link in self._peers.links.values():
            loop.run(link.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Federation({'hubs' if self._config.hubs else 'sites'}={list(self._peers.links)})"

    def _status(self, timeout: float = _STATUS_SECONDS, *, through: HubSettings | None = None) -> list[Status]:
        """As this object's own queries find them, or with the sites that dial out reached `through` their hub."""

        async def ask(link: Link) -> Status:
            if through is None or link.address:
                return await link.status(timeout)
            endpoint = self._config.sites[link.name]
            return await status_through(through.state, link.name, endpoint, self._schema, self._credentials, timeout)

        async def every() -> list[Status]:
            return list(await asyncio.gather(*map(ask, self._peers.links.values())))

        self._credentials.check_own()
        return loop.run(every())

    def _aggregates(
        self, request: Wanted, min_sites: int | None, timeout: float
    ) -> tuple[Aggregates, dict[str, Aggregates]]:
        """Pooled, and by site unless a hub gives them."""
        schema, peers = self._schema, self._peers
        options = Options.of(schema, 1, {"min_sites": min_sites, "timeout": timeout})
        self._credentials.check_own()
        try:
            if isinstance(peers, HubClient):
                if min_sites is not None:
                    raise InputError("A hub gives statistics of all its sites or none, so --min-sites does not apply.")
                call = peers.through_leader(
                    lambda hub, left: asking.ask_one(hub, request, schema, left), options.timeout
                )
                return loop.run(call), {}
            answers, absent = loop.run(
                asking.ask_sites(peers.links, request, schema, options.timeout, options.min_sites)
            )
        except Faults as failure:
            raise failure.error() from None
        pooled, sites = combine(answers, request, schema, named=True)
        pooled.warnings.extend(absent)
        return pooled, sites

    def _asker(self) -> "Asker":
        from coordinator.evaluation.study import Asker

        return Asker(self._schema, list(self._config.sites), self._status, self._batches)

    def _points(self, rows: Any, options: Options) -> Points:
        used = options.used(self._schema)
        if isinstance(rows, Points):
            return rows
        if hasattr(rows, "columns") or hasattr(rows, "__arrow_c_stream__"):
            from fedknn.tables.cells.queries import read_points
            from fedknn.tables.opening import from_memory

            return read_points(from_memory(rows), self._schema, used)
        if isinstance(rows, str | os.PathLike):
            raise InputError("query_many takes several rows, not a file's name. Read the file first.")
        if isinstance(rows, Mapping | bytes) or not isinstance(rows, Iterable) or getattr(rows, "ndim", 2) == 0:
            raise InputError("query_many takes several rows. For one point, use query.")
        plain = points.from_array(rows, self._schema) if isinstance(rows, np.ndarray) and not options.features else None
        return points.from_rows(rows, self._schema, used=used) if plain is None else plain

    def _batches(
        self, every: Points, options: Options, site: str | None = None, *, grow: bool = False
    ) -> Iterator[list[Result]]:
        """`site` is one to ask alone. With `grow`, batches that are far quicker than the timeout get larger."""
        peers = self._peers if site is None else SiteClient({site: self._peers.links[site]}, self._schema)
        limit = batch_limit(options, self._schema)
        size, done = min(_BATCH_POINTS, limit), 0
        while done < len(every):
            self._credentials.check_own()
            started = time.monotonic()
            try:
                results = loop.run(self._ask(peers, every[done : done + size], options))
            except Faults as failure:
                raise failure.error() from None
            if warning := expiry_warning("Your", self._credentials.current()[0].expires):
                for result in results:
                    result.warnings.append(warning)
            done += size
            quick = time.monotonic() - started < min(options.timeout / 50, _QUICK_SECONDS)
            if grow and quick and isinstance(peers, SiteClient) and not options.private:
                size = limit  # each batch costs the same round trips and commits, however few its points
            yield results

    async def _ask(self, peers: SiteClient | HubClient, batch: Points, options: Options) -> list[Result]:
        if options.private and not options.radii:  # a stream has one set of radii, so points that need others go apart
            radii = [default_radii(self._schema, known) for known in batch.dimensions()]
            found: dict[int, Result] = {}
            for own in dict.fromkeys(radii):
                places = [place for place, each in enumerate(radii) if each == own]
                found.update(
                    zip(places, await self._ask(peers, batch.take(places), replace(options, radii=own)), strict=True)
                )
            return [found[place] for place in range(len(batch))]
        async with self._limiter.take(options, is_large(options, self._schema, len(batch))) as left:
            return await peers.ask(options.question(batch), left)
