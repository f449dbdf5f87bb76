"""A site's policy as its steward signs it: for each client, the worst that it can learn."""

import textwrap
from typing import Any

from fedknn.access.calendar import Calendar
from fedknn.access.state import State
from fedknn.text import printable
from site_agent.config import ClientPolicy, Privacy, SiteConfig

Facts = dict[str, Any]

_IF_UNSET = {
    "distances_per_day": "only queries_per_day and max_k limit the records that it can rebuild",
    "labels_per_day": "every distance can come with its patient's outcome",
    "votes_per_record": "it can use up every record's private votes, and leave none for other clients",
    "max_radius": "one private query can take a vote from every record",
    "until": "its access never ends",
    "key_fingerprint": "whoever holds the CA's key can pose as it",
    "role": "a client and a hub of this name are both admitted",
}
_ROWS = {
    "unset": "Every figure counts rows, not patients, since per_patient is unset.",
    "all": "Every figure counts rows, not patients, since per_patient is all.",
    "one": "Every figure is for one row at this site. If the schema has an id, a repeated one stops the load.",
    "first": "Every figure is for one row at this site, which serves only the first row of each id.",
    "last": "Every figure is for one row at this site, which serves only the last row of each id. As a patient's rows "
    "come in, each in turn can be disclosed.",
}


def facts(config: SiteConfig, state: State) -> Facts:
    privacy: Facts | None = None
    spent: dict[str, float] = {}
    if config.privacy:
        from site_agent.private.votes import describe, synopses_spent, trusted

        spent = synopses_spent(config.privacy, state)
        privacy = dict(describe(config.privacy, state))
        if config.privacy.shared:
            privacy["sites"] = list(config.privacy.shared.sites)
        if lists := trusted(config.privacy, state):
            privacy["trusted"] = [each._asdict() for each in lists]
    today = Calendar(state).today()
    clients = {name: _client(policy, config.privacy) for name, policy in config.clients.items()}
    for name, policy in config.clients.items():
        clients[name]["ended"] = policy.until is not None and policy.until < today
        clients[name]["synopsis_share_spent"] = spent.get(name.lower(), 0.0)
    return {"site": config.name, "privacy": privacy, "clients": clients, "per_patient": config.data.per_patient}


def text(found: Facts) -> str:
    count = len(found["clients"])
    blocks = [f"Site {found['site']} admits {count or 'no'} client{'s' * (count != 1)}, and refuses everyone else."]
    for name, client in found["clients"].items():
        lines = [*_worst(client, found["privacy"]), _until(client)]
        if client["deny_analysts"]:
            lines.append(f"Barred analysts: {', '.join(client['deny_analysts'])}, if the hub names them truly.")
        lines += [f"Unset: {key}, so {_IF_UNSET[key]}." for key in client["unset"]] or ["Nothing is left unset."]
        wrapped = (textwrap.fill(printable(line), 100, initial_indent="  ", subsequent_indent="    ") for line in lines)
        blocks.append("\n".join([f"{name} (access: {client['access']})", *wrapped]))
    if found["clients"]:
        blocks.append(textwrap.fill(" ".join(_for_all(found["privacy"], found["per_patient"])), 100))
    return "\n\n".join(blocks)


def _client(policy: ClientPolicy, privacy: Privacy | None) -> Facts:
    exact = policy.access == "neighbors"
    # With chosen coordinates one distance can hold a whole record, so they count one for one.
    records = _least(policy.queries_per_day * policy.max_k, policy.distances_per_day) if exact else 0
    relevant = {"distances_per_day": exact, "labels_per_day": exact, "votes_per_record": privacy, "max_radius": privacy}
    rules = {key: privacy if key == "max_radius" else policy for key in _IF_UNSET if relevant.get(key, True)}
    return {
        "access": policy.access,
        "queries_per_day": policy.queries_per_day,
        "records_per_day": records,
        "records_outside_caps": exact and policy.statistics and policy.queries_per_day > 0,
        "may_be_hub": policy.allows_role("hub"),
        "outcomes_per_day": _least(records, policy.labels_per_day),
        "filters": policy.filters,
        "outcomes": None if policy.outcomes is None else list(policy.outcomes),
        "by": list(policy.by),
        "scales": policy.scales,
        "statistics": exact and policy.statistics,
        "min_cell": policy.min_cell,
        "votes_per_record": policy.votes_per_record,
        "synopsis_share": policy.synopsis_share,
        "until": policy.until and policy.until.isoformat(),
        "deny_analysts": list(policy.deny_analysts),
        "unset": [key for key, table in rules.items() if getattr(table, key) is None],
    }


