"""`audit summary` and `audit archive`, and that neither holds up a server."""

import json
import signal
import sqlite3
import subprocess
from contextlib import closing
from datetime import UTC, datetime

import psutil
import pytest

from fedknn.access import archive, calendar, reports
from fedknn.access.audit import AuditLog
from fedknn.access.state import State
from tests.support import clinic
from tests.support.harness import Trial, command, eventually
from tests.support.pair import call


class Site:
    def __init__(self, folder, monkeypatch):
        self.folder = Trial(folder, clinic.SCHEMA, {"north": []})["north"].folder
        self.log = AuditLog(State(self.folder / "state.sqlite", self.folder / "site.secret"))
        self._monkeypatch, self._batches = monkeypatch, 0

    def write(self, day, *entries):
        with self._monkeypatch.context() as patched, self.log.state.transaction() as db:
            patched.setattr(calendar, "now", lambda: datetime.fromisoformat(day).replace(tzinfo=UTC))
            for entry in entries:
                self._batches += 1
                self.log.append(db, {"query": f"{self._batches:016x}", "client": "uni", "event": "labels"} | entry)

    def audit(self, *arguments, status=0):
        return call("site-agent", "audit", *arguments, cwd=self.folder, status=status)


def shown(*patients):
    return [[0, f"{row:032x}", row, patient] for row, patient in enumerate(patients, 1)]


@pytest.fixture
def site(tmp_path, monkeypatch):
    site = Site(tmp_path, monkeypatch)
    site.write("2026-01-05", {"queries": 2, "labels": 2, "distances": 2, "winners": shown("a", "b")})
    site.write("2026-01-20", {"queries": 1, "distances": 2, "others": shown("b", "c")})
    site.write("2026-01-21", {"client": "firm", "event": "refused", "rule": "max_k", "count": 40})
    site.write("2026-02-01", {"queries": 1, "labels": 1, "distances": 1, "winners": shown("a")})
    with closing(site.log.state):
        yield site


def test_the_summary_counts_each_patient_once_a_month(site):
    names = ("month", "client", "queries", "patients", "refusals")
    assert [tuple(map(row.get, names)) for row in json.loads(site.audit("summary", "--json").stdout)] == [
        ("2026-01", "firm", 0, 0, 40),
        ("2026-01", "uni", 3, 3, 0),
        ("2026-02", "uni", 1, 1, 0),
    ]


def test_archived_entries_leave_the_state_and_are_still_read_and_verified(site):
    head, before = site.audit("verify").stdout, site.audit("show", "--json").stdout
    site.audit("archive", "--before", "2026-01-20", "--out", "first.sqlite")
    site.audit("archive", "--out", "second.sqlite")
    with site.log.state.reader() as db:
        assert db.execute("SELECT count(*) FROM audit").fetchone() == (0,)
    assert (site.folder / "first.sqlite").stat().st_mode & 0o777 == 0o600
    assert (site.audit("verify").stdout, site.audit("show", "--json").stdout) == (head, before)
    site.write("2026-03-01", {})
    assert site.audit("verify", "--head", head).stdout.startswith("5:")
    site.audit("archive", "--out", "first.sqlite", status=2)


def test_an_archive_that_has_moved_is_asked_for_and_a_changed_one_is_found(site):
    site.audit("archive", "--before", "2026-02-01", "--out", "old.sqlite")
    (site.folder / "old.sqlite").rename(site.folder / "moved.sqlite")
    assert "--archive" in site.audit("verify").stderr
    assert "another name" in site.audit("archive", "--out", "old.sqlite", status=2).stderr
    assert "--archive" in site.audit("show", "--patient", "c").stderr
    assert len(site.audit("show", "--patient", "c", "--json", "--archive", "moved.sqlite").stdout.splitlines()) == 1
    with closing(sqlite3.connect(site.folder / "moved.sqlite")) as db, db:
        db.execute("DELETE FROM audit WHERE number = 2")
    assert "removed" in site.audit("verify", "--archive", "moved.sqlite", status=1).stderr


def test_a_deletion_cannot_pose_as_an_archive(site):
    with site.log.state.transaction() as db:
        db.execute("INSERT INTO archives SELECT number, hash, 'gone', 'forged' FROM audit WHERE number = 2")
        db.execute("DELETE FROM audit WHERE number <= 2")
    site.audit("verify", status=1)


