"""Asking the sites directly, as a coordinator or a hub does."""

import copy
import functools
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from coordinator.batches import Batch, Joined, Listed
from coordinator.client import adjusted, assembly, private, totals
from coordinator.client.attempt import Attempt
from coordinator.client.faults import Faults
from coordinator.client.limiter import batch_limit
from coordinator.client.link import Link
from coordinator.client.members import Job, Members
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.results import Result, Status
from coordinator.selection import batch, reach
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import supports
from fedknn.protocol.totals import OpenTotals
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.text import fold, some

T = TypeVar("T")

_STATUS_SECONDS = 3.0


class SiteClient(Members):
    kind = "site"
    asker_role = "coordinator"

    def __init__(self, links: Mapping[str, Link], schema: Schema, *, for_analysts: bool = False) -> None:
        self.links = links
        self.schema = schema
        self.for_analysts = for_analysts
        """Whether this is a hub's client, whose askers must not be able to choose the sites that answer."""

    async def ask(self, question: m.Question, options: Options) -> Batch:
        retries = Retries(self.links, self.schema, options, self.for_analysts)
        if not options.private and not all(link.ready for link in self.links.values()):
            await retries.run(lambda attempt: attempt.each(lambda link, _: link.greeted()))
        if options.totals or (self.totals_only and not options.private):
            return await self._totals(question, options, retries)
        try:
            return await self._site_by_site(question, options, retries)
        except Faults as failure:
            if options.private or not await self._now_totals_only(failure):
                raise
        return await self._totals(question, options, Retries(self.links, self.schema, options, self.for_analysts))

    @property
    def totals_only(self) -> bool:
        return any(link.totals_only for link in self.links.values())

    async def _now_totals_only(self, failure: Faults) -> bool:
        """Whether a site refused because its rules have changed to totals since we last asked for its status."""
        for fault in failure.faults:
            if fault.code == "access":
                await self.links[fault.name].status(_STATUS_SECONDS)
        return self.totals_only

    async def _totals(self, question: m.Question, options: Options, retries: Retries) -> Batch:
        """The sites are sent each other's counts, so with many sites or groups a batch has to go in parts."""
        options = replace(options, totals=True).checked(self.schema)
        whole = totals.opening_for(question, options, list(self.links), self.schema)
        # Whoever has totals has competing events too.
        needs = [supports.TOTALS, *supports.needed_for_question(question, self.schema)]

        async def relay(opening: OpenTotals, attempt: Attempt) -> totals.Opened:
            return await attempt.run(totals.rounds(opening, self.schema), needs)

        parts: list[Batch] = []
        part_size = whole.most_points(self.schema)
        for start in range(0, len(question.points), part_size):
            opening = replace(whole, question=replace(question, points=question.points[start : start + part_size]))
            opened, size = await retries.run(functools.partial(relay, opening))
            parts.append(totals.answers(opened, opening, options, self.schema, size))
        answers = Joined(parts)
        self._warn_of_sites(answers, retries)
        return answers

    async def _site_by_site(self, question: m.Question, options: Options, retries: Retries) -> Batch:
        if question.by:
            return Listed(await self._compare(question, options, retries))
        if options.private:
            results = await private.ask(question, self.links, self.schema, options, retries)
            complete = not retries.dropped
            answers: Batch = Listed([replace(result, complete=complete, sites=retries.states) for result in results])
        else:
            answers = await self._exact(question, options, retries)
        self._warn_of_sites(answers, retries)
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

    def under(self, schema: Schema) -> "SiteClient":
        """The same connections, for a hub's analyst who has this schema."""
        if schema is self.schema:
            return self
        client = copy.copy(self)
        client.schema = schema
        return client

    def in_the_way(self, statuses: Sequence[Status], min_sites: int | None) -> list[Status]:
        troubled = [status for status in statuses if status.state != "ok"]
        needed = min_sites or len(statuses)
        return troubled if len(statuses) - len(troubled) < needed else []

    def _warn_of_sites(self, answers: Batch, retries: Retries) -> None:
        for warning in retries.warnings + [link.warning for link in self.links.values() if link.warning]:
            answers.warn(warning)

    async def _compare(self, question: m.Question, options: Options, retries: Retries) -> list[Result]:
        """An older analyst sizes its batches for k rows a point, so they may have to go to the sites in parts."""
        kind = options.kind(self.schema)
        names = group_names(self.schema, question.by)
        part_size = batch_limit(options, self.schema)
        results = []
        for start in range(0, len(question.points), part_size):
            part = replace(question, points=question.points[start : start + part_size])
            by_group = await self._within_one_reach([replace(part, group=name) for name in names], options, retries)
            for of_point in zip(*by_group, strict=True):
                groups = dict(zip(names, of_point, strict=True))
                results.append(comparison.of_neighbors(question.by, groups, kind, options.k, self.schema.metric))
        return results

    async def _within_one_reach(self, questions: list[m.Question], options: Options, retries: Retries) -> list[Batch]:
        """Each question is for one group. It has streams of its own, so a site charges and logs it as one batch."""
        fits = options.kind(self.schema).fits

        async def select(attempt: Attempt) -> list[batch.Selections]:
            max_ks = await attempt.each(lambda link, _: link.max_k())
            allowed = min([options.list_length, *filter(None, max_ks.values())])
            length = max(allowed, options.k)  # a site whose max_k is below k must refuse, as for any query
            rule = reach.Reach(options.k, most=length - 1)
            rounds = reach.select(attempt.sites, questions, rule, fits, options.max_distance)
            needs = supports.needed_for_question(questions[0], self.schema)
            return await attempt.run_streams(rounds, len(questions), needs)

        by_group, size = await retries.run(select)
        batches: list[Batch] = []
        for question, winners in zip(questions, by_group, strict=True):
            # Its own warning of fewer than k rows gives their number, which would differ from point to point.
            any_count = replace(options, k=1)
            answers = self._answers(winners, question, any_count, size // len(questions), retries)
            answers.warn(f"Fewer than {options.k} rows are in reach.", winners.lengths < options.k)
            self._warn_of_sites(answers, retries)
            batches.append(answers)
        return batches

    async def _exact(self, question: m.Question, options: Options, retries: Retries) -> Batch:
        fits = options.kind(self.schema).fits
        strategy = batch.STRATEGIES[options.strategy]

        async def select(attempt: Attempt) -> batch.Selections:
            rng = random.Random()
            rounds = batch.select(attempt.sites, question, options.k, fits, strategy, rng, options.max_distance)
            needs = supports.needed_for_question(question, self.schema)
            needs += supports.needed_for_outcome(self.schema.outcome(question.outcome))
            return await attempt.run(rounds, needs)

        selections, size = await retries.run(select)
        return self._answers(selections, question, options, size, retries)

    def _answers(
        self, winners: batch.Selections, question: m.Question, options: Options, size: int, retries: Retries
    ) -> Batch:
        plain = assembly.Exact(winners, question.points, self.schema, options, size, retries.states)
        if options.adjust is None:
            return plain
        cells = adjusted.cells_of(winners, options.adjust, options.kind(self.schema))
        return adjusted.AdjustedBatch(plain, cells, question.points, self.schema, options)
