"""Reading a CA's revocation lists (RFC 5280, section 5).

A list can only add to what a member holds as revoked (see `revoked.py`), so lists need no order. They are kept only
to tell when the next one is due, and whether the CA still names a certificate.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from fedknn.errors import InputError
from fedknn.pki.certificates import Revoked, extension, key_fingerprint, plain_name, read_all

RevocationList = x509.CertificateRevocationList

_CLOCK_SKEW = timedelta(hours=1)
_HOLD_ENDED = x509.CRLReason(x509.ReasonFlags.remove_from_crl)
_INSTALL = "Install the current one with `cert install`."


def lists_in(path: Path) -> list[RevocationList]:
    """The revocation lists in a file. Their signatures are not checked."""
    return read_all(path, b"X509 CRL", _parse)


def read(path: Path) -> list[RevocationList]:
    if not (lists := lists_in(path)):
        raise InputError(f"{path} holds no revocation list in PEM or DER form.")
    return lists


def signer(crl: RevocationList, authorities: Sequence[x509.Certificate]) -> tuple[str, str] | None:
    """The name and key of the CA that signed it. A CA that changed its key keeps a list for each, under one name."""
    for authority in authorities:
        name = plain_name(authority.subject)
        key = authority.public_key()
        if name == plain_name(crl.issuer) and crl.is_signature_valid(key):  # type: ignore[arg-type]
            return name, key_fingerprint(key)
    return None


def revoked_in(lists: Sequence[RevocationList]) -> Revoked:
    return frozenset(serial for crl in lists for serial in _serials(crl))


def merge(
    installed: Sequence[RevocationList], new: RevocationList, authorities: Sequence[x509.Certificate], origin: Path
) -> list[RevocationList]:
    """`new`, and the installed lists whose place it does not take."""
    if (source := signer(new, authorities)) is None:
        raise InputError(f"{origin} was not signed by a trusted CA. Add its issuer to the CA file.")
    kept = [old for old in installed if not (signer(old, authorities) == source and _replaces(new, old))]
    return [*kept, new]


def overdue(lists: Sequence[RevocationList]) -> list[str]:
    """A warning for each issuer and scope whose lists may lack a revocation. Such lists still revoke."""
    by_scope = defaultdict(list)
    for crl in lists:
        by_scope[plain_name(crl.issuer), _scope(crl)].append(crl)
    warnings = [_lateness(alike) for alike in by_scope.values()]
    return list(dict.fromkeys(filter(None, warnings)))


def _parse(der: bytes) -> RevocationList:
    """Raises ValueError for a damaged list. The library would only do so once the damaged part is used."""
    crl = x509.load_der_x509_crl(der)
    try:
        _scope(crl)
        revoked_in([crl])
    except (x509.DuplicateExtension, x509.UnsupportedGeneralNameType) as error:
        raise ValueError(error) from None
    return crl


def _serials(crl: RevocationList) -> Iterator[tuple[str, int]]:
    """An entry that names another issuer does so for the entries after it too (5.3.3)."""
    issuers = [plain_name(crl.issuer)]
    for entry in crl:
        if (names := extension(entry, x509.CertificateIssuer)) is not None:
            issuers = [plain_name(name) for name in names.get_values_for_type(x509.DirectoryName)]
        if not issuers:
            raise ValueError("certificateIssuer lacks the issuer's distinguished name")
        if extension(entry, x509.CRLReason) != _HOLD_ENDED:
            yield from ((issuer, entry.serial_number) for issuer in issuers)


def _scope(crl: RevocationList) -> tuple[object, ...] | None:
    """Which certificates and reasons the list is about (5.2.5), or None if it does not say."""
    if (point := extension(crl, x509.IssuingDistributionPoint)) is None:
        return None
    return (
        tuple(point.full_name or ()),
        point.relative_name,
        point.only_contains_user_certs,
        point.only_contains_ca_certs,
        point.only_contains_attribute_certs,
        point.only_some_reasons,
    )


def _is_delta(crl: RevocationList) -> bool:
    return extension(crl, x509.DeltaCRLIndicator) is not None


def _replaces(new: RevocationList, old: RevocationList) -> bool:
    """Whether `new` takes the place of `old`, which has the same signer."""
    if _is_delta(new):
        return _is_delta(old) and _scope(new) == _scope(old)
    point = extension(new, x509.IssuingDistributionPoint)
    if point is None or _scope(new) == _scope(old):
        return True
    # Some CAs, such as step-ca, put a distribution point on the one complete list that they issue.
    is_partial = point.only_some_reasons or point.only_contains_ca_certs or point.only_contains_attribute_certs
    return _scope(old) is None and not is_partial


def _has_base(delta: RevocationList, complete_lists: Sequence[RevocationList]) -> bool:
    """A delta list holds only the changes since the complete list whose number it gives (5.2.4)."""
    base = extension(delta, x509.DeltaCRLIndicator)
    numbers = [extension(crl, x509.CRLNumber) for crl in complete_lists]
    return any(base and number and number.crl_number >= base.crl_number for number in numbers)


def _lateness(lists: Sequence[RevocationList]) -> str | None:
    """The warning, if any, for lists that share an issuer and a scope."""
    issuer = lists[0].issuer.rfc4514_string()
    now = datetime.now(UTC)
    complete_lists = [crl for crl in lists if not _is_delta(crl)]
    deltas = [crl for crl in lists if _is_delta(crl)]
    usable_deltas = [delta for delta in deltas if _has_base(delta, complete_lists)]
    usable = complete_lists + usable_deltas
    due = max((crl.next_update_utc for crl in usable if crl.next_update_utc), default=now)
    if due < now:
        return (
            f"The revocation list of {issuer} was due to be replaced on {due:%Y-%m-%d}, so later revocations are "
            f"unknown here. {_INSTALL}"
        )
    if deltas and not usable_deltas:
        return f"A delta list of {issuer} lacks its complete list, so some revocations are unknown here. {_INSTALL}"
    dated = max(crl.last_update_utc for crl in usable)
    if dated > now + _CLOCK_SKEW:
        return (
            f"The revocation list of {issuer} is dated {dated:%Y-%m-%d %H:%M} UTC, which is in the future, so it may "
            f"be overdue. Check the clocks. {_INSTALL}"
        )
    return None
