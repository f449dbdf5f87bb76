"""Real handshakes, renewal and revocation."""

import shutil
import time
from datetime import UTC, datetime, timedelta

import grpc
import pytest

from coordinator import InputError, RefusedError, UnavailableError
from fedknn.pki import certificates as certs
from fedknn.protocol import messages as m
from tests.support import clinic, pki, raw
from tests.support.harness import Trial, edit_toml

pytestmark = pytest.mark.slow

COORDINATOR, NORTH = "coordinator.client.fedknn.internal", "north.site.fedknn.internal"
TABLES = clinic.tables("north", "south")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("tls"), clinic.SCHEMA, TABLES) as trial:
        yield trial.start()


@pytest.fixture
def trial(tmp_path):
    """One site, not yet started, for a test that changes its certificates."""
    with Trial(tmp_path, clinic.SCHEMA, clinic.tables("north")) as trial:
        yield trial


def outcome(trial, identity, name=None):
    with raw.Client(trial["north"], identity, name=name) as client:
        try:
            return client.status().access
        except grpc.RpcError as error:
            return error.code().name


def wait_past(certificate):
    time.sleep(max((certificate.not_valid_after_utc - datetime.now(UTC)).total_seconds(), 0) + 1.1)


def test_a_listed_client_with_a_good_certificate_gets_in(shared):
    good = pki.certify(COORDINATOR, pki.issuer_of(shared), usages=[pki.CLIENT])
    assert outcome(shared, pki.identity(shared, good)) == "neighbors"


def test_no_certificate_is_refused(shared):
    assert outcome(shared, [raw.credentials(shared.folder)[0], None, None]) == "UNAVAILABLE"


def test_plaintext_is_refused(shared):
    with grpc.insecure_channel(shared["north"].address, [("grpc.enable_http_proxy", 0)]) as channel:
        assert raw.failure(channel.unary_unary("/fedknn.v1.SiteService/Status"), b"")[0] == "UNAVAILABLE"


def test_a_foreign_ca_is_refused(shared):
    foreign = pki.certify(COORDINATOR, pki.certify("another CA", authority=True), usages=[pki.CLIENT])
    assert outcome(shared, pki.identity(shared, foreign)) == "UNAVAILABLE"


def test_an_expired_certificate_is_refused(shared):
    expired = pki.certify(COORDINATOR, pki.issuer_of(shared), usages=[pki.CLIENT], lasting=timedelta(-1))
    assert outcome(shared, pki.identity(shared, expired)) == "UNAVAILABLE"


def test_a_site_s_certificate_cannot_act_as_a_client(shared):
    assert outcome(shared, shared["south"].folder) == "UNAVAILABLE"


@pytest.mark.parametrize("name", ["other.client", "coordinator.site", "coordinator.analyst", "*.client"])
def test_a_name_or_role_that_is_not_listed_is_refused(shared, name):
    stranger = pki.certify(f"{name}.fedknn.internal", pki.issuer_of(shared), usages=[pki.CLIENT])
    assert outcome(shared, pki.identity(shared, stranger)) == "PERMISSION_DENIED"


def test_a_site_cannot_pass_for_another(shared, tmp_path):
    assert outcome(shared, shared.folder, name="south.site.fedknn.internal") == "UNAVAILABLE"
    crossed = shared.folder / "crossed.toml"
    shutil.copy(shared.config, crossed)
    edit_toml(crossed, lambda config: config["sites"]["north"].update(address=shared["south"].address))
    before = len(shared["south"].audit())
    done = shared.run("query", "--config", crossed, "--point", "-", input='[0, 0, "a"]', status=4)
    assert "north has a certificate that is not trusted" in done.stderr and "another name" in done.stderr
    assert len(shared["south"].audit()) == before


def test_a_site_from_a_foreign_ca_is_not_trusted(shared, trial):
    edit_toml(trial.config, lambda config: config["sites"]["north"].update(address=shared["north"].address))
    with trial.open() as federation:
        assert federation.status()[0].state == "untrusted certificate"


def test_a_certificate_that_expires_on_an_open_connection_stops_working(trial):
    trial.start()
    with trial.open() as federation:
        brief = pki.reissue(trial, trial.folder, COORDINATOR, pki.CLIENT, timedelta(seconds=5))
        with raw.Client(trial["north"], trial.folder) as client:
            assert client.status().access == "neighbors"
            assert "Your certificate expires" in federation.query(clinic.POINT).warnings[0]
            wait_past(brief)
            assert "expired" in raw.failure(client.status)[1]
        with pytest.raises(InputError, match="expired on"):
            federation.query(clinic.POINT)
    assert "expired on" in trial.run("status", status=2).stderr


def test_a_site_renews_without_a_restart_after_a_warning_and_an_expiry(trial):
    site = trial["north"]
    pki.reissue(trial, site.folder, NORTH, pki.SERVER, timedelta(days=29))
    trial.start()
    assert "certificate expires on" in trial.run("status").stdout and "certificate expires on" in site.log()
    brief = pki.reissue(trial, site.folder, NORTH, pki.SERVER, timedelta(seconds=5))
    with trial.open() as federation:
        assert "north's certificate expires" in federation.query(clinic.POINT).warnings[0]
        wait_past(brief)
        assert federation.status()[0].state == "expired certificate"
        site.run("cert", "request", "--new-key")
        trial.run("ca", "sign", site.folder / "request.csr", "--role", "site", "--name", "north", "--days", 32)
        site.run("cert", "install", trial.folder / "north.pem")
        assert federation.query(clinic.POINT).warnings == []


