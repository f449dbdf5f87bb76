"""An analyst's side: the live hub with the lowest name leads. Hubs share no state, so they need not agree."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from coordinator.batches import Batch, Listed
from coordinator.client import faults, hub_wire, private
from coordinator.client.faults import RETRY_PAUSES, Fault, Faults
from coordinator.client.link import Link
from coordinator.client.members import Job, Members
from coordinator.client.totals import Reach
from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.results import Result, Status
from fedknn.errors import InputError
from fedknn.protocol import supports
from fedknn.protocol.messages import Question
from fedknn.schema import Schema
from fedknn.schema.groups import group_names

T = TypeVar("T")

_FIRST_PATIENCE = 2.0
_LATER_PATIENCE = 0.1
# These come from a live leader. Shopping around for another hub's answer would defeat its policy.
_FINAL = ("refused", "invalid", "different schema", "failing")


class HubClient(Members):
    kind = "hub"
    asker_role = "analyst"

    def __init__(self, links: Mapping[str, Link], schema: Schema) -> None:
        self.links = dict(sorted(links.items()))
        self.schema = schema
        self._suspect: set[str] = set()

    async def ask(self, question: Question, options: Options) -> Batch:
        """One batch, answered whole by one hub. Raises Faults if none can."""
        options.forbid_distances("Hubs")
        return await self.through_leader(
            lambda link, left: self._ask_one(link, question, options, left), options.timeout
        )

    async def run(self, job: Job[T]) -> T:
        return await job.ask_hubs(self)

    def only(self, sites: Sequence[str]) -> "HubClient":
        if sites:
            raise InputError("A hub shows no one site's part in an answer, so --sites does not apply.", option="sites")
        return self

    def in_the_way(self, statuses: Sequence[Status], min_sites: int | None) -> list[Status]:
        # A hub is "failing" when one of its sites is, which `min_sites` may allow.
        usable = ("ok", "failing") if min_sites else ("ok",)
        if any(status.state in usable for status in statuses):
            return []
        return list(statuses)

    async def through_leader(self, call: Callable[[Link, float], Awaitable[T]], timeout: float) -> T:
        """`call` takes a greeted hub and the seconds that are left, and raises Fault."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        failures: dict[str, Fault] = {}
        for attempt, pause in enumerate((0.0, *RETRY_PAUSES[1:])):
            if loop.time() + pause >= deadline:
                break
            await asyncio.sleep(pause)
            for name, link in self.links.items():
                # A hub that has failed is greeted in the background, and leads again once it answers.
                patience = _LATER_PATIENCE if name in self._suspect and not attempt else _FIRST_PATIENCE
                try:
                    answer = await call(link, await self._greeted(link, patience, deadline))
                except Fault as fault:
                    if fault.state in _FINAL:
                        raise Faults([fault]) from None
                    self._suspect.add(name)
                    failures[name] = fault
                else:
                    self._suspect.discard(name)
                    return answer
        raise Faults(list(failures.values()) or [faults.silent("hub", name) for name in self.links])

    async def _greeted(self, link: Link, patience: float, deadline: float) -> float:
        """The seconds that are left once the hub has answered a greeting."""
        loop = asyncio.get_running_loop()
        if not link.ready:
            greeting = link.greet()
            await asyncio.wait([greeting], timeout=max(min(patience, deadline - loop.time()), 0))
            if not greeting.done():
                raise faults.silent("hub", link.name)
            if fault := greeting.result():
                raise fault.again()
        remaining = deadline - loop.time()
        if remaining <= 0:
            raise faults.silent("hub", link.name)
        return remaining

    async def _ask_one(self, link: Link, question: Question, options: Options, remaining: float) -> Batch:
        # The hub stops a little early, so that its word on which site is silent arrives in time.
        request = hub_wire.encode_ask(question, options, self.schema, remaining - min(0.5, remaining / 10))
        groups = group_names(self.schema, question.by)
        read = functools.partial(hub_wire.decode_answer, points=len(question.points), leader=link.name, groups=groups)
        needs = supports.needed_for_question(question, self.schema)
        needs += supports.needed_for_outcome(self.schema.outcome(question.outcome))
        if options.totals:
            needs.append(supports.TOTALS)
        results = await link.call("Ask", request, read, remaining, needs)
        notes = [link.warning] if link.warning else []
        if options.private and supports.RETIREMENT not in link.supports:
            notes.append(f"Hub {link.name} {private.CANNOT_TELL}")
        if options.adjust:
            notes += options.adjust.warnings
        kind = options.kind(self.schema)

        def finished(sent: Result) -> Result:
            if sent.groups is None:
                return kind.from_hub(replace(sent, warnings=sent.warnings + notes))
            by_group = {name: finished(verdict) for name, verdict in sent.groups.items()}
            compared = comparison.compare(question.by, by_group, kind, sent.warnings)
            if reach := sent.extra(Reach):
                compared = compared.with_extra(reach)
            same_reach = sent.extra(comparison.SameReach)
            return compared.with_extra(same_reach) if same_reach else comparison.by_equal_k(compared, options.k)

        return Listed(list(map(finished, results)))
