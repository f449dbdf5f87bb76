"""Asking the sites directly, as a coordinator or a hub does."""

import random
from collections.abc import Mapping

from coordinator.client import assembly, private
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.results import Result
from coordinator.selection import batch
from fedknn.protocol import messages as m
from fedknn.schema import Schema


class SiteClient:
    def __init__(self, links: Mapping[str, Link], schema: Schema, *, for_analysts: bool = False) -> None:
        self._for_analysts = for_analysts
        self.links = links
        self.schema = schema

    async def ask(self, question: m.Question, options: Options) -> list[Result]:
        """One batch. Raises Faults if too few sites answer."""
        retries = Retries(self.links, self.schema, options, self._for_analysts)
        if options.private:
            results = await private.ask(question, self.links, self.schema, options, retries)
        else:
            results = await self._exact(question, options, retries)
        dropped = retries.dropped
        states = {site: dropped[site].state if site in dropped else "ok" for site in self.links}
        notes = retries.warnings
        notes += [warning for link in self.links.values() if (warning := link.warning)]
        for each in results:  # nobody else holds them yet, and copying a batch's would take as long as making them
            vars(each).update(complete=not dropped, sites=dict(states), warnings=each.warnings + notes)
        return results

    async def close(self) -> None:
        for link in self.links.values():
            await link.close()

    async def _exact(self, question: m.Question, options: Options, retries: Retries) -> list[Result]:
        fits, strategy, rng = options.kind(self.schema).fits, batch.STRATEGIES[options.strategy], random.Random()
        selections, size = await retries.run(
            lambda attempt: attempt.run(
                batch.select(attempt.sites, question, options.k, fits, strategy, rng, options.max_distance),
                question.terms(),
            )
        )
        return assembly.exact(selections, question.points, self.schema, options, size)
