"""What an analyst can try on a hub's guards. Each attempt fails, and succeeds once its guard is taken out."""

import json
import shutil
import signal
from contextlib import ExitStack, nullcontext

import pytest

from coordinator import RefusedError, UnavailableError
from fedknn.v1 import site_pb2
from tests.support import clinic, raw, unguarded
from tests.support.harness import Trial
from tests.support.pair import call

TABLES = clinic.tables("north", "south", "east")
both_ways = pytest.mark.parametrize("guarded", [True, False], ids=["guarded", "unguarded"])


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """Each site has its own max_k, so that a choice of k picks the sites that refuse. bob has no `min_sites`."""
    folder = tmp_path_factory.mktemp("hub")
    with Trial(folder, clinic.SCHEMA, TABLES, hubs=["main"], analysts=["ana", "bob", "eve"]) as trial:
        trial["north"].edit(lambda site: site["clients"]["main"].update(deny_analysts=["Eve"]))
        trial["south"].edit(lambda site: site["clients"]["main"].update(max_k=20))
        trial["east"].edit(lambda site: site["clients"]["main"].update(max_k=10))
        trial["main"].edit(lambda hub: hub["analysts"]["bob"].pop("min_sites"))
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy={"epsilon": 1.0, "delta": 1e-6, "votes_per_record": 9}))
        for name in ("main", "north"):
            unguarded.enlist(trial[name])
        yield trial.start()


def ask(trial, analyst, k, **options):
    """The result, or the text of the refusal."""
    with trial.open(analyst) as federation:
        try:
            return federation.query(clinic.POINT, k, **options)
        except RefusedError as error:
            return str(error)


@both_ways
@pytest.mark.parametrize("options", [{"k": 15}, {"k": 15, "min_sites": 2}, {"k": 5, "private": True}])
def test_nothing_that_answers_a_query_names_a_site(trial, guarded, options):
    with unguarded.without(trial["main"], None if guarded else "discretion"):
        answer = ask(trial, "ana", **options)
    assert ("east" not in (answer if isinstance(answer, str) else json.dumps(answer.to_dict()))) == guarded


@both_ways
def test_an_analyst_cannot_ask_for_fewer_sites_than_the_hub_allows(trial, guarded):
    with unguarded.without(trial["main"], None if guarded else "min_sites"):
        answer = ask(trial, "ana", 5, min_sites=1)
    assert "rule: min_sites" in answer if guarded else answer.complete


@both_ways
@pytest.mark.parametrize(("k", "min_sites", "left"), [(15, 2, ["north", "south"]), (25, 1, ["north"])])
def test_an_analyst_cannot_drop_a_site_by_provoking_its_refusal(trial, guarded, k, min_sites, left):
    with unguarded.without(trial["main"], None if guarded else "lone site"):
        answer = ask(trial, "bob", k, min_sites=min_sites)
    rows = [row for site in left for row in TABLES[site]]
    assert (
        "rest on so many patients" in answer if guarded else answer.votes == clinic.pooled_votes(clinic.POINT, k, rows)
    )


def test_a_site_that_is_out_is_dropped_and_counted_but_not_named(trial):
    with ExitStack() as frozen:
        trial["east"].signal(signal.SIGSTOP)
        frozen.callback(trial["east"].signal, signal.SIGCONT)
        answer = ask(trial, "ana", 5, min_sites=2, timeout=6)
        with raw.Client(trial["main"], trial.home("ana"), trial.schema) as client:
            sent = client.call("Status", site_pb2.StatusRequest(with_sites=True).SerializeToString())
    assert answer.votes == clinic.pooled_votes(clinic.POINT, 5, TABLES["north"] + TABLES["south"])
    assert not answer.complete
    assert list(site_pb2.StatusResponse.FromString(sent).troubled_sites.values()) == ["down"]
    assert b"east" not in sent


@both_ways
def test_a_site_bars_one_analyst_of_a_hub(trial, guarded):
    with unguarded.without(trial["north"], None if guarded else "analyst rules"):
        answer = ask(trial, "eve", 5)
        assert ask(trial, "ana", 5).complete
    assert "it has barred you" in answer if guarded else answer.complete


def test_the_hub_logs_each_filter_and_the_votes_that_it_released(trial):
    result = ask(trial, "ana", 7, where="x>0.25")
    logged = json.loads(
        call("coordinator", "audit", "show", "--json", cwd=trial["main"].folder).stdout.splitlines()[-1]
    )
    assert logged["filters"] == ["x>0.25"]
    assert logged["released"] == [{"prediction": result.prediction, "votes": result.votes}]


@both_ways
def test_a_refusal_does_not_show_which_site_holds_a_patient(trial, guarded):
    north = trial["north"]
    north.edit(lambda site: site["clients"]["main"].update(labels_per_day=0))
    with unguarded.without(north, None if guarded else "whole stream held"):
        assert north.reload()
        answers = [ask(trial, "ana", 5, where=f"x={TABLES[site][0]['x']}") for site in ("north", "south")]
    north.edit(lambda site: site["clients"]["main"].pop("labels_per_day"))
    assert north.reload()
    assert [isinstance(each, str) for each in answers] == [True, guarded]


@both_ways
def test_silence_never_leaves_an_analyst_with_one_sites_answer(trial, guarded):
    with unguarded.without(trial["main"], None if guarded else "lone site"), ExitStack() as frozen:
        for site in ("south", "east"):
            trial[site].signal(signal.SIGSTOP)
            frozen.callback(trial[site].signal, signal.SIGCONT)
        with pytest.raises(UnavailableError) if guarded else nullcontext():
            assert not ask(trial, "bob", 5, min_sites=1, timeout=3).complete


def test_an_error_that_the_hub_finds_itself_names_no_site(tmp_path):
    rows = clinic.rows("north", 5)
    with Trial(tmp_path, clinic.SCHEMA, {"north": rows, "south": rows}, hubs=["main"], analysts=["ana"]) as trial:
        for name in ("site.secret", "state.sqlite"):
            shutil.copy(trial["north"].folder / name, trial["south"].folder)
        with pytest.raises(UnavailableError) as raised:
            ask(trial.start(), "ana", 10)
        assert "north" not in str(raised.value) and "north and south sent the same ID" in trial["main"].log()
