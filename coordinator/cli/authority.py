"""`coordinator ca`: the operator's side of certificates."""

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from coordinator.cli import joining
from coordinator.cli.flags import DEFAULT
from fedknn.cli import example, group, note
from fedknn.cli.joining import KeyFingerprint
from fedknn.errors import InputError
from fedknn.text import suggestion

if TYPE_CHECKING:
    from coordinator.setup.listing import Forming
    from coordinator.setup.register import Member, Register
    from fedknn.access.editing import Edit
    from fedknn.pki.authority import Authority

app = group("Run the federation's certificate authority. It needs no network.")

_PASSPHRASE = "FEDKNN_CA_PASSPHRASE"
Folder = Annotated[Path, typer.Option("--ca", metavar="DIR", envvar="FEDKNN_CA", help="The CA's folder.")]


class Role(StrEnum):
    site = "site"
    client = "client"
    hub = "hub"
    analyst = "analyst"


@app.command(epilog=example("coordinator ca create --encrypt"))
def create(
    encrypt: Annotated[bool, typer.Option("--encrypt", help=f"Ask for a passphrase, or read {_PASSPHRASE}.")] = False,
    folder: Folder = Path("ca"),
) -> None:
    """Make a CA, and print the fingerprint that members check."""
    from fedknn.pki import certificates
    from fedknn.pki.authority import Authority

    authority = Authority.create(folder, _passphrase(confirm=True) if encrypt else None)
    print(f"CA fingerprint {certificates.fingerprint(authority.certificate)}")


@app.command(
    epilog=example("""
    coordinator ca sign north.csr --name north --key-fingerprint 5d1c... --list-in hub/federation.toml
    coordinator ca sign north.csr --role site --name north --out renewed.pem
    """)
)
def sign(
    request: Annotated[Path, typer.Argument(help="The member's request, from `join` or `cert request`.")],
    name: Annotated[str, typer.Option(help="The member's name.")],
    role: Annotated[Role | None, typer.Option(help="If it was not invited. A coordinator is a client.")] = None,
    key_fingerprint: KeyFingerprint = None,
    list_in: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="List an invited member in this file, not ./federation.toml. Repeatable."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Where to write the certificate. By default NAME.pem.")] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long it is valid.")] = 365,
    dials_out: Annotated[bool, typer.Option("--dials-out", help="Let a site call hubs. A renewal keeps this.")] = False,
    folder: Folder = Path("ca"),
) -> None:
    """Sign a request, for a new member or a renewal. An invited member is listed too."""
    from coordinator.setup.register import Register
    from fedknn import files
    from fedknn.pki import certificates, enrolment

    key = enrolment.requested_key(request)
    out = out or Path(f"{name}.pem")
    fingerprint = certificates.key_fingerprint(key)
    if key_fingerprint is not None and certificates.plain_fingerprint(key_fingerprint) != fingerprint:
        raise InputError(f"The key in {request} does not have that fingerprint. Nothing was signed; ask {name}.")
    if out.exists():
        raise InputError(f"{out} already exists, and is never overwritten. Choose another --out.")
    name, invited = _invitation_of(Register(folder), name, role, needed=bool(list_in))
    kind = invited.role if invited else cast(Role, role).value
    authority = _open(folder)
    earlier = authority.issued(name, kind)
    listings = []
    if invited and (list_in or not earlier):  # a renewal must not bring back a member that has been removed
        listings = _listings(name, invited, fingerprint, list_in)
    dialled_before = any(map(certificates.can_dial, earlier))
    has_no_address = invited is not None and not invited.address
    dials_out = dials_out or dialled_before or has_no_address
    certificate = authority.issue(key, name, kind, days=days, dials_out=dials_out)
    files.create(out, certificates.to_pem([certificate, authority.certificate]))
    check = "" if key_fingerprint else f" Before you send it, check the key fingerprint with {name} by another route."
    note(f"Wrote {out}, for `cert install`.{check}")
    for file, description in listings:
        for line in description.splitlines():
            note(line)
        joining.save(file)
    if invited and not earlier and not listings:
        note(_how_to_list(name, invited, out))
    print(f"key fingerprint {fingerprint}")
    print(f"CA fingerprint {certificates.fingerprint(authority.certificate)}")


@app.command(epilog=example("coordinator ca revoke --role site --name north\ncoordinator ca revoke north.pem"))
def revoke(
    certificate: Annotated[Path | None, typer.Argument(help="One certificate to revoke.")] = None,
    role: Annotated[Role | None, typer.Option(help="With --name.")] = None,
    name: Annotated[str | None, typer.Option(help="Revoke all that this member has been issued so far.")] = None,
    folder: Folder = Path("ca"),
) -> None:
    """Add to the revocation list, which every member then installs."""
    from fedknn.pki import certificates

    authority = _open(folder)
    if certificate is not None and name is None:
        chosen = certificates.read_certificates(certificate)[:1]
    elif certificate is None and name is not None and role is not None:
        chosen = authority.issued(name, role.value)
    else:
        raise InputError("Give either a certificate's file, or --role and --name.")
    if not chosen:
        raise InputError(f"This CA has issued nothing to a {role} named {name!r}.")
    path = authority.revoke(chosen)
    print(f"Revoked {len(chosen)}. Send {path} to every member, for `cert install`.")


def _invitation_of(register: "Register", name: str, role: Role | None, *, needed: bool) -> tuple[str, "Member | None"]:
    """The member's name as invited, and its entry. Having none is an error if it is `needed`, or `role` is None."""
    if entry := register.find(name):
        invited_name, member = entry
        if role in (None, member.role):
            return invited_name, member
    if role is None or needed:
        hint = suggestion(name, register.members)
        advice = "Invite it, or give --role and list it with `coordinator admit`."
        raise InputError(f"No {role or 'member'} named {name!r} was invited.{hint} {advice}")
    return name, None


def _listings(name: str, member: "Member", key: str, paths: list[Path] | None) -> list[tuple["Edit[Forming]", str]]:
    """Each file with the member in it, not yet saved, and what it then says."""
    from coordinator.setup import listing

    if not paths:
        if not (DEFAULT.exists() and listing.has_place(listing.load(DEFAULT), member.role)):
            return []
        paths = [DEFAULT]
    keys = {"key_fingerprint": key} if member.role == "analyst" else {"address": member.address}
    return [(file, joining.list_member(file, member.role, name, keys)) for file in map(listing.edit, paths)]


def _how_to_list(name: str, member: "Member", certificate: Path) -> str:
    if member.role == "analyst":
        return f"Each hub admits it with: coordinator admit {name} --certificate {certificate.name}"
    if member.role == "site":
        address = f" --address {member.address}" if member.address else ""
        return f"Each hub or client that has joined lists it with: coordinator admit {name} --role site{address}"
    return f"A site that was invited earlier admits it with: site-agent admit {name} --certificate {certificate.name}"


def _open(folder: Path) -> "Authority":
    from fedknn.pki.authority import Authority

    return Authority.open(folder, _passphrase(confirm=False) if Authority.is_encrypted(folder) else None)


def _passphrase(*, confirm: bool) -> str:
    if passphrase := os.environ.get(_PASSPHRASE):
        return passphrase
    return str(typer.prompt("CA passphrase", hide_input=True, confirmation_prompt=confirm, err=True))
