"""What each format's users have stored still opens whole. Never edit a folder under stored/; add one."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from fedknn.access.state import MIGRATIONS
from fedknn.schema import Schema
from tests.support.harness import ROOT, Trial
from tests.support.pair import call


@pytest.mark.parametrize("version", range(1, len(MIGRATIONS) + 1))
def test_a_stored_site_serves_with_its_log_allowances_and_ledger(tmp_path, version):
    pytest.importorskip("opendp")
    stored = ROOT / "tests/stored" / f"format-{version}"
    expected = json.loads((stored / "expected.json").read_text())
    assert Schema.load(stored / "schema.toml").fingerprint.hex() == expected["fingerprint"]
    with Trial(tmp_path, (stored / "schema.toml").read_text(), {"north": []}) as trial:
        site = trial["north"]
        for config in (site.config, trial.config):
            config.write_text((stored / config.name).read_text().replace("127.0.0.1:7001", site.address))
        shutil.copy(stored / "patients.csv", site.folder)
        (site.folder / "site.secret").write_text(expected["secret"])
        (site.folder / "state.sqlite").unlink()
        with closing(sqlite3.connect(site.folder / "state.sqlite")) as db:
            db.executescript((stored / "state.sql").read_text())
        moved = []
        if (stored / "archive.sql").exists():
            with closing(sqlite3.connect(tmp_path / "archive.sqlite")) as db:
                db.executescript((stored / "archive.sql").read_text())
            moved = ["--archive", tmp_path / "archive.sqlite"]
        for reading in (["audit", "verify"], ["audit", "show"], ["policy"], ["privacy"], ["backup", "copy.zip"]):
            call("site-agent", *reading, cwd=site.folder)
        with closing(sqlite3.connect(site.folder / "state.sqlite")) as db:  # its own release may still be serving it
            assert db.execute("PRAGMA user_version").fetchone() == (version,)
        trial.start()
        assert site.usage() == expected["usage"]
        assert expected["patient"] in site.run("lookup", expected["neighbors"][0]["id"], *moved).stdout
        with trial.open() as federation:
            found = federation.query(expected["point"], 2).to_dict()["neighbors"]
            federation.query(expected["point"], private=True, radii=[0.3])  # under other keys it would retire more
        assert found == [pytest.approx(each) for each in expected["neighbors"]]
        assert json.loads(site.run("privacy", "--json").stdout)["records_retired"] == expected["retired"]
        site.run("audit", "verify", "--head", expected["head"], *moved)
