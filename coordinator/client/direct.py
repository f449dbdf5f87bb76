"""Asking the sites directly, as a coordinator or a hub does."""

import asyncio
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace

from coordinator.batches import Batch, Listed
from coordinator.client import assembly, private
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.results import Result
from coordinator.selection import batch
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.text import fold, some


class SiteClient:
    def __init__(self, links: Mapping[str, Link], schema: Schema, *, for_analysts: bool = False) -> None:
        self._for_analysts = for_analysts
        self.links = links
        self.schema = schema

    async def ask(self, question: m.Question, options: Options) -> Batch:
        """One batch. Raises Faults if too few sites answer."""
        if question.by and not question.group:
            return Listed(await self._compare(question, options))
        retries = Retries(self.links, self.schema, options, self._for_analysts)
        if options.private:
            results = await private.ask(question, self.links, self.schema, options, retries)
            answers: Batch = Listed([replace(r, complete=not retries.dropped, sites=retries.states) for r in results])
        else:
            answers = await self._exact(question, options, retries)
        for warning in retries.warnings + [link.warning for link in self.links.values() if link.warning]:
            answers.warn(warning)
        return answers

    def only(self, names: Sequence[str]) -> "SiteClient":
        """The same connections to some of the sites, or without names to all."""
        known = {fold(name): name for name in self.links}
        for name in (name for name in names if fold(name) not in known):
            raise InputError(f"{name!r:.60} is not a site. Choose from {some(self.links)}.", option="sites")
        chosen = {known[fold(name)] for name in names} or self.links
        return SiteClient({name: link for name, link in self.links.items() if name in chosen}, self.schema)

    async def close(self) -> None:
        for link in self.links.values():
            await link.close()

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
        fits, strategy, rng = options.kind(self.schema).fits, batch.STRATEGIES[options.strategy], random.Random()
        selections, size = await retries.run(
            lambda attempt: attempt.run(
                batch.select(attempt.sites, question, options.k, fits, strategy, rng, options.max_distance),
                question.terms(),
            )
        )
        return assembly.Exact(selections, question.points, self.schema, options, size, retries.states)
