"""A running hub."""

import asyncio
import dataclasses
import gc
import itertools
import logging
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import grpc

from coordinator.client.direct import SiteClient
from coordinator.client.faults import Faults
from coordinator.client.limiter import BatchLimiter, weight_of
from coordinator.client.link import Link
from coordinator.config import AnalystPolicy, FederationConfig, Grid, HubSettings
from coordinator.hub import cohorts, models, release, synopses
from coordinator.hub.tunnels import Tunnels
from coordinator.statistics import asking, description, lacking
from fedknn import limits
from fedknn.access import metrics
from fedknn.access.audited_call import AuditedCall
from fedknn.access.control import AccessControl
from fedknn.access.policy import Policy
from fedknn.access.state import State
from fedknn.access.statistics import admit_request, give
from fedknn.addresses import check_free
from fedknn.errors import FedknnError, InputError, ProtocolError, UnavailableError
from fedknn.pki.credentials import Credentials
from fedknn.protocol import declared, wire
from fedknn.rpc import HUB_SERVICE
from fedknn.rpc.calls import CallRunner, Context
from fedknn.rpc.server import DRAIN_SECONDS, Server
from fedknn.schema import Schema, matching
from fedknn.statistics import wire as statistics_wire
from fedknn.statistics.messages import Wanted
from fedknn.v1 import site_pb2 as pb

log = logging.getLogger("fedknn")

_STREAMS_PER_ANALYST = 8  # to a site the hub is one client, so its analysts must share that client's streams


def hub_settings(config: FederationConfig, path: Path) -> HubSettings:
    if config.hub is None or not config.sites:
        raise InputError(
            f"{path} is not a hub's: it needs a [hub] table and sites. `coordinator init --hub` makes one."
        )
    return config.hub


async def serve(path: Path, listen: str | None, metrics_at: str | None) -> None:
    config = FederationConfig.load(path)
    settings = hub_settings(config, path)
    listen = listen or settings.listen
    check_free(listen)
    credentials = Credentials(config.tls)
    if not settings.state.exists() and not settings.secret.exists():
        State.create(settings.state, settings.secret)
    counters = metrics.start(metrics_at or settings.metrics, lambda: credentials.current()[0].expires.timestamp())
    with (
        closing(State(settings.state, settings.secret)) as state,
        tempfile.TemporaryDirectory(prefix="fedknn-") as folder,
    ):
        analysts: CallRunner[AnalystPolicy] = CallRunner(AccessControl(state, credentials, counters, roles=["analyst"]))
        diallers: CallRunner[Policy] = CallRunner(AccessControl(state, credentials, counters, roles=["site"]))
        tunnels = Tunnels(diallers, folder)
        hub = Hub(analysts, diallers, tunnels)
        await hub.configure(config)
        loop = asyncio.get_running_loop()

        def reload() -> None:
            asyncio.run_coroutine_threadsafe(hub.configure(FederationConfig.load(path)), loop).result()

        methods: dict[str, Any] = {
            "Status": grpc.unary_unary_rpc_method_handler(hub.status),
            "Ask": grpc.unary_unary_rpc_method_handler(hub.ask),
            "Describe": grpc.unary_unary_rpc_method_handler(hub.describe),
            "Synopsis": grpc.unary_unary_rpc_method_handler(hub.synopsis),
            "Fit": grpc.unary_unary_rpc_method_handler(hub.fit),
            "Cohort": grpc.unary_unary_rpc_method_handler(hub.cohort),
            "Tunnel": grpc.stream_stream_rpc_method_handler(tunnels.accept),
        }
        server = Server(analysts, HUB_SERVICE, methods, [listen])
        await server.serve(reload, hub=settings.name, listen=listen)
        draining = asyncio.create_task(server.drain())
        with suppress(TimeoutError):
            await asyncio.wait_for(analysts.idle(), DRAIN_SECONDS)
        await hub.close()
        tunnels.close()
        await draining


