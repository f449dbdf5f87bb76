"""Who learnt what from one question."""

from collections import Counter

from coordinator.outcomes import phrases
from coordinator.results import Adjusted, Result
from fedknn.text import counted, printable


def disclosed(result: Result) -> str:
    if result.synopsis:
        return "Nothing. No site was asked."
    return f"{seen_by(result)} {_received(result)}"


def seen_by(result: Result) -> str:
    if not result.leader:
        return "The sites saw this patient's values."
    seen = f"The hub {printable(result.leader)} and the sites saw this patient's values."
    if result.privacy:
        return seen
    return f"{seen} The hub may also have seen the similar patients' outcomes and distances."


def _received(result: Result) -> str:
    if result.privacy:
        bounds = [
            f"{printable(site)} (ε\N{NO-BREAK SPACE}{bound['epsilon']:g}, δ\N{NO-BREAK SPACE}{bound['delta']:g})"
            for site, bound in result.privacy.items()
        ]
        return (
            f"You got noisy counts alone, within the lifetime privacy bounds of {phrases.listed(bounds)}. "
            "Each record near this patient has spent one of its votes, for life."
        )
    if result.leader:
        return "You got only this summary."
    parts = list(result.groups.values()) if result.groups else [result]
    if all(part.neighbors is None for part in parts):
        return "You got only totals over all sites, and no single patient's outcome or distance."

    by_site = Counter(neighbor.site for part in parts for neighbor in part.neighbors or ())
    sources = ", ".join(f"{count:,} from {printable(site)}" for site, count in sorted(by_site.items()))
    costs = [part.cost for part in parts if part.cost]
    patients = counted(sum(cost.labels for cost in costs), "patient")
    if sources:
        patients += f" ({sources})"
    score = "score, " if any(part.extra(Adjusted) for part in parts) else ""
    others = counted(sum(cost.other_distances for cost in costs), "other distance")
    return f"You got the outcome, {score}distance and a random ID of {patients}, and {others}."
