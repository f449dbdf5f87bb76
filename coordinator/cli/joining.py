"""`coordinator join`, `admit` and `remove`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, joining, note
from fedknn.errors import InputError
from fedknn.text import suggestion

if TYPE_CHECKING:
    from coordinator.setup.listing import Forming
    from fedknn.access.editing import Edit
    from fedknn.pki.credentials import TlsFiles

app = group("")

Name = Annotated[str, typer.Argument(help="The member's name, as in its certificate.")]


class Listed(StrEnum):
    analyst = "analyst"
    site = "site"
    hub = "hub"


@app.command(epilog=example("coordinator join ana.invitation --ca-fingerprint 3fa1..."))
def join(
    file: joining.InvitationFile,
    ca_fingerprint: joining.CaFingerprint,
    listen: joining.Listen = None,
    proxy: joining.Proxy = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Start a coordinator, hub or analyst in this folder from an invitation: make its key, and write the request."""
    from fedknn import templates
    from fedknn.addresses import listen_address

    invitation = joining.read_invitation(file, "coordinator", config, proxy, listen)
    parts = [templates.top(proxy), templates.TLS]
    is_hub = invitation.role == "hub"
    if is_hub:
        parts.append(templates.hub(invitation.name, listen or listen_address(str(invitation.address))))
    for table, peers in (("sites", invitation.sites), ("hubs", invitation.hubs)):
        parts += templates.endpoints(table, {name: peer.address for name, peer in peers.items()})
    joining.accept(invitation, ca_fingerprint, config, "\n".join(parts), "hub.secret" if is_hub else None)


@app.command(
    epilog=example("""
    coordinator admit ana --certificate ana.pem
    coordinator admit ana --rule queries_per_day=1000 --rule until=2027-06-30
    coordinator admit west --role site --address knn.west.example:7001
    """)
)
def admit(
    name: Name,
    role: Annotated[
        Listed, typer.Option(help="An analyst at a hub, a site, or a hub for an analyst.")
    ] = Listed.analyst,
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="A site's or hub's. A site without one dials out.")
    ] = None,
    rule: joining.Rules = None,
    unset: joining.Unset = None,
    key_fingerprint: joining.KeyFingerprint = None,
    certificate: joining.Certificate = None,
    keep_old_key: joining.KeepOldKey = None,
    dry_run: joining.DryRun = False,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """List a member, or change its table. A new analyst gets every cap."""
    from coordinator.config import AnalystPolicy
    from coordinator.setup import listing
    from fedknn.addresses import Endpoint
    from fedknn.names import check_names

    check_names([name])
    file = listing.edit(config)
    keys = joining.changes(AnalystPolicy if role == "analyst" else Endpoint, rule, unset, key_fingerprint)
    if certificate is not None:
        shown = joining.identity_in(certificate, name, [role.value], file.before.tls, keys.get("key_fingerprint"))
        wanted = ("tls_name", "key_fingerprint") if role == "analyst" else ("tls_name",)
        keys = {key: shown[key] for key in wanted if key in shown} | keys
    current_policy = None
    if role == "analyst":
        current_policy = file.before.analysts.get(file.listed_as("analysts", name) or name)
    keys = joining.with_old_key(current_policy, keys, keep_old_key)
    if address is not None:
        keys = keys | {"address": address}
    print(list_member(file, role.value, name, keys))
    if dry_run:
        note("Nothing was written.")
    else:
        save(file)


@app.command(epilog=example("coordinator remove ana"))
def remove(
    name: Name,
    role: Annotated[Listed | None, typer.Option(help="If two members have that name.")] = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Take an analyst, site or hub out of this file."""
    from coordinator.setup import listing

    file = listing.edit(config)
    roles = [role] if role else list(Listed)
    tables = [f"{candidate}s" for candidate in roles]
    entries = [(table, listed) for table in tables if (listed := file.listed_as(table, name))]
    if not entries:
        known = [member for table in tables for member in getattr(file.before, table)]
        raise InputError(f"{config} does not list {name!r}.{suggestion(name, known)}")
    if len(entries) > 1:
        raise InputError(f"{config} lists {name!r} twice. Give --role.")
    table, listed = entries[0]
    if table != "analysts" and len(getattr(file.before, table)) == 1:
        raise InputError(f"{listed} is the only one of the {table} in {config}. Admit another first.")
    file.remove(table, listed)
    save(file)


def tls_files(config: Path) -> "TlsFiles":
    from coordinator.setup import listing

    return listing.load(config).tls


def list_member(file: "Edit[Forming]", role: str, name: str, keys: dict[str, Any]) -> str:
    """Change `file` in memory, and say what it will then hold about the member."""
    from coordinator.setup import listing

    if role == "analyst" and listing.has_place(file.before, role) and not file.listed_as("analysts", name):
        joining.require_key(name, keys)
        keys = listing.ANALYST_CAPS | {"until": joining.a_year_on()} | keys
    name = listing.put(file, role, name, keys)
    table = file.written(f"{role}s", name).rstrip()
    if role != "analyst":
        return table
    return f"{listing.in_words(name, file.check().analysts[name])}\n\n{table}"


def save(file: "Edit[Forming]") -> None:
    file.save()
    note(f"Wrote {file.path}. {joining.RELOAD if file.before.hub else ''}".rstrip())
