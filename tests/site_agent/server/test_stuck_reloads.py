"""Rules take effect, `health` tells the truth and the agent stops cleanly, while a reload waits for its table."""

import os
import signal

import psutil
import pytest

from coordinator import RefusedError
from tests.support.harness import Trial, eventually
from tests.support.pair import NUMBER, call, schema_of

ROWS = [{"patient": number, "x": number, "y": "ab"[number % 2]} for number in range(20)]
ENDLESS = "SELECT * FROM patients WHERE x <= (SELECT max(hash(n)) FROM range(1000000000000) AS t(n))"
SCHEMA = schema_of({"values": ["a", "b"]}, settings={"id": "patient"}, x=NUMBER)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    pytest.importorskip("duckdb")
    with Trial(tmp_path_factory.mktemp("stuck"), SCHEMA, {"north": ROWS}) as trial:
        trial["north"].edit(lambda tables: tables.update(privacy={"epsilon": 1.0, "delta": 1e-6}))
        yield trial.start()


@pytest.fixture
def site(trial):
    site = trial["north"]
    settings = site.config.read_text()
    yield site
    site.config.write_text(settings)
    if site.process.poll() is None:
        assert site.reload()


def hang_up(site):
    before = len(site.log())
    site.signal(signal.SIGHUP)
    eventually(lambda: "rules are in force" in site.log()[before:], 20)


def get_stuck_in_a_query(site):
    def seconds_used():
        return psutil.Process(site.process.pid).cpu_times().user

    site.edit(lambda tables: tables.update(data={"path": str(site.folder), "query": ENDLESS}))
    before = seconds_used()
    hang_up(site)
    eventually(lambda: seconds_used() > before + 0.4)


def get_stuck_in_a_file(site):
    """Opening a pipe that nobody writes to blocks, as a file on a dead network share does."""
    pipe = site.folder / "pipe.toml"
    if not pipe.exists():
        os.mkfifo(pipe)
    site.edit(lambda tables: tables.update(schema=str(pipe)))
    hang_up(site)


def health(site):
    checked = call("site-agent", "health", cwd=site.folder)
    assert checked.stdout == "serving\n"
    return checked.stderr


def test_a_removed_client_is_refused_and_health_says_what_is_out_of_date(trial, site):
    assert health(site) == ""
    get_stuck_in_a_query(site)
    assert "has been reading the table since" in health(site)
    with trial.open() as federation:
        assert len(federation.query([0], 3).neighbors) == 3
        call("site-agent", "remove", "coordinator", cwd=site.folder)
        assert "not in force yet" in health(site)
        hang_up(site)
        with pytest.raises(RefusedError, match="not listed"):
            federation.query([0], 3)
    assert "not in force" not in health(site) and "A newer reload replaces" in site.log()


def test_new_privacy_settings_do_not_wait_for_the_table(trial, site):
    get_stuck_in_a_query(site)
    site.edit(lambda tables: tables["privacy"].update(max_radius=2))
    hang_up(site)
    with trial.open() as federation:
        eventually(lambda: federation.status()[0].permissions.max_radius == 2, 20)
        site.edit(lambda tables: tables.pop("privacy"))
        hang_up(site)
        assert not federation.status()[0].permissions.private


def test_a_replaced_query_stops_running(site):
    def is_idle():
        return psutil.Process(site.process.pid).cpu_percent(0.2) < 5

    get_stuck_in_a_query(site)
    site.edit(lambda tables: tables["data"].update(query="SELECT * FROM patients"))
    assert site.reload() and health(site) == ""
    eventually(is_idle, 20)


def test_a_failed_reload_says_whether_the_rules_changed(site):
    site.edit(lambda tables: tables["data"].update(path="nowhere.csv"))
    assert not site.reload() and "rules are in force" in site.log().splitlines()[-2]
    assert "the last reload failed" in health(site)
    site.edit(lambda tables: tables.update(misspelt=1))
    assert not site.reload() and "old rules stay in force" in site.log().splitlines()[-1]


def test_a_read_that_cannot_be_interrupted_holds_up_neither_a_reload_nor_the_exit(site):
    get_stuck_in_a_file(site)
    site.edit(lambda tables: tables.pop("schema"))
    assert site.reload()
    get_stuck_in_a_query(site)
    site.signal(signal.SIGTERM)
    assert site.process.wait(20) == 0
    assert "Giving up a reload" in site.log() and "terminate called" not in site.log()
