"""Whom a CA has invited and signed. Reading and inviting take no passphrase."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w
from cryptography import x509
from msgspec import field

from fedknn import config, files
from fedknn.access.invitation import Invitation
from fedknn.addresses import Endpoint
from fedknn.config import Settings
from fedknn.errors import InputError
from fedknn.names import Role, check_names, role_in, tls_name
from fedknn.pki import certificates as certs
from fedknn.pki import revocation
from fedknn.pki.authority import issued_by


class Member(Settings, frozen=True):
    role: Role
    address: str | None = None


class _Invited(Settings, frozen=True):
    members: dict[str, Member] = field(default_factory=dict)


@dataclass(frozen=True)
class Line:
    """A line of `ca list`."""

    name: str
    role: str
    state: str
    expires: date | None = None
    revoked: date | None = None
    key_fingerprint: str | None = None
    serial: str | None = None


class Register:
    def __init__(self, folder: Path) -> None:
        if not (folder / "ca.pem").exists():
            raise InputError(f"There is no CA in {folder}. Give --ca, or make one with `coordinator ca create`.")
        self._path = folder / "invited.toml"
        self._authority = certs.read_certificates(folder / "ca.pem")[0]
        self._issued = issued_by(folder)
        self.members = dict(config.load(self._path, _Invited).members) if self._path.exists() else {}

    @property
    def fingerprint(self) -> str:
        return certs.fingerprint(self._authority)

    def find(self, name: str) -> tuple[str, Member] | None:
        return next(((each, member) for each, member in self.members.items() if each.lower() == name.lower()), None)

    def add(self, name: str, member: Member) -> None:
        """Inviting a member again brings its address up to date."""
        if (known := self.find(name)) and known[1].role != member.role:
            raise InputError(f"{known[0]} was invited as a {known[1].role}. Give the {member.role} another name.")
        check_names({*self.members, name})
        others = {each.address.lower() for key, each in self.members.items() if each.address and key != name}
        if member.address and member.address.lower() in others:
            raise InputError(f"Two members would have the address {member.address}. Give each its own.")
        self.members[name] = member

    def save(self) -> None:
        tables = {
            name: {"role": member.role} | ({"address": member.address} if member.address else {})
            for name, member in self.members.items()
        }
        files.replace(self._path, tomli_w.dumps({"members": tables}))

    def invitation(self, name: str, schema: str, rules: Mapping[str, Any]) -> Invitation:
        """A site that is not signed yet is left out, since every query would wait for it."""
        member = self.members[name]
        peers: dict[str, Any] = {}
        if member.role in ("client", "hub"):
            peers["sites"] = {each: site for each, site in self._endpoints("site").items() if self._key(each)}
        elif member.address is None:
            peers["hubs"] = self._endpoints("hub")
        if member.role == "site":
            askers = ("hub", "client") if member.address else ("hub",)
            peers["clients"] = {
                each: {"access": "neighbors", **rules, "role": other.role}
                | ({"key_fingerprint": key} if (key := self._key(each)) else {})
                for each, other in self.members.items()
                if other.role in askers
            }
        authority = certs.to_pem([self._authority]).decode()
        return Invitation.of(name, member.role, address=member.address, schema=schema, ca=authority, **peers)

    def lines(self) -> list[Line]:
        """Every certificate, and each invited member that has none."""
        lines = [self._line(each) for each in self._issued]
        signed = {(line.name.lower(), line.role) for line in lines}
        waiting = [(name, each.role) for name, each in self.members.items() if (name.lower(), each.role) not in signed]
        return sorted([*lines, *(Line(*each, "invited") for each in waiting)], key=lambda line: (line.role, line.name))

    @cached_property
    def _revoked(self) -> dict[int, date]:
        lists = revocation.read(self._path.with_name("revoked.pem"))
        return {entry.serial_number: entry.revocation_date_utc.date() for each in lists for entry in each}

    def _endpoints(self, role: Role) -> dict[str, Endpoint]:
        return {name: Endpoint(member.address) for name, member in self.members.items() if member.role == role}

    def _key(self, name: str) -> str | None:
        """The fingerprint of the key in the member's newest certificate that is in force."""
        wanted = tls_name(name, self.members[name].role)
        own = (self._line(each) for each in reversed(self._issued) if wanted in certs.dns_names(each))
        return next((line.key_fingerprint for line in own if line.state in ("valid", "expires soon")), None)

    def _line(self, certificate: x509.Certificate) -> Line:
        expires, revoked = certificate.not_valid_after_utc, self._revoked.get(certificate.serial_number)
        state = "expires soon" if certs.expiry_warning("", expires) else "valid"
        state = "revoked" if revoked else "expired" if expires < datetime.now(UTC) else state
        name = certificate.subject.rfc4514_string().rpartition(" ")[2]  # the CA writes "ROLE NAME"
        role = role_in(min(certs.dns_names(certificate), default="")) or "-"
        key = certs.key_fingerprint(certificate.public_key())
        return Line(name, role, state, expires.date(), revoked, key, f"{certificate.serial_number:x}")
