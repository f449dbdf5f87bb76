"""A federation's private certificate authority: a folder that can live offline."""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedknn import files
from fedknn.errors import InputError
from fedknn.names import Role, check_names, tls_name
from fedknn.pki import certificates as certs
from fedknn.pki import revocation

_CLOCK_SKEW = timedelta(hours=1)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())  # gRPC cannot shake hands with Ed25519


def common_name(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def self_signed(key: ec.EllipticCurvePrivateKey, dns_name: str) -> x509.Certificate:
    builder = _builder(common_name(dns_name), common_name(dns_name), key.public_key(), days=1)
    names = x509.SubjectAlternativeName([x509.DNSName(dns_name)])
    return builder.add_extension(names, critical=False).sign(key, hashes.SHA256())


def issued_by(folder: Path) -> list[x509.Certificate]:
    """All that the CA in `folder` has issued, oldest first. Reading them takes no passphrase."""
    paths = sorted(folder.glob("issued/*.pem"), key=lambda path: path.stat().st_mtime_ns)  # orders those of one second
    return sorted((certs.read_certificates(path)[0] for path in paths), key=lambda leaf: leaf.not_valid_before_utc)


@dataclass(frozen=True)
class Authority:
    folder: Path
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @staticmethod
    def create(folder: Path, passphrase: str | None = None) -> "Authority":
        files.check_absent(folder / name for name in ("ca.key", "ca.pem", "revoked.pem"))
        key = new_key()
        subject = common_name(f"fedknn CA {secrets.token_hex(4)}")
        certificate = (
            _builder(subject, subject, key.public_key(), days=3650)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(authority=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        files.create(folder / "ca.key", certs.key_to_pem(key, passphrase), secret=True)
        files.create(folder / "ca.pem", certs.to_pem([certificate]))
        authority = Authority(folder, certificate, key)
        authority._publish([], number=1)
        return authority

    @staticmethod
    def is_encrypted(folder: Path) -> bool:
        return b"ENCRYPTED" in certs.read_pem(folder / "ca.key")

    @staticmethod
    def open(folder: Path, passphrase: str | None = None) -> "Authority":
        certificate = certs.read_certificates(folder / "ca.pem")[0]
        key = certs.read_key(folder / "ca.key", passphrase)
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
            raise InputError(f"{folder / 'ca.key'} is not the key of {folder / 'ca.pem'}.")
        return Authority(folder, certificate, key)

    def issue(
        self, key: CertificatePublicKeyTypes, name: str, role: Role, *, days: int = 365, dials_out: bool = False
    ) -> x509.Certificate:
        """Only the key comes from the applicant: gRPC would honour a wildcard copied from a request."""
        check_names([name])
        usages = []
        if role in ("site", "hub"):
            usages.append(ExtendedKeyUsageOID.SERVER_AUTH)
        if role != "site" or dials_out:
            usages.append(ExtendedKeyUsageOID.CLIENT_AUTH)
        certificate = (
            _builder(common_name(f"{role} {name}"), self.certificate.subject, key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(tls_name(name, role))]), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key()), critical=False)
            .sign(self.key, hashes.SHA256())
        )
        record = self.folder / "issued" / f"{role}-{name}-{certificate.serial_number:x}.pem"
        files.create(record, certs.to_pem([certificate]))
        return certificate

    def issued(self, name: str, role: Role) -> list[x509.Certificate]:
        return [leaf for leaf in issued_by(self.folder) if tls_name(name, role) in certs.dns_names(leaf)]

    def revoke(self, certificates: list[x509.Certificate]) -> Path:
        """Add to the revocation list, and return its path."""
        if any(certificate.issuer != self.certificate.subject for certificate in certificates):
            raise InputError("That certificate was issued by another CA.")
        current = revocation.read(self.folder / "revoked.pem")[0]
        entries = {entry.serial_number: entry for entry in current}
        for certificate in certificates:
            entry = x509.RevokedCertificateBuilder(certificate.serial_number, datetime.now(UTC)).build()
            entries.setdefault(certificate.serial_number, entry)
        number = current.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
        return self._publish(list(entries.values()), number + 1)

    def _publish(self, entries: list[x509.RevokedCertificate], number: int) -> Path:
        builder = (
            x509.CertificateRevocationListBuilder(revoked_certificates=entries)
            .issuer_name(self.certificate.subject)
            .last_update(datetime.now(UTC))
            .next_update(self.certificate.not_valid_after_utc)
            .add_extension(x509.CRLNumber(number), critical=False)
        )
        path = self.folder / "revoked.pem"
        files.replace(path, builder.sign(self.key, hashes.SHA256()).public_bytes(certs.PEM))
        return path


def _builder(
    subject: x509.Name, issuer: x509.Name, key: CertificatePublicKeyTypes, days: int
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer, subject, key, x509.random_serial_number(), now - _CLOCK_SKEW, now + timedelta(days=days)
    )
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)


def _key_usage(*, authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=authority,
        crl_sign=authority,
        encipher_only=False,
        decipher_only=False,
    )
