"""Asking the sites, or an analyst's hub, for a synopsis."""

import asyncio
from dataclasses import dataclass, replace

import msgspec

from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.faults import Fault, Faults
from coordinator.client.link import Link
from coordinator.options import Options
from coordinator.synopsis import content, leading, making
from coordinator.synopsis.content import Content
from fedknn.errors import ProtocolError
from fedknn.protocol import wire
from fedknn.protocol.private import encode_plan
from fedknn.schema import Schema
from fedknn.sums.plan import FOUR_ROUNDS, Plan
from fedknn.v1 import hub_pb2 as pb

_UNANSWERED = ("down", "misbehaving")
_LOST_AT_HUB = "The share may have been spent. If the hub finished, its audit log holds the synopsis."


@dataclass(frozen=True)
class SynopsisJob:
    order: making.Order
    options: Options

    async def ask_sites(self, sites: SiteClient) -> making.Reply:
        leader = leading.Leader(sites.links, sites.schema, self.order, self.options, for_analyst=sites.for_analysts)
        return await leader.run()

    async def ask_hubs(self, hubs: HubClient) -> making.Reply:
        response = await _HubCall(hubs, self.order, self.options).run()
        if self.order.dry_run:
            return making.Reply(content.decode_provenance(response.content), response.repeatable, response.was_begun)
        synopsis = _under_our_schema(content.decode(response.content, "The hub's reply"), self.order.plan, hubs.schema)
        return making.Reply(synopsis, response.repeatable, response.was_begun)


class _HubCall:
    """Hubs keep nothing. Under a token, any of them can finish what another began."""

    def __init__(self, hubs: HubClient, order: making.Order, options: Options) -> None:
        self._hubs = hubs
        self._order = replace(order, plan=replace(order.plan, rounds=FOUR_ROUNDS))  # a hub chooses its own rounds
        self._options = options
        self._may_have_paid = False

    async def run(self) -> pb.SynopsisResponse:
        now = asyncio.get_running_loop().time
        deadline = now() + self._options.timeout

        async def attempt() -> pb.SynopsisResponse:
            return await self._hubs.through_leader(self._ask, deadline - now())

        try:
            return await attempt()
        except Faults as failure:
            if not self._may_have_paid:
                raise
            first_failure = failure
        try:
            return await leading.keep_trying(attempt, deadline, first_failure)
        except Faults as failure:
            error = failure.error()
            if any(fault.state in _UNANSWERED for fault in failure.faults):  # a hub that is up says so itself
                error.followed_by(self._order.after_paying("The sites may have spent"))
            raise error from None

    async def _ask(self, hub: Link, seconds: float) -> pb.SynopsisResponse:
        order = self._order
        request = pb.SynopsisRequest(
            plan=encode_plan(order.plan, self._hubs.schema),
            min_sites=self._options.min_sites or 0,
            timeout_seconds=seconds - min(0.5, seconds / 10),
            dry_run=order.dry_run,
            token=order.token,
            newest_format=order.file_format,
        )
        needs = order.needs(self._hubs.schema)
        try:
            return await hub.call("Synopsis", request.SerializeToString(), _response, seconds, needs)
        except Fault as fault:
            if order.dry_run or fault.state not in _UNANSWERED:
                raise
            if not order.token:  # asking again would pay again
                raise Faults([fault]).error().followed_by(_LOST_AT_HUB) from None
            self._may_have_paid = True
            raise


def _response(reply: bytes) -> pb.SynopsisResponse:
    return wire.parse(pb.SynopsisResponse, reply, ProtocolError)


def _under_our_schema(synopsis: Content, asked: Plan, schema: Schema) -> Content:
    """A hub's schema may have other titles and ranges than ours, and spell names in another case."""
    our_names = dict(zip(synopsis.plan.features, asked.features, strict=False))
    synopsis.score.effects = {our_names.get(name, name): effect for name, effect in synopsis.score.effects.items()}
    heading = content.heading(schema, replace(asked, rounds=synopsis.plan.rounds))
    return msgspec.structs.replace(synopsis, **heading)
