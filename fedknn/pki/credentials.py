"""A member's own key, certificate and trust, kept in step with the files."""

import logging
import threading
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from fedknn.config import Settings
from fedknn.errors import FedknnError, InputError
from fedknn.pki import certificates as certs
from fedknn.pki import revocation, revoked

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

    @property
    def ever_revoked(self) -> Path:
        """Beside the certificate, since `ca` and `revoked` may be in a folder that the whole machine shares."""
        return self.certificate.with_name(revoked.FILE_NAME)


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
        roots = certs.read_certificates(files.ca)
        chain = certs.read_certificates(files.certificate)
        key = certs.read_key(files.key)
        if not isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
            raise InputError(f"{files.key} is of a kind that gRPC cannot use. Use P-256 or RSA.")
        if key.public_key() != chain[0].public_key():
            raise InputError(f"{files.key} is not the key of {files.certificate}. Install the matching certificate.")
        try:
            path = certs.verify(chain, roots)
        except ValueError as error:
            raise InputError(f"The certificate {files.certificate} {error}. See docs/deploy.md to renew it.") from None
        expires = min(certificate.not_valid_after_utc for certificate in path)
        return Identity(roots, chain, certs.key_to_pem(key), expires)


class Credentials:
    """Picks up a renewal or a new revocation list on the next use. A bad new file leaves the old one in force."""

    def __init__(self, files: TlsFiles) -> None:
        self.files = files
        self._lock = threading.Lock()
        self._stamps = self._stamp()
        self._identity = Identity.load(files)
        self._revoked: certs.Revoked = frozenset()
        self._lists: list[revocation.RevocationList] = []
        self._unrecorded: certs.Revoked = frozenset()
        """What is revoked but could not be written to the record."""
        self._read_lists()
        self._update_revoked(revoked.read(files.ever_revoked))

    def current(self) -> tuple[Identity, certs.Revoked]:
        with self._lock:
            if (stamps := self._stamp()) != self._stamps:
                self._stamps = stamps
                # Each is read by itself, so that a bad certificate cannot hold up a revocation.
                try:
                    self._identity = Identity.load(self.files)
                except InputError as error:
                    log.warning("Keeping the previous certificate. %s", error)
                try:
                    self._read_lists()
                except InputError as error:
                    log.warning("Keeping the previous revocation list. %s", error)
                self._update_revoked(self._read_record())
            return self._identity, self._revoked

    def use(self, files: TlsFiles) -> None:
        """Follow these paths from now on."""
        self.files = files
        self.current()

    def check_own(self) -> None:
        """Raises if this member's certificate has expired. A peer would only close the socket, and give no reason."""
        expires = self.current()[0].expires
        if datetime.now(UTC) > expires:
            raise InputError(f"The certificate {self.files.certificate} expired on {expires:%Y-%m-%d}. Renew it.")

    def warnings(self, whose: str) -> list[str]:
        """What this member must soon renew or replace."""
        expiry = certs.expiry_warning(whose, self.current()[0].expires)
        authorities = self._identity.roots + self._identity.chain[1:]
        strange = {crl.issuer.rfc4514_string() for crl in self._lists if not revocation.signer(crl, authorities)}
        unknown = [
            f"{self.files.revocations} holds a list from {name}, whose certificate is not here. It still revokes. To "
            "install that CA's newer lists, add it with `cert trust`."
            for name in sorted(strange)
        ]
        return ([expiry] if expiry else []) + unknown + revocation.overdue(self._lists)

    def _read_lists(self) -> None:
        if self.files.revoked is None and not self.files.revocations.exists():
            self._lists = []
        else:
            self._lists = revocation.read(self.files.revocations)

    def _read_record(self) -> certs.Revoked | None:
        """None if the record is gone or damaged, which must reinstate nobody."""
        try:
            return revoked.read(self.files.ever_revoked) if self.files.ever_revoked.exists() else None
        except InputError:
            return None

    def _update_revoked(self, recorded: certs.Revoked | None) -> None:
        """Put the lists in force, and record what they add, since they may have been copied here by hand."""
        earlier = self._revoked if recorded is None else recorded
        self._revoked = earlier | self._unrecorded | revocation.revoked_in(self._lists)
        self._unrecorded = self._revoked - (recorded or frozenset())
        try:
            revoked.add(self.files.ever_revoked, self._unrecorded)
            self._unrecorded = frozenset()
        except FedknnError as error:
            log.warning("Revocations are in force, but not recorded. Run `cert install` on the lists. %s", error)

    def _stamp(self) -> list[tuple[int, ...]]:
        stamps: list[tuple[int, ...]] = []
        files = self.files
        for path in (files.ca, files.certificate, files.key, files.revocations, files.ever_revoked):
            try:
                stat = path.stat()
                stamps.append((stat.st_ino, stat.st_size, stat.st_ctime_ns))
            except OSError:
                stamps.append(())
        return stamps
