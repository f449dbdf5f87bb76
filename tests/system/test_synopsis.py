"""Making a synopsis through real agents and a hub, set up by commands alone."""

import asyncio
import json
import signal
import sqlite3
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pyarrow as pa
import pytest

from coordinator import InputError, RefusedError, Synopsis, UnavailableError
from coordinator.client.attempt import Attempt
from coordinator.setup import trial as setup
from coordinator.synopsis import leading
from tests.support import ward
from tests.support.harness import Trial, command, edit_toml, environment, eventually
from tests.support.pair import call


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    tables = {name: pa.table(ward.patients(2000, seed)) for seed, name in enumerate(["north", "south"])}
    with Trial(tmp_path_factory.mktemp("synopsis"), ward.SCHEMA, tables, hubs=["main"], analysts=["ana"]) as trial:
        yield trial.start()


def ask(trial, *flags, analyst=None, status=0):
    return call("coordinator", "synopsis", *flags, cwd=trial.home(analyst), status=status)


def steward(site, *arguments):
    return call("site-agent", *arguments, cwd=site.folder).stdout


def spent(trial):
    return [json.loads(steward(site, "privacy", "--json"))["synopsis_share_spent"] for site in trial.sites.values()]


def test_it_is_off_until_every_steward_turns_it_on_and_nothing_is_spent_before(trial):
    assert "[privacy]" in ask(trial, "--share", 0.2, "--out", "s", status=3).stderr
    keys = {name: steward(site, "cert", "show").split()[6] for name, site in trial.sites.items()}
    for name, other in (("north", "south"), ("south", "north")):
        steward(trial[name], "set-privacy", "--epsilon", 8, "--share-with", f"{other}={keys[other]}", "--honest", 2)
    for name in ("north", "south"):
        assert trial[name].reload()
        if name == "south":
            assert "south refused" in ask(trial, "--share", 0.2, "--out", "s", status=3).stderr
        for client in ("coordinator", "main"):
            said = steward(trial[name], "admit", client, "--rule", "access=private", "--rule", "synopsis_share=0.5")
        assert "50% of each record's budget on synopses" in " ".join(said.split()) and trial[name].reload()
    facts = json.loads(ask(trial, "--share", 0.25, "--dry-run", "--json").stdout)
    assert 3 < facts["epsilon"] < 4 and facts["rows_needed"] < 1000 and facts["privacy"]["north"]["honest"] == 2
    for out in ("nowhere/s", "schema.toml"):
        ask(trial, "--share", 0.2, "--out", out, status=2)
    assert spent(trial) == [0, 0] and not (trial.folder / "s").exists()


def test_a_coordinator_makes_one_and_the_sites_record_it(trial):
    assert "there are about" in ask(trial, "--share", 0.25, "--out", "s").stdout
    assert Synopsis.open(trial.folder / "s").query(ward.OLD).prediction == "ill" and spent(trial) == [0.25, 0.25]
    assert (trial.folder / "s").stat().st_size < 5000
    (entry,) = [each for each in trial["north"].audit() if "share_spent" in each["terms"]]
    assert (entry["terms"]["share_spent"], entry["shared_with"], entry["queries"]) == (0.25, ["north", "south"], 1)
    assert "--new-rows" in ask(trial, "--share", 0.3, "--out", "t", status=3).stderr
    steward(trial["north"], "audit", "verify")


def test_an_analyst_gets_one_that_names_no_site(trial):
    with trial.open("ana") as federation:
        made = federation.synopsis(share=0.25, outcome="death", at=[180], out=trial.folder / "d")
    assert made.query(ward.OLD).survival[0].probability < made.query(ward.YOUNG).survival[0].probability
    assert list(made.privacy) == ["site 1", "site 2"] and "north" not in (trial.folder / "d").read_text()
    assert trial["main"].audit()[-1]["given"]["cells"] == json.loads((trial.folder / "d").read_text())["cells"]
    assert "north" not in ask(trial, "--share", 0.5, "--out", "t", analyst="ana", status=3).stderr


def before_round(monkeypatch, number, fault):
    """Bring about the fault once, just before this round of sums is sent."""
    exchange = Attempt._exchange
    faults = [fault]

    async def failing(self, stream, sent):
        if self.rounds == number + 1 and faults:
            await asyncio.to_thread(faults.pop())
        return await exchange(self, stream, sent)

    monkeypatch.setattr(Attempt, "_exchange", failing)


def rounds_logged(site):
    with closing(sqlite3.connect(site.folder / "state.sqlite")) as db:
        return db.execute("SELECT count(*) FROM noisy_sums").fetchone()[0]


def slow_down(site, factor):
    site.edit(lambda tables: tables["privacy"].update(deadline_factor=factor))
    assert site.reload()


def test_a_site_that_restarts_half_way_is_waited_for_and_never_left_out(trial, monkeypatch):
    before_round(monkeypatch, 3, trial["south"].restart)
    with trial.open() as federation:
        synopsis = federation.synopsis(share=0.02, min_sites=1)
    assert list(synopsis.privacy) == ["north", "south"] and spent(trial) == [0.52, 0.52]
    assert not (trial.folder / "unfinished").exists()


