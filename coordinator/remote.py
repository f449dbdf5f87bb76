"""The engine of a `Federation`: it cuts a run into batches, and has the sites or the hubs answer them."""

import asyncio
import time
from collections.abc import Coroutine, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np

from coordinator.batches import Batch, Joined, Listed
from coordinator.client import flights, loop, pacing
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.faults import Fault, Faults
from coordinator.client.limiter import BatchLimiter, weight_of
from coordinator.client.link import Link
from coordinator.client.members import Job, Members
from coordinator.client.shells import default_radii, within
from coordinator.client.tunnelled import status_through
from coordinator.config import FederationConfig
from coordinator.engine import Engine
from coordinator.fitted.choosing import Models
from coordinator.model.adjusting.doubts import Asked
from coordinator.options import Options
from coordinator.results import Result, Status
from coordinator.statistics import lacking
from fedknn.addresses import Endpoint
from fedknn.pki.certificates import expiry_warning
from fedknn.pki.credentials import Credentials
from fedknn.protocol.permissions import least
from fedknn.schema import Schema
from fedknn.schema.points import Points, doubts
from fedknn.text import some

T = TypeVar("T")

STATUS_SECONDS = 5.0
_LEAST_SILENCE_SECONDS = 2.0  # a status that fails sooner was refused, and not given up on
_UNADJUSTED = "Unadjusted: this is how the nearest patients fared, and it understates the risk of the sickest. "
_FOR_EXACT = "For a patient's own, run `coordinator fit` and add --adjust."
_FOR_GROUPS = (
    "Unadjusted: the groups can still differ in their features, which biases the difference unless they were formed "
    "at random. To allow for that, run `coordinator fit` and add --adjust."
)
_FOR_PRIVATE = "For a patient's own, run `coordinator synopsis` and add --synopsis."


