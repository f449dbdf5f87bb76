"""The one file that a new member needs. It holds no secret, and gives no access."""

import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, ClassVar

import msgspec
import tomli_w
from cryptography import x509
from msgspec import field

from fedknn import config, files
from fedknn.addresses import Endpoint, split_address
from fedknn.config import Settings
from fedknn.errors import InputError
from fedknn.names import Role, check_names
from fedknn.pki import certificates as certs
from fedknn.pki import enrolment
from fedknn.pki.credentials import TlsFiles
from fedknn.schema import Schema

KEPT_AS = "invitation.toml"
"""A site keeps its invitation, for the rules that it proposes."""

_FORMAT = 1
_HEADING = "# An invitation to a fedknn federation. Give it to `{program} join`.\n"


class Invitation(Settings, frozen=True, kw_only=True, omit_defaults=True):
    manual_page: ClassVar[str] = "docs/deploy.md"

    invitation: int
    """The format."""
    name: str
    role: Role
    address: str | None = None
    """Where the others reach this member."""
    schema: str
    ca: str
    sites: dict[str, Endpoint] = field(default_factory=dict)
    hubs: dict[str, Endpoint] = field(default_factory=dict)
    clients: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The rules proposed to a site, which admit nobody until its steward does."""

    def __post_init__(self) -> None:
        for names in ([self.name], self.sites, self.hubs, self.clients):
            check_names(names)
        if self.address is not None:
            split_address(self.address)
        if any(hub.address is None for hub in self.hubs.values()) or (self.role == "hub" and not self.address):
            raise InputError("A hub needs an `address`")
        if self.role in ("site", "analyst") and not (self.address or self.hubs):
            raise InputError(f"{self.name} would reach nobody: it needs a hub to call. Invite one with --hub")

    @staticmethod
    def of(name: str, role: Role, **others: Any) -> "Invitation":
        return Invitation(invitation=_FORMAT, name=name, role=role, **others)

    @staticmethod
    def load(path: Path) -> "Invitation":
        if (stated := config.load(path, _FormatOnly).invitation) is None:
            raise InputError(f"{path} is not an invitation. The operator writes one with `coordinator ca invite`.")
        if stated != _FORMAT:
            raise InputError(f"{path} is an invitation from a newer fedknn. Upgrade fedknn.")
        return config.load(path, Invitation)

    @property
    def program(self) -> str:
        return "site-agent" if self.role == "site" else "coordinator"

    def text(self) -> str:
        tables = _without_none(msgspec.to_builtins(self, builtin_types=[date]))
        return _HEADING.format(program=self.program) + tomli_w.dumps(tables, multiline_strings=True)

    def accept(self, folder: Path, ca_fingerprint: str, private: Mapping[Path, str]) -> tuple[Path, str]:
        """Write the member's folder, with the secret files in `private`. Returns its request and its key's fingerprint.

        If anything is wrong, or in the way, nothing is written.
        """
        try:
            offered = x509.load_pem_x509_certificates(self.ca.encode())
            Schema.from_tables(tomllib.loads(self.schema))
        except ValueError as error:
            raise InputError(f"The invitation is damaged, so ask for it again: {error}") from None
        authority = certs.with_fingerprint(offered, ca_fingerprint, "the invitation")
        tls = TlsFiles(folder / "ca.pem", folder / "certificate.pem", folder / "private.key")
        request = folder / f"{self.name}.csr"
        public = {tls.ca: certs.to_pem([authority]).decode(), folder / "schema.toml": self.schema}
        if self.role == "site":
            public[folder / KEPT_AS] = self.text()
        public = {path: content for path, content in public.items() if not _holds(path, content)}
        files.check_absent([*private, *public, tls.key, tls.certificate, request])
        for path, content in {**private, **public}.items():
            files.create(path, content, secret=path in private)
        signing_request = enrolment.request(tls, replace_key=False, dns_name=None)
        files.create(request, signing_request.public_bytes(certs.PEM))
        return request, certs.key_fingerprint(signing_request.public_key())


class _FormatOnly(Settings, frozen=True, forbid_unknown_fields=False):
    invitation: int | None = None


def _holds(path: Path, content: str) -> bool:
    """Whether the file already has this content, as it does when the operator's own folder joins."""
    return path.is_file() and path.read_bytes().replace(b"\r\n", b"\n") == content.encode()


def _without_none(tables: dict[str, Any]) -> dict[str, Any]:
    present = {key: value for key, value in tables.items() if value is not None}
    return {key: _without_none(value) if isinstance(value, dict) else value for key, value in present.items()}
