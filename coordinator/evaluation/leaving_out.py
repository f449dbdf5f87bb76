"""Scoring each point without one site, to learn whether the answers hold at a hospital that gave no rows."""

from collections.abc import Sequence

from coordinator.engine import Engine
from fedknn.errors import InputError
from fedknn.text import fold, some, suggestion


def check(engine: Engine, column: str, group: str | None, *, each_site: bool) -> None:
    """Raises InputError where no site can be left out, or with an option that does not go with it."""
    instead = "Use --group to score each hospital's points apart."
    if engine.role == "synopsis":
        raise InputError(
            f"A synopsis holds all its sites' sums as one, so no site can be left out. {instead}", option="leave_out"
        )
    if engine.role == "analyst":
        raise InputError(f"A hub answers from all its sites, so none can be left out. {instead}", option="leave_out")
    if each_site:
        raise InputError("--each-site would ask a site about its own points. Run it without --leave-out.")
    if group and fold(group) != fold(column):
        raise InputError("--leave-out groups the points by site, so it does not go with --group.", option="group")
    if any(site.access == "totals" for site in engine.status()):
        raise InputError(
            "Totals come from all sites or none, since two answers would differ by one site's share. "
            f"So no site can be left out. {instead}",
            option="leave_out",
        )


def site_named(value: str, column: str, sites: Sequence[str]) -> str:
    """The site that a value of the column names. A slip must not pass, as the site would then score its own rows."""
    for site in sites:
        if fold(site) == fold(value):
            return site
    raise InputError(
        f"{column!r} holds {value!r:.60}, which is not a site.{suggestion(value, sites)} The sites are {some(sites)}. "
        "For a hospital that is not a member, use --group.",
        option="leave_out",
    )


def others(site: str, members: Sequence[str]) -> tuple[str, ...]:
    """Those who answer for this site's points."""
    remaining = tuple(member for member in members if member != site)
    if not remaining:
        raise InputError(f"Without {site} there is no site to ask.", option="leave_out")
    return remaining