class RemoteEngine(Engine):
    def __init__(self, config: FederationConfig) -> None:
        self.config = config
        self.schema = Schema.load(config.schema)
        self.credentials = Credentials(config.tls)
        self.members: Members
        if config.hubs:
            self.members = HubClient(self._links("hub", config.hubs), self.schema)
        else:
            self.members = SiteClient(self._links("site", config.sites), self.schema)
        self.role = self.members.asker_role
        self.member_names = list(self.members.links)
        self._limiter = BatchLimiter()
        self._models = Models(self.schema, config.models)

    def options(self, k: int, keywords: Mapping[str, Any]) -> Options:
        options = super().options(k, self._models.with_adjuster(keywords))
        if not options.sites:
            return options
        names_as_configured = tuple(self.members.only(options.sites).links)
        return replace(options, sites=names_as_configured)

    def run(self, job: Job[T], options: Options) -> T:
        """Have the members that the options name carry out a job, and wait for it."""
        return self._wait_for(self.members.only(options.sites).run(job))

    def batches(self, points: Points, options: Options, *, whole: bool = False) -> Iterator[Batch]:
        """Yields the answers of one flight at a time."""
        members = self.members.only(options.sites)

        def ask_status() -> list[Status]:
            return self._status_of(members, min(options.timeout / 5, STATUS_SECONDS), before_queries=True)

        # One point is asked about at once, unless its radii depend on what the members allow.
        needs_radii = options.private and not options.radii
        statuses = ask_status() if len(points) > 1 or (needs_radii and len(points)) else []
        if whole and (refusal := pacing.refusal(statuses, len(points), options)):
            raise refusal
        pace = pacing.Pace(statuses, ask_status, options)
        max_radius = least(status.permissions.max_radius for status in pacing.answering(statuses) if status.permissions)
        lacked = lacking.in_statuses(statuses, [feature.name for feature in options.used(self.schema)])

        async def ask(batch_points: Points) -> Batch:
            if needs_radii:
                return await self._ask_with_default_radii(members, batch_points, options, max_radius)
            return await self._ask(members, batch_points, options)

        sizes = flights.FlightSizes(statuses, options, self.schema, whole=whole)
        done = 0
        while done < len(points):
            size = pace.take(min(sizes.wanted, len(points) - done))
            parts = sizes.split(points[done : done + size])
            started = time.monotonic()
            landed = self._wait_for(flights.fly(ask, parts))
            sizes.learn(size, time.monotonic() - started)
            for answers, batch_points in zip(landed.answers, parts, strict=False):
                self._add_warnings(answers, batch_points, options)
                for feature, warning in lacked.items():
                    answers.warn(warning, batch_points.have(feature, self.schema))
            if landed.answers:
                yield Joined(landed.answers)
            if landed.failure:
                raise landed.failure
            done += size

    def caveat(self, options: Options) -> str:
        if options.adjust:
            return ""
        if options.by:
            return _FOR_GROUPS
        return _UNADJUSTED + (_FOR_PRIVATE if options.private else _FOR_EXACT)

    def status(self) -> list[Status]:
        return self._status_of(self.members, STATUS_SECONDS)

    def status_for_operator(self, timeout: float) -> list[Status]:
        """Like `status`. But in a hub's folder, the sites that dial out are reached through the running hub."""
        hub = self.config.hub

        async def ask(link: Link) -> Status:
            if hub is None or link.address:
                return await link.status(timeout)
            endpoint = self.config.sites[link.name]
            return await status_through(hub.state, link.name, endpoint, self.schema, self.credentials, timeout)

        return self._wait_for(_together(map(ask, self.members.links.values())))

    def check_ready(self, options: Options) -> None:
        """A hub gives its sites only a few seconds, and we give a hub no more. So after a silence we ask again."""
        members = self.members.only(options.sites)
        seconds_left = options.timeout
        while True:
            started = time.monotonic()
            troubled = members.in_the_way(self._status_of(members, seconds_left), options.min_sites)
            if not troubled:
                return
            seconds_taken = time.monotonic() - started
            seconds_left -= seconds_taken
            if seconds_taken < _LEAST_SILENCE_SECONDS or seconds_left < seconds_taken:
                faults = [Fault(members.kind, status.name, status.state, status.detail) for status in troubled]
                raise Faults(faults).error()

    def close(self) -> None:
        loop.run(self.members.close())

    def _links(self, kind: Literal["site", "hub"], endpoints: Mapping[str, Endpoint]) -> dict[str, Link]:
        return {
            name: Link(kind, name, endpoint, self.schema, self.credentials, self.config.proxy)
            for name, endpoint in endpoints.items()
        }

    def _status_of(self, members: Members, timeout: float, *, before_queries: bool = False) -> list[Status]:
        asking = (link.status(timeout, before_queries=before_queries) for link in members.links.values())
        return self._wait_for(_together(asking))

    def _wait_for(self, work: Coroutine[Any, Any, T]) -> T:
        """All work on the network goes through here, so none starts with our own certificate out of date."""
        try:
            self.credentials.check_own()
        except BaseException:
            work.close()
            raise
        try:
            return loop.run(work)
        except Faults as failure:
            raise failure.error() from None

    async def _ask(self, members: Members, points: Points, options: Options) -> Batch:
        async with self._limiter.take(options, weight_of(options, self.schema, len(points))) as after_waiting:
            return await members.ask(options.question(points), after_waiting)

    async def _ask_with_default_radii(
        self, members: Members, points: Points, options: Options, max_radius: float | None
    ) -> Batch:
        """A point's radii depend on how many of its values are known. A stream has one set, so each set is a batch."""
        positions_by_radii: dict[tuple[float, ...], list[int]] = {}
        for position, dimensions in enumerate(points.dimensions()):
            radii = within(default_radii(self.schema, dimensions), max_radius, options.scales, self.schema)
            positions_by_radii.setdefault(radii, []).append(position)
        results: dict[int, Result] = {}
        for radii, positions in positions_by_radii.items():
            answers = await self._ask(members, points.take(positions), replace(options, radii=radii))
            results.update(zip(positions, answers, strict=True))
        return Listed([results[position] for position in range(len(points))])

    def _add_warnings(self, answers: Batch, points: Points, options: Options) -> None:
        """Add those that follow from the question and from our own certificate."""
        for position, doubt in doubts(points, options.filters, self.schema):
            answers.warn(doubt, np.arange(len(points)) == position)
        if options.adjust:
            asked = Asked(options.features, options.filters, options.by, options.at)
            for doubt, where in options.adjust.doubts(points, asked):
                answers.warn(doubt, where)
        sources = {column.name for column in self.schema.outcome(options.outcome).columns}
        for name in options.filtered_outcomes:
            if self.schema.outcome(name).column.name in sources:
                answers.warn(f"The condition on {name} chooses patients by the very outcome, so this is no prediction.")
        identity, _ = self.credentials.current()
        if warning := expiry_warning("Your", identity.expires):
            answers.warn(warning)
        if options.ignored:
            answers.warn(f"These have an infinite scale, and so no effect on the answer: {some(options.ignored)}.")


async def _together(calls: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    return list(await asyncio.gather(*calls))
