"""Which sites a hub may go without, with links that fail as told."""

import asyncio
from types import SimpleNamespace

import pytest

from coordinator.client.direct import SiteClient
from coordinator.client.faults import Fault, Faults, silent
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.results import Status

FAULTS = {
    "a refusal": Fault("site", "east", "refused", "k is too large", code="max_k"),
    "an option that it is too old for": Fault("site", "east", "different schema", "upgrade it", code="upgrade"),
    "too many calls": Fault("site", "east", "busy", "wait", transient=True),
    "a short timeout": silent("site", "east"),
}


def sites_that_answer(fault, state_of_east, *, for_analyst):
    async def status(timeout):
        return Status("east", None, state_of_east)

    async def work(attempt):
        if "east" in attempt.sites:
            raise Faults([fault])
        return attempt.sites

    async def ask():
        links = {name: SimpleNamespace(status=status) for name in ("north", "south", "east")}
        sites, _ = await Retries(links, None, Options(1, min_sites=2), for_analyst).run(work)
        return sites

    return asyncio.run(ask())


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_for_an_analyst_only_a_site_that_fails_a_status_call_too_is_dropped(fault):
    for state in ("ok", "busy"):
        with pytest.raises(Faults):
            sites_that_answer(fault, state, for_analyst=True)
    assert sites_that_answer(fault, "down", for_analyst=True) == ["north", "south"]
    assert sites_that_answer(fault, "ok", for_analyst=False) == ["north", "south"]


def test_some_of_a_hub_s_sites_are_still_asked_for_analysts():
    sites = SiteClient({"north": None, "south": None}, None, for_analysts=True)
    assert sites.only(["North"]).for_analysts and list(sites.only(["North"]).links) == ["north"]
