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


class Retries:
    """One batch's attempts. Each starts again at every site, since one that has restarted may hold other rows."""

    def __init__(self, links: Mapping[str, Link], schema: Schema, options: Options, for_analyst: bool = False) -> None:
        self._for_analyst = for_analyst
        self._links, self._schema = links, schema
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
            if self._for_analyst and len(live) == 1 and any(map(_could_be_provoked, self.dropped.values())):
                raise Faults(list(self.dropped.values()))  # the answer would be one site's, of the analyst's choosing
            attempt = Attempt(live, self._schema, self._deadline, self._spare)
            try:
                return await work(attempt), attempt.bytes
            except Faults as failure:
                found = self._telling(failure)
            await self._recover(found, self._chances(found, attempt))

    @property
    def warnings(self) -> list[str]:
        return [f"Incomplete answer. {fault}" for fault in self.dropped.values()]

    @property
    def states(self) -> dict[str, str]:
        return {site: self.dropped[site].state if site in self.dropped else "ok" for site in self._links}

    @property
    def _spare(self) -> int:
        return len(self._links) - len(self.dropped) - self._needed

    def _telling(self, failure: Faults) -> list[Fault]:
        """A retry that the deadline cuts short says less than the fault that led to it."""
        late = self._now() >= self._deadline
        found = [self._earlier.get(fault.name, fault) if late else fault for fault in failure.faults]
        self._earlier = {fault.name: fault for fault in found}
        return found

    def _chances(self, found: list[Fault], attempt: Attempt) -> int:
        """How many retries in all these faults are worth."""
        lasting = sum(not fault.transient for fault in found)
        if lasting > self._spare or lasting == len(found):
            return 0  # waiting cannot help
        if self._private and attempt.rounds > 1:
            return 0  # asking a shell again would spend its votes twice
        slow = self._now() - attempt.started > _SLOW_SECONDS
        if len(found) <= self._spare:  # sites that can be spared get one quick second chance
            return 0 if slow else 1
        return 1 if slow else len(RETRY_PAUSES)  # a silence is sat through only once more

    async def _recover(self, found: list[Fault], chances: int) -> None:
        if self._retries < chances and self._now() + RETRY_PAUSES[self._retries] + 0.1 < self._deadline:
            self.dropped |= {fault.name: fault for fault in found if not fault.transient}
            await asyncio.sleep(RETRY_PAUSES[self._retries])
            self._retries += 1
        elif len(found) <= self._spare and self._now() < self._deadline:
            self.dropped |= {fault.name: fault for fault in found}
        else:
            raise Faults([*found, *self.dropped.values()])


def _could_be_provoked(fault: Fault) -> bool:
    """Whether an analyst can bring it about by how it asks. A refusal that is slowed down looks like silence."""
    return fault.state in ("refused", "busy", "invalid", "different schema") or fault.code == "silent"
