"""Shared noise as its users meet it: the commands, the settings, and real agents behind a hub."""

import functools
import json
import math
import tomllib
from contextlib import closing

import pytest
import tomli_w

from coordinator.client import hub_wire
from coordinator.options import Options
from coordinator.setup import trial as setup
from fedknn.access.audit import AuditLog
from fedknn.access.state import State
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.v1 import hub_pb2
from tests.support import clinic, raw
from tests.support.harness import Trial, edit_toml, eventually
from tests.support.pair import call
from tests.support.relay import Cut, Relay

pytestmark = pytest.mark.slow

NAMES = ("north", "south", "west")
ADDRESSES = [f"--site={name}=127.0.0.1:{7001 + number}" for number, name in enumerate(NAMES)]
OWN = {"epsilon": 1.0, "delta": 1e-6}
SHARED = OWN | {"honest": 3, "epsilon_if_all_collude": pytest.approx(1.8, abs=0.02)}
SIGMA = 14.327


def init(folder, *flags, schema=clinic.SCHEMA, status=0):
    (folder / "agreed.toml").write_text(tomli_w.dumps(schema))
    return call("coordinator", "init", "made", "--schema=agreed.toml", *ADDRESSES, *flags, cwd=folder, status=status)


def test_init_writes_sites_that_state_both_guarantees(tmp_path):
    init(tmp_path, "--private", 1, "--shared-noise")
    north = tmp_path / "made/sites/north"
    facts = json.loads(call("site-agent", "privacy", "--json", cwd=north).stdout)
    assert {name: facts[name] for name in SHARED} == SHARED
    assert facts["sigma"] == pytest.approx(SIGMA, rel=1e-3) and facts["votes_per_record"] == 10
    policy = json.loads(call("site-agent", "policy", "--json", cwd=north).stdout)
    assert [list(each["sites"]) for each in policy["privacy"].pop("trusted")] == [list(NAMES)]
    assert (
        policy["privacy"] == facts | {"sites": list(NAMES)} and policy["clients"]["coordinator"]["access"] == "private"
    )
    words = " ".join(call("site-agent", "policy", cwd=north).stdout.split())
    assert "at least 3 of these sites" in words and f"epsilon is {facts['epsilon_if_all_collude']}" in words


def test_init_from_a_sample_keeps_the_id_and_shares_nothing_unasked(tmp_path):
    lines = [f"P{number:04},{number % 17},{'ab'[number % 2]}" for number in range(100)]
    (tmp_path / "sample.csv").write_text("\n".join(["patient_id,x,y", *lines]))
    call("coordinator", "init", "made", "--like=sample.csv", "--label=y", *ADDRESSES, "--private=3", cwd=tmp_path)
    assert tomllib.loads((tmp_path / "made/schema.toml").read_text())["id"] == "patient_id"
    site = tomllib.loads((tmp_path / "made/sites/west/site.toml").read_text())
    assert site["privacy"] == {"epsilon": 3, "delta": 1e-6, "votes_per_record": 10}


@pytest.mark.parametrize(
    ("flags", "schema", "words"),
    [
        (["--shared-noise"], clinic.SCHEMA, "Add --private"),
        (["--private=0"], clinic.SCHEMA, "from 0.001 to 100"),
        (["--private=nan"], clinic.SCHEMA, "from 0.001 to 100"),
        (["--private=1"], {name: clinic.SCHEMA[name] for name in ("label", "features")}, "needs `id"),
        (["--private=1"], clinic.SCHEMA | {"label": {"name": "outcome"}}, "`values`"),
    ],
)
def test_init_writes_nothing_that_could_not_serve(tmp_path, flags, schema, words):
    assert words in init(tmp_path, *flags, schema=schema, status=2).stderr
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda shared: shared.update(honest=4), "lists only 3"),
        (lambda shared: shared.update(honest=0), "honest"),
        (lambda shared: shared["sites"].update(west="abc"), "west needs its key fingerprint"),
        (lambda shared: shared["sites"].update(west=shared["sites"]["south"].upper()), "counted twice"),
        (lambda shared: shared["sites"].update(WEST="ab" * 32), "used twice"),
        (lambda shared: shared["sites"].update(east=shared["sites"].pop("north")), "must list this site"),
    ],
)
def test_a_list_that_would_miscount_is_rejected(tmp_path, change, words):
    init(tmp_path, "--private=1", "--shared-noise")
    north = tmp_path / "made/sites/north"
    edit_toml(north / "site.toml", lambda site: change(site["privacy"]["shared"]))
    assert words in call("site-agent", "privacy", cwd=north, status=2).stderr


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """West dials out, so the coordinator knows only the other two. Each test has a crowd of its own."""
    rows = [
        {"patient": f"{x}-{i}", "outcome": "ill", "x": x, "y": 0, "ward": "a"} for x in range(9) for i in range(200)
    ]
    create = functools.partial(setup.create, private=setup.Private(1, shared_noise=True))
    members = {"hubs": ["main"], "analysts": ["ana"], "dial_out": ["west"], "create": create}
    with Trial(tmp_path_factory.mktemp("shared"), clinic.SCHEMA, dict.fromkeys(NAMES, rows), **members) as trial:
        trial.keep("sites", NAMES[:2])
        with trial.start().open("ana") as federation:
            eventually(lambda: federation.status()[0].state == "ok")
        yield trial


