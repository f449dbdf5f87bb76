"""`site-agent join`, `admit` and `remove`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedknn.cli import example, group, joining, note, warn
from fedknn.errors import InputError
from fedknn.text import suggestion
from site_agent.cli.folder import DEFAULT, Config, open_state, read_settings

if TYPE_CHECKING:
    from site_agent.config import SiteConfig

app = group("")

Name = Annotated[str, typer.Argument(help="The client's or hub's name, as in its certificate.")]

_CAPS = {"max_k": 100, "queries_per_day": 500, "distances_per_day": 10_000, "labels_per_day": 5000, "filters": False}
_CAPS_FOR_TOTALS = {"min_k": 10, "max_k": 1000, "queries_per_day": 500, "filters": False}
_VOTES_WITHOUT_A_BUDGET = 5
_NEVER_PROPOSED = ("tls_name", "old_key_fingerprint", "old_key_until")  # these would admit someone else


@app.command(epilog=example("site-agent join north.invitation --ca-fingerprint 3fa1..."))
def join(
    file: joining.InvitationFile,
    ca_fingerprint: joining.CaFingerprint,
    listen: joining.Listen = None,
    proxy: joining.Proxy = None,
    config: Config = DEFAULT,
) -> None:
    """Start a site in this folder from an invitation: make its key, and write the request. It admits nobody yet."""
    from fedknn import templates
    from fedknn.addresses import listen_address

    invitation = joining.read_invitation(file, "site-agent", config, proxy, listen)
    listen = listen or (invitation.address and listen_address(invitation.address))
    hubs = {name: str(hub.address) for name, hub in invitation.hubs.items()}
    settings = templates.site(invitation.name, listen, hubs, proxy=proxy)
    joining.accept(invitation, ca_fingerprint, config, settings, "site.secret")


@app.command(
    epilog=example("""
    site-agent admit alpha
    site-agent admit alpha --rule access=totals --rule min_k=25
    site-agent admit ada --certificate ada.pem --rule access=neighbors
    site-agent admit alpha --key-fingerprint 5d1c... --keep-old-key 14
    site-agent admit alpha --rule max_k=20 --rule until=2027-06-30 --rule deny_analysts=bob
    """)
)
def admit(
    name: Name,
    rule: joining.Rules = None,
    unset: joining.Unset = None,
    key_fingerprint: joining.KeyFingerprint = None,
    certificate: joining.Certificate = None,
    keep_old_key: joining.KeepOldKey = None,
    dial: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Also dial out to this hub, there.")] = None,
    dry_run: joining.DryRun = False,
    config: Config = DEFAULT,
) -> None:
    """Admit a client or hub, or change its rules, and say what it can learn. A new one gets every cap."""
    from fedknn.access.editing import Edit
    from fedknn.names import check_names
    from site_agent.cli import statement
    from site_agent.config import ClientPolicy, SiteConfig

    check_names([name])
    site = read_settings(config)
    edit = Edit(config, SiteConfig)
    rules = joining.changes(ClientPolicy, rule, unset, key_fingerprint)
    if certificate is not None:
        shown = joining.identity_in(certificate, name, ["client", "hub"], site.tls, rules.get("key_fingerprint"))
        rules = shown | rules
    if (listed := edit.listed_as("clients", name)) is None:
        rules = _for_newcomer(name, site, _proposed(config, name), rules, dials=dial is not None)
    name = listed or name
    rules = joining.with_old_key(site.clients.get(name), rules, keep_old_key)
    edit.set(["clients", name], rules)
    if dial is not None:
        edit.set(["hubs", edit.listed_as("hubs", name) or name], {"address": dial, **_only(rules, "tls_name")})
    print(statement.text(statement.facts(edit.check(), open_state(config))))
    print(f"\n{edit.written('clients', name)}", end="")
    if dry_run:
        note("Nothing was written.")
        return
    edit.save()
    if rules.get("key_fingerprint") and key_fingerprint is None:
        note(f"Compare key_fingerprint with what {name} itself tells you, by another route.")
    next_step = joining.RELOAD if dial is None else "Restart a running agent, so that it dials out."
    note(f"Wrote {config}. {next_step}")


@app.command(epilog=example("site-agent remove ada"))
def remove(name: Name, config: Config = DEFAULT) -> None:
    """Shut a client or hub out, and stop dialling it. What it has spent stays on record."""
    from fedknn.access.editing import Edit
    from site_agent.cli import statement
    from site_agent.config import SiteConfig

    site = read_settings(config)
    edit = Edit(config, SiteConfig)
    client = edit.listed_as("clients", name)
    hub = edit.listed_as("hubs", name)
    if not client and not hub:
        raise InputError(f"{config} does not list {name!r}.{suggestion(name, site.clients)}")
    if client:
        edit.remove("clients", client)
    # A file with nowhere to listen or dial would not start, so the last such hub only loses its access.
    keeps_last_hub = bool(client) and site.listen is None and list(site.hubs) == [hub]
    if hub and not keeps_last_hub:
        edit.remove("hubs", hub)
    edit.save()
    print(statement.text(statement.facts(edit.check(), open_state(config))))
    note(f"Removed {name}. {joining.RELOAD}")


def _proposed(config: Path, name: str) -> dict[str, Any]:
    """The rules that this site's invitation proposes for the client, if it had one."""
    from fedknn.access.invitation import KEPT_AS, Invitation

    kept = config.with_name(KEPT_AS)
    proposals = Invitation.load(kept).clients if kept.exists() else {}
    proposal = next((rules for client, rules in proposals.items() if client.lower() == name.lower()), {})
    return {key: value for key, value in proposal.items() if key not in _NEVER_PROPOSED}


def _for_newcomer(
    name: str, site: "SiteConfig", proposed: dict[str, Any], flagged: dict[str, Any], *, dials: bool
) -> dict[str, Any]:
    """A new client's rules: the flags, then what the invitation proposes, then the usual caps."""
    chosen = proposed | flagged
    if chosen.get("access") is None:
        raise InputError(
            f"The invitation proposes no rules for {name}. Give `--rule access=neighbors` for one that is trusted "
            "with the records, `--rule access=totals` for totals, or `--rule access=private` for noisy votes."
        )
    joining.require_key(name, chosen)
    if proposed.get("key_fingerprint") not in (None, chosen["key_fingerprint"]) and chosen["key_fingerprint"]:
        warn(f"the invitation names another key for {name}. Ask the operator why.")
    votes = max(site.privacy.votes_per_record // 2, 1) if site.privacy else _VOTES_WITHOUT_A_BUDGET
    role = "hub" if dials or name.lower() in map(str.lower, site.hubs) else "client"
    caps = _CAPS_FOR_TOTALS if chosen["access"] == "totals" else {**_CAPS, "votes_per_record": votes}
    usual = {**caps, "until": joining.a_year_on(), "role": role}
    return _only(chosen, "access") | usual | chosen


def _only(rules: dict[str, Any], key: str) -> dict[str, Any]:
    """The rule of that name alone, if it is among `rules`."""
    return {key: rules[key]} if key in rules else {}
