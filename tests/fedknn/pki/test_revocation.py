"""A list that tells only part never takes a certificate off the installed ones."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from fedknn.pki import certificates as certs
from fedknn.pki import revocation
from fedknn.pki.credentials import Credentials, TlsFiles
from fedknn.pki.enrolment import install_certificate, install_revocations
from tests.support import pki

PARTS = {
    "delta": x509.DeltaCRLIndicator(1),
    "partition": x509.IssuingDistributionPoint(None, None, True, False, None, False, False),
}


@pytest.fixture
def member(tmp_path):
    root = pki.certify("root", authority=True)
    leaf, key = pki.certify("north.site.fedknn.internal", root)
    tls = TlsFiles(ca=tmp_path / "ca.pem", certificate=tmp_path / "own.pem", key=tmp_path / "own.key")
    tls.ca.write_bytes(certs.to_pem(root[:1]))
    tls.certificate.write_bytes(certs.to_pem([leaf]))
    tls.key.write_bytes(certs.key_to_pem(key))
    return tls, root


def listing(path, issuer, hour, serials, extension=None):
    when = datetime.now(UTC) - timedelta(hours=9 - hour)
    entries = [x509.RevokedCertificateBuilder(serial, when).build() for serial in serials]
    builder = x509.CertificateRevocationListBuilder(issuer[0].subject, when, when + timedelta(9), [], entries)
    builder = builder.add_extension(extension, critical=True) if extension else builder
    path.write_bytes(builder.sign(issuer[1], hashes.SHA256()).public_bytes(certs.PEM))
    return path


def revoked(credentials):
    return {serial for _, serial in credentials.current()[1]}


@pytest.mark.parametrize("guarded", [True, False])
@pytest.mark.parametrize("part", PARTS)
def test_installing_a_partial_list_only_adds(member, tmp_path, monkeypatch, part, guarded):
    tls, root = member
    if not guarded:
        monkeypatch.setattr(revocation, "is_complete", lambda _: True)
    install_revocations(tls, listing(tmp_path / "new.pem", root, 1, [11]))
    install_revocations(tls, listing(tmp_path / "new.pem", root, 2, [22], PARTS[part]))
    install_revocations(tls, listing(tmp_path / "new.pem", root, 3, [33], PARTS[part]))
    assert revoked(Credentials(tls)) == ({11, 22, 33} if guarded else {33})
    install_revocations(tls, listing(tmp_path / "new.pem", root, 4, [22]))
    assert revoked(Credentials(tls)) == {22}


@pytest.mark.parametrize("part", PARTS)
def test_a_partial_list_copied_over_a_running_members_only_adds(member, part):
    tls, root = member
    listing(tls.revocations, root, 1, [11])
    credentials = Credentials(tls)
    listing(tls.revocations, root, 2, [22], PARTS[part])
    assert revoked(credentials) == {11, 22}


def test_a_ca_that_changed_its_key_keeps_a_list_for_each(member, tmp_path):
    tls, root = member
    rekeyed = pki.certify("root", authority=True)
    tls.ca.write_bytes(certs.to_pem([root[0], rekeyed[0]]))
    running = Credentials(tls)
    for issuer, hour, serials in [(root, 2, [11]), (rekeyed, 1, [22]), (rekeyed, 3, [33])]:
        install_revocations(tls, listing(tmp_path / "new.pem", issuer, hour, serials))
    assert revoked(running) == revoked(Credentials(tls)) == {11, 33}
    listing(tls.revocations, rekeyed, 4, [44])
    assert revoked(running) == {11, 44}


@pytest.mark.parametrize("spelling", ["root", " ROOT"])
def test_an_issuer_s_name_matches_in_another_string_type_or_case(member, tmp_path, spelling):
    tls, root = member
    printable = x509.NameAttribute(x509.NameOID.COMMON_NAME, spelling, _type=x509.name._ASN1Type.PrintableString)
    client, _ = pki.certify("client", (SimpleNamespace(subject=x509.Name([printable])), root[1]))
    install_revocations(tls, listing(tmp_path / "new.pem", root, 1, [client.serial_number]))
    assert client.issuer.public_bytes() != root[0].subject.public_bytes()
    assert certs.serial(client) in Credentials(tls).current()[1]


def test_a_list_still_revokes_after_a_renewal_from_another_intermediate(member, tmp_path):
    tls, root = member
    for name, serial in (("first", 11), ("second", 22)):
        middle = pki.certify(name, root, authority=True)
        leaf, _ = pki.certify("north.site.fedknn.internal", middle, key=certs.read_key(tls.key))
        (tmp_path / "renewed.pem").write_bytes(certs.to_pem([leaf, middle[0]]))
        install_certificate(tls, [tmp_path / "renewed.pem"], None)
        install_revocations(tls, listing(tmp_path / "new.pem", middle, 1, [serial]))
    credentials = Credentials(tls)
    assert revoked(credentials) == {11, 22} and "CN=first, whose certificate is not here" in credentials.warnings("")[0]


def test_an_older_list_copied_over_a_running_members_lifts_nothing(member, caplog):
    tls, root = member
    listing(tls.revocations, root, 2, [11])
    credentials = Credentials(tls)
    listing(tls.revocations, root, 1, [])
    assert revoked(credentials) == {11} and "only until a restart" in caplog.text
