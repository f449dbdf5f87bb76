"""The steps of docs/changes.md, through real processes, while a coordinator and an analyst keep asking."""

import copy
import functools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import tomli_w

from coordinator import InputError
from coordinator.setup import trial as setup
from tests.support import oracle
from tests.support.harness import Trial, edit_toml, eventually

pytestmark = pytest.mark.slow

OLD = {
    "id": "patient",
    "label": {"name": "outcome", "values": ["ill", "well"]},
    "features": {
        "age": {"kind": "number", "range": [0, 4]},
        "ward": {"kind": "category", "values": ["b", "c"]},
    },
}
NEW = copy.deepcopy(OLD) | {"outcomes": {"stay": {"kind": "number"}}}
NEW["features"]["ward"]["values"].insert(0, "a")
NEW["features"]["bmi"] = {"kind": "number", "range": [0, 1]}
POINT = {"age": 2, "ward": "b"}
K = 15


def rows(site, count=240, wards="bc"):
    """Few distinct values, so that only IDs decide who is among the nearest."""
    rng = random.Random(site)
    table = []
    for number in range(count):
        age = rng.randrange(5)
        outcome = "ill" if rng.random() < age / 5 else "well"
        values = {"age": age, "ward": rng.choice(wards), "bmi": rng.random(), "stay": rng.random()}
        table.append(values | {"patient": f"{site}-{number}", "outcome": outcome})
    return table


TABLES = {site: rows(site) for site in ("north", "south", "west")}


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    create = functools.partial(setup.create, private=setup.Private(20, shared_noise=True, exact_too=True))
    with Trial(
        tmp_path_factory.mktemp("changes"), OLD, TABLES, hubs=["main"], analysts=["ana"], create=create
    ) as trial:
        trial["main"].edit(lambda tables: tables["analysts"]["ana"].update(synopses=True))
        for site in trial.sites.values():
            site.edit(lambda tables: tables["privacy"].update(votes_per_record=30))
        yield trial.start()


def give(folder, schema):
    (folder / "schema.toml").write_text(tomli_w.dumps(schema))


def change(member, schema):
    give(member.folder, schema)
    assert member.reload()


@contextmanager
def asking(*askers):
    """Each asks again and again. It gives the answers so far, and a failure is raised at the end."""
    answers = [[] for _ in askers]
    stop = threading.Event()

    def keep_asking(asker, kept):
        while not stop.wait(0.05):
            kept.append(asker.query(POINT, K))

    def after_more():
        """Wait until each has had an answer that was begun after now."""
        before = list(map(len, answers))
        eventually(
            lambda: (
                any(loop.done() for loop in loops) or all(len(a) > n + 1 for a, n in zip(answers, before, strict=True))
            )
        )
        return answers

    with ThreadPoolExecutor() as pool:
        loops = [pool.submit(keep_asking, *pair) for pair in zip(askers, answers, strict=True)]
        try:
            after_more()
            yield after_more
        finally:
            stop.set()
        for loop in loops:
            loop.result()


def figures(asker):
    groups = asker.query(POINT, K, by="ward").groups
    adjusted = asker.query(POINT, K, adjust=asker.fit())
    return asker.describe().to_dict(), adjusted.shares, {name: group.votes for name, group in groups.items()}


def check_shared_noise(asker, sites):
    """Masks cancel only if all sites made the same digest, and otherwise leave counts near 2^63."""
    result = asker.query(POINT, 40, private=True)
    assert 0 < sum(result.votes.values()) < 2000
    assert len(result.privacy) == sites and all(stated["honest"] for stated in result.privacy.values())


