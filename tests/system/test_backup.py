"""`backup` and `restore`, at a site and a hub."""

import itertools
import json
import os
import random
import shutil
import sqlite3
import stat
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from coordinator import RefusedError
from fedknn import files
from fedknn.access.audit import AuditLog
from fedknn.access.state import State
from fedknn.pki import certificates as certs
from fedknn.pki.credentials import Credentials, TlsFiles
from tests.support import clinic, pki
from tests.support.harness import ROOT, Member, Trial, eventually
from tests.support.pair import call

PRIVACY = {"epsilon": 1.0, "delta": 1e-6, "votes_per_record": 4}


def agent(folder, *arguments, **options):
    return call("site-agent", *arguments, cwd=folder, **options)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def log_something(folder, secret="site.secret"):
    with closing(State(folder / "state.sqlite", folder / secret)) as state, state.transaction() as db:
        AuditLog(state).append(db, {"query": "0" * 16, "client": "someone", "event": "open"})


@pytest.fixture
def trial(tmp_path):
    with Trial(tmp_path / "trial", clinic.SCHEMA, clinic.tables("north"), hubs=["alpha"]) as trial:
        yield trial


@pytest.fixture
def backup(trial, tmp_path):
    log_something(trial["north"].folder)
    agent(trial["north"].folder, "backup", tmp_path / "north.fedknn")
    return tmp_path / "north.fedknn"


def move_to(trial, folder):
    """Stop north, and serve the restored `folder` in its place."""
    trial["north"].kill()
    trial.members["north"] = Member(folder, trial["north"].address)
    trial["north"].start()


def test_a_backup_under_load_restores_the_same_ids_and_a_log_that_verifies(trial, tmp_path):
    trial.allow(queries_per_day=10**9)
    site, stop = trial["north"], threading.Event()
    site.start()
    with trial.open() as federation, ThreadPoolExecutor(2) as pool:

        def keep_asking():
            while not stop.is_set():
                assert federation.query_many(clinic.points(8))[0].complete

        before = federation.query(clinic.POINT).neighbors
        head = agent(site.folder, "audit", "verify").stdout.strip()
        askers = [pool.submit(keep_asking) for _ in range(2)]
        try:
            for number in range(4):
                asked = site.usage()["queries"]
                eventually(lambda asked=asked: site.usage()["queries"] > asked)
                agent(site.folder, "backup", tmp_path / f"{number}.fedknn")
        finally:
            stop.set()
        for each in askers:
            each.result()
        charged = []
        for number in range(4):
            assert stat.S_IMODE((tmp_path / f"{number}.fedknn").stat().st_mode) == 0o600
            agent(tmp_path, "restore", f"{number}.fedknn", "--to", f"new{number}")
            restored = tmp_path / f"new{number}"
            agent(restored, "audit", "verify", "--head", head)
            logged = json.loads(agent(restored, "audit", "summary", "--json", "--client", "coordinator").stdout)
            charged.append(Member(restored, "").usage()["queries"])
            assert sum(month["queries"] for month in logged) == charged[-1]  # both are of one moment
        assert all(earlier < later for earlier, later in itertools.pairwise(charged))
        move_to(trial, restored)
        assert federation.query(clinic.POINT).neighbors == before
    assert "north-0-" in agent(restored, "lookup", before[0].id).stdout
    assert {stat.S_IMODE((restored / name).stat().st_mode) for name in ("private.key", "state.sqlite")} == {0o600}


def test_private_votes_stay_off_until_the_steward_decides(trial, tmp_path):
    pytest.importorskip("opendp")
    trial["north"].edit(lambda site: site.update(privacy=PRIVACY))
    agent(trial["north"].folder, "backup", tmp_path / "b")
    for name in ("lost", "whole"):
        assert "resume-votes" in agent(tmp_path, "restore", "b", "--to", name).stderr
    assert "epsilon 1." in agent(tmp_path / "whole", "resume-votes", "--none-lost").stdout
    move_to(trial, site := tmp_path / "lost")
    with trial.open() as federation:
        assert federation.query(clinic.POINT).complete
        assert "--some-lost" in agent(site, "resume-votes", status=2).stderr
        with pytest.raises(RefusedError, match="off after a restore"):
            federation.query(clinic.POINT, private=True, radii=[9])
        assert "Private votes are off" in agent(site, "privacy").stderr
        agent(site, "resume-votes", "--some-lost")
        stated = federation.query(clinic.POINT, private=True, radii=[9]).privacy["north"]["epsilon"]
    rho = [json.loads(agent(each, "privacy", "--json").stdout)["rho"] for each in (site, tmp_path / "whole")]
    assert rho[0] == 2 * rho[1] and 2**0.5 < stated < 1.5
    assert "private votes resumed; some" in agent(site, "audit", "show").stdout
    agent(site, "audit", "verify")
    assert "nothing to resume" in agent(site, "resume-votes", "--none-lost", status=2).stderr