def test_a_paused_reader_does_not_keep_the_journal_from_being_emptied(site):
    site.write("2026-03-01", *[{"winners": shown("a")}] * 300)
    paused = [reports.queries(site.log), site.log.entries()]
    assert all(map(next, paused))
    site.write("2026-03-02", {})
    with closing(sqlite3.connect(site.folder / "state.sqlite", timeout=0)) as db:
        assert db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (0, 0, 0)
    assert sum(1 for _ in paused[0]) == 303


def held(site):
    with closing(sqlite3.connect(site.folder / "state.sqlite")) as db:
        return db.execute("SELECT count(*) FROM audit").fetchone()[0]


@pytest.fixture
def archiving(site):
    """`audit archive`, stopped while it deletes."""
    site.write("2026-03-01", *[{}] * 8000)
    process = subprocess.Popen(command("site-agent", "audit", "archive", "--out", "first"), cwd=site.folder)
    while held(site) > 8000:
        assert process.poll() is None
    process.send_signal(signal.SIGSTOP)
    yield process
    process.kill()
    process.wait()


def test_a_stopped_archive_holds_up_no_writer_and_a_killed_one_loses_nothing_more(site, archiving):
    site.write("2026-03-02", {})
    archiving.kill()
    archiving.wait()
    eventually(
        lambda: (
            not any(
                "fedknn.access.archive" in p.info["cmdline"] and str(site.folder / "first") in p.info["cmdline"]
                for p in psutil.process_iter(["cmdline"], ad_value=[])
                if p.info["cmdline"]
            )
        )
    )
    left = held(site)
    assert 0 < left < 8000 and sum(1 for _ in site.log.entries()) == 8005
    (site.folder / "first").unlink()
    for name in ("second", "third"):
        site.audit("archive", "--out", name)
    assert sum(1 for _ in site.log.entries()) == left
    site.audit("verify")


def test_a_batch_stays_one_line_wherever_an_archive_ends(site, monkeypatch):
    """An archive that stops after its first step, and one that ends at midnight, both end within this batch."""
    batch = {"query": "f" * 16, "labels": 1}
    site.write("2026-03-01", *[batch] * 300)
    site.write("2026-03-02", batch)
    before = site.audit("show", "--json").stdout
    assert json.loads(before.splitlines()[-1])["labels"] == 301
    with monkeypatch.context() as patched:
        patched.setattr(archive, "_last_before", lambda *_: archive._DELETED_AT_ONCE)
        site.audit("archive", "--out", "killed")
    assert held(site) == 105 and site.audit("show", "--json").stdout == before
    site.audit("archive", "--before", "2026-03-02", "--out", "rerun")
    assert held(site) == 1 and site.audit("show", "--json").stdout == before


def test_archiving_stops_once_its_file_is_gone(site, archiving):
    (site.folder / "first").unlink()
    archiving.send_signal(signal.SIGCONT)
    assert archiving.wait() == 1 and held(site) > 0


def test_shared_noise_and_statistics_are_shown_and_exported(site):
    table = {"source": "patients.csv", "rows": 1200, "loaded": "2026-03-01T08:00"}
    site.write("2026-03-01", {"shared_with": ["north", "south"]}, {"table": table, "given": {"rows": 1199}})
    site.audit("show", "--out", "log.csv")
    for text in (site.audit("show").stdout, (site.folder / "log.csv").read_text()):
        assert "north south" in text and "patients.csv (1,200 rows, loaded 2026-03-01T08:00)" in text
    assert "1199" in text


def test_the_steward_can_undo_a_clock_that_ran_ahead_and_that_is_logged(site):
    site.write("2999-01-01", {})
    assert calendar.Calendar(site.log.state).today().year == 2999
    site.audit("reset-day")
    assert calendar.Calendar(site.log.state).today().year < 2999
    assert "day reset from 2999-01-01" in site.audit("show").stdout


def test_a_patient_is_found_and_counted_once_under_every_spelling(site):
    site.write("2026-03-01", {"winners": shown("007", "P7")}, {"others": shown('="7"', "p7")}, {"winners": shown("70")})
    for asked in ("7", "'0007", "p7"):
        assert len(site.audit("show", "--patient", asked, "--json").stdout.splitlines()) == 2
    assert reports.summary(reports.queries(site.log))[-1]["patients"] == 3
