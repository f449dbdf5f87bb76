"""After a fault: wait and ask again, go on without a site, or give up."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from coordinator.client.attempt import Attempt
from coordinator.client.faults import RETRY_PAUSES, Fault, Faults
from coordinator.client.link import Link
from coordinator.options import Options
from fedknn.errors import InputError
from fedknn.schema import Schema

T = TypeVar("T")

_SLOW_SECONDS = 2
_OUTAGE_SECONDS = 1


class Retries:
    """One batch's attempts. Each starts again at every site, since one that has restarted may hold other rows."""

    def __init__(self, links: Mapping[str, Link], schema: Schema, options: Options, for_analyst: bool = False) -> None:
        self._for_analyst = for_analyst
        self._links = links
        self._schema = schema
        self._needed = options.min_sites or len(links)
        if self._needed > len(links):
            raise InputError(
                f"--min-sites is {self._needed}, but the federation has {len(links)} sites.", option="min_sites"
            )
        self._private = options.private
        self._now = asyncio.get_running_loop().time
        self._deadline = self._now() + options.timeout
        self._earlier: dict[str, Fault] = {}
        self._retries = 0
        self.dropped: dict[str, Fault] = {}
        """The sites that the answer goes without, and why."""

    async def run(self, work: Callable[[Attempt], Awaitable[T]]) -> tuple[T, int]:
        """The outcome of the first attempt that succeeds, and the bytes that it took. Raises Faults if none does."""
        while True:
            live = {site: link for site, link in self._links.items() if site not in self.dropped}
            attempt = Attempt(live, self._schema, self._deadline, self._spare)
            try:
                return await work(attempt), attempt.bytes
            except Faults as failure:
                faults = self._most_telling(failure)
            await self._recover(faults, self._chances(faults, attempt))

    @property
    def warnings(self) -> list[str]:
        return [f"Incomplete answer. {fault}" for fault in self.dropped.values()]

    @property
    def states(self) -> dict[str, str]:
        return {site: self.dropped[site].state if site in self.dropped else "ok" for site in self._links}

    @property
    def _spare(self) -> int:
        """How many more sites the answer can go without."""
        return len(self._links) - len(self.dropped) - self._needed

    def _most_telling(self, failure: Faults) -> list[Fault]:
        """A retry that the deadline cuts short says less than the fault that led to it."""
        faults = list(failure.faults)
        if self._now() >= self._deadline:
            faults = [self._earlier.get(fault.name, fault) for fault in faults]
        self._earlier = {fault.name: fault for fault in faults}
        return faults

    def _chances(self, faults: list[Fault], attempt: Attempt) -> int:
        """How many retries in all these faults are worth."""
        lasting = sum(not fault.transient for fault in faults)
        if lasting > self._spare or lasting == len(faults):
            return 0  # waiting cannot help
        if self._private and attempt.rounds > 1:
            return 0  # asking a shell again would spend its votes twice
        slow = self._now() - attempt.started > _SLOW_SECONDS
        if len(faults) <= self._spare:  # sites that can be spared get one quick second chance
            return 0 if slow else 1
        return 1 if slow else len(RETRY_PAUSES)  # a silence is sat through only once more

    async def _recover(self, faults: list[Fault], chances: int) -> None:
        """Make ready for another attempt, or raise Faults."""
        if self._retries < chances and self._now() + RETRY_PAUSES[self._retries] + 0.1 < self._deadline:
            await self._drop([fault for fault in faults if not fault.transient])
            await asyncio.sleep(RETRY_PAUSES[self._retries])
            self._retries += 1
        elif len(faults) <= self._spare and self._now() < self._deadline:
            await self._drop(faults)
        else:
            raise Faults([*faults, *self.dropped.values()])

    async def _drop(self, faults: list[Fault]) -> None:
        self.dropped |= {fault.name: fault for fault in faults}
        if self._for_analyst and not await self._are_outages(faults):
            raise Faults(list(self.dropped.values()))

    async def _are_outages(self, faults: list[Fault]) -> bool:
        """Whether these sites would have failed whatever was asked.

        An analyst who could drop a site at will would get that site's part by subtraction. It chooses k, the other
        options and the timeout, so it can bring about most refusals, and silence too. It has no say in a status call.
        """
        was_silent = any(fault.code == "silent" for fault in self.dropped.values())
        if was_silent and len(self._links) - len(self.dropped) == 1:
            return False  # a flood of queries may delay a status call too, and must not isolate one site
        statuses = await asyncio.gather(*(self._links[fault.name].status(_OUTAGE_SECONDS) for fault in faults))
        if any(status.state == "different schema" and status.version for status in statuses):
            return False  # it has answered, so its schema may stop only the questions that use what differs
        return all(status.state not in ("ok", "busy") for status in statuses)
