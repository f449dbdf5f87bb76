"""A hub or an analyst replaces its key, and queries go on."""

import tomllib
from datetime import date, timedelta

import pytest

from coordinator import RefusedError
from fedknn.access import calendar
from fedknn.access.policy import Policy
from fedknn.pki import certificates as certs
from tests.support import clinic
from tests.support.harness import Trial
from tests.support.pair import call

OLD, NEW, THIRD = "aa" * 32, "bb" * 32, "cc" * 32


@pytest.fixture
def trial(tmp_path):
    with Trial(tmp_path, clinic.SCHEMA, clinic.tables("north"), hubs=["alpha"], analysts=["ana"]) as trial:
        yield trial


def test_a_hub_that_follows_the_steps_answers_throughout(trial):
    site, hub = trial["north"], trial["alpha"]

    def admit(*flags):
        call("site-agent", "admit", "alpha", "--key-fingerprint", *flags, cwd=site.folder)
        assert site.reload()

    old_key = certs.key_fingerprint(certs.read_key(hub.folder / "private.key").public_key())
    trial.start()
    admit(old_key)
    asked = call("coordinator", "cert", "request", "--new-key", cwd=hub.folder)
    new_key = asked.stdout.split()[-1]
    assert "queries will stop" in asked.stderr and f"--key-fingerprint {new_key} --keep-old-key 14" in asked.stderr
    with trial.open("ana") as analyst:
        admit(new_key, "--keep-old-key", 14)
        assert analyst.query(clinic.POINT, 10).complete
        signing = ("ca", "sign", hub.folder / "request.csr", "--role", "hub", "--name", "alpha", "--out", "new.pem")
        call("coordinator", *signing, cwd=trial.folder)
        call("coordinator", "cert", "install", trial.folder / "new.pem", cwd=hub.folder)
        assert analyst.query(clinic.POINT, 10).complete
        admit(new_key, "--rule", "queries_per_day=0")
        with pytest.raises(RefusedError, match="after 00:00 UTC"):
            analyst.query(clinic.POINT, 10)
        admit(old_key)
        with pytest.raises(RefusedError, match="Tell the hub's operator") as refusal:
            analyst.query(clinic.POINT, 10)
    assert "00:00" not in str(refusal.value) and "north" not in str(refusal.value)


def test_the_old_key_ends_on_its_day():
    last_day = date(2030, 1, 1)
    policy = Policy(key_fingerprint=NEW, old_key_fingerprint=OLD.upper(), old_key_until=last_day)
    assert [policy.accepts_key(key, last_day) for key in (OLD, NEW, THIRD)] == [True, True, False]
    assert [policy.accepts_key(key, last_day + timedelta(1)) for key in (OLD, NEW, THIRD)] == [False, True, False]
    with pytest.raises(ValueError, match="together"):
        Policy(key_fingerprint=NEW, old_key_fingerprint=OLD)


@pytest.mark.parametrize(
    ("program", "member", "table", "name"),
    [("site-agent", "north", "clients", "alpha"), ("coordinator", "alpha", "analysts", "ana")],
)
def test_admit_keeps_the_old_key_only_when_told_to(trial, program, member, table, name):
    def admit(*flags, status=0):
        call(program, "admit", name, *flags, cwd=trial[member].folder, status=status)
        rules = tomllib.loads(trial[member].config.read_text())[table][name]
        return [rules.get(key) for key in ("key_fingerprint", "old_key_fingerprint", "old_key_until")]

    assert admit("--key-fingerprint", OLD) == [OLD, None, None]
    admit("--keep-old-key", 3, status=2)
    admit("--key-fingerprint", OLD, "--keep-old-key", 3, status=2)
    for days in (3, 9):
        both = [NEW, OLD, calendar.now().date() + timedelta(days)]
        assert admit("--key-fingerprint", NEW, "--keep-old-key", days) == both
    assert admit("--rule", "max_k=50") == both
    assert admit("--key-fingerprint", NEW) == [NEW, None, None]
