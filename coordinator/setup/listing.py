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
    return config.load(path, Forming) if path.exists() else FederationConfig.load(path)  # which has the advice


def edit(path: Path) -> Edit[Forming]:
    load(path)
    return Edit(path, Forming)


def has_place(file: FederationConfig, role: str) -> bool:
    return {"site": not file.hubs, "analyst": file.hub is not None, "hub": bool(file.hubs)}.get(role, False)


def put(file: Edit[Forming], role: str, name: str, keys: dict[str, Any]) -> str:
    """Add the member, or change these keys of it. Returns its name as the file spells it."""
    if not has_place(file.before, role):
        whose = {"site": "a coordinator's or hub's", "analyst": "a hub's", "hub": "an analyst's"}.get(role, "a site's")
        raise InputError(f"{role.capitalize()}s are listed in {whose} file, and {file.path} is not one.")
    name = file.listed_as(f"{role}s", name) or name
    file.set([f"{role}s", name], keys)
    file.content()
    return name


def in_words(name: str, policy: AnalystPolicy) -> str:
    outcomes = "the label alone" if policy.outcomes is None else ", ".join(policy.outcomes) or "no outcome"
    extras = {"its own scales": policy.scales, "a mean's interval": policy.intervals, "statistics": policy.statistics}
    lines = [
        f"It gets predictions and exact votes, for k from {policy.min_k:,} to {policy.max_k:,}, in "
        f"{policy.queries_per_day:,} queries a day.",
        "It sees no distance, ID or site. But the answers at k and k + 1 differ by one patient, so two queries can "
        "give that patient's class or exact value, and probing can find out who it is.",
        "With filters it can pick that patient out." if policy.filters else "It cannot use filters.",
        *(["It may spend whatever share the sites give this hub for synopses."] * policy.synopses),
        *(["Statistics from before and after an admission can give that patient's record."] * policy.statistics),
        f"It may ask for {', and '.join([outcomes, *(words for words, allowed in extras.items() if allowed)])}.",
        f"It may settle for an answer from {policy.min_sites} sites or more."
        if policy.min_sites
        else "Unset: min_sites, so it may settle for one site's answer while the others are down.",
        f"It is admitted until {policy.until}." if policy.until else "Unset: until, so its access never ends.",
        *([] if policy.key_fingerprint else ["Unset: key_fingerprint, so whoever holds the CA's key can pose as it."]),
    ]
    if policy.old_key_accepted(calendar.now().date()):
        lines.append(f"Its old key is accepted too, until {policy.old_key_until}.")
    return "\n  ".join(map(printable, [f"{name} (analyst)", *lines]))
