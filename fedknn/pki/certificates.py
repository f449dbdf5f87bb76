"""Reading and checking certificates and revocation lists."""

import base64
import hashlib
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes
from cryptography.hazmat.primitives.serialization import pkcs7
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from fedknn import text
from fedknn.errors import InputError

T = TypeVar("T")
E = TypeVar("E", bound=x509.ExtensionType)

PEM = serialization.Encoding.PEM
WARNING_PERIOD = timedelta(days=30)
_MAX_BYTES = 64 * 2**20
BREAKS_CONSTRAINTS = "has a name that its CA's name constraints do not allow, so every handshake would fail"

Revoked = frozenset[tuple[str, int]]
"""Issuer and serial number of each revoked certificate."""


def read_pem(path: Path) -> bytes:
    """A PEM file, whichever way a mail program or an editor has saved it."""
    content = text.decode(text.read_bytes(path, _MAX_BYTES), str(path))
    return "".join(line.strip() + "\n" for line in content.splitlines() if line.strip()).encode()


def read_all(path: Path, labels: bytes, parse: Callable[[bytes], T]) -> list[T]:
    """What a DER or bare Base64 file holds, or those PEM blocks whose label matches. None of these may be damaged."""
    content = text.read_bytes(path, _MAX_BYTES)
    is_der = re.match(rb"\x30[\x80-\x84]", content)  # the start of any sequence that is long enough
    written = b"" if is_der else read_pem(path)
    blocks = re.findall(rb"-----BEGIN (?:%b)-----(.*?)(?:-----|\Z)" % labels, written, re.DOTALL)
    try:
        return [parse(content)] if is_der else [parse(_from_base64(block)) for block in blocks or [written]]
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        if blocks:
            raise InputError(f"{path} is damaged or cut short. Ask for it again.") from None
        return []


def read_certificates(path: Path) -> list[x509.Certificate]:
    groups = read_all(path, rb"(?:X509 )?CERTIFICATE|PKCS ?#?7(?: SIGNED DATA)?|CMS", _certificates_in)
    if certificates := [certificate for group in groups for certificate in group]:
        return certificates
    raise InputError(f"{path} holds no certificate in PEM, DER or PKCS #7 (.p7b) form.")


def _from_base64(block: bytes) -> bytes:
    return base64.b64decode(b"".join(block.split()), validate=True)


def _certificates_in(der: bytes) -> list[x509.Certificate]:
    """Tries both forms, since Windows labels PKCS #7 as a certificate."""
    with suppress(ValueError):
        return [x509.load_der_x509_certificate(der)]
    with warnings.catch_warnings(action="ignore"):  # about BER, which it reads all the same
        return sorted(pkcs7.load_der_pkcs7_certificates(der), key=is_authority)  # a bundle has no order


def read_key(path: Path, passphrase: str | None = None) -> PrivateKeyTypes:
    content = read_pem(path)
    try:
        return serialization.load_pem_private_key(content, passphrase.encode() if passphrase else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        cause = "the passphrase is wrong" if passphrase else "it is not an unencrypted PEM private key"
        raise InputError(f"Cannot open {path}: {cause}.") from None


def serial(certificate: x509.Certificate) -> tuple[str, int]:
    return plain_name(certificate.issuer), certificate.serial_number


def plain_name(name: x509.Name) -> str:
    """The form in which names are compared: whatever their string type, case and spacing (RFC 5280, 7.1)."""
    parts = []
    for part in name.rdns:
        attributes = [(attribute.oid.dotted_string, text.fold(str(attribute.value)).split()) for attribute in part]
        parts.append(sorted(attributes))
    return repr(parts)  # ever-revoked.json stores this form, so it must not change


def to_pem(certificates: Sequence[x509.Certificate]) -> bytes:
    return b"".join(certificate.public_bytes(PEM) for certificate in certificates)


def key_to_pem(key: PrivateKeyTypes, passphrase: str | None = None) -> bytes:
    encryption: serialization.KeySerializationEncryption = serialization.NoEncryption()
    if passphrase:
        encryption = serialization.BestAvailableEncryption(passphrase.encode())
    return key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, encryption)


