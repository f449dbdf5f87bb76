"""What `join` and `admit` share between sites and hubs."""

import signal
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedknn.cli import note, warn
from fedknn.errors import InputError

if TYPE_CHECKING:
    from fedknn.access.invitation import Invitation
    from fedknn.access.policy import Policy
    from fedknn.config import Settings
    from fedknn.names import Role
    from fedknn.pki.credentials import TlsFiles

InvitationFile = Annotated[Path, typer.Argument(metavar="INVITATION", help="The file from the operator.")]
CaFingerprint = Annotated[str, typer.Option(help="As the operator told you, by another route than the file.")]
Listen = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where to listen, if not at the invitation's port.")
]
Proxy = Annotated[str | None, typer.Option(metavar="URL", help="An HTTP proxy for outgoing connections.")]

Rules = Annotated[list[str] | None, typer.Option("--rule", metavar="KEY=VALUE", help="Such as max_k=20. Repeatable.")]
Unset = Annotated[list[str] | None, typer.Option(metavar="KEY", help="Leave this rule out. Repeatable.")]
KeyFingerprint = Annotated[str | None, typer.Option(help="Its key's, as the member told you by another route.")]
Certificate = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Its certificate, to take the key's fingerprint from.")
]
KeepOldKey = Annotated[
    int | None, typer.Option(metavar="DAYS", min=1, max=90, help="With a new key: accept the old one too for so long.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the rules, and write nothing.")]

RELOAD = "A running server goes by the old file until you reload it, with `systemctl reload` or SIGHUP."


def read_invitation(path: Path, program: str, config: Path, proxy: str | None, listen: str | None) -> "Invitation":
    from fedknn.access.invitation import Invitation
    from fedknn.addresses import check_proxy, split_address

    invitation = Invitation.load(path)
    if invitation.program != program:
        raise InputError(f"{path} invites the {invitation.role} {invitation.name}. Run `{invitation.program} join`.")
    if config.exists():
        raise InputError(
            f"{config} already exists, and is never overwritten. Join in a new folder, or for a new request run "
            f"`{program} cert request`."
        )
    check_proxy(proxy)
    if listen is not None:
        split_address(listen)
        if invitation.address is None:
            raise InputError(f"{invitation.name} was invited without an address, so it listens nowhere.")
    return invitation


def accept(invitation: "Invitation", ca_fingerprint: str, config: Path, settings: str, secret: str | None) -> None:
    """`secret` names the secret of a member that keeps a state."""
    from fedknn import files
    from fedknn.access.state import State
    from fedknn.access.storage import network_warning

    folder = config.parent
    state = [folder / "state.sqlite", folder / secret] if secret else []
    files.check_absent(state)
    request, fingerprint = invitation.accept(folder, ca_fingerprint, {config: settings})
    if state:
        State.create(*state)
        warn(network_warning(state[0]))
    note(f"Made a key for the {invitation.role} {invitation.name}. Send {request} to the operator; it holds no secret.")
    note(f"When {invitation.name}.pem comes back, run `{invitation.program} cert install {invitation.name}.pem`.")
    note("Tell the operator this by another route:")
    print(f"key fingerprint {fingerprint}")


def a_year_on() -> date:
    return datetime.now(UTC).date() + timedelta(days=365)


def changes(
    kind: "type[Settings]", rules: Sequence[str] | None, unset: Sequence[str] | None, fingerprint: str | None
) -> dict[str, Any]:
    """The flags as keys of a policy. None takes a key out."""
    from fedknn.access import editing
    from fedknn.pki.certificates import plain_fingerprint
    from fedknn.text import suggestion

    keys = editing.rules(rules or (), kind)
    if fingerprint is not None:
        keys["key_fingerprint"] = fingerprint
    if "key_fingerprint" in keys:
        keys["key_fingerprint"] = plain_fingerprint(keys["key_fingerprint"])
    for key in unset or ():
        if key not in kind.__struct_fields__:
            raise InputError(f"There is no rule {key!r}.{suggestion(key, kind.__struct_fields__)}")
        if key in keys:
            raise InputError(f"{key} is both given and unset.")
    return keys | dict.fromkeys(unset or ())


def identity_in(path: Path, name: str, roles: "Sequence[Role]", tls: "TlsFiles", told: str | None) -> dict[str, Any]:
    """The keys of a policy that a member's certificate settles. `told` is a fingerprint that it must have."""
    from fedknn.names import role_in, tls_name
    from fedknn.pki import certificates as certs

    chain = certs.read_certificates(path)
    names = certs.dns_names(chain[0])
    fingerprint = certs.key_fingerprint(chain[0].public_key())
    try:
        certs.verify(chain, certs.read_certificates(tls.ca))
    except ValueError as error:
        raise InputError(f"The certificate in {path} {error}.") from None
    if told is not None and certs.plain_fingerprint(told) != fingerprint:
        raise InputError(f"The key in {path} does not have that fingerprint. Ask {name} about it.")
    for role in roles:
        if tls_name(name, role) in names:
            return {"role": role, "key_fingerprint": fingerprint}
    if not names or any(map(role_in, names)):
        holder = ", ".join(sorted(names)) or "nobody"
        raise InputError(f"{path} is for {holder}, not for a {' or '.join(roles)} named {name}.")
    return {"tls_name": min(names), "key_fingerprint": fingerprint}


def with_old_key(listed: "Policy | None", rules: dict[str, Any], days: int | None) -> dict[str, Any]:
    """`rules`, and what becomes of the key that they replace. It ends at once unless it is kept for `days`."""
    from fedknn.pki.certificates import plain_fingerprint

    new_key = rules.get("key_fingerprint")
    if days is None:
        if listed is not None and listed.old_key_fingerprint and "key_fingerprint" in rules:
            return {"old_key_fingerprint": None, "old_key_until": None} | rules
        return rules
    if new_key is None:
        raise InputError("--keep-old-key goes with the new key. Give --key-fingerprint or --certificate.")
    old_key = listed.key_fingerprint if listed else None
    if listed is not None and plain_fingerprint(old_key or "") == new_key:  # the command is being repeated
        old_key = listed.old_key_fingerprint
    if old_key is None:
        raise InputError("No other key is on record for this member. Leave out --keep-old-key.")
    last_day = datetime.now(UTC).date() + timedelta(days=days)
    return rules | {"old_key_fingerprint": old_key, "old_key_until": last_day}


def require_key(name: str, rules: dict[str, Any]) -> None:
    if "key_fingerprint" not in rules:
        raise InputError(
            f"Which key is {name}'s? Give --key-fingerprint, or its --certificate. "
            "With `--unset key_fingerprint`, any key that the CA signs under that name is admitted."
        )


def require_posix() -> None:
    if not hasattr(signal, "SIGHUP"):
        raise InputError("A site or hub does not run on Windows. Use Linux, or the container.")


def require_server(path: Path, program: str) -> None:
    """For `serve`, which is what a newcomer tries first."""
    require_posix()
    if not path.exists():
        raise InputError(
            f"There is no {path} here. Run this in the member's folder, or give --config. To make that folder, run "
            f"`{program} join INVITATION` with the operator's file, or `coordinator init` for a trial."
        )