def test_a_feature_a_value_and_an_outcome_are_added_under_load(trial):
    with trial.open() as coordinator, trial.open("ana") as analyst, asking(coordinator, analyst) as after_more:
        before = [figures(coordinator), figures(analyst)]
        scales = coordinator.tune().scales

        change(trial["north"], NEW)
        after_more()
        north, south, _ = coordinator.status()
        assert (north.state, south.state, south.detail) == ("ok", "ok", "")
        assert "is ahead of the caller's, and adds the value 'a' of 'ward', the feature 'bmi'" in north.detail
        assert coordinator.tune().scales == pytest.approx(scales)
        assert [figures(coordinator), figures(analyst)] == before
        for asker in (coordinator, analyst):
            check_shared_noise(asker, 3)
            assert asker.synopsis(share=0.2).query(POINT).prediction in ("ill", "well")

        change(trial["main"], NEW)  # too early, which harms no older question
        after_more()
        assert analyst.status()[0].state == "ok"
        check_askers_that_are_ahead(trial)

        for site in ("south", "west"):
            change(trial[site], NEW)
            after_more()
        assert figures(analyst) == before[1]
        check_shared_noise(analyst, 3)
        direct, through_hub = after_more()
    assert all(answer.neighbors == direct[0].neighbors for answer in direct)
    assert all(answer.complete and answer.votes == direct[0].votes for answer in direct + through_hub)

    newcomers = rows("north again", 30, wards="a")
    trial["north"].hold(TABLES["north"] + newcomers)
    assert trial["north"].reload()
    pooled = [row for table in (*TABLES.values(), newcomers) for row in table]
    with trial.open() as still_old:
        distances = [neighbor.distance for neighbor in still_old.query(POINT, 600).neighbors]
        assert (
            distances == [distance for distance, _ in oracle.neighbors(NEW, pooled, POINT | {"bmi": None}, 600)][:600]
        )
    give(trial.home(), NEW)
    point = {"age": 2, "ward": "a", "bmi": 0.5}
    with trial.open() as upgraded:
        oracle.assert_neighbors(
            upgraded.query(point, K).neighbors, oracle.neighbors(NEW, pooled, point, 30), K, "outcome"
        )
    assert "the schemas agree." in trial.run("status").stderr
    give(trial.home(), OLD)


def check_askers_that_are_ahead(trial):
    """North and the hub have the new schema, and south and west do not."""
    lacks = "schema is behind the caller's, and lacks the feature 'bmi'"
    for home in (trial.home(), trial.home("ana")):
        give(home, NEW)
    with trial.open() as coordinator, trial.open("ana") as analyst:
        for asker in (coordinator, analyst):
            assert sum(asker.query(POINT, K, features=["age", "ward"]).votes.values()) == K
        with pytest.raises(InputError, match=f"Site south cannot take part: its {lacks}.*same goes for site west"):
            coordinator.query(POINT | {"bmi": 0.5}, K)
        assert [site.state for site in coordinator.status()] == ["ok", "different schema", "different schema"]

        with pytest.raises(InputError, match=f"a site's {lacks}") as caught:
            analyst.query(POINT | {"bmi": 0.5}, K)
        (hub,) = analyst.status()
        assert "a site's schema is behind" in hub.detail and "the feature 'bmi'" in hub.detail
        assert not any(site in f"{caught.value} {hub.detail}" for site in TABLES)

        # Or an analyst could drop a site at will, and get its part by subtraction.
        change(trial["south"], NEW)
        with pytest.raises(InputError, match=f"a site's {lacks}"):
            analyst.query(POINT | {"bmi": 0.5}, K, min_sites=2)
        assert coordinator.query(POINT | {"bmi": 0.5}, K, min_sites=2).sites["west"] == "different schema"
    for home in (trial.home(), trial.home("ana")):
        give(home, OLD)


def test_a_site_leaves_and_joins_under_load(trial):
    hub = trial["main"]
    others = [trial["north"], trial["south"]]
    kept = {}

    def set_roster(site, listed):
        def edit(tables):
            shared = tables["privacy"]["shared"]
            kept.setdefault("roster", dict(shared["sites"]))
            shared.update(honest=len(listed), sites={name: kept["roster"][name] for name in listed})

        site.edit(edit)
        assert site.reload()

    with trial.open("ana") as analyst, asking(analyst) as after_more:
        edit_toml(hub.config, lambda tables: kept.update(west=tables["sites"].pop("west")))
        assert hub.reload()
        for site in others:
            set_roster(site, ["north", "south"])
            check_shared_noise(analyst, 2)
        after_more()
        trial["west"].kill()
        after_more()

        trial["west"].start()
        for site in others:
            set_roster(site, ["north", "south", "west"])
            check_shared_noise(analyst, 2)
        edit_toml(hub.config, lambda tables: tables["sites"].update(west=kept["west"]))
        assert hub.reload()
        check_shared_noise(analyst, 3)
        (answers,) = after_more()
    assert all(answer.complete and sum(answer.votes.values()) == K for answer in answers)
    assert answers[-1].votes == answers[0].votes