def _least(most: int, cap: int | None) -> int:
    return most if cap is None else min(most, cap)


def _worst(client: Facts, privacy: Facts | None) -> list[str]:
    queries = f"{client['queries_per_day']:,} queries a day"
    if client["access"] == "neighbors":
        lines = [
            "At worst it rebuilds whole records: every feature in the schema and the outcome, but no identifier.",
            f"By its neighbours it can do so for up to {client['records_per_day']:,} records a day "
            f"({client['outcomes_per_day']:,} with their outcome), in {queries}.",
            "It can pick them out with filters." if client["filters"] else "It cannot use filters.",
        ]
    else:
        lines = [f"It gets noisy counts only, in {queries}, {'with' if client['filters'] else 'without'} filters."]
    outcomes = "the label alone" if client["outcomes"] is None else ", ".join(client["outcomes"]) or "no outcome"
    scales = "can choose its own scales, which makes probing easier" if client["scales"] else "cannot choose scales"
    lines.append(f"It may ask for {outcomes}. It {scales}.")
    if client["by"]:
        lines.append(f"It may compare patients by {', '.join(client['by'])}, which works as a filter on those values.")
    if client["statistics"]:
        lines.append(
            "It gets exact counts, rounded means, spreads and cross-products, and how well neighbours predict here, "
            f"for columns and categories that {client['min_cell']:,} rows or more have. Smaller counts can be worked "
            "out from those. They can reveal records outside every cap above: asked before and after the table "
            "changes by one patient, they give that patient's categories and outcome, and roughly its numbers."
        )
    if privacy:
        share = _least(privacy["votes_per_record"], client["votes_per_record"])
        lines.append(
            "Private votes and synopses, of all clients together, tell about a record no more than epsilon "
            f"{privacy['epsilon']:g} and delta {privacy['delta']:g} allow, for life: each count has noise of "
            f"{privacy['sigma']:.3g}. It may take {share:,} of each record's {privacy['votes_per_record']:,} votes."
        )
        if client["synopsis_share"]:
            lines.append(
                f"It may also spend {client['synopsis_share']:.0%} of each record's budget on synopses, and has "
                f"asked for {client['synopsis_share_spent']:.0%}. A synopsis is a file of noisy sums, which it can "
                "keep and publish."
            )
        lines += ["That does not cover what it gets exactly."] if client["access"] == "neighbors" else []
        lines += _assumptions(privacy) if "honest" in privacy else []
    if client["may_be_hub"]:
        lines.append("As a hub it chooses its own analysts and their limits, and this site cannot check whom it names.")
        if client["access"] == "neighbors":
            lines.append("From the answers at k and k + 1, an analyst can work out one patient's class or exact value.")
    return lines


def _assumptions(privacy: Facts) -> list[str]:
    lines = [
        f"That assumes that at least {each['honest']} of these sites, this one included, add their share of the noise "
        f"and keep it secret: {', '.join(each['sites']) or 'those with which an earlier release shared the noise'}."
        for each in privacy["trusted"]
    ]
    return [*lines, f"If every other site colludes with the asker, epsilon is {privacy['epsilon_if_all_collude']:g}."]


def _for_all(privacy: Facts | None, per_patient: str | None) -> list[str]:
    lines = [
        _ROWS[per_patient or "unset"],
        "A person who has several rows, or is at several sites, costs more:",
        "each row can be disclosed, and each spends its own budget. Clients can pool what they learn.",
    ]
    if privacy:
        lines.append(
            "Epsilon holds only while each patient keeps its id and this site keeps its ledger: new ids give a second "
            "budget. It does not cover scales, classes or ranges that were chosen by looking at the patients, or how "
            "an odd row can change the reading of a text file or workbook. Reply times show the number of rows to "
            "within a factor of two, and whether a reply overran. A reload is refused if the table cannot be read or "
            "has lost over a fifth of its rows, and an asker can tell whether one took place. Even within max_radius, "
            "a point with few known values can take a vote from most records. docs/guarantee.md lists every gap."
        )
    return lines


def _until(client: Facts) -> str:
    if client["until"] is None:
        return "Its access has no end date."
    return f"Its access ended on {client['until']}." if client["ended"] else f"It is admitted until {client['until']}."