def test_revoking_a_client_ends_its_open_stream(trial):
    site = trial.start()["north"]
    with raw.Client(site, trial.folder, trial.schema) as client, client.stream() as stream:
        stream.send(raw.opening(trial.schema, clinic.POINT, 5))
        stream.send(m.Probes.of([m.Probe(0, [1])]))
        shutil.copy(trial.folder / "ca/revoked.pem", trial.folder / "older.pem")
        trial.run("ca", "revoke", "--role", "client", "--name", "coordinator")
        site.run("cert", "install", trial.folder / "ca/revoked.pem")
        assert "revoked" in raw.failure(stream.send, m.Probes.of([m.Probe(0, [2])]))[1]
    assert "no longer name 1" in site.run("cert", "install", trial.folder / "older.pem").stderr
    site.restart()
    (site.folder / "revoked.pem").write_text("damaged")
    with trial.open() as federation, pytest.raises(RefusedError, match=r"north refused.*revoked"):
        federation.query(clinic.POINT)


def test_revoking_a_site_ends_the_coordinator_s_use_of_it(trial):
    site = trial.start()["north"]
    with trial.open() as federation:
        federation.query(clinic.POINT)
        trial.run("ca", "revoke", "--role", "site", "--name", "north")
        trial.run("cert", "install", "ca/revoked.pem")
        with pytest.raises(UnavailableError, match="north has a revoked certificate"):
            federation.query(clinic.POINT)
        assert len(site.audit()) == 1  # the second point was never sent
        pki.reissue(trial, site.folder, NORTH, pki.SERVER, timedelta(days=90))
        assert federation.query(clinic.POINT).complete


def test_an_institution_s_ca_with_an_intermediate_works_and_revokes(trial):
    root = pki.certify("Hospital Root", authority=True)
    middle = pki.certify("Hospital Issuing", root, authority=True)
    site, leaves = trial["north"], {}
    for member, folder, name in [(site, site.folder, "knn.north.example"), (trial, trial.folder, "asker.example")]:
        (folder / "ca.pem").unlink()
        leaves[name], _ = pki.certify(name, middle, key=certs.read_key(folder / "private.key"))
        (folder / "bundle.pem").write_bytes(certs.to_pem([leaves[name], middle[0], root[0]]))
        assert "--ca-fingerprint" in member.run("cert", "install", "bundle.pem", status=2).stderr
        member.run("cert", "install", "bundle.pem", "--ca-fingerprint", certs.fingerprint(root[0]))
    site.edit(lambda config: config["clients"]["coordinator"].update(tls_name="asker.example"))
    edit_toml(trial.config, lambda config: config["sites"]["north"].update(tls_name="knn.north.example"))
    trial.start()
    with trial.open() as federation:
        assert federation.query(clinic.POINT).complete
        (trial.folder / "revoked.pem").write_bytes(pki.revocations(middle, pki.certify("other", middle)[0]))
        assert federation.query(clinic.POINT).complete
        (site.folder / "revoked.pem").write_bytes(pki.revocations(middle, leaves["asker.example"]))
        assert federation.status()[0].state == "refused"
        (site.folder / "revoked.pem").write_bytes(pki.revocations(root))
        assert federation.status()[0].state == "refused"  # another issuer's list lifts nothing
        (site.folder / "revoked.pem").write_bytes(pki.revocations(middle))
        assert federation.status()[0].state == "refused"  # nor does the same issuer's
        site.run("cert", "reinstate", trial.folder / "certificate.pem")
        assert federation.status()[0].state == "ok"
        (site.folder / "revoked.pem").write_bytes(pki.revocations(root, middle[0]))
        assert federation.status()[0].state == "refused"


def test_a_wrong_file_or_fingerprint_installs_nothing(trial, shared):
    site = trial["north"]
    before = {path: path.read_bytes() for path in site.folder.iterdir()}
    foreign = pki.certify("another CA", authority=True)
    leaf, _ = pki.certify(NORTH, foreign, key=certs.read_key(site.folder / "private.key"))
    (trial.folder / "foreign.pem").write_bytes(certs.to_pem([leaf, foreign[0]]))
    for arguments, cause in [
        ([trial.folder / "foreign.pem"], "not issued by a trusted CA"),
        ([trial.folder / "foreign.pem", "--ca-fingerprint", "ab" * 32], "has that fingerprint"),
        ([trial.folder / "certificate.pem"], "is not for the key"),
        ([shared.folder / "ca/revoked.pem"], "not signed by a trusted CA"),
    ]:
        assert cause in site.run("cert", "install", *arguments, status=2).stderr
    assert before == {path: path.read_bytes() for path in site.folder.iterdir()}


def test_the_ca_s_key_can_be_encrypted_and_it_writes_names_itself(trial):
    secret = {"FEDKNN_CA_PASSPHRASE": "correct horse", "FEDKNN_CA": "offline"}
    trial.run("ca", "create", "--encrypt", env=secret)
    assert b"ENCRYPTED" in (trial.folder / "offline/ca.key").read_bytes()
    trial.run("cert", "request", "--dns-name", "*.site.fedknn.internal")
    signing = ("ca", "sign", "request.csr", "--role", "client", "--name", "ada")
    assert "passphrase is wrong" in trial.run(*signing, env=secret | {"FEDKNN_CA_PASSPHRASE": "no"}, status=2).stderr
    trial.run(*signing, env=secret)
    assert certs.dns_names(certs.read_certificates(trial.folder / "ada.pem")[0]) == {"ada.client.fedknn.internal"}