def rewritten(backup, name, change):
    """The backup as a sound ZIP file, with one member changed."""
    with zipfile.ZipFile(backup) as old, zipfile.ZipFile(backup.with_name("other.zip"), "w") as new:
        for each in old.namelist():
            new.writestr(each, change(old.read(each)) if each == name else old.read(each))
        new.writestr("../escaped", "")
    return backup.with_name("other.zip").read_bytes()


def test_a_torn_or_foreign_file_is_refused_and_writes_nothing(trial, backup, tmp_path):
    whole, rng = backup.read_bytes(), random.Random(0)
    call("coordinator", "backup", tmp_path / "hub", cwd=trial.folder)
    with zipfile.ZipFile(backup) as archive:
        middles = [each.header_offset + 60 + rng.randrange(20) for each in archive.infolist()]
    cases = [
        *((whole[:size], "cut short") for size in (0, 10, len(whole) // 2, len(whole) - 1)),
        *((whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :], "damaged") for at in middles),
        (whole[:200] + whole[300:], "damaged"),
        ((trial["north"].folder / "state.sqlite").read_bytes(), "not a fedknn backup"),
        ((tmp_path / "hub").read_bytes(), "`coordinator restore`"),
        (rewritten(backup, "backup.json", lambda old: old.replace(b'p":1', b'p":2')), "Upgrade"),
        (rewritten(backup, "backup.json", lambda old: old.replace(b'"ca.pem"', b'"../escaped"')), "damaged"),
        (rewritten(backup, "site.secret", lambda _: "00" * 32), "does not belong"),
        (rewritten(backup, "state.sqlite", lambda old: old.replace(b"someone", b"another")), "has been changed"),
        (rewritten(backup, "site.toml", lambda old: b'state = "../state.sqlite"\n' + old), "lacks state.sqlite"),
    ]
    for content, cause in cases:
        backup.write_bytes(content)
        before = contents(tmp_path)
        assert cause in agent(tmp_path, "restore", backup, "--to", "new/site", status=2).stderr
        assert contents(tmp_path) == before


def test_nothing_is_overwritten(trial, backup, tmp_path):
    (tmp_path / "left").mkdir()
    (tmp_path / "left/state.sqlite-wal").write_text("of an earlier state")
    before = contents(tmp_path)
    for arguments in (
        ["backup", backup],
        ["restore", backup, "--to", "."],
        ["restore", backup, "--to", tmp_path / "left"],
    ):
        assert "never overwritten" in agent(trial["north"].folder, *arguments, status=2).stderr
    assert contents(tmp_path) == before


def killed_restore(backup, folder, monkeypatch, step):
    """Copy `folder` as a kill would leave it, just before the restore's step of that number. False if it has fewer."""
    steps, killed = itertools.count(), folder.with_name(f"killed{step}")

    def watched(function):
        def watching(*arguments, **options):
            if next(steps) == step:
                shutil.copytree(folder, killed)
            return function(*arguments, **options)

        return watching

    with monkeypatch.context() as patched:
        for name in ("fsync", "replace"):
            patched.setattr(os, name, watched(getattr(os, name)))
        agent(folder.parent, "restore", backup, "--to", folder)
    shutil.rmtree(folder)
    return killed.exists() and killed


@pytest.mark.parametrize("nameless_files", [True, False])
def test_a_restore_killed_at_any_step_can_be_rerun_and_leaves_one_key(backup, tmp_path, monkeypatch, nameless_files):
    if not nameless_files:
        monkeypatch.delattr(os, "O_TMPFILE")
    agent(tmp_path, "restore", backup, "--to", "whole")
    expected = sorted(os.listdir(tmp_path / "whole"))
    for step in itertools.count():
        if not (killed := killed_restore(backup, tmp_path / "new", monkeypatch, step)):
            break
        keys = [path for path, content in contents(killed).items() if content and b"PRIVATE KEY" in content]
        assert keys in ([], [killed / "private.key"]) or not nameless_files
        assert not (killed / "site.toml").exists()
        agent(tmp_path, "restore", backup, "--to", killed)
        assert sorted(os.listdir(killed)) == expected
        assert agent(killed, "audit", "show").stdout.count("restored from a backup") == 1
    assert step > len(expected)


def test_a_rerun_deletes_no_file_that_the_backup_lacks_and_waits_for_no_other(backup, tmp_path, monkeypatch):
    killed = killed_restore(backup, tmp_path / "new", monkeypatch, 3)
    with files.locked(killed, 0):
        assert "Another restore" in agent(tmp_path, "restore", backup, "--to", killed, status=2).stderr
    (killed / "private.key").write_text("put here since")
    before = contents(killed)
    assert "never overwritten" in agent(tmp_path, "restore", backup, "--to", killed, status=2).stderr
    assert contents(killed) == before


@pytest.mark.parametrize(
    ("program", "member"), [("site-agent", "north"), ("coordinator", "alpha"), ("coordinator", "")]
)
def test_a_revocation_outlasts_an_older_list_and_a_restore(trial, tmp_path, program, member):
    folder, issuer = trial[member].folder if member else trial.folder, pki.issuer_of(trial)
    gone, _ = pki.certify("gone", issuer)
    (tmp_path / "list.pem").write_bytes(pki.revocations(issuer, gone))
    call(program, "cert", "install", tmp_path / "list.pem", cwd=folder)
    shutil.copy(trial.folder / "ca/revoked.pem", folder)
    call(program, "backup", tmp_path / "b", cwd=folder)
    call(program, "restore", "b", "--to", "new", cwd=tmp_path)
    tls = TlsFiles(*(tmp_path / "new" / name for name in ("ca.pem", "certificate.pem", "private.key")))
    assert Credentials(tls).current()[1] == {certs.serial(gone)}


def test_files_kept_elsewhere_and_archives_come_back_in_one_folder(trial, tmp_path):
    site = trial["north"]
    log_something(site.folder)
    agent(site.folder, "audit", "archive", "--before", "2999-01-01", "--out", "old.sqlite")
    shutil.move(site.folder / "private.key", trial.folder / "elsewhere.key")
    site.config.write_text(site.config.read_text().replace('"private.key"', '"../../elsewhere.key"  # on the token'))
    agent(site.folder, "backup", tmp_path / "b")
    key = (trial.folder / "elsewhere.key").read_bytes()
    shutil.rmtree(trial.folder)
    agent(tmp_path, "restore", "b", "--to", "new")
    assert 'key = "private.key"  # on the token' in (tmp_path / "new/site.toml").read_text()
    assert (tmp_path / "new/private.key").read_bytes() == key
    shown = agent(tmp_path / "new", "audit", "show")
    assert "someone" in shown.stdout and "restored from a backup" in shown.stdout and not shown.stderr


def test_a_hub_comes_back_with_its_log(trial, tmp_path):
    hub = trial["alpha"].folder
    call("coordinator", "backup", tmp_path / "never started", cwd=hub)
    State.create(hub / "state.sqlite", hub / "hub.secret")
    log_something(hub, "hub.secret")
    head = call("coordinator", "audit", "verify", cwd=hub).stdout
    call("coordinator", "backup", tmp_path / "b", cwd=hub)
    assert call("coordinator", "restore", "never started", "--to", "fresh", cwd=tmp_path).stdout == ""
    assert call("coordinator", "restore", "b", "--to", "new", cwd=tmp_path).stdout == head
    call("coordinator", "audit", "verify", "--head", head, cwd=tmp_path / "new")
    for name in ("federation.toml", "private.key", "certificate.pem", "hub.secret"):
        assert (tmp_path / "new" / name).read_bytes() == (hub / name).read_bytes()


def test_a_log_that_is_already_unsound_is_reported_and_kept(trial, tmp_path):
    site = trial["north"].folder
    log_something(site)
    with closing(sqlite3.connect(site / "state.sqlite")) as db, db:
        db.execute("UPDATE audit SET hash = 'other'")
    assert "entry 1 has been changed" in agent(site, "backup", tmp_path / "b", status=1).stderr
    restored = agent(tmp_path, "restore", "b", "--to", "new")
    assert "did not verify" in restored.stderr and restored.stdout == ""
    agent(tmp_path / "new", "audit", "verify", status=1)


def test_a_backup_before_an_upgrade_leaves_the_old_state_as_it_is(trial, tmp_path):
    site, stored = trial["north"].folder, ROOT / "tests/stored/format-1"
    expected = json.loads((stored / "expected.json").read_text())
    (site / "site.secret").write_text(expected["secret"])
    (site / "state.sqlite").unlink()
    with closing(sqlite3.connect(site / "state.sqlite")) as db:
        db.executescript((stored / "state.sql").read_text())
        agent(site, "backup", tmp_path / "b")
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
    agent(tmp_path, "restore", "b", "--to", "new")
    agent(tmp_path / "new", "audit", "verify", "--head", expected["head"])
    assert not list(tmp_path.glob(".*"))
