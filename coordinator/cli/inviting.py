"""`coordinator ca invite` and `coordinator ca list`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from coordinator.cli.authority import Folder
from coordinator.cli.flags import Names, NewHubs, NewSites
from fedknn.cli import example, flags, group, note
from fedknn.errors import InputError
from fedknn.text import columns

app = group("")


@app.command(
    epilog=example("""
    coordinator ca invite --hub alpha=hub.example.org:7100
    coordinator ca invite --site north=knn.north.example:7001 --site east --analyst ana --rule max_k=20
    """)
)
def invite(
    site: NewSites = None,
    hub: NewHubs = None,
    client: Names = None,
    analyst: Names = None,
    rule: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Propose this rule to the sites. Repeatable.")
    ] = None,
    schema: Annotated[Path, typer.Option(help="The agreed schema.")] = Path("schema.toml"),
    folder: Folder = Path("ca"),
) -> None:
    """Write NAME.invitation for each new member. Sign hubs and clients first, so that sites learn their keys."""
    from coordinator.setup.register import Member, Register
    from fedknn import config, files, limits, text
    from fedknn.access import editing
    from fedknn.access.policy import Policy
    from fedknn.addresses import named_addresses
    from fedknn.names import check_names
    from fedknn.schema import Schema

    sites = named_addresses(site or [], "--site", optional=True)
    hubs = named_addresses(hub or [], "--hub")
    invited = [(name, Member("hub", address)) for name, address in hubs.items()]
    invited += [(name, Member("site", address or None)) for name, address in sites.items()]
    invited += [(name, Member("client")) for name in client or []]
    invited += [(name, Member("analyst")) for name in analyst or []]
    if not invited:
        raise InputError("Whom? Give --site, --hub, --client or --analyst.")
    check_names(name for name, _ in invited)
    proposed = editing.rules(rule or [], Policy)
    if proposed and not site:
        raise InputError("--rule proposes a rule to a site. Give it when you invite one.")
    policy_rules = {key: proposed[key] for key in proposed.keys() & Policy.__struct_fields__}
    config.convert(policy_rules, Policy, "--rule")  # for its errors
    Schema.load(schema)  # likewise
    schema_text = text.decode(text.read_bytes(schema, limits.MAX_CONFIG_BYTES), str(schema))
    agreed = "\n".join(schema_text.splitlines()) + "\n"  # with one kind of line ending
    register = Register(folder)
    for name, member in invited:
        register.add(name, member)
    invitations = [register.invitation(name, agreed, proposed) for name, _ in invited]
    register.save()
    for invitation in invitations:
        files.replace(Path(f"{invitation.name}.invitation"), invitation.text())
        note(f"Wrote {invitation.name}.invitation, for `{invitation.program} join`.")
    note("Send each to its member, and tell them this by another route:")
    print(f"CA fingerprint {register.fingerprint}")


@app.command("list")
def list_certificates(as_json: flags.Json = False, folder: Folder = Path("ca")) -> None:
    """Show every certificate, with its expiry and revocation, and who is invited but not signed."""
    from coordinator.setup.register import Register

    lines = [vars(line) for line in Register(folder).lines()]
    if as_json:
        print(json.dumps(lines, default=str))
    elif lines:
        shown = ("name", "role", "state", "expires", "revoked", "key_fingerprint")
        heading = [key.replace("_", " ") for key in shown]
        rows = [[line[key] or "-" for key in shown] for line in lines]
        print(columns([heading, *rows]))
    else:
        note("This CA has invited and signed nobody.")