def test_after_a_site_has_stayed_down_the_same_command_finishes_for_nothing(trial, monkeypatch):
    before_round(monkeypatch, 2, trial["south"].kill)
    monkeypatch.setattr(leading, "PATIENCE_SECONDS", 0)
    with trial.open() as federation, pytest.raises(UnavailableError, match=r"spent a share of 0\.23.*Nothing is lost"):
        federation.synopsis(share=0.23)
    trial["south"].start()
    assert "Going on" in ask(trial, "--share", 0.23, "--out", "finished").stderr  # though its whole share is spent
    assert Synopsis.open(trial.folder / "finished").query(ward.OLD).prediction == "ill" and spent(trial) == [0.75, 0.75]


def test_an_analyst_who_presses_ctrl_c_and_loses_its_hub_finishes_for_nothing(trial):
    flags = ["synopsis", "--share", "0.05", "--out", "s"]
    slow_down(trial["south"], 20)
    before = rounds_logged(trial["south"])
    asker = subprocess.Popen(
        command("coordinator", *flags),
        cwd=trial.home("ana"),
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),  # a shell's background job ignores it
    )
    eventually(lambda: rounds_logged(trial["south"]) > before, 60)
    asker.send_signal(signal.SIGINT)
    said = asker.communicate()[1]
    trial["main"].restart()
    slow_down(trial["south"], 1)
    assert "Nothing is lost" in said and asker.returncode == 130
    assert "Going on" in ask(trial, *flags[1:], analyst="ana").stderr
    assert Synopsis.open(trial.home("ana") / "s").privacy and spent(trial) == [0.8, 0.8]


def test_a_finished_synopsis_is_kept_if_its_name_has_been_taken_meanwhile(trial, monkeypatch):
    out = trial.folder / "taken"
    before_round(monkeypatch, 4, partial(out.write_text, "someone else's"))
    with trial.open("ana") as federation, pytest.raises(InputError, match="File name too long"):
        federation.synopsis(share=0.05, out=trial.folder / ("x" * 300))
    for site in trial.sites.values():
        steward(site, "admit", "coordinator", "--rule", "synopsis_share=1")
        assert site.reload()
    with trial.open() as federation, pytest.raises(InputError, match="is kept as") as raised:
        federation.synopsis(share=0.05, out=out)
    assert Synopsis.open(raised.value.facts["path"]).privacy and out.read_text() == "someone else's"
    assert spent(trial) == [0.85, 0.85]


def test_of_two_askers_who_race_for_the_last_share_one_finishes_and_the_other_pays_nothing(trial):
    def attempt(outcome):
        with trial.open() as federation:
            try:
                return federation.synopsis(share=0.1, outcome=outcome)
            except RefusedError as error:
                return error

    with ThreadPoolExecutor(2) as pool:
        (refusal,) = [end for end in pool.map(attempt, ["fate", "grade"]) if not isinstance(end, Synopsis)]
    assert "spent" not in str(refusal) and spent(trial) == [0.95, 0.95]


def test_what_bears_on_the_decision_is_said_before_anything_is_spent(trial):
    trial["south"].edit(lambda site: site["privacy"].pop("shared"))
    assert trial["south"].reload()
    for analyst in (None, "ana"):
        with trial.open(analyst) as federation, warnings.catch_warnings():
            warnings.simplefilter("error")
            with pytest.raises(UserWarning, match="whole noise"):
                federation.synopsis(share=0.01)
    assert "will be pure noise" in ask(trial, "--share", 0.5, "--new-rows", "--dry-run").stderr
    assert spent(trial) == [0.95, 0.95]


def test_a_site_in_a_long_round_is_busy_and_a_frozen_one_is_down(trial):
    north = trial["north"]
    slow_down(north, 30)
    before = rounds_logged(north)
    with trial.open() as federation, ThreadPoolExecutor(1) as pool:
        pool.submit(ask, trial, "--share", 0.01, "--sites", "north", "--timeout", 4, "--out", "slow", status=4)
        eventually(lambda: rounds_logged(north) > before, 60)
        trial["south"].signal(signal.SIGSTOP)
        states = [status.state for status in federation.status(timeout=1.5)]
        trial["south"].signal(signal.SIGCONT)
    assert states == ["busy", "down"]


def test_the_error_lists_all_that_the_schema_lacks(trial):
    def strip(schema):
        for table, key in [("age", "range"), ("scan", "range")]:
            del schema["features"][table][key]
        del schema["features"]["smoker"]["values"], schema["outcomes"]["stay"]["range"]

    edit_toml(trial.folder / "schema.toml", strip)
    with trial.open() as federation, pytest.raises(InputError, match=r"for age, scan, stay, and `values` for smoker"):
        federation.synopsis(share=0.1, outcome="stay")


def test_a_private_trial_from_a_draft_needs_no_edit(tmp_path):
    rows = (
        ward.patients(3000)
        .drop(columns=["scan", "stay", "days", "dead", "grade"])
        .rename(columns={"patient": "patient_id"})
    )
    rows.to_csv(tmp_path / "rows.csv", index=False)
    call(
        "coordinator",
        "init",
        "draft",
        "--like",
        "rows.csv",
        "--label",
        "fate",
        "--site",
        "a=127.0.0.1:1",
        "--private",
        3,
        cwd=tmp_path,
    )
    schema, create = (tmp_path / "draft/schema.toml").read_text(), partial(setup.create, private=setup.Private(3))
    with (
        Trial(tmp_path / "trial", schema, {"north": tmp_path / "rows.csv"}, create=create) as trial,
        trial.start().open() as federation,
    ):
        assert federation.synopsis(share=1).query(ward.OLD).prediction == "1"
