"""One request for aggregates, to the sites or to an analyst's hub."""

from dataclasses import dataclass

from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.link import Link
from coordinator.options import Options
from coordinator.statistics import asking
from coordinator.statistics.description import combine
from fedknn.errors import InputError
from fedknn.statistics.messages import Aggregates, Wanted


@dataclass(frozen=True)
class StatisticsJob:
    """It gives the pooled figures, and each site's own. A hub gives only the pooled ones."""

    request: Wanted
    options: Options

    async def ask_sites(self, sites: SiteClient) -> tuple[Aggregates, dict[str, Aggregates]]:
        answers, absences = await asking.ask_sites(
            sites.links, self.request, sites.schema, self.options.timeout, self.options.min_sites
        )
        pooled, by_site = combine(answers, self.request, sites.schema, named=True)
        pooled.warnings.extend(absences)
        return pooled, by_site

    async def ask_hubs(self, hubs: HubClient) -> tuple[Aggregates, dict[str, Aggregates]]:
        if self.options.min_sites is not None:
            raise InputError("A hub gives statistics of all its sites or none, so --min-sites does not apply.")

        async def ask(hub: Link, seconds: float) -> Aggregates:
            return await asking.ask_one(hub, self.request, hubs.schema, seconds)

        return await hubs.through_leader(ask, self.options.timeout), {}
