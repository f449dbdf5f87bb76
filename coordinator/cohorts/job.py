"""Asking the sites, or an analyst's hub, about a cohort."""

from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass, replace

import msgspec

from coordinator.client import sums
from coordinator.client.attempt import Attempt
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.cohorts.figures import CohortFigures, ColumnFigures, figures_of, next_grid, quartiles_of
from coordinator.options import Options
from coordinator.statistics import asking, pooling
from fedknn.errors import InputError, ProtocolError
from fedknn.protocol import cohorts, supports, wire
from fedknn.protocol import messages as m
from fedknn.schema import Column, Schema
from fedknn.schema.groups import group_names, grouping
from fedknn.schema.values import first_spelling
from fedknn.statistics.messages import Aggregates, Wanted
from fedknn.sums.cohort import MAX_HISTOGRAMS, Cohort, Summed
from fedknn.v1 import hub_pb2 as pb

_HISTOGRAMS = 4  # at most. The later ones are for numbers whose outliers made the first too coarse
_MOST_UNDECLARED = 200  # categories of one column


def cohort_of(schema: Schema, options: Options, features: Iterable[Column], by: str | None = None) -> Cohort:
    """The cohort of the options' conditions, with every outcome and those of these features that can be summed."""
    by = grouping(schema, by).name if by else ""
    names = [feature.name for feature in features if feature not in schema.coded and feature.name != by]
    outcomes = [Summed(name=outcome.name, is_outcome=True) for outcome in schema.outcomes]
    summed = (*outcomes, *(Summed(name=name) for name in names))
    return Cohort(conditions=options.filters, by=by, summed=summed)


@dataclass(frozen=True)
class CohortJob:
    """It gives the figures of each of its `parts`, and what the asker should be told."""

    cohort: Cohort
    options: Options
    stepwise: bool
    """True for a count, and false for a Table 1."""
    analyst: str = ""

    def parts(self, schema: Schema) -> list[Cohort]:
        """For a count: everyone, and those left after each condition. For a Table 1: the cohort, and each group."""
        cohort = self.cohort
        if self.stepwise:
            return [replace(cohort, conditions=cohort.conditions[:end]) for end in range(len(cohort.conditions) + 1)]
        return [replace(cohort, group=group) for group in ("", *group_names(schema, cohort.by))]

    async def ask_sites(self, sites: SiteClient) -> tuple[list[CohortFigures], list[str]]:
        schema = sites.schema
        retries = Retries(sites.links, schema, self.options, sites.for_analysts)

        async def work(attempt: Attempt) -> sums.Pooled[list[CohortFigures]]:
            described = await self._described(attempt, sites)
            steps = self.steps(schema, described)
            return await attempt.run(sums.pooled(attempt.sites, schema, self.analyst, steps), [supports.COHORTS])

        pooled, _ = await retries.run(work)
        notes = list(retries.warnings)
        if pooled.obstacle:
            notes.append(f"Each site's sums were sent without masks: {pooled.obstacle}.")
        return pooled.outcome, notes

    async def ask_hubs(self, hubs: HubClient) -> tuple[list[CohortFigures], list[str]]:
        if self.options.min_sites is not None:
            raise InputError("A hub gives statistics of all its sites or none, so --min-sites does not apply.")
        request = pb.CohortRequest(sum=cohorts.encode(m.CohortSum(self.cohort), hubs.schema), stepwise=self.stepwise)

        def read(reply: bytes) -> list[CohortFigures]:
            return self._read(wire.parse(pb.CohortResponse, reply, ProtocolError).figures, hubs.schema)

        async def ask(hub: Link, seconds: float) -> list[CohortFigures]:
            request.timeout_seconds = seconds - min(0.5, seconds / 10)
            return await hub.call("Cohort", request.SerializeToString(), read, seconds, [supports.COHORTS])

        return await hubs.through_leader(ask, self.options.timeout), []

    def steps(self, schema: Schema, described: Aggregates) -> sums.Steps[list[CohortFigures]]:
        """The sums of every part. It does no I/O. `described` has the names of undeclared categories."""
        summed = tuple(_with_categories(column, schema, described) for column in self.cohort.summed)
        all_figures = []
        for part in self.parts(schema):
            cohort = replace(part, summed=summed).checked(schema)
            counts = yield cohort
            figures = figures_of(cohort, cohort.read(schema, counts))
            if not self.stepwise:
                for _ in range(_HISTOGRAMS):
                    yield from _find_quartiles(cohort, figures, schema)
            all_figures.append(figures)
        return all_figures

    async def _described(self, attempt: Attempt, sites: SiteClient) -> Aggregates:
        """The whole tables' figures, if they are needed to name the categories that the schema does not declare."""
        schema = sites.schema
        last_columns = [summed.columns(schema)[-1] for summed in self.cohort.summed]
        if all(column.values or column.kind != "category" for column in last_columns):
            return Aggregates()
        await attempt.each(_learn_access)
        if sites.totals_only:
            return Aggregates()
        request = Wanted(self.cohort.outcomes, analyst=self.analyst)
        by_site = await attempt.each(lambda link, seconds: asking.ask_one(link, request, schema, seconds))
        return pooling.pool(list(pooling.respelled(by_site, schema).values()))

    def _read(self, encoded: bytes, schema: Schema) -> list[CohortFigures]:
        """A hub's figures, checked against the request and under our own spelling of each name."""
        try:
            parts = msgspec.json.decode(encoded, type=list[CohortFigures])
            for _, part in zip(self.parts(schema), parts, strict=True):
                for summed, column in zip(self.cohort.summed, part.columns, strict=True):
                    if len(column.means) != len(column.sds) or len(column.means) not in (0, summed.numbers(schema)):
                        raise ValueError
                    column.name = summed.name
                    column.is_outcome = summed.is_outcome
        except (ValueError, msgspec.DecodeError):
            raise ProtocolError("its figures do not fit the request") from None
        return parts


async def _learn_access(link: Link, seconds: float) -> None:
    """A site's rules may have changed to totals since it was greeted. An older site fails here, before any charge."""
    async with link.channel([supports.COHORTS]):
        await link.status(seconds)


def _find_quartiles(cohort: Cohort, figures: CohortFigures, schema: Schema) -> Generator[Cohort, Sequence[int]]:
    """Ask for one histogram of each number that needs one, and put its quartiles into `figures`."""
    wanted: list[tuple[Summed, ColumnFigures]] = []
    for summed, column in zip(cohort.summed, figures.columns, strict=True):
        grid = next_grid(summed, column, schema)
        if grid and len(wanted) < MAX_HISTOGRAMS:
            wanted.append((replace(summed, grid=grid), column))
    if not wanted:
        return
    request = replace(cohort, summed=tuple(summed for summed, _ in wanted))
    counts = yield request
    for (summed, column), column_sums in zip(wanted, request.read(schema, counts).columns, strict=True):
        assert summed.grid is not None
        column.quartiles = quartiles_of(column_sums, summed.grid) or column.quartiles


def _with_categories(summed: Summed, schema: Schema, described: Aggregates) -> Summed:
    column = summed.columns(schema)[-1]
    if column.kind != "category":
        return summed
    if column.values:
        return replace(summed, categories=tuple(column.values))
    summary = (described.outcomes if summed.is_outcome else described.features).get(summed.name)
    names = [*(summary.counts if summary else ()), *column.usual]
    seen: dict[str, str] = {}
    distinct = dict.fromkeys(first_spelling(name, seen) for name in names)
    return replace(summed, categories=tuple(distinct)[:_MOST_UNDECLARED])
