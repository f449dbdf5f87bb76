"""Listing members in a federation.toml."""

from pathlib import Path
from typing import Any

from coordinator.config import AnalystPolicy, FederationConfig
from fedknn import config
from fedknn.access import calendar
from fedknn.access.editing import Edit
from fedknn.errors import InputError
from fedknn.statistics.messages import MIN_CELL
from fedknn.text import printable

ANALYST_CAPS = {"min_k": MIN_CELL, "max_k": 100, "queries_per_day": 200, "min_sites": 2, "filters": False}


class Forming(FederationConfig, frozen=True):
    """A file that may list no site yet, as a hub's does until the first is signed."""

    def __post_init__(self) -> None:
        if self.sites or self.hubs:
            super().__post_init__()


def load(path: Path) -> FederationConfig:
    """Read a file that need not list a site yet."""
    if not path.exists():
        return FederationConfig.load(path)  # its error says how to get the file
    return config.load(path, Forming)


def edit(path: Path) -> Edit[Forming]:
    load(path)  # for its errors
    return Edit(path, Forming)


def has_place(file: FederationConfig, role: str) -> bool:
    """Whether this kind of file lists members of that role."""
    if role == "site":
        return not file.hubs
    if role == "analyst":
        return file.hub is not None
    if role == "hub":
        return bool(file.hubs)
    return False


def put(file: Edit[Forming], role: str, name: str, keys: dict[str, Any]) -> str:
    """Add the member, or change these keys of it. Returns its name as the file spells it."""
    if not has_place(file.before, role):
        whose = {"site": "a coordinator's or hub's", "analyst": "a hub's", "hub": "an analyst's"}.get(role, "a site's")
        raise InputError(f"{role.capitalize()}s are listed in {whose} file, and {file.path} is not one.")
    name = file.listed_as(f"{role}s", name) or name
    file.set([f"{role}s", name], keys)
    file.content()  # raises if the change has made the file invalid
    return name


def in_words(name: str, policy: AnalystPolicy) -> str:
    """What a hub's rules let this analyst do and learn."""
    lines = [
        f"It gets predictions and exact votes, for k from {policy.min_k:,} to {policy.max_k:,}, in "
        f"{policy.queries_per_day:,} queries a day.",
        "It sees no distance, ID or site. But the answers at k and k + 1 differ by one patient, so two queries can "
        "give that patient's class or exact value, and probing can find out who it is.",
        "With filters it can pick that patient out." if policy.filters else "It cannot use filters.",
    ]
    if policy.synopses:
        lines.append("It may spend whatever share the sites give this hub for synopses.")
    if policy.statistics:
        lines.append("Statistics from before and after an admission can give that patient's record.")
    if policy.statistics and policy.filters:
        lines.append(
            "It may count and describe any cohort, and min_k does not apply to that. Two cohorts that differ by one "
            "patient give that patient's record."
        )
    if policy.adjust:
        lines.append(
            "It may fit models and adjust answers. A model holds exact sums with no small count withheld, and with "
            "a model of its own making it can read one patient's features from the answers at k and k + 1."
        )
    lines.append(f"It may ask for {_askable(policy)}.")
    if policy.min_sites:
        lines.append(f"It may settle for an answer from {policy.min_sites} sites or more.")
    else:
        lines.append("Unset: min_sites, so it may settle for one site's answer while the others are down.")
    if policy.until:
        lines.append(f"It is admitted until {policy.until}.")
    else:
        lines.append("Unset: until, so its access never ends.")
    if not policy.key_fingerprint:
        lines.append("Unset: key_fingerprint, so whoever holds the CA's key can pose as it.")
    if policy.old_key_accepted(calendar.now().date()):
        lines.append(f"Its old key is accepted too, until {policy.old_key_until}.")
    return "\n  ".join(map(printable, [f"{name} (analyst)", *lines]))


def _askable(policy: AnalystPolicy) -> str:
    outcomes = ["the label alone"] if policy.outcomes is None else policy.outcomes
    parts = [", ".join(outcomes) or "no outcome"]
    if policy.scales:
        parts.append("its own scales")
    if policy.intervals:
        parts.append("a mean's interval")
    if policy.statistics:
        parts.append("statistics")
    return ", and ".join(parts)
