"""The systemd unit, and what a server says about the place where it runs."""

import re
import shutil
import subprocess
import sys

import pytest

from fedknn.access import storage
from tests.support import clinic
from tests.support.harness import Trial
from tests.support.pair import call

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return Trial(tmp_path_factory.mktemp("unit") / "50% of $HOME", clinic.SCHEMA, {"north": []}, hubs=["alpha"])


@needs_systemd
@pytest.mark.parametrize("name", ["north", "alpha"])
def test_systemd_accepts_the_unit_and_rates_it_safe(trial, name, tmp_path):
    unit = tmp_path / "fedknn.service"
    unit.write_text(call(trial[name].program, "unit", cwd=trial[name].folder).stdout)
    assert "Type=notify" in unit.read_text() and "50%% of $$HOME" in unit.read_text()
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert checked.returncode == 0 and unit.name not in checked.stderr
    report = subprocess.check_output(["systemd-analyze", "security", "--offline=true", unit], text=True)
    assert float(re.search(r"Overall exposure level for \S+: ([\d.]+)", report)[1]) < 2.5


def test_a_unit_takes_no_password_and_no_second_line(trial):
    for flags, cause in [
        (["--data", "postgresql://reader:s3cret@db/clinic"], "Every user can read a unit"),
        (["--data", "a.csv\nUser=root"], "control character"),
        (["--user", "x\nUser=root"], "user's name"),
    ]:
        done = call("site-agent", "unit", *flags, cwd=trial["north"].folder, status=2)
        assert cause in done.stderr and not done.stdout


@pytest.mark.parametrize("program", ["site-agent", "coordinator"])
def test_serve_in_an_empty_folder_says_what_to_do(program, tmp_path):
    assert f"`{program} join INVITATION`" in call(program, "serve", cwd=tmp_path, status=2).stderr


def test_state_on_a_network_file_system_gets_a_warning(tmp_path, monkeypatch):
    share = rf"{tmp_path}/the\040share"
    (tmp_path / "mounts").write_text(f"sda / ext4 rw 0 0\nnas:/x {share} nfs4 rw 0 0\nsdb {share}/disk xfs rw 0 0\n")
    monkeypatch.setattr(storage, "MOUNTS", tmp_path / "mounts")
    for folder, remote in [("the share/site", True), ("the share/disk", False), ("the shared", False)]:
        arguments = ("init", "north", "--listen", "127.0.0.1:7001", "--config", f"{folder}/site.toml")
        assert ("network file system (nfs4)" in call("site-agent", *arguments, cwd=tmp_path).stderr) == remote


def test_the_unit_can_read_homes_and_bind_a_low_port_if_it_must(trial):
    hub = trial["alpha"]
    usual = call("coordinator", "unit", cwd=hub.folder).stdout
    hub.edit(lambda tables: tables["hub"].update(listen="0.0.0.0:443"))
    low = call("coordinator", "unit", cwd=hub.folder).stdout
    assert "ProtectHome=read-only" in usual and "CAP_NET" not in usual and "PrivateUsers=yes" in usual
    assert "AmbientCapabilities=CAP_NET_BIND_SERVICE" in low and "PrivateUsers" not in low


def test_a_killed_backup_leaves_no_copy(trial, tmp_path):
    dying = "import os, zipfile, site_agent.cli; zipfile.ZipFile.close = lambda _: os._exit(9); site_agent.cli.main()"
    done = subprocess.run([sys.executable, "-c", dying, "backup", tmp_path / "copy"], cwd=trial["north"].folder)
    assert done.returncode == 9 and not list(tmp_path.iterdir())
