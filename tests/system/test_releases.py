"""Each release and this code serve each other in every role, and what a release pickled still loads."""

import json
import pickle
import shutil
from types import SimpleNamespace

import pyarrow as pa
import pytest

from coordinator import Result, Results
from tests.support import clinic, rivals, treated
from tests.support.harness import Trial, edit_toml, eventually, run
from tests.support.release import RELEASES, Release

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

TABLES = clinic.tables("old", "new", "old-out", "new-out")
POOLED = [row for table in TABLES.values() for row in table]
DIRECT = TABLES["old"] + TABLES["new"]
PRIVACY = {"epsilon": 100, "delta": 1e-6, "votes_per_record": 20}
FIRST = pytest.mark.parametrize("release", list(RELEASES)[:1], indirect=True)
"""For what only the first release lacks."""
FIRST_TWO = pytest.mark.parametrize("release", list(RELEASES)[:2], indirect=True)

PICKLING = """
import json, pickle, sys
from coordinator import Federation
from coordinator.sklearn import FederatedKNeighborsClassifier

config, points = sys.argv[1], json.loads(sys.argv[2])
with Federation.open(config) as federation:
    one, many = federation.query(points[0], 5, explain=True), federation.query_many(points, 5)
estimator = FederatedKNeighborsClassifier(config, 5).fit(points, ["ILL", "well", "well"])
pickle.dump((one, many, estimator), open("kept.pickle", "wb"))
print(json.dumps([one.to_dict(), [each.to_dict() for each in many], estimator.predict(points).tolist()]))
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    return Release(request.param, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def mixed(release, tmp_path_factory):
    """Made by the release. A member whose name starts with `old` still runs it, and the others have upgraded."""
    folder = tmp_path_factory.mktemp("mixed")
    members = {"hubs": ["old-hub", "new-hub"], "analysts": ["to-old", "to-new"], "dial_out": ["old-out", "new-out"]}
    with Trial(folder, clinic.SCHEMA, TABLES, create=release.create, **members) as trial:
        for name, member in trial.members.items():
            if name.startswith("old"):
                release.serve(member)
            if member.is_site:
                member.edit(lambda site: site.update(privacy=PRIVACY))
        trial.keep("sites", ["old", "new"])
        for age in ("old", "new"):
            trial.keep("hubs", [f"{age}-hub"], analyst=f"to-{age}")
        trial.start()
        for analyst in members["analysts"]:
            with trial.open(analyst) as federation:
                eventually(lambda: all(status.state == "ok" for status in federation.status()))
        (folder / "q.json").write_text(json.dumps(clinic.POINT))
        yield trial


@pytest.fixture(params=["old asker", "new asker"])
def ask(request, release, mixed):
    def ask(*flags, analyst=None, status=0):
        program = release.run if request.param == "old asker" else run
        query = ("coordinator", "query", "--point", mixed.folder / "q.json", "--json", *flags)
        done = program(*query, cwd=mixed.home(analyst), status=status)
        return done.stderr if status else json.loads(done.stdout)

    return ask


@pytest.mark.parametrize("strategy", ["ranks", "paper", "gather"])
def test_a_coordinator_gets_the_pooled_answer_from_old_and_new_sites(ask, strategy):
    neighbors = ask("--k", 15, "--strategy", strategy, "--where", "x>0.2")["neighbors"]
    result = SimpleNamespace(neighbors=[SimpleNamespace(**each) for each in neighbors])
    clinic.assert_exact(result, [[row for row in DIRECT if row["x"] > 0.2]], clinic.POINT, 15)
    assert {each["site"] for each in neighbors} == {"old", "new"}


@pytest.mark.parametrize("hub", ["old", "new"])
def test_an_analyst_gets_the_pooled_votes_through_an_old_or_a_new_hub(ask, hub):
    result = ask("--k", 25, analyst=f"to-{hub}")
    assert result["complete"] and result["leader"] == f"{hub}-hub"
    assert result["votes"] == clinic.pooled_votes(clinic.POINT, 25, POOLED)


@pytest.mark.parametrize(("analyst", "rows"), [(None, DIRECT), ("to-old", POOLED), ("to-new", POOLED)])
def test_private_votes_add_up_over_old_and_new_sites(ask, analyst, rows):
    result = ask("--k", 1000, "--private", "--radii", "9", analyst=analyst)
    assert result["votes"] == pytest.approx(
        clinic.pooled_votes(clinic.POINT, len(rows), rows), abs=7 * result["standard_error"]
    )
    assert {stated["epsilon"] for stated in result["privacy"].values()} == {100}


@pytest.mark.parametrize("analyst", [None, "to-old", "to-new"])
def test_a_refusal_is_understood(ask, analyst):
    assert "rule: max_k" in ask("--k", 1001, analyst=analyst, status=3)


def test_results_and_a_fitted_estimator_pickled_by_the_release_load(release, mixed, tmp_path):
    points = clinic.points(3)
    printed = release.run("python", "-c", PICKLING, mixed.config, json.dumps(points), cwd=tmp_path).stdout
    one_then, many_then, predicted_then = json.loads(printed)
    one, many, estimator = pickle.loads((tmp_path / "kept.pickle").read_bytes())
    assert type(one) is Result and one.to_dict() == one_then and repr(one).startswith("Result(")
    assert type(many) is Results and [each.to_dict() for each in many] == many_then
    assert many.to_pandas()["prediction"].tolist() == [each["prediction"] for each in many_then]
    assert estimator.predict(points).tolist() == predicted_then
    assert estimator.classes_.tolist() == ["ILL", "well"]
    assert estimator.score(points, predicted_then) == 1


@pytest.mark.parametrize("choice", [("--outcome", "again"), ("--scale", "x=2")])
@pytest.mark.parametrize(
    ("analyst", "named"),
    [(None, "Site old cannot"), ("to-old", "Hub old-hub cannot"), ("to-new", "a site must be upgraded")],
)
@FIRST
def test_a_member_that_would_ignore_an_outcome_or_a_scale_is_to_be_upgraded(mixed, choice, analyst, named):
    def allow(tables):
        for rules in (tables.get("clients") or tables["analysts"]).values():
            rules.update(scales=True, outcomes=["outcome", "again"])

    upgraded = [member for name, member in mixed.members.items() if name.startswith("new")]
    for folder in (mixed.home(analyst), *(member.folder for member in upgraded)):
        edit_toml(folder / "schema.toml", lambda schema: schema.update(outcomes={"again": {"column": "outcome"}}))
    try:
        for member in upgraded:
            member.edit(allow)
            assert member.reload()
        query = ("query", "--point", mixed.folder / "q.json")
        said = mixed.run(*query, *choice, analyst=analyst, status=2).stderr
        assert named in said and "upgrade" in said and "Site new" not in said
        mixed.run(*query, "--features", "x,y", analyst=analyst)
    finally:
        edit_toml(mixed.home(analyst) / "schema.toml", lambda schema: schema.pop("outcomes"))


@pytest.mark.parametrize(("analyst", "named"), [(None, "Site old cannot"), ("to-old", "Hub old-hub cannot")])
def test_an_older_member_never_takes_a_competing_event_for_censoring(release, mixed, analyst, named):
    path = mixed.home(analyst) / "schema.toml"
    edit_toml(path, lambda schema: schema.update(outcomes={"relapse": rivals.RELAPSE}))
    try:
        query = ("query", "--point", mixed.folder / "q.json")
        said = mixed.run(*query, "--outcome", "relapse", analyst=analyst, status=2).stderr
        assert named in said and "competing events" in said and "upgrade" in said
        mixed.run(*query, analyst=analyst)
        assert "schema.toml" in release.run("coordinator", *query, cwd=mixed.home(analyst), status=2).stderr
    finally:
        edit_toml(path, lambda schema: schema.pop("outcomes"))


@pytest.mark.parametrize(("analyst", "named"), [(None, "Site old cannot"), ("to-old", "Hub old-hub cannot")])
@pytest.mark.parametrize(
    ("release", "keys", "lacked"),
    [*((release, {}, "codes") for release in RELEASES[:2]), (RELEASES[2], {"system": "icd10"}, "systems of codes")],
    indirect=["release"],
    scope="module",
)
def test_a_member_that_cannot_read_codes_is_to_be_upgraded(mixed, analyst, named, keys, lacked):
    path = mixed.home(analyst) / "schema.toml"
    edit_toml(path, lambda schema: schema["features"].update(dx={"kind": "codes", **keys}))
    (mixed.folder / "codes.json").write_text(json.dumps(clinic.POINT | {"dx": ["I50"]}))
    try:
        said = mixed.run("query", "--point", mixed.folder / "codes.json", analyst=analyst, status=2).stderr
    finally:
        edit_toml(path, lambda schema: schema["features"].pop("dx"))
    assert named in said and f"does not support {lacked}" in said


@pytest.mark.parametrize(("analyst", "named"), [(None, "Site old cannot"), ("to-old", "Hub old-hub cannot")])
@FIRST
def test_describe_names_the_member_to_upgrade(mixed, analyst, named):
    said = mixed.run("describe", analyst=analyst, status=2).stderr
    assert named in said and "must upgrade fedknn" in said


@pytest.mark.parametrize("analyst", [None, "to-old", "to-new"])
def test_a_batch_is_exact_where_only_some_members_pack_it(mixed, analyst):
    points = clinic.points(30)
    with mixed.open(analyst) as federation:
        results = federation.query_many(points, 9)
    assert [each.votes for each in results] == [
        clinic.pooled_votes(p, 9, POOLED if analyst else DIRECT) for p in points
    ]


@pytest.mark.parametrize(("analyst", "named"), [(None, "Site old cannot"), ("to-old", "Hub old-hub cannot")])
@FIRST_TWO
def test_a_member_that_would_ignore_groups_is_to_be_upgraded(mixed, analyst, named):
    path = mixed.home(analyst) / "schema.toml"
    edit_toml(path, lambda schema: schema.update(outcomes={"arm": {"values": ["a", "b"]}}))
    try:
        said = mixed.run("query", "--point", mixed.folder / "q.json", "--by", "arm", analyst=analyst, status=2).stderr
        assert named in said and "must upgrade fedknn" in said
    finally:
        edit_toml(path, lambda schema: schema.pop("outcomes"))


@pytest.mark.parametrize("release", ["255c09e"], indirect=True)
def test_groups_share_one_reach_unless_the_hub_is_old_and_then_the_answer_says_so(release, tmp_path):
    tables = {name: pa.table(treated.patients(1500, seed)) for seed, name in enumerate(["old", "new"])}
    members = {"hubs": ["old-hub", "new-hub"], "analysts": ["to-old", "to-new"]}
    point = {"severity": 0.5, "age": 0}
    with Trial(tmp_path, treated.SCHEMA, tables, create=release.create, **members) as trial:
        for age in ("old", "new"):
            trial.keep("hubs", [f"{age}-hub"], analyst=f"to-{age}")
        release.serve(trial["old"])
        release.serve(trial["old-hub"])
        trial.start()
        answers = {}
        for analyst in (None, "to-new", "to-old"):
            with trial.open(analyst) as federation:
                answers[analyst] = federation.query(point, 40, by="arm")
        query = ("coordinator", "query", "--point", json.dumps(point), "--k", 40, "--by", "arm", "--json")
        by_old_analyst = json.loads(release.run(*query, cwd=trial.home("to-new")).stdout)
    direct = answers[None]
    assert direct.same_reach and direct.groups["none"].patients == 40 < direct.groups["drug"].patients
    assert {neighbor.site for neighbor in direct.groups["drug"].neighbors} == {"old", "new"}
    assert answers["to-new"].same_reach and answers["to-new"].differences == direct.differences
    assert by_old_analyst["comparable"] and by_old_analyst["differences"] == direct.differences
    assert answers["to-old"].same_reach is False and "k nearest of each group" in answers["to-old"].warnings[0]
    assert [group.patients for group in answers["to-old"].groups.values()] == [40, 40]


def test_an_older_member_needs_the_same_features_while_newer_ones_may_differ(release, mixed):
    def add_feature(schema):
        schema["features"]["site"] = {"kind": "category"}

    def drop_feature(schema):
        schema["features"].pop("site", None)

    site = mixed["new"]
    query = ("query", "--point", mixed.folder / "q.json")
    edit_toml(site.folder / "schema.toml", add_feature)
    try:
        assert site.reload()
        with mixed.open() as federation:
            clinic.assert_exact(federation.query(clinic.POINT, 9), [DIRECT], clinic.POINT, 9)
        assert "Site new cannot take part" in release.run("coordinator", *query, cwd=mixed.home(), status=2).stderr
        edit_toml(mixed.home() / "schema.toml", add_feature)
        said = mixed.run(*query, "--features", "x,y", status=2).stderr
        assert "Site old cannot take part" in said and "new" not in said
    finally:
        edit_toml(mixed.home() / "schema.toml", drop_feature)
        edit_toml(site.folder / "schema.toml", drop_feature)
        assert site.reload()


@pytest.mark.parametrize("release", RELEASES[-1:], indirect=True)
def test_the_changelog_s_upgrade_keeps_answers_logs_and_budgets_and_a_way_back(release, tmp_path):
    tables = {name: TABLES[name] for name in ("old", "old-out")}
    members = {"hubs": ["hub"], "analysts": ["ana"], "dial_out": ["old-out"]}
    pooled_votes = clinic.pooled_votes(clinic.POINT, 25, [row for table in tables.values() for row in table])
    query = ("coordinator", "query", "--point", json.dumps(clinic.POINT), "--json")

    def answer_of(program, *flags):
        program("coordinator", "status", "--wait", 60, cwd=trial.home("ana"))
        return json.loads(program(*query, *flags, cwd=trial.home("ana")).stdout)

    with Trial(tmp_path / "trial", clinic.SCHEMA, tables, create=release.create, **members) as trial:
        new_commands = {name: member.command for name, member in trial.members.items()}
        site = trial["old"]
        for member in trial.members.values():
            release.serve(member)
            if member.is_site:
                member.edit(lambda settings: settings.update(privacy=PRIVACY))
        trial.start()
        answer_of(release.run, "--k", 1000, "--private", "--radii", 9)
        ledger = json.loads(release.run("site-agent", "privacy", "--json", cwd=site.folder).stdout)
        assert ledger["records_that_voted"] == len(tables["old"])

        for name in ("old", "old-out", "hub"):
            member = trial[name]
            member.kill()
            shutil.copytree(member.folder, tmp_path / name, ignore=shutil.ignore_patterns("*.sock*"))
            member.command = new_commands[name]
            del member.environment["PYTHONPATH"]
            member.start()
            assert answer_of(release.run, "--k", 25)["votes"] == pooled_votes
        assert answer_of(run, "--k", 25)["votes"] == pooled_votes

        assert ledger.items() <= json.loads(site.run("privacy", "--json").stdout).items()
        assert site.usage("hub")["queries"] == 5
        site.run("audit", "verify")
    release.run("site-agent", "audit", "verify", cwd=tmp_path / "old")
