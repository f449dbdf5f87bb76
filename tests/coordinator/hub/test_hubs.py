"""Hubs, analysts and sites that dial out."""

import csv
import json
import shutil
import signal
import struct
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from coordinator import Federation, InputError, RefusedError, UnavailableError
from coordinator.client import hub_wire
from coordinator.options import Options
from fedknn.v1 import hub_pb2
from tests.support import clinic, harness, pki, raw
from tests.support.harness import Trial, edit_toml, eventually
from tests.support.proxies import ConnectProxy, Proxy
from tests.support.relay import Relay

pytestmark = pytest.mark.slow

TABLES = clinic.tables("north", "south", "east")
POOLED = [row for rows in TABLES.values() for row in rows]
POINT = clinic.POINT


def pooled_votes(point, k, rows=POOLED):
    return clinic.pooled_votes(point, k, rows)


def wait_until_whole(trial):
    with trial.open("ana") as federation:
        eventually(lambda: all(status.state == "ok" for status in federation.status()))


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """East listens too, but the hubs reach it only by its own calls, which go through a proxy."""
    members = {"hubs": ["beta", "alpha"], "analysts": ["ana", "bob", "carl", "spied"], "dial_out": ["east"]}
    with Trial(tmp_path_factory.mktemp("hubs"), clinic.SCHEMA, TABLES, **members) as trial, ConnectProxy() as proxy:
        trial.proxy, port = proxy, harness.own_port()
        trial["east"].edit(lambda site: site.update(proxy=f"http://{proxy.address}", listen=f"127.0.0.1:{port}"))
        edit_toml(trial.config, lambda config: config["sites"]["east"].update(address=f"127.0.0.1:{port}"))
        trial["alpha"].edit(lambda hub: hub["analysts"].update(bob={"min_k": 9, "queries_per_day": 2}))
        trial.allow(queries_per_day=25_600)  # an analyst then asks 256 points at a time
        yield trial.start()


@pytest.fixture
def analyst(trial):
    wait_until_whole(trial)
    with trial.open("ana") as federation:
        yield federation


@pytest.mark.parametrize("strategy", ["ranks", "paper", "gather"])
def test_answers_through_a_hub_equal_direct_ones(trial, analyst, strategy):
    points = clinic.points(40)
    with trial.open() as federation:
        direct = federation.query_many(points, 10, where="x>0.2")
    through = analyst.query_many(points, 10, where="x>0.2", strategy=strategy)
    assert [(r.prediction, r.votes, r.tie) for r in through] == [(r.prediction, r.votes, r.tie) for r in direct]
    assert any(result.tie for result in through)
    keys = ["prediction", "votes", "tie", "complete", "leader", "warnings", "intervals", "shares"]
    assert list(through[0].to_dict()) == keys
    assert through[0].leader == "alpha"
    assert set(trial.proxy.targets) == {hub.address for hub in trial.hubs.values()}


def test_all_that_an_analyst_receives_holds_no_distance_id_or_site(trial, analyst):
    with trial.open() as federation:
        nearest = federation.query(POINT, len(POOLED)).neighbors
    with Relay(trial["alpha"], trial.home("spied")) as relay, trial.open("spied") as federation:
        assert federation.query(POINT, 15).votes == pooled_votes(POINT, 15)
        assert federation.query(POINT, 1000).warnings
        federation.status()
        with pytest.raises(RefusedError):
            federation.query(POINT, 1)
    received = b"".join(relay.sent)
    assert b"well" in received and b"min_k" in received
    for each in nearest:
        forms = [each.id.encode(), bytes.fromhex(each.id), each.site.encode() + b"\0", repr(each.distance)[:8].encode()]
        assert not any(form in received for form in (*forms, *(struct.pack(f, each.distance) for f in ("<d", "<f"))))
    answers = [reply for reply in relay.sent if b"CERTIFICATE" not in reply]
    assert not any(site.encode() in reply for site in TABLES for reply in answers)


def test_options_that_would_give_distances_away_are_refused(analyst):
    for options in ({"weights": "distance"}, {"max_distance": 0.3}, {"explain": True}):
        with pytest.raises(InputError, match="Hubs show no distances"):
            analyst.query(POINT, **options)


def test_a_filter_that_leaves_too_few_rows_gets_no_answer(analyst):
    third = sorted(row["x"] for row in POOLED)[2]
    result = analyst.query(POINT, 10, where=f"x<={third}")
    assert (result.prediction, result.votes) == (None, {}) and "withholds" in result.warnings[0]