def at(x):
    return {"x": x, "y": 0, "ward": "a"}


def query(trial, x, *flags, analyst=None, status=0):
    (trial.folder / "q.json").write_text(json.dumps(at(x)))
    flags = ("--point", trial.folder / "q.json", "--k=100", "--private", "--radii=0.1", *flags)
    return call("coordinator", "query", *flags, cwd=trial.home(analyst), status=status)


def logged(site):
    with closing(State(site.folder / "state.sqlite", site.folder / "site.secret")) as state:
        return list(AuditLog(state).entries())


def assert_sum(result, sites, variances, privacy):
    assert result["standard_error"] == pytest.approx(SIGMA * math.sqrt(variances), rel=1e-3)
    assert result["votes"] == pytest.approx({"ill": 200 * sites, "well": 0}, abs=6 * result["standard_error"])
    assert list(result["privacy"].values()) == [privacy] * sites


def test_a_coordinator_gets_the_noise_of_one_site_in_no_more_round_trips(trial):
    result = json.loads(query(trial, 0, "--json").stdout)
    assert_sum(result, 2, 1, SHARED)
    assert result["cost"]["round_trips"] == 2 and not result["warnings"]
    assert "assumes 3 honest sites" in query(trial, 0).stdout
    assert logged(trial["north"])[-1]["shared_with"] == ["north", "south"]


def test_an_analyst_gets_it_from_a_site_that_dials_out_too_and_learns_no_name(trial):
    printed = query(trial, 1, "--json", analyst="ana").stdout
    assert_sum(json.loads(printed), 3, 1, SHARED)
    assert not [name for name in NAMES if name in printed]


def test_predict_and_evaluate_use_it(trial):
    (trial.folder / "cases.csv").write_text("x,y,ward,outcome\n2,0,a,ill\n3,0,a,ill\n")
    flags = ("--points=cases.csv", "--k=100", "--private", "--radii=0.1")
    for command in ("predict", "evaluate"):
        with Relay(trial["north"], trial.folder) as relay:
            try:
                call("coordinator", command, *flags, cwd=trial.folder)
            finally:
                reach_directly(trial, "north")
        assert [type(wire.decode_reply(reply)) for _, reply in relay.queries] == [m.Offer, m.MaskedVotes]


def reach_directly(trial, name):
    edit_toml(trial.config, lambda tables: tables["sites"][name].update(address=trial[name].address))


def test_an_analyst_that_cannot_read_the_assumption_gets_each_sites_own_noise(trial):
    question = raw.question(trial.schema, at(4), own_noise=True)
    request = hub_wire.encode_ask(question, Options(100, radii=(0.1,)), trial.schema, 30)
    assert not hub_pb2.AskRequest.FromString(request).knows_shared_noise
    with raw.Client(trial["main"], trial.home("ana")) as client:
        (result,) = hub_wire.decode_answer(client.call("Ask", request), 1, "main")
    assert_sum(result.to_dict(), 3, 3, OWN)


def test_a_dropout_is_named_and_a_new_start_without_it_pays_again(trial):
    def lose_the_votes(reply):
        if isinstance(wire.decode_reply(reply), m.MaskedVotes):
            raise Cut
        return reply

    with Relay(trial["south"], trial.folder) as relay:
        relay.change = lose_the_votes
        try:
            assert "Site south is unavailable" in query(trial, 5, status=4).stderr
            before = trial["north"].usage()["queries"]
            result = json.loads(query(trial, 6, "--json", "--min-sites=1").stdout)
        finally:
            reach_directly(trial, "south")
    assert_sum(result, 1, 1, SHARED)
    assert not result["complete"] and trial["north"].usage()["queries"] == before + 2


def test_an_agent_refuses_bad_keys_before_it_logs_a_shell(trial):
    opening = m.OpenPrivate(raw.question(trial.schema, at(7)), [0.1], NAMES[:2])
    with raw.Client(trial["north"], trial.folder, trial.schema) as client, client.stream() as stream:
        key = stream.send(opening).key
        code, text = raw.failure(stream.send, m.Shell([0], [key, key]))
    assert code == "PERMISSION_DENIED" and "site south is not signed" in text
    assert [entry["event"] for entry in logged(trial["north"])[-2:]] == ["open private", "refused"]


def test_lists_that_disagree_give_own_noise_and_say_why(trial):
    settings = trial["south"].config.read_text()
    trial["south"].edit(lambda site: site["privacy"]["shared"]["sites"].update(north="ab" * 32))
    try:
        assert trial["south"].reload()
        direct, relayed = (query(trial, 8, "--json", analyst=analyst).stdout for analyst in (None, "ana"))
    finally:
        trial["south"].config.write_text(settings)
        assert trial["south"].reload()
    assert_sum(json.loads(direct), 2, 2, OWN)
    assert_sum(json.loads(relayed), 3, 3, OWN)
    assert "other key fingerprints" in direct and not [name for name in NAMES if name in relayed]
