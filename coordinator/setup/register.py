"""Whom a CA has invited and signed. Reading and inviting take no passphrase."""

from collections.abc import Mapping, Sequence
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
        """The member of that name in any case, with the name as it was invited."""
        for invited_name, member in self.members.items():
            if invited_name.lower() == name.lower():
                return invited_name, member
        return None

    def add(self, name: str, member: Member) -> None:
        """Inviting a member again brings its address up to date."""
        if known := self.find(name):
            known_name, known_member = known
            if known_member.role != member.role:
                advice = f"Give the {member.role} another name."
                raise InputError(f"{known_name} was invited as a {known_member.role}. {advice}")
        check_names({*self.members, name})
        others = [other for other_name, other in self.members.items() if other_name != name]
        taken = {other.address.lower() for other in others if other.address}
        if member.address and member.address.lower() in taken:
            raise InputError(f"Two members would have the address {member.address}. Give each its own.")
        self.members[name] = member

    def save(self) -> None:
        tables: dict[str, dict[str, str]] = {}
        for name, member in self.members.items():
            tables[name] = {"role": member.role}
            if member.address:
                tables[name]["address"] = member.address
        files.replace(self._path, tomli_w.dumps({"members": tables}))

    def invitation(self, name: str, schema: str, rules: Mapping[str, Any]) -> Invitation:
        """A site that is not signed yet is left out, since every query would wait for it."""
        member = self.members[name]
        peers: dict[str, Any] = {}
        if member.role in ("client", "hub"):
            peers["sites"] = {site: endpoint for site, endpoint in self._endpoints("site").items() if self._key(site)}
        elif member.address is None:
            peers["hubs"] = self._endpoints("hub")
        if member.role == "site":
            askers = ("hub", "client") if member.address else ("hub",)
            peers["clients"] = self._client_tables(askers, rules)
        authority = certs.to_pem([self._authority]).decode()
        return Invitation.of(name, member.role, address=member.address, schema=schema, ca=authority, **peers)

    def lines(self) -> list[Line]:
        """Every certificate, and each invited member that has none."""
        lines = [self._line(certificate) for certificate in self._issued]
        signed = {(line.name.lower(), line.role) for line in lines}
        for name, member in self.members.items():
            if (name.lower(), member.role) not in signed:
                lines.append(Line(name, member.role, "invited"))
        return sorted(lines, key=lambda line: (line.role, line.name))

    def _client_tables(self, roles: Sequence[str], rules: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """The [clients] of a site that admits every member of those roles under `rules`."""
        tables = {}
        for name, member in self.members.items():
            if member.role in roles:
                tables[name] = {"access": "neighbors", **rules, "role": member.role}
                if fingerprint := self._key(name):
                    tables[name]["key_fingerprint"] = fingerprint
        return tables

    @cached_property
    def _revoked(self) -> dict[int, date]:
        """The day on which each revoked certificate was revoked, by serial number."""
        days = {}
        for revocation_list in revocation.read(self._path.with_name("revoked.pem")):
            for entry in revocation_list:
                days[entry.serial_number] = entry.revocation_date_utc.date()
        return days

    def _endpoints(self, role: Role) -> dict[str, Endpoint]:
        return {name: Endpoint(member.address) for name, member in self.members.items() if member.role == role}

    def _key(self, name: str) -> str | None:
        """The fingerprint of the key in the member's newest certificate that is in force."""
        wanted = tls_name(name, self.members[name].role)
        for certificate in reversed(self._issued):
            if wanted in certs.dns_names(certificate):
                line = self._line(certificate)
                if line.state in ("valid", "expires soon"):
                    return line.key_fingerprint
        return None

    def _line(self, certificate: x509.Certificate) -> Line:
        expires = certificate.not_valid_after_utc
        revoked = self._revoked.get(certificate.serial_number)
        if revoked:
            state = "revoked"
        elif expires < datetime.now(UTC):
            state = "expired"
        elif certs.expiry_warning("", expires):
            state = "expires soon"
        else:
            state = "valid"
        name = certificate.subject.rfc4514_string().rpartition(" ")[2]  # the CA writes "ROLE NAME"
        role = role_in(min(certs.dns_names(certificate), default="")) or "-"
        key = certs.key_fingerprint(certificate.public_key())
        return Line(name, role, state, expires.date(), revoked, key, f"{certificate.serial_number:x}")
