"""A member's side of getting a certificate. The private key never leaves its folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes

from fedknn import files
from fedknn.errors import InputError
from fedknn.pki import certificates as certs
from fedknn.pki import revocation, revoked
from fedknn.pki.authority import common_name, new_key
from fedknn.pki.credentials import TlsFiles


def request(tls: TlsFiles, *, replace_key: bool, dns_name: str | None) -> x509.CertificateSigningRequest:
    """Make a key if there is none. A replacement waits beside the old key until its certificate comes."""
    path = next_key(tls) if replace_key and tls.key.exists() else tls.key
    if not path.exists():
        files.create(path, certs.key_to_pem(new_key()), secret=True)
    key = certs.read_key(path)
    if not isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
        raise InputError(f"{path} is of a kind that gRPC cannot use. Add --new-key.")
    try:
        builder = x509.CertificateSigningRequestBuilder().subject_name(common_name(dns_name or "fedknn member"))
        if dns_name:
            builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(dns_name)]), critical=False)
    except ValueError:
        raise InputError(f"{dns_name!r} is not a DNS name of up to 64 ASCII characters.") from None
    return builder.sign(key, hashes.SHA256())


def request_in(path: Path) -> x509.CertificateSigningRequest | None:
    return next(iter(certs.read_all(path, b"(?:NEW )?CERTIFICATE REQUEST", x509.load_der_x509_csr)), None)


def requested_key(path: Path) -> CertificatePublicKeyTypes:
    if (signing_request := request_in(path)) is None:
        raise InputError(f"{path} is not a certificate request. Make one with `join` or `cert request`.")
    key = signing_request.public_key()
    strong = isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in ("secp256r1", "secp384r1")
    if not (strong or (isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048)):
        raise InputError(f"{path} asks for a key that is not P-256, P-384 or RSA of 2,048 bits or more.")
    if not signing_request.is_signature_valid:
        raise InputError(f"{path} is damaged: its signature does not match. Ask for it again.")
    return key


def install_certificate(tls: TlsFiles, sources: Sequence[Path], ca_fingerprint: str | None) -> x509.Certificate:
    """Check everything first, so that a wrong file changes nothing."""
    received = [certificate for path in sources for certificate in certs.read_certificates(path)]
    origin = ", ".join(map(str, sources))
    roots = _trusted(tls)
    if ca_fingerprint is not None:
        roots = [certs.with_fingerprint(received + roots, ca_fingerprint, origin)]
    if not roots:
        raise InputError("Give --ca-fingerprint, which the CA's operator tells you by another route than the file.")
    keys = {path: certs.read_key(path) for path in (next_key(tls), tls.key) if path.exists()}
    matches = [(path, leaf) for path, key in keys.items() for leaf in received if leaf.public_key() == key.public_key()]
    if not matches:
        raise InputError(f"{origin} is not for the key {tls.key}. Was it made from this folder's request?")
    key_path, leaf = matches[0]
    others = [certificate for certificate in received if certificate != leaf]
    try:
        path = certs.verify([leaf, *others, *_intermediates(tls)], roots)
    except ValueError as error:
        raise InputError(f"The certificate in {origin} {error}.") from None
    if any(map(certs.constrains_names, path)):
        from fedknn.pki import handshake  # gRPC is slow to import

        if not handshake.succeeds(path, certs.key_to_pem(keys[key_path])):
            raise InputError(f"The certificate in {origin} {certs.BREAKS_CONSTRAINTS}.")
    _trust(tls, roots)
    files.replace(tls.certificate, certs.to_pem(path[:-1]))
    if key_path != tls.key:
        os.replace(key_path, tls.key)
    return leaf


def install_authority(tls: TlsFiles, source: Path, fingerprint: str) -> x509.Certificate:
    """Trust another member's CA too."""
    authority = certs.with_fingerprint(certs.read_certificates(source), fingerprint, str(source))
    _trust(tls, [authority])
    return authority


def install_revocations(tls: TlsFiles, *sources: Path) -> list[revocation.RevocationList]:
    """Record what the lists in `sources` revoke, put them among the installed lists, and return those."""
    authorities = certs.read_certificates(tls.ca) + certs.read_certificates(tls.certificate)[1:]
    lists = installed_lists(tls)
    serials = revocation.revoked_in(lists)
    for source in sources:
        for crl in revocation.read(source):
            lists = revocation.merge(lists, crl, authorities, source)
            serials |= revocation.revoked_in([crl])
    revoked.add(tls.ever_revoked, serials)  # first, so that a kill between the two writes loses nothing
    files.replace(tls.revocations, b"".join(crl.public_bytes(certs.PEM) for crl in lists))
    return lists


def installed_lists(tls: TlsFiles) -> list[revocation.RevocationList]:
    return revocation.read(tls.revocations) if tls.revocations.exists() else []


def all_revoked(tls: TlsFiles) -> certs.Revoked:
    return revoked.read(tls.ever_revoked) | revocation.revoked_in(installed_lists(tls))


def reinstate(tls: TlsFiles, serial_number: int, issuer: str | None = None) -> None:
    """Trust a certificate again, once its CA's installed lists no longer name it. `issuer` is a `plain_name`."""
    matches = [
        (name, number) for name, number in all_revoked(tls) if number == serial_number and issuer in (None, name)
    ]
    if not matches:
        raise InputError(f"The certificate with the serial number {serial_number:x} is not revoked here.")
    if len(matches) > 1:
        raise InputError("Several CAs have revoked a certificate with that serial number. Give the certificate's file.")
    if matches[0] in revocation.revoked_in(installed_lists(tls)):
        raise InputError(
            f"{tls.revocations} still names that certificate. First install a complete list from its CA that does "
            "not, or have the member get a new certificate."
        )
    revoked.remove(tls.ever_revoked, matches[0])


def _trusted(tls: TlsFiles) -> list[x509.Certificate]:
    return certs.read_certificates(tls.ca) if tls.ca.exists() else []


def _trust(tls: TlsFiles, roots: Sequence[x509.Certificate]) -> None:
    trusted = _trusted(tls)
    if new := [root for root in roots if root not in trusted]:
        files.replace(tls.ca, certs.to_pem(trusted + new))


def _intermediates(tls: TlsFiles) -> list[x509.Certificate]:
    """The intermediate certificates that are installed, since an institution sends a renewal without them."""
    try:
        return certs.read_certificates(tls.certificate)[1:]
    except InputError:  # there is none yet, or this install is to mend it
        return []


def next_key(tls: TlsFiles) -> Path:
    return tls.key.with_name(f"next-{tls.key.name}")
