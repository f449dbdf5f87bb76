"""Asking the sites directly, as a coordinator or a hub does."""

import asyncio
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from coordinator.batches import Batch, Listed
from coordinator.client import assembly, private
from coordinator.client.attempt import Attempt
from coordinator.client.link import Link
from coordinator.client.members import Job, Members
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.results import Result, Status
from coordinator.selection import batch
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.text import fold, some

T = TypeVar("T")


class SiteClient(Members):
    kind = "site"
    asker_role = "coordinator"
    takes_large_batches = True

    def __init__(self, links: Mapping[str, Link], schema: Schema, *, for_analysts: bool = False) -> None:
        self.links = links
        self.schema = schema
        self.for_analysts = for_analysts
        """Whether this is a hub's client, whose askers must not be able to choose the sites that answer."""

    async def ask(self, question: m.Question, options: Options) -> Batch:
        if question.by and not question.group:
            return Listed(await self._compare(question, options))
        retries = Retries(self.links, self.schema, options, self.for_analysts)
        if options.private:
            results = await private.ask(question, self.links, self.schema, options, retries)
            answers: Batch = Listed([replace(r, complete=not retries.dropped, sites=retries.states) for r in results])
        else:
            answers = await self._exact(question, options, retries)
        for warning in retries.warnings + [link.warning for link in self.links.values() if link.warning]:
            answers.warn(warning)
        return answers

    async def run(self, job: Job[T]) -> T:
        return await job.ask_sites(self)

    def only(self, sites: Sequence[str]) -> "SiteClient":
        if not sites:
            return self
        known = set(map(fold, self.links))
        unknown = [name for name in sites if fold(name) not in known]
        if unknown:
            raise InputError(f"{unknown[0]!r:.60} is not a site. Choose from {some(self.links)}.", option="sites")
        chosen = set(map(fold, sites))
        links = {name: link for name, link in self.links.items() if fold(name) in chosen}
        return SiteClient(links, self.schema, for_analysts=self.for_analysts)

    def in_the_way(self, statuses: Sequence[Status], min_sites: int | None) -> list[Status]:
        troubled = [status for status in statuses if status.state != "ok"]
        needed = min_sites or len(statuses)
        return troubled if len(statuses) - len(troubled) < needed else []

    async def _compare(self, question: m.Question, options: Options) -> list[Result]:
        """Each group is a batch of its own, so a site charges and logs it as one."""
        now, answers = asyncio.get_running_loop().time, {}
        deadline = now() + options.timeout
        for name in group_names(self.schema, question.by):
            left = replace(options, timeout=max(deadline - now(), 0.001))
            answers[name] = await self.ask(replace(question, group=name), left)
        kind, cosine = options.kind(self.schema), self.schema.metric == "cosine"
        each_point = (dict(zip(answers, own, strict=True)) for own in zip(*answers.values(), strict=True))
        return [
            comparison.compare(question.by, groups, kind, comparison.obstacles(groups, options.k, cosine=cosine))
            for groups in each_point
        ]

    async def _exact(self, question: m.Question, options: Options, retries: Retries) -> Batch:
        fits = options.kind(self.schema).fits
        strategy = batch.STRATEGIES[options.strategy]

        async def select(attempt: Attempt) -> batch.Selections:
            rng = random.Random()
            rounds = batch.select(attempt.sites, question, options.k, fits, strategy, rng, options.max_distance)
            return await attempt.run(rounds, question.options())

        selections, size = await retries.run(select)
        return assembly.Exact(selections, question.points, self.schema, options, size, retries.states)