def key_fingerprint(key: PublicKeyTypes) -> str:
    """SHA-256 of the public key, which a renewal keeps."""
    encoded = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(encoded).hexdigest()


def fingerprint(certificate: x509.Certificate) -> str:
    """SHA-256 of the whole certificate, as `openssl x509 -fingerprint -sha256` gives it."""
    return hashlib.sha256(certificate.public_bytes(serialization.Encoding.DER)).hexdigest()


def plain_fingerprint(written: str) -> str:
    """A fingerprint without the prefix, colons and case that other tools add."""
    return re.sub(r"[\s:]", "", written.lower().strip().removeprefix("sha256"))


def extension(
    holder: x509.Certificate | x509.CertificateRevocationList | x509.RevokedCertificate, kind: type[E]
) -> E | None:
    """The extension of that kind, or None if there is none."""
    return next((present.value for present in holder.extensions if isinstance(present.value, kind)), None)


def dns_names(certificate: x509.Certificate) -> frozenset[str]:
    names = extension(certificate, x509.SubjectAlternativeName)
    return frozenset(map(str.lower, names.get_values_for_type(x509.DNSName) if names else ()))


def can_dial(certificate: x509.Certificate) -> bool:
    return _may_serve_as(certificate, ExtendedKeyUsageOID.CLIENT_AUTH)


def can_listen(certificate: x509.Certificate) -> bool:
    return _may_serve_as(certificate, ExtendedKeyUsageOID.SERVER_AUTH)


def _may_serve_as(certificate: x509.Certificate, usage: x509.ObjectIdentifier) -> bool:
    usages = extension(certificate, x509.ExtendedKeyUsage)
    return usages is None or usage in usages


def is_authority(certificate: x509.Certificate) -> bool:
    constraints = extension(certificate, x509.BasicConstraints)
    return constraints is not None and constraints.ca


def constrains_names(certificate: x509.Certificate) -> bool:
    return extension(certificate, x509.NameConstraints) is not None


def with_fingerprint(candidates: Sequence[x509.Certificate], written: str, origin: str) -> x509.Certificate:
    """The CA among `candidates` that has the fingerprint which the user was told."""
    for candidate in candidates:
        if fingerprint(candidate) == plain_fingerprint(written) and is_authority(candidate):
            return candidate
    raise InputError(f"No CA in {origin} has that fingerprint. Do not use the file; ask the CA's operator.")


def verify(chain: Sequence[x509.Certificate], roots: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    """The path from `chain[0]` to one of `roots`. Raises ValueError with the reason if there is none."""
    leaf = chain[0]
    now = datetime.now(UTC)
    if now > leaf.not_valid_after_utc:
        raise ValueError(f"expired on {leaf.not_valid_after_utc:%Y-%m-%d}")
    if now < leaf.not_valid_before_utc:
        raise ValueError(f"is not valid until {leaf.not_valid_before_utc:%Y-%m-%d %H:%M} UTC; check the clock")
    if is_authority(leaf):
        raise ValueError("belongs to a CA, not to a member")
    # Institutions' certificates seldom follow the web's profile. The handshake checks names and key usage.
    anything = verification.ExtensionPolicy.permit_all()
    authority = anything.require_present(x509.BasicConstraints, verification.Criticality.AGNOSTIC, None)
    policy = verification.PolicyBuilder().store(verification.Store(list(roots)))
    verifier = policy.extension_policies(ca_policy=authority, ee_policy=anything).build_client_verifier()
    try:
        return verifier.verify(leaf, list(chain[1:])).chain
    except verification.VerificationError as error:
        if re.search("name ?constraint", str(error), re.IGNORECASE):
            if re.search("matched SAN", str(error)):
                raise ValueError(BREAKS_CONSTRAINTS) from None
            raise ValueError("has a CA with name constraints in a form that fedknn cannot check") from None
        raise ValueError("was not issued by a trusted CA, or an intermediate is missing or expired") from None


def expiry_warning(whose: str, expires: datetime) -> str | None:
    left = expires - datetime.now(UTC)
    if left > WARNING_PERIOD:
        return None
    return f"{whose} certificate expires on {expires:%Y-%m-%d}, in {max(left.days, 0)} days. Renew it."
