"""Version 0.3.0 and this code make a synopsis together, in every role, and share its noise."""

import json

import pyarrow as pa
import pytest

from coordinator import Synopsis
from tests.support import ward
from tests.support.harness import Trial, edit_toml
from tests.support.pair import call
from tests.support.release import Release

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

ASKED = {
    None: ["--by", "smoker"],
    "to-old": ["--outcome", "death", "--at", 90],
    "to-new": ["--outcome", "stay", "--features", "age"],
}


def test_old_and_new_members_make_a_synopsis_under_shared_noise(tmp_path_factory, tmp_path):
    release = Release("255c09e", tmp_path_factory.mktemp("release"))
    tables = {name: pa.table(ward.patients(1000, seed)) for seed, name in enumerate(["old", "new"])}
    members = {"hubs": ["old-hub", "new-hub"], "analysts": ["to-old", "to-new"]}
    with Trial(tmp_path, ward.SCHEMA, tables, create=release.create, **members) as trial:
        keys = {name: call("site-agent", "cert", "show", cwd=trial[name].folder).stdout.split()[6] for name in tables}
        privacy = {"epsilon": 8, "delta": 1e-6, "shared": {"honest": 2, "sites": keys}}
        for age in ("old", "new"):
            trial[age].edit(lambda site: site.update(privacy=privacy))
            trial.keep("hubs", [f"{age}-hub"], analyst=f"to-{age}")
        trial.allow(synopsis_share=1.0)
        release.serve(trial["old"])
        release.serve(trial["old-hub"])
        trial.start()
        for age, program in [("old", release.run), ("new", call)]:
            for analyst, flags in ASKED.items():
                asking = ("coordinator", "synopsis", "--share", 0.1, "--out", age, "--json", *flags)
                done = program(*asking, cwd=trial.home(analyst))
                facts = json.loads(done.stdout)
                assert abs(facts["rows"] - 2000) < 100  # or the masks did not cancel
                assert [stated["honest"] for stated in facts["privacy"].values()] == [2, 2]
                assert ("cannot repeat its sums" in done.stderr) == (age == "new")
        assert_only_new_members_are_asked_for_absence(trial)


def assert_only_new_members_are_asked_for_absence(trial):
    """Only the asker's schema has the key, which version 0.3.0 would refuse in its own."""
    for analyst in ASKED:
        home = trial.home(analyst)
        edit_toml(home / "schema.toml", lambda schema: schema["features"]["noise"].update(informative_missing=True))
        refused = call("coordinator", "synopsis", "--share", 0.1, "--out", "sign", cwd=home, status=2)
        assert "upgrade" in refused.stderr.lower() and not (home / "sign").exists()
    ledger = json.loads(call("site-agent", "privacy", "--json", cwd=trial["new"].folder).stdout)
    assert ledger["synopsis_share_spent"] == pytest.approx(0.6)

    asking = ("coordinator", "synopsis", "--share", 0.1, "--out")
    call(*asking, "without", "--features", "age", cwd=trial.folder)
    call(*asking, "sign", "--sites", "new", cwd=trial.folder)
    features = Synopsis.open(trial.folder / "sign").schema.features
    assert [feature.name for feature in features if feature.informative_missing] == ["noise"]
