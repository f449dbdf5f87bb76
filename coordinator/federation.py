"""The Python API."""

import asyncio
import os
import time
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from coordinator.asker import Asker
from coordinator.batches import Batch, Listed
from coordinator.client import loop, pacing
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.faults import Faults
from coordinator.client.limiter import BatchLimiter, batch_limit, is_large
from coordinator.client.link import Link
from coordinator.client.shells import default_radii, within
from coordinator.client.tunnelled import status_through
from coordinator.config import FederationConfig, HubSettings
from coordinator.options import Options
from coordinator.results import Result, Status
from coordinator.statistics import asking, tuning
from coordinator.statistics.description import Description, combine
from coordinator.synopsis import content, making
from coordinator.synopsis.answering import Synopsis
from fedknn import files
from fedknn.errors import InputError
from fedknn.pki.certificates import expiry_warning
from fedknn.pki.credentials import Credentials
from fedknn.protocol.permissions import least
from fedknn.schema import Schema
from fedknn.schema.points import Points, doubts
from fedknn.statistics import wire
from fedknn.statistics.messages import Aggregates, Wanted
from fedknn.synopsis.layout import Layout
from fedknn.text import some

if TYPE_CHECKING:
    from coordinator.evaluation.study import Subject

T = TypeVar("T")
_BATCH_POINTS = 256
_QUICK_SECONDS = 0.5
_STATUS_SECONDS = 5.0


class Federation(Asker):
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
        self._role, self._members = "analyst" if config.hubs else "coordinator", list(self._peers.links)

    @classmethod
    def open(cls, config: str | os.PathLike[str] = "federation.toml") -> Self:
        """Read the configuration. Connections are made on first use, and again whenever they are lost."""
        federation = cls(FederationConfig.load(Path(config)))
        federation._folder = Path(config).absolute().parent
        return federation

    def synopsis(
        self,
        *,
        share: float,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        at: float | Sequence[float] | None = None,
        by: str | None = None,
        sites: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        new_rows: bool = False,
        timeout: float = making.TIMEOUT,
        out: str | os.PathLike[str] | None = None,
    ) -> Synopsis:
        """Spend `share` of every record's privacy budget, for good, on a synopsis that answers any number of points.

        With `out`, the file is checked before anything is spent, and then written. Otherwise call the result's `save`.
        """
        given = {"outcome": outcome, "features": features, "at": at, "min_sites": min_sites, "timeout": timeout}
        return self._synopsis(share, new_rows, given | {"by": by, "sites": sites}, None if out is None else Path(out))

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

    def __repr__(self) -> str:
        return f"Federation({'hubs' if self._config.hubs else 'sites'}={list(self._peers.links)})"

    def _status(
        self,
        timeout: float = _STATUS_SECONDS,
        *,
        through: HubSettings | None = None,
        links: Mapping[str, Link] | None = None,
    ) -> list[Status]:
        """As this object's own queries find them, or with the sites that dial out reached `through` their hub."""

        async def ask(link: Link) -> Status:
            if through is None or link.address:
                return await link.status(timeout)
            endpoint = self._config.sites[link.name]
            return await status_through(through.state, link.name, endpoint, self._schema, self._credentials, timeout)

        async def every() -> list[Status]:
            return list(await asyncio.gather(*map(ask, (links or self._peers.links).values())))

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

    def _synopsis(self, share: float, new_rows: bool, given: Mapping[str, Any], out: Path | None) -> Synopsis:
        self._credentials.check_own()
        options = self._options(1, given)
        plan = making.plan(self._schema, options, share, new_rows)
        with files.reserved(out) if out else nullcontext() as file:
            made = Synopsis(
                content.decode(self._run(making.make(self._asked(options), plan, self._schema, options)), "The reply")
            )
            if file:
                file.write(made._encoded())
        return made

    def _terms(self, share: float, new_rows: bool, given: Mapping[str, Any]) -> tuple[Layout, content.Terms]:
        """What a synopsis would cost and give. Nothing is spent."""
        self._credentials.check_own()
        options = self._options(1, given)
        plan = making.plan(self._schema, options, share, new_rows)
        reply = self._run(making.make(self._asked(options), plan, self._schema, options, dry_run=True))
        return Layout(self._schema, plan), content.decode_terms(reply)

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            return loop.run(work)
        except Faults as failure:
            raise failure.error() from None

    def _subject(self) -> "Subject":
        return replace(super()._subject(), status=self._status)

    def _options(self, k: int, given: Mapping[str, Any]) -> Options:
        options = super()._options(k, given)
        if not options.sites:
            return options
        if isinstance(self._peers, HubClient):
            raise InputError("A hub shows no one site's part in an answer, so --sites does not apply.", option="sites")
        return replace(options, sites=tuple(self._peers.only(options.sites).links))

    def _asked(self, options: Options) -> SiteClient | HubClient:
        return self._peers.only(options.sites) if isinstance(self._peers, SiteClient) else self._peers

    def _batches(self, every: Points, options: Options, *, whole: bool = False) -> Iterator[Batch]:
        """With `whole`, batches that are far quicker than the timeout get larger."""
        peers = self._asked(options)
        limit = batch_limit(options, self._schema)
        usual, done = min(_BATCH_POINTS, limit), 0

        def status() -> list[Status]:
            return self._status(min(options.timeout / 5, _STATUS_SECONDS), links=peers.links)

        own_radii = options.private and not options.radii
        first = status() if len(every) > 1 or (own_radii and len(every)) else []
        if whole and (refusal := pacing.refusal(first, len(every), options)):
            raise refusal
        pace = pacing.Pace(first, status, options)
        widest = least(each.permissions.max_radius for each in pacing.answering(first) if each.permissions)
        while done < len(every):
            size = pace.take(min(usual, len(every) - done))
            self._credentials.check_own()
            started = time.monotonic()
            results = self._run(self._ask(peers, every[done : done + size], options, widest))
            for position, doubt in doubts(every[done : done + size], options.filters, self._schema):
                results.warn(doubt, np.arange(size) == position)
            if warning := expiry_warning("Your", self._credentials.current()[0].expires):
                results.warn(warning)
            if options.ignored:
                results.warn(f"These have an infinite scale, and so no effect on the answer: {some(options.ignored)}.")
            done += size
            quick = time.monotonic() - started < min(options.timeout / 50, _QUICK_SECONDS)
            if whole and quick and isinstance(peers, SiteClient) and not options.private:
                usual = limit  # each batch costs the same round trips and commits, however few its points
            yield results

    async def _ask(
        self, peers: SiteClient | HubClient, batch: Points, options: Options, widest: float | None = None
    ) -> Batch:
        if options.private and not options.radii:  # a stream has one set of radii, so points that need others go apart
            radii = [
                within(default_radii(self._schema, known), widest, options.scales, self._schema)
                for known in batch.dimensions()
            ]
            found: dict[int, Result] = {}
            for own in dict.fromkeys(radii):
                places = [place for place, each in enumerate(radii) if each == own]
                found.update(
                    zip(places, await self._ask(peers, batch.take(places), replace(options, radii=own)), strict=True)
                )
            return Listed([found[place] for place in range(len(batch))])
        async with self._limiter.take(options, is_large(options, self._schema, len(batch))) as left:
            return await peers.ask(options.question(batch), left)
