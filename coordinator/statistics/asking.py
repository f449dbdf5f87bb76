"""Asking the sites, or an analyst's hub, for aggregates."""

import functools
from collections.abc import Mapping

from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.options import Options
from fedknn.protocol import supports
from fedknn.schema import Schema
from fedknn.statistics import wire
from fedknn.statistics.messages import Aggregates, Wanted


async def ask_one(link: Link, request: Wanted, schema: Schema, seconds: float) -> Aggregates:
    """Raises Fault."""
    read = functools.partial(wire.decode_reply, request=request, schema=schema)
    return await link.call("Describe", wire.encode_request(request, schema), read, seconds, [supports.STATISTICS])


async def ask_sites(
    links: Mapping[str, Link], request: Wanted, schema: Schema, timeout: float, min_sites: int | None = None
) -> tuple[dict[str, Aggregates], list[str]]:
    """The answers by site, and a warning for each site that gave none. Raises Faults if too few answer."""
    retries = Retries(links, schema, Options(1, timeout=timeout, min_sites=min_sites))
    answered: dict[str, Aggregates] = {}

    async def once(link: Link, seconds: float) -> Aggregates:
        if link.name not in answered:  # asking again would be charged again
            answered[link.name] = await ask_one(link, request, schema, seconds)
        return answered[link.name]

    answers, _ = await retries.run(lambda attempt: attempt.each(once))
    return answers, retries.warnings
