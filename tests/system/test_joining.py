"""Invitations, and the commands that admit and remove members. test_manual.py runs a federation made with them."""

import json
import shutil
import stat
import tomllib
from datetime import UTC, datetime, timedelta

import pytest
import tomli_w

from fedknn.pki import certificates as certs
from tests.support import clinic
from tests.support.pair import call

OTHER_KEY = "ab" * 32


class Folders:
    """A folder for the operator and for each member, under one root."""

    def __init__(self, root):
        self.root = root

    def __call__(self, who, *arguments, status=0):
        (self.root / who).mkdir(exist_ok=True)
        program = "site-agent" if who in ("north", "east") else "coordinator"
        return call(program, *arguments, cwd=self.root / who, status=status)

    @property
    def ca(self):
        return certs.fingerprint(certs.read_certificates(self.root / "operator/ca/ca.pem")[0])

    def join(self, name, *flags, status=0):
        return self(name, "join", f"../operator/{name}.invitation", "--ca-fingerprint", self.ca, *flags, status=status)

    def sign(self, name, *flags, status=0):
        return self("operator", "ca", "sign", f"../{name}/{name}.csr", "--name", name, *flags, status=status)

    def key(self, name):
        return certs.key_fingerprint(certs.read_key(self.root / name / "private.key").public_key())

    def settings(self, name):
        file = "site.toml" if name in ("north", "east") else "federation.toml"
        return tomllib.loads((self.root / name / file).read_text())

    def files(self):
        return {path: path.read_bytes() for path in self.root.rglob("*") if path.is_file() and "-" not in path.suffix}


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    """The hub alpha is signed, north has joined, and east and ana are invited."""
    at = Folders(tmp_path_factory.mktemp("joining"))
    at("operator", "ca", "create")
    (at.root / "operator/schema.toml").write_text("# Größe\n" + tomli_w.dumps(clinic.SCHEMA), "utf-16")
    at("operator", "ca", "invite", "--hub", "alpha=hub.example:7100")
    at.join("alpha")
    at.sign("alpha")
    at("alpha", "cert", "install", "../operator/alpha.pem")
    others = ("--site", "north=north.example:7001", "--site", "east", "--analyst", "ana")
    at("operator", "ca", "invite", *others, "--rule", "max_k=20")
    at.join("north")
    return at.root


@pytest.fixture
def at(started, tmp_path):
    return Folders(shutil.copytree(started, tmp_path / "root"))


def test_join_makes_a_site_that_admits_nobody(at):
    told = at.join("east", "--proxy", "http://east:p#ss@proxy.example:3128").stdout
    assert told == f"key fingerprint {at.key('east')}\n"
    east, north = at.settings("east"), at.settings("north")
    assert east["hubs"] == {"alpha": {"address": "hub.example:7100"}} and east["proxy"].startswith("http://east:p#ss@")
    assert north["listen"] == "0.0.0.0:7001" and not {"listen", "clients"} & east.keys() and "hubs" not in north
    assert (at.root / "east/schema.toml").read_text("utf-8").startswith("# Größe\n")
    for private in ("private.key", "site.secret", "state.sqlite", "site.toml"):
        assert stat.S_IMODE((at.root / "east" / private).stat().st_mode) == 0o600
    assert "Have this folder's request signed" in at("east", "serve", "--data", "x.csv", status=2).stderr


def test_a_wrong_invitation_fingerprint_or_folder_writes_nothing(at):
    text = (at.root / "operator/east.invitation").read_text()
    spoilt = {
        "newer": text.replace("invitation = 1", "invitation = 2"),
        "cut": text[:300],
        "schema": text.replace("[label]", "[lable]"),
        "name": text.replace('"east"', '"../east"'),
    }
    for name, content in spoilt.items():
        (at.root / name).write_text(content)
    before = at.files()
    for who, file, fingerprint, cause in [
        ("east", "operator/east.invitation", OTHER_KEY, "No CA in the invitation has that fingerprint"),
        ("east", "operator/ana.invitation", at.ca, "Run `coordinator join`"),
        ("east", "operator/schema.toml", at.ca, "is not an invitation"),
        ("east", "newer", at.ca, "Upgrade"),
        ("east", "cut", at.ca, "not valid TOML"),
        ("east", "schema", at.ca, "damaged"),
        ("east", "name", at.ca, "cannot be a name"),
        ("north", "operator/north.invitation", at.ca, "cert request"),
        ("operator", "operator/ana.invitation", at.ca, "schema.toml already exists"),
    ]:
        assert cause in at(who, "join", f"../{file}", "--ca-fingerprint", fingerprint, status=2).stderr
    assert at.files() == before


def test_a_mistake_by_the_operator_invites_and_signs_nobody(at):
    before = at.files()
    for flags, cause in [
        (["--analyst", "North"], "was invited as a site"),
        (["--site", "west=north.example:7001"], "Two members"),
        (["--site", "west", "--rule", "max_k=many"], "max_k"),
        ([], "Whom?"),
    ]:
        assert cause in at("operator", "ca", "invite", *flags, status=2).stderr
    assert "does not have that fingerprint" in at.sign("north", "--key-fingerprint", OTHER_KEY, status=2).stderr
    assert "no missing.toml" in at.sign("north", "--list-in", "missing.toml", status=2).stderr
    typo = at("operator", "ca", "sign", "../north/north.csr", "--name", "nort", status=2)
    assert "Did you mean 'north'" in typo.stderr and at.files() == before


