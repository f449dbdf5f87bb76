"""Revocation lists. Only a newer, complete list from the same key can take a certificate off one."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from fedknn.errors import InputError
from fedknn.pki.certificates import Revoked, extension, key_fingerprint, plain_name, read_all

RevocationList = x509.CertificateRevocationList


def lists_in(path: Path) -> list[RevocationList]:
    """The revocation lists in a file. Their signatures are not checked."""
    return read_all(path, b"X509 CRL", x509.load_der_x509_crl)


def read(path: Path) -> list[RevocationList]:
    if not (lists := lists_in(path)):
        raise InputError(f"{path} holds no revocation list in PEM or DER form.")
    return lists


def signer(each: RevocationList, authorities: Sequence[x509.Certificate]) -> tuple[str, str] | None:
    """The name and key of the CA that signed it. A CA that changed its key keeps a list for each, under one name."""
    for authority in authorities:
        name, key = plain_name(authority.subject), authority.public_key()
        if name == plain_name(each.issuer) and each.is_signature_valid(key):  # type: ignore[arg-type]
            return name, key_fingerprint(key)
    return None


def revoked_in(lists: Sequence[RevocationList]) -> Revoked:
    entries = ((each, entry) for each in lists for entry in each if not _lifts(entry))
    return frozenset((plain_name(each.issuer), entry.serial_number) for each, entry in entries)


def overdue(lists: Sequence[RevocationList]) -> list[str]:
    """A warning for each issuer whose newest list is past its next update. Such a list still revokes."""
    newest = {each.issuer: each for each in sorted(lists, key=_age)}
    return [
        f"The revocation list of {issuer.rfc4514_string()} was due to be replaced on {due:%Y-%m-%d}, "
        "so later revocations are unknown here. Install the current one with `cert install`."
        for issuer, each in newest.items()
        if (due := each.next_update_utc) and due < datetime.now(UTC)
    ]


def is_complete(each: RevocationList) -> bool:
    """A delta list holds only changes, and a partitioned one only some certificates or reasons (RFC 5280, 5.2)."""
    partial = (x509.DeltaCRLIndicator, x509.IssuingDistributionPoint)
    return not any(isinstance(extension.value, partial) for extension in each.extensions)


def outdated(old: RevocationList, lists: Sequence[RevocationList], authorities: Sequence[x509.Certificate]) -> bool:
    """Whether one of `lists` is complete, no older, and from the same key."""
    source = signer(old, authorities)
    later = (each for each in lists if is_complete(each) and _age(each) >= _age(old))
    return source is not None and any(signer(each, authorities) == source for each in later)


def merge(
    installed: Sequence[RevocationList], new: RevocationList, authorities: Sequence[x509.Certificate], origin: Path
) -> list[RevocationList]:
    """`new`, and those of the installed lists that it does not make needless.

    An installed list stays when its CA is no longer among the `authorities`, as after a renewal from another one.
    """
    if (source := signer(new, authorities)) is None:
        raise InputError(f"{origin} was not signed by a trusted CA. Add its issuer to the CA file.")
    complete, covered = is_complete(new), revoked_in([new])
    kept = []
    for old in installed:
        same = signer(old, authorities) == source
        older = same and _age(old) <= _age(new)
        if complete and is_complete(old) and same and not older:
            raise InputError(f"{origin} is older than the list already installed, and would undo a revocation.")
        repeated = revoked_in([old]) <= covered and not is_complete(old)
        if not (older and (complete or repeated)):
            kept.append(old)
    return [*kept, new]


def _age(each: RevocationList) -> tuple[float, int]:
    number = extension(each, x509.CRLNumber)
    return each.last_update_utc.timestamp(), number.crl_number if number else 0


def _lifts(entry: x509.RevokedCertificate) -> bool:
    """A delta list's note that a hold has ended. It revokes nothing, and the hold stays until a complete list."""
    return any(each.value == x509.CRLReason(x509.ReasonFlags.remove_from_crl) for each in entry.extensions)