class Hub:
    def __init__(self, analysts: CallRunner[AnalystPolicy], diallers: CallRunner[Policy], tunnels: Tunnels) -> None:
        self._runner = analysts
        self._diallers = diallers
        self._tunnels = tunnels
        self._sites: SiteClient | None = None
        self._grids: Mapping[str, Grid] = {}
        self._links: dict[tuple[object, ...], Link] = {}
        self._calls: set[asyncio.Task[Any]] = set()
        self._retiring: set[asyncio.Task[None]] = set()
        self._limiter = BatchLimiter()
        self._analysts_limiters = defaultdict[str, BatchLimiter](lambda: BatchLimiter(_STREAMS_PER_ANALYST))

    async def configure(self, config: FederationConfig) -> None:
        self._runner.control.enforce(config.analysts)
        credentials = self._runner.control.credentials
        credentials.use(config.tls)
        schema = Schema.load(config.schema)
        if config.hub is None or not config.sites:
            raise InputError("A hub needs a [hub] table, and [sites.NAME] tables.")
        grids = config.hub.grids_for(schema)
        dialling = {name: site for name, site in config.sites.items() if site.address is None}
        self._diallers.control.enforce({name: Policy(tls_name=site.tls_name) for name, site in dialling.items()})
        sockets = {name: await self._tunnels.socket(name) for name in dialling}
        old = self._links
        self._links = {}
        for name, site in config.sites.items():
            key = (name, site, config.proxy, schema.fingerprint)
            fresh = Link("site", name, site, schema, credentials, config.proxy, sockets.get(name))
            self._links[key] = old.pop(key, fresh)
        self._sites = SiteClient({link.name: link for link in self._links.values()}, schema, for_analysts=True)
        self._grids = grids
        if old:
            _track(asyncio.create_task(_retire(list(old.values()), set(self._calls))), self._retiring)

    async def close(self) -> None:
        await self.sites.close()

    @property
    def sites(self) -> SiteClient:
        assert self._sites is not None
        return self._sites

    async def status(self, data: bytes, context: Context) -> bytes:
        async with self._runner.accept(context, "Status") as call:
            policy = call.admit()
            request = wire.parse(pb.StatusRequest, data, InputError)
            if not request.before_queries:
                await self._runner.check_log()
            _track(asyncio.current_task(), self._calls)
            schema = self.sites.schema
            asked = await asyncio.to_thread(declared.decode, request.declared, schema) or schema
            links = self.sites.links.values() if request.with_sites else ()
            comparing = (link.compare(asked, timeout=3, before_queries=request.before_queries) for link in links)
            compared = await asyncio.gather(*comparing)
            statuses = [status for status, _ in compared]
            at_sites = matching.for_analyst(itertools.chain(*(differences for _, differences in compared)), asked)
            uses = [site.private for site in statuses if site.private]
            most_used = min(uses, key=lambda use: (use.left, use.share, -use.questions), default=None)
            at_hub = await asyncio.to_thread(call.permissions, schema)
            allowed = release.permitted(at_hub, policy, self._grids, [site.permissions for site in statuses])
            troubles = release.troubles(statuses)
            lacks = list(lacking.among_sites(statuses)) if allowed.statistics and not allowed.totals_only else []
            return self._runner.status(
                schema, "answers", allowed, most_used, troubles, asked=asked, site_differences=at_sites, lacks=lacks
            )

    async def ask(self, data: bytes, context: Context) -> bytes:
        sites = self.sites
        grids = self._grids
        _track(asyncio.current_task(), self._calls)
        async with self._runner.accept(context, "Ask") as call:
            asked = await self._runner.run(call, lambda policy: release.accept(call, policy, data, sites.schema, grids))
            question, options, _, schema = asked
            weight = weight_of(options, schema, len(question.points))
            try:
                async with (
                    self._analysts_limiters[call.client].take(options, weight) as after_analyst_s_turn,
                    self._limiter.take(after_analyst_s_turn, weight) as after_waiting,
                ):
                    results = await sites.under(schema).ask(question, after_waiting)
            except (Faults, ProtocolError) as failure:
                raise await self._discreet(call, failure, schema) from None
            return await self._runner.run(
                call, lambda policy: release.answer(call, policy, list(results), asked, with_reach=sites.totals_only)
            )

    async def describe(self, data: bytes, context: Context) -> bytes:
        """Pool the figures of all sites, or fail: a total without one site would reveal that site's by subtraction."""
        sites = self.sites
        _track(asyncio.current_task(), self._calls)
        async with self._runner.accept(context, "Describe") as call:

            def accept(policy: AnalystPolicy) -> Wanted:
                request = dataclasses.replace(statistics_wire.decode_request(data, sites.schema), analyst="")
                call.note_statistics(request)
                outcomes = admit_request(call, policy, request, sites.schema)
                return dataclasses.replace(request, outcomes=outcomes, analyst=call.client)

            request = await self._runner.run(call, accept)
            schema = request.asked or sites.schema
            seconds = min(context.time_remaining() or limits.MAX_WAITING_SECONDS, limits.MAX_WAITING_SECONDS)
            try:
                answers, _ = await asking.ask_sites(sites.links, request, schema, seconds - min(0.5, seconds / 10))
            except Faults as failure:
                raise await self._discreet(call, failure, schema) from None
            pooled, _ = await self._runner.run(
                call, lambda _: description.combine(answers, request, schema, named=False)
            )
            return await self._runner.run(call, lambda _: give(call, pooled))

    async def synopsis(self, data: bytes, context: Context) -> bytes:
        sites = self.sites
        _track(asyncio.current_task(), self._calls)
        async with self._runner.accept(context, "Synopsis") as call:
            job, schema = await self._runner.run(call, lambda policy: synopses.accept(call, policy, data, sites.schema))

            async def make() -> bytes:
                try:
                    reply = await sites.under(schema).run(job)
                except (Faults, FedknnError) as failure:
                    error = await self._discreet(call, failure, schema)
                    if isinstance(failure, FedknnError) and "spent" in failure.facts:
                        error.followed_by(job.order.after_paying("The sites may have spent"))
                    raise error from None
                return await asyncio.to_thread(synopses.answer, call, reply)

            task = asyncio.create_task(make())
            _track(task, self._calls)
            # It has been paid for, so it is finished and logged if the analyst leaves.
            return await asyncio.shield(task)

    async def fit(self, data: bytes, context: Context) -> bytes:
        sites = self.sites
        grids = self._grids
        _track(asyncio.current_task(), self._calls)
        async with self._runner.accept(context, "Fit") as call:
            job, schema = await self._runner.run(
                call, lambda policy: models.accept(call, policy, data, sites.schema, grids)
            )
            try:
                model, notes = await sites.under(schema).run(job)
            except (Faults, ProtocolError) as failure:
                raise await self._discreet(call, failure, schema) from None
            for note in notes:
                log.warning("%s", note, extra={"fields": {"analyst": call.client}})
            return await self._runner.run(call, lambda _: models.answer(call, model))

    async def cohort(self, data: bytes, context: Context) -> bytes:
        sites = self.sites
        _track(asyncio.current_task(), self._calls)
        async with self._runner.accept(context, "Cohort") as call:
            job, asked, schema = await self._runner.run(
                call, lambda policy: cohorts.accept(call, policy, data, sites.schema)
            )
            try:
                parts, notes = await sites.under(schema).run(job)
            except (Faults, ProtocolError) as failure:
                raise await self._discreet(call, failure, schema) from None
            for note in notes:
                log.warning("%s", note, extra={"fields": {"analyst": call.client}})
            return await self._runner.run(call, lambda _: cohorts.answer(call, asked, parts))

    async def _discreet(
        self, call: AuditedCall[AnalystPolicy], failure: Faults | FedknnError, schema: Schema
    ) -> FedknnError:
        """Logs the cause for the hub's operator, and returns what the analyst is told."""
        if isinstance(failure, Faults):
            cause = failure.error()
            codes = [fault.code for fault in failure.faults]
        else:
            cause = failure
            codes = [failure.code]
        log.warning("%s", cause, extra={"fields": {"analyst": call.client}})
        error = release.discreet(cause, codes, schema)
        if isinstance(error, UnavailableError):
            await self._runner.run(call, lambda _: call.record("failed"))
        return error


def _track(task: "asyncio.Task[Any] | None", running: "set[asyncio.Task[Any]]") -> None:
    """Keep the task in `running` until it ends."""
    if task is not None:
        running.add(task)
        task.add_done_callback(running.discard)


async def _retire(links: list[Link], calls: "set[asyncio.Task[Any]]") -> None:
    """Close old links once these calls have ended. One closed under an open call would reconnect, and stay open."""
    if calls:
        await asyncio.wait(calls)
    for link in links:
        await link.close()
    gc.collect()  # a failed query's traceback holds its calls, and they hold a closed channel's socket