def test_sign_lists_a_member_once_and_a_renewal_does_not_bring_it_back(at):
    shutil.move(at.root / "alpha/federation.toml", at.root / "operator")
    for name in ("east", "ana"):
        at.join(name)
    for name in ("north", "east", "ana"):
        at.sign(name, "--key-fingerprint", at.key(name))
    hub = at.settings("operator")
    assert hub["sites"] == {"north": {"address": "north.example:7001"}, "east": {}}
    assert hub["analysts"]["ana"].keys() >= {"until", "max_k", "queries_per_day", "min_k", "min_sites"}
    assert hub["analysts"]["ana"]["key_fingerprint"] == at.key("ana")
    dials = [certs.can_dial(certs.read_certificates(at.root / f"operator/{n}.pem")[0]) for n in ("north", "east")]
    assert dials == [False, True]
    at("operator", "remove", "ANA")
    at.sign("ana", "--out", "renewed.pem")
    assert not at.settings("operator").get("analysts")


def test_a_hub_that_someone_else_runs_follows_the_command_that_sign_prints(at):
    at.join("ana")
    for name in ("north", "ana"):
        command = at.sign(name).stderr.partition(": coordinator ")[2].split()
        shutil.copy(at.root / f"operator/{name}.pem", at.root / "alpha")
        said = at("alpha", *command).stdout
    assert "k from 10 to 100" in said and at.settings("alpha")["analysts"]["ana"]["key_fingerprint"] == at.key("ana")
    assert "only one of the sites" in at("alpha", "remove", "north", status=2).stderr
    assert "listed in a hub's file" in at("ana", "admit", "bob", "--key-fingerprint", OTHER_KEY, status=2).stderr
    at("operator", "ca", "invite", "--client", "ada")
    at.join("ada")
    assert list(at.settings("ada")["sites"]) == ["north"]  # east is not signed


def test_admit_sets_every_cap_an_end_and_the_key(at):
    before = at.files()
    shown = at("north", "admit", "alpha", "--dry-run").stdout
    assert at.files() == before and "up to 10,000 records a day" in shown and "Nothing is left unset" in shown
    assert "names another key" in at("north", "admit", "alpha", "--key-fingerprint", OTHER_KEY, "--dry-run").stderr
    assert at("north", "admit", "alpha").stdout == shown
    rules = at.settings("north")["clients"]["alpha"]
    assert (rules["max_k"], rules["role"], rules["key_fingerprint"]) == (20, "hub", at.key("alpha"))
    assert rules["until"] == datetime.now(UTC).date() + timedelta(365) and rules["votes_per_record"] > 0
    changed = at("north", "admit", "Alpha", "--rule", "labels_per_day=7", "--unset", "until").stdout
    assert "(7 with their outcome)" in changed and "its access never ends" in changed
    del rules["until"]
    assert at.settings("north")["clients"] == {"alpha": rules | {"labels_per_day": 7}}
    assert "admits no clients" in at("north", "remove", "alpha").stdout
    assert "# A client with no table below is refused" in (at.root / "north/site.toml").read_text()


def test_admit_guesses_neither_access_nor_key(at):
    before, trusted = at.files(), ("--rule", "access=neighbors")
    for flags, cause in [
        (["ada"], "proposes no rules"),
        (["ada", *trusted], "Which key"),
        (["ada", *trusted, "--certificate", "../operator/alpha.pem"], "not for a client or hub named ada"),
        (["alpha", "--certificate", "../operator/alpha.pem", "--key-fingerprint", OTHER_KEY], "does not have that"),
        (["alpha", "--rule", "access=private"], "needs a [privacy] table"),
        (["alpha", "--unset", "untill"], "Did you mean 'until'"),
    ]:
        assert cause in at("north", "admit", *flags, status=2).stderr
    assert at.files() == before
    assert "can pose as it" in at("north", "admit", "ada", *trusted, "--unset", "key_fingerprint").stdout
    at("north", "admit", "beta", *trusted, "--key-fingerprint", OTHER_KEY, "--dial", "beta.example:7100")
    north = at.settings("north")
    assert north["hubs"] == {"beta": {"address": "beta.example:7100"}} and north["clients"]["beta"]["role"] == "hub"


def test_ca_list_shows_expiry_and_revocation(at):
    at.sign("north", "--days", 5)
    at("operator", "ca", "revoke", "alpha.pem")
    lines = {each["name"]: each for each in json.loads(at("operator", "ca", "list", "--json").stdout)}
    states = {"ana": "invited", "alpha": "revoked", "east": "invited", "north": "expires soon"}
    assert {name: each["state"] for name, each in lines.items()} == states
    today = datetime.now(UTC).date()
    assert (lines["north"]["expires"], lines["alpha"]["revoked"]) == (str(today + timedelta(5)), str(today))
    assert at.key("north") in at("operator", "ca", "list").stdout
    at("operator", "ca", "invite", "--site", "east")
    assert at.key("alpha") not in (at.root / "operator/east.invitation").read_text()
