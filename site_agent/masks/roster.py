"""Which sites mask their replies together. A site goes by its own list, and never by the caller's word."""

from collections.abc import Mapping, Sequence

from fedknn.errors import InputError
from fedknn.names import is_name
from fedknn.protocol.totals import FEWEST_SITES

Roster = dict[str, str]
"""Each member's key fingerprint by its name, in the order in which the caller named them."""


class Declined(Exception):
    """Why a site makes no masks with a roster."""


def roster_of(names: Sequence[str], listed: Mapping[str, str]) -> Roster:
    """`listed` is the site's own list of fingerprints."""
    members = [name.lower() for name in names]
    if len(set(members)) < len(members) or not all(map(is_name, names)):
        raise InputError("the roster names a site twice, or holds something that is no name")
    strangers = [name for name in members if name not in listed]
    if strangers:
        raise Declined(f"it does not list site {strangers[0]} under [privacy.shared]")
    return {name: listed[name] for name in members}


def whole_roster(names: Sequence[str], listed: Mapping[str, str]) -> Roster:
    """For sums without noise, from which no site can be left out: the sums of two rosters would differ by its share."""
    if len(listed) < FEWEST_SITES:
        raise Declined(f"it has no roster of {FEWEST_SITES} or more sites (see `site-agent set-privacy --share-with`)")
    roster = roster_of(names, listed)
    if len(roster) < len(listed):
        raise Declined(f"only {len(roster)} of the {len(listed)} sites on its roster were asked")
    return roster