def test_the_hub_has_its_own_rules_and_log_and_the_site_logs_both_names(trial, analyst):
    with trial.open("bob") as federation:
        with pytest.raises(RefusedError, match=r"Hub alpha refused.*min_k"):
            federation.query(POINT, 8)
        assert federation.query_many([POINT, POINT], 9)[0].complete
        with pytest.raises(RefusedError, match="queries_per_day"):
            federation.query(POINT, 9)
    assert [entry["refused"] for entry in trial["alpha"].audit("--client", "bob")] == ["min_k", None, "queries_per_day"]
    trial["alpha"].run("audit", "verify")
    assert [(e["client"], e["analyst"]) for e in trial["east"].audit("--client", "bob")] == [("alpha", "bob")]


def test_an_analyst_cannot_name_itself_as_another(trial, analyst):
    question = raw.question(trial.schema, POINT, analyst="forged")
    with raw.Client(trial["beta"], trial.home("ana")) as client:
        reply = client.call("Ask", hub_wire.encode_ask(question, Options(7), trial.schema, 30))
    assert len(hub_pb2.AskResponse.FromString(reply).verdicts) == 1
    assert trial["north"].audit("--client", "beta")[-1]["analyst"] == "ana"


def test_each_certificate_works_only_in_its_own_role(trial):
    with raw.Client(trial["north"], trial.home("ana"), trial.schema) as client:
        assert "unlisted" in raw.failure(client.converse, raw.opening(trial.schema, POINT, 5))[1]
    with raw.Client(trial["alpha"], trial["east"].folder) as client:
        assert "unlisted" in raw.failure(client.call, "Ask")[1]
    with raw.Client(trial["south"], trial["east"].folder) as client:
        assert "unlisted" in raw.failure(client.status)[1]
    listening = pki.certify("north.site.fedknn.internal", pki.issuer_of(trial), usages=[pki.CLIENT])
    for identity in (trial.home("ana"), pki.identity(trial, listening)):
        with raw.Client(trial["alpha"], identity) as client, client.stream("Tunnel") as tunnel:
            assert "unlisted" in raw.failure(next, tunnel.replies)[1]


def test_a_site_cannot_register_under_another_s_name(trial, analyst, tmp_path):
    """With east away, an agent that calls itself east, and holds another dialling site's certificate, stays out."""
    impostor = harness.Member(shutil.copytree(trial["east"].folder, tmp_path / "east"), "")
    key = pki.certs.read_key(impostor.folder / "private.key")
    other, _ = pki.certify("west.site.fedknn.internal", pki.issuer_of(trial), key=key)
    (impostor.folder / "certificate.pem").write_bytes(pki.certs.to_pem([other]))
    trial["east"].kill()
    try:
        impostor.start()
        eventually(lambda: "unlisted" in impostor.log())
        with pytest.raises(UnavailableError, match="a site is unavailable"):
            analyst.query(POINT, timeout=5)
        assert "Site east is unavailable: it has not dialled in" in trial["alpha"].log()
        result = analyst.query(POINT, 9, min_sites=2)
        assert not result.complete and result.votes == pooled_votes(POINT, 9, TABLES["north"] + TABLES["south"])
        assert analyst.status()[0].detail.startswith("1 of its sites cannot answer (down).")
    finally:
        impostor.kill()
        trial["east"].start()


def test_a_hub_reloads_its_analysts(trial, analyst):
    hub = trial["alpha"]
    before = hub.config.read_text()
    hub.edit(lambda config: config["analysts"].pop("ana"))
    assert hub.reload()
    with pytest.raises(RefusedError, match="unlisted"):
        analyst.query(POINT)
    hub.config.write_text(before)
    assert hub.reload() and analyst.query(POINT).leader == "alpha"


