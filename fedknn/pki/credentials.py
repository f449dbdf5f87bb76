"""A member's own key, certificate and trust, kept in step with the files."""

import logging
import threading
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from fedknn.config import Settings
from fedknn.errors import InputError
from fedknn.pki import certificates as certs
from fedknn.pki import revocation

log = logging.getLogger("fedknn")


class TlsFiles(Settings, frozen=True):
    """`[tls]` in site.toml and federation.toml."""

    ca: Path = Path("ca.pem")
    certificate: Path = Path("certificate.pem")
    key: Path = Path("private.key")
    revoked: Path | None = None
    """Must exist if it is set. Otherwise revoked.pem beside `ca` is used, if there is one."""

    @property
    def revocations(self) -> Path:
        return self.revoked or self.ca.with_name("revoked.pem")


@dataclass(frozen=True, eq=False)
class Identity:
    roots: list[x509.Certificate]
    chain: list[x509.Certificate]
    key_pem: bytes
    expires: datetime
    """When the first certificate on the path to the root expires."""

    @staticmethod
    def load(files: TlsFiles) -> "Identity":
        if not files.certificate.exists():
            step = "Have this folder's request signed" if files.key.exists() else "Get one with `cert request`"
            raise InputError(f"{files.certificate} does not exist. {step}, and then run `cert install`.")
        roots, chain = certs.read_certificates(files.ca), certs.read_certificates(files.certificate)
        key = certs.read_key(files.key)
        if not isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
            raise InputError(f"{files.key} is of a kind that gRPC cannot use. Use P-256 or RSA.")
        if key.public_key() != chain[0].public_key():
            raise InputError(f"{files.key} is not the key of {files.certificate}. Install the matching certificate.")
        try:
            path = certs.verify(chain, roots)
        except ValueError as error:
            raise InputError(f"The certificate {files.certificate} {error}. See docs/deploy.md to renew it.") from None
        return Identity(roots, chain, certs.key_to_pem(key), min(each.not_valid_after_utc for each in path))


class Credentials:
    """Picks up a renewal or a new revocation list on the next use. A bad new file leaves the old one in force."""

    def __init__(self, files: TlsFiles) -> None:
        self.files = files
        self._lock = threading.Lock()
        self._stamps = self._stamp()
        self._identity = Identity.load(files)
        self._revoked: certs.Revoked = frozenset()
        self._lists: list[revocation.RevocationList] = []
        self._revoked = self._read_revoked()

    def current(self) -> tuple[Identity, certs.Revoked]:
        with self._lock:
            if (stamps := self._stamp()) != self._stamps:
                self._stamps = stamps
                # Apart, so that a bad certificate cannot hold up a revocation.
                try:
                    self._identity = Identity.load(self.files)
                except InputError as error:
                    log.warning("Keeping the previous certificate. %s", error)
                try:
                    self._revoked = self._read_revoked()
                except InputError as error:
                    log.warning("Keeping the previous revocation list. %s", error)
            return self._identity, self._revoked

    def use(self, files: TlsFiles) -> None:
        """Follow these paths from now on."""
        self.files = files
        self.current()

    def check_own(self) -> None:
        """A peer that rejects a certificate only closes the socket, so name the cause beforehand."""
        expires = self.current()[0].expires
        if datetime.now(UTC) > expires:
            raise InputError(f"The certificate {self.files.certificate} expired on {expires:%Y-%m-%d}. Renew it.")

    def warnings(self, whose: str) -> list[str]:
        """What this member must soon renew or replace."""
        expiry = certs.expiry_warning(whose, self.current()[0].expires)
        authorities = self._identity.roots + self._identity.chain[1:]
        strange = {each.issuer.rfc4514_string() for each in self._lists if not revocation.signer(each, authorities)}
        unknown = [
            f"{self.files.revocations} holds a list from {name}, whose certificate is not here. It still revokes. To "
            "install that CA's newer lists, add it with `cert trust`."
            for name in sorted(strange)
        ]
        return ([expiry] if expiry else []) + unknown + revocation.overdue(self._lists)

    def _read_revoked(self) -> certs.Revoked:
        if self.files.revoked is None and not self.files.revocations.exists():
            return self._revoked
        authorities = self._identity.roots + self._identity.chain[1:]
        lists = revocation.read(self.files.revocations)
        # The file may have been copied over by hand. What was revoked stays so, unless its own CA has said otherwise.
        kept = [old for old in self._lists if old not in lists and not revocation.outdated(old, lists, authorities)]
        if kept:
            log.warning(
                "%s lacks a list that was installed, which stays in force only until a restart. Install it again with "
                "`cert install`.",
                self.files.revocations,
            )
        self._lists = kept + lists
        return revocation.revoked_in(self._lists)

    def _stamp(self) -> list[tuple[int, ...]]:
        stamps: list[tuple[int, ...]] = []
        for path in (self.files.ca, self.files.certificate, self.files.key, self.files.revocations):
            try:
                stat = path.stat()
                stamps.append((stat.st_ino, stat.st_size, stat.st_ctime_ns))
            except OSError:
                stamps.append(())
        return stamps
