"""Once revoked, a certificate stays so until the steward reinstates it."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from fedknn import files
from fedknn.errors import InputError
from fedknn.pki import certificates as certs
from fedknn.pki.credentials import Credentials, TlsFiles
from fedknn.pki.enrolment import install_certificate, install_revocations
from tests.support import pki
from tests.support.pair import call

LONG_AGO, NEXT_YEAR = -24 * 30, 24 * 365


def distribution_point(url="https://ca.example/1.0/crl", reasons=None):
    """By default as step-ca writes it on its complete list."""
    return x509.IssuingDistributionPoint(
        [x509.UniformResourceIdentifier(url)], None, True, False, reasons, False, False
    )


LATER_LISTS = {
    "complete": [],
    "delta": [x509.DeltaCRLIndicator(1)],
    "with a distribution point": [distribution_point()],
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


def listing(path, issuer, hour, serials, *extensions):
    """A list made `hour` hours after nine hours ago. A serial may be a pair, with its entry's extension."""
    when = datetime.now(UTC) - timedelta(hours=9 - hour)
    builder = x509.CertificateRevocationListBuilder(issuer[0].subject, when, when + timedelta(9))
    for serial in serials:
        serial, *entry_extensions = serial if isinstance(serial, tuple) else [serial]
        entry = x509.RevokedCertificateBuilder(serial, when)
        for extension in entry_extensions:
            entry = entry.add_extension(extension, critical=True)
        builder = builder.add_revoked_certificate(entry.build())
    for extension in extensions:
        builder = builder.add_extension(extension, critical=True)
    path.write_bytes(builder.sign(issuer[1], hashes.SHA256()).public_bytes(certs.PEM))
    return path


def install(member, *arguments):
    """Returns the warnings of a member that starts afterwards."""
    tls, root = member
    install_revocations(tls, listing(tls.ca.with_name("new.pem"), root, *arguments))
    return " ".join(Credentials(tls).warnings("Your"))


def revoked(credentials):
    return {serial for _, serial in credentials.current()[1]}


def reinstate(tls, *arguments, status=0):
    (tls.ca.parent / "site.toml").write_text('name = "north"\n[tls]\ncertificate = "own.pem"\nkey = "own.key"\n')
    return call("site-agent", "cert", "reinstate", *arguments, cwd=tls.ca.parent, status=status).stderr


@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("hour", [LONG_AGO, 2, NEXT_YEAR])
@pytest.mark.parametrize("kind", LATER_LISTS)
def test_no_list_takes_a_certificate_off_even_after_a_restart(member, kind, hour, by_hand):
    tls, root = member
    listing(tls.revocations, root, 1, [11])
    running = Credentials(tls)
    if by_hand:
        listing(tls.revocations, root, hour, [22], *LATER_LISTS[kind])
    else:
        install(member, hour, [22], *LATER_LISTS[kind])
    assert revoked(Credentials(tls)) == revoked(running) == {11, 22}


def test_a_list_from_a_clock_that_ran_ahead_blocks_no_later_one(member):
    assert "in the future" in install(member, NEXT_YEAR, [11], x509.CRLNumber(1))
    assert install(member, 1, [11, 22], x509.CRLNumber(2)) == ""
    assert revoked(Credentials(member[0])) == {11, 22}


def test_the_first_install_after_an_upgrade_keeps_what_the_old_file_held(member):
    tls, root = member
    listing(tls.revocations, root, 1, [11])
    install(member, 2, [])
    assert revoked(Credentials(tls)) == {11}


def test_only_the_steward_ends_a_hold_and_only_after_the_ca(member):
    tls, _ = member
    install(member, 1, [0xAB, 22], x509.CRLNumber(1))
    running = Credentials(tls)
    install(member, 2, [(0xAB, x509.CRLReason(x509.ReasonFlags.remove_from_crl))], x509.DeltaCRLIndicator(1))
    assert "still names" in reinstate(tls, "--serial", "ab", status=2)
    install(member, 3, [])
    assert revoked(running) == {0xAB, 22}
    reinstate(tls, "--serial", "00:AB")
    assert revoked(running) == revoked(Credentials(tls)) == {22}
    for arguments, cause in [(["--serial", "ab"], "not revoked"), (["--serial", "x"], "in hex"), ([], "either")]:
        assert cause in reinstate(tls, *arguments, status=2)
    install(member, 4, [0xAB])
    assert revoked(running) == {0xAB, 22}