def test_reloading_a_hub_s_sites_fails_no_query_and_leaks_no_connection(trial, analyst):
    hub, stop = trial["alpha"], threading.Event()
    direct = trial["north"].address

    def keep_asking():
        while not stop.is_set():
            assert analyst.query(POINT).complete

    def connections(address):
        opened = psutil.Process(hub.process.pid).net_connections("tcp")
        return sum(each.raddr[1:] == (int(address.split(":")[1]),) for each in opened)

    analyst.query(POINT)
    with Proxy(direct) as detour, ThreadPoolExecutor(3) as pool:
        askers = [pool.submit(keep_asking) for _ in range(3)]
        try:
            for address in [detour.address, direct] * 8:
                hub.edit(lambda config, address=address: config["sites"]["north"].update(address=address))
                assert hub.reload()
        finally:
            stop.set()
        for each in askers:
            each.result()
        analyst.query(POINT)
        eventually(lambda: (connections(direct), connections(detour.address)) == (1, 0), 30)


def test_one_analyst_cannot_take_all_of_the_hub_s_streams(trial, analyst):
    """North is frozen, so every batch that the hub starts stays open at south."""
    analyst.query(POINT)
    south, before = trial["south"], trial["south"].usage("alpha")["queries"]
    charged = trial["alpha"].usage("ana")["queries"]
    with ThreadPoolExecutor(13) as pool, trial.open("carl") as other:
        trial["north"].signal(signal.SIGSTOP)
        try:
            asking = [pool.submit(analyst.query, point) for point in clinic.points(12)]
            eventually(lambda: trial["alpha"].usage("ana")["queries"] == charged + 12)
            asking.append(pool.submit(other.query, POINT))
            eventually(lambda: south.usage("alpha")["queries"] >= before + 9)
            assert south.usage("alpha")["queries"] == before + 9 and south.audit("--client", "carl")
        finally:
            trial["north"].signal(signal.SIGCONT)
        assert all(each.result().complete for each in asking)


def test_a_site_that_dials_out_needs_a_certificate_for_that_and_keeps_it_on_renewal(trial, tmp_path):
    site = harness.Member(shutil.copytree(trial["east"].folder, tmp_path / "east"), "")
    site.edit(lambda config: config.pop("listen"))
    site.run("cert", "request")
    for name, dials in [("east", True), ("south", False)]:
        signed = tmp_path / f"{name}.pem"
        trial.run("ca", "sign", site.folder / "request.csr", "--role", "site", "--name", name, "--out", signed)
        assert pki.certs.can_dial(pki.certs.read_certificates(signed)[0]) == dials
    shutil.copy(signed, site.folder / "certificate.pem")
    assert "--dials-out" in site.run("serve", status=2).stderr


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM], ids=lambda blow: blow.name)
def test_losing_the_leader_during_a_predict_loses_and_repeats_no_row(trial, analyst, tmp_path, blow):
    points, leader = clinic.points(1000), trial["alpha"]
    with (tmp_path / "points.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["patient", *POINT], *([i, *point.values()] for i, point in enumerate(points))])
    before = leader.usage("ana").get("queries", 0)
    command = harness.command("coordinator", "predict", "--points", tmp_path / "points.csv", "--k", 7, "--json")
    try:
        with (tmp_path / "out").open("w") as out, subprocess.Popen(command, cwd=trial.home("ana"), stdout=out) as job:
            eventually(lambda: leader.usage("ana").get("queries", 0) > before + 256)  # the second batch is under way
            leader.signal(blow)
        assert job.returncode == 0
        if blow == signal.SIGTERM:
            assert leader.process.wait(60) == 0
    finally:
        leader.restart()
    results = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    with Federation.open(trial.config) as federation:
        assert [each["votes"] for each in results] == [each.votes for each in federation.query_many(points, 7)]
    assert [str(each["patient"]) for each in results] == [str(i) for i in range(1000)]
    assert (results[0]["leader"], results[-1]["leader"]) == ("alpha", "beta")
    eventually(lambda: analyst.query(POINT).leader == "alpha")


def test_private_votes_pass_through(trial, analyst):
    pytest.importorskip("opendp")
    for site in trial.sites.values():
        site.edit(lambda config: config.update(privacy={"epsilon": 50, "delta": 1e-6, "votes_per_record": 1}))
        site.edit(lambda config: config["clients"]["alpha"].update(access="private"))
        assert site.reload()
    result = analyst.query(POINT, 500, private=True, radii=[5])
    exact = pooled_votes(POINT, len(POOLED))
    assert all(abs(result.votes[label] - count) <= 3 for label, count in exact.items())
    assert result.privacy["site 3"] == {"epsilon": 50, "delta": 1e-6} and result.leader == "alpha"
    with pytest.raises(RefusedError, match="private votes only"):
        analyst.query(POINT)
