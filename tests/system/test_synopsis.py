"""Making a synopsis through real agents and a hub, set up by commands alone."""

import json
import signal
from functools import partial

import pyarrow as pa
import pytest

from coordinator import InputError, Synopsis, UnavailableError
from coordinator.client.attempt import Attempt
from coordinator.setup import trial as setup
from tests.support import ward
from tests.support.harness import Trial, edit_toml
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


def test_a_failure_half_way_says_what_was_spent_and_is_not_tried_again(trial, monkeypatch):
    exchange = Attempt._exchange

    async def killing(self, stream, sent):
        if self.rounds == 3 and stream.site == "south":
            trial["south"].signal(signal.SIGKILL)
        return await exchange(self, stream, sent)

    monkeypatch.setattr(Attempt, "_exchange", killing)
    with trial.open() as federation, pytest.raises(UnavailableError, match=r"Every site has spent a share of 0\.1"):
        federation.synopsis(share=0.1, min_sites=1)
    assert spent(trial) == [0.6, 0.6]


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