def test_a_delta_list_is_current_only_with_its_base(member):
    assert "lacks its complete list" in install(member, 1, [], x509.DeltaCRLIndicator(5))
    install(member, LONG_AGO, [], x509.CRLNumber(4))
    assert "was due" in install(member, 1, [], x509.DeltaCRLIndicator(5))
    install(member, LONG_AGO, [], x509.CRLNumber(5))
    assert install(member, 1, [], x509.DeltaCRLIndicator(5)) == ""


def test_a_list_with_a_distribution_point_is_complete_for_its_own_scope(member):
    install(member, LONG_AGO, [])
    some_reasons = distribution_point(reasons=frozenset([x509.ReasonFlags.key_compromise]))
    assert "was due" in install(member, 1, [], some_reasons)
    assert install(member, 1, [11], distribution_point()) == ""
    assert install(member, 2, [], distribution_point()) == ""
    reinstate(member[0], "--serial", "b")
    install(member, LONG_AGO, [], distribution_point("https://ca.example/second-half"))
    assert "was due" in install(member, 3, [], distribution_point())


def test_an_entry_for_another_issuer_holds_for_the_entries_after_it(member):
    tls, root = member
    other, _ = pki.certify("other", authority=True)
    to_other, to_root = (x509.CertificateIssuer([x509.DirectoryName(ca.subject)]) for ca in (other, root[0]))
    indirect = x509.IssuingDistributionPoint(None, None, False, False, None, True, False)
    install(member, 1, [1, (2, to_other), 3, (2, to_root)], indirect)
    root_name, other_name = certs.plain_name(root[0].subject), certs.plain_name(other.subject)
    assert Credentials(tls).current()[1] == {(root_name, 1), (other_name, 2), (other_name, 3), (root_name, 2)}
    assert "Several CAs" in reinstate(tls, "--serial", "2", status=2)
    with pytest.raises(InputError, match="damaged"):
        install(member, 2, [(4, x509.CertificateIssuer([x509.DNSName("ca.example")]))], indirect)


def test_a_lost_or_damaged_record_reinstates_nobody(member):
    tls, root = member
    install(member, 1, [11])
    install(member, 2, [])
    running = Credentials(tls)
    tls.ever_revoked.unlink()
    assert revoked(running) == revoked(Credentials(tls)) == {11}
    tls.ever_revoked.write_text("{")
    listing(tls.revocations, root, 3, [22])
    assert revoked(running) == {11, 22}
    with pytest.raises(InputError, match="damaged"):
        Credentials(tls)


def test_a_member_that_cannot_write_its_record_warns_and_still_revokes(member, monkeypatch, caplog):
    def read_only(path, _):
        raise files.write_failure(f"write {path}", PermissionError())

    tls, root = member
    monkeypatch.setattr(files, "replace", read_only)
    listing(tls.revocations, root, 1, [11])
    running = Credentials(tls)
    listing(tls.revocations, root, 2, [22])
    assert revoked(running) == {11, 22} and "not recorded" in caplog.text


def test_the_record_s_first_format_still_names_its_issuer(member):
    tls, root = member
    tls.ever_revoked.write_text("""{"fedknn_revoked": 1, "serials": {"[[('2.5.4.3', ['root'])]]": ["b"]}}""")
    assert Credentials(tls).current()[1] == {(certs.plain_name(root[0].subject), 11)}


def test_a_ca_that_changed_its_key_keeps_a_list_for_each(member, tmp_path):
    tls, root = member
    rekeyed = pki.certify("root", authority=True)
    tls.ca.write_bytes(certs.to_pem([root[0], rekeyed[0]]))
    running = Credentials(tls)
    for issuer, hour, serials in [(root, 2, [11]), (rekeyed, 1, [22]), (rekeyed, 3, [33])]:
        install_revocations(tls, listing(tmp_path / "new.pem", issuer, hour, serials))
    assert revoked(running) == revoked(Credentials(tls)) == {11, 22, 33}
    listing(tls.revocations, rekeyed, 4, [44])
    assert revoked(running) == {11, 22, 33, 44}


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
