"""Proxies, slow links, and a site that opens no port."""

import json
import signal
import socket
from datetime import timedelta

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from coordinator import Federation, UnavailableError
from coordinator.client import uploads
from coordinator.sklearn import FederatedKNeighborsClassifier
from fedknn.rpc import local
from tests.support import clinic, pki, raw
from tests.support.harness import Trial, edit_toml, eventually, own_port
from tests.support.pair import call
from tests.support.proxies import ConnectProxy, Proxy

TABLES = clinic.tables("north", "east")
PASSWORD = "p#s?/:@ß"


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """East dials out through a proxy that its environment tells it to pass by. The hub reports to `manager`."""
    folder, members = tmp_path_factory.mktemp("net"), {"hubs": ["alpha"], "analysts": ["ana"], "dial_out": ["east"]}
    with (
        Trial(folder, clinic.SCHEMA, TABLES, **members) as trial,
        ConnectProxy(f"east:{PASSWORD}") as proxy,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
    ):
        manager.bind(str(folder / "notify"))
        manager.settimeout(60)
        trial.proxy, trial.manager = proxy, manager
        trial["east"].edit(lambda site: site.update(proxy=f"http://east:{PASSWORD}@{proxy.address}"))
        trial["east"].environment = {"no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
        trial["alpha"].environment = {"NOTIFY_SOCKET": str(folder / "notify")}
        stale = pki.revocations(pki.issuer_of(trial), age=timedelta(10))
        (trial["alpha"].folder / "revoked.pem").write_bytes(stale)
        trial.allow(queries_per_day=10**6)  # an analyst's batch is a hundredth of that
        trial.start().run("status", "--wait", 60, analyst="ana")
        yield trial


def analyst(trial, *, proxy=None, address=None, **other_hubs):
    """Ana, with another way to the hub."""
    path = trial.home("ana") / "other.toml"
    path.write_text((trial.home("ana") / "federation.toml").read_text())
    hubs = {"alpha": {"address": address or trial["alpha"].address}, **other_hubs}
    edit_toml(path, lambda config: config.update({"proxy": proxy} if proxy else {}, hubs=hubs))
    return Federation.open(path)


def test_no_proxy_in_the_environment_does_not_pass_by_the_configured_one(trial):
    assert set(trial.proxy.targets) == {trial["alpha"].address}


@pytest.mark.parametrize("written", [PASSWORD, "p%23s%3F%2F%3A%40%C3%9F"])
def test_a_proxy_s_password_may_hold_any_sign(trial, written):
    with analyst(trial, proxy=f"http://east:{written}@{trial.proxy.address}/") as federation:
        assert federation.query(clinic.POINT).complete


def test_a_fault_of_the_proxy_is_laid_at_the_proxy(trial):
    with ConnectProxy(refusal=403) as strict, ConnectProxy(refusal=503) as lost:
        for address, cause in [
            (f"127.0.0.1:{own_port()}", "cannot be reached"),
            (trial.proxy.address, "wants another user or password"),
            (strict.address, "does not allow"),
            (lost.address, "could not reach"),
        ]:
            with analyst(trial, proxy=f"http://east:s3cret@{address}") as federation:
                (status,) = federation.status()
            assert status.detail.startswith(f"your proxy {address} {cause}") and "s3cret" not in status.detail


def test_status_in_a_hub_s_folder_reaches_a_site_that_dials_out(trial):
    done = call("coordinator", "status", "--json", cwd=trial["alpha"].folder)
    found = {each["name"]: (each["state"], each["access"]) for each in json.loads(done.stdout)}
    assert found == dict.fromkeys(TABLES, ("ok", "neighbors"))
    assert "was due to be replaced" in done.stderr and "was due to be replaced" in trial["alpha"].log()
    with Federation.open(trial["alpha"].config) as federation:
        assert {each.name: (each.state, each.access) for each in federation.status()} == found


def test_an_estimator_in_a_hub_s_folder_does_not_count_on_a_site_that_dials_out(trial):
    with pytest.raises(UnavailableError, match="only a hub can reach it"):
        FederatedKNeighborsClassifier(config=trial["alpha"].config).fit()


def test_status_needs_none_of_the_hub_s_sockets_if_no_site_dials_out(trial, monkeypatch):
    path = trial["alpha"].folder / "north-only.toml"
    path.write_text(trial["alpha"].config.read_text())
    edit_toml(path, lambda config: config["sites"].pop("east"))
    opened = []
    monkeypatch.setattr(local, "folder", opened.append)
    with Federation.open(path) as federation:
        assert [(each.name, each.state) for each in federation.status()] == [("north", "ok")]
    assert not opened  # they may be another user's


@pytest.mark.parametrize("name", TABLES)
def test_health_needs_no_port_and_takes_a_comment_in_the_ca_file(trial, name):
    ca = trial[name].folder / "ca.pem"
    ca.write_bytes("# Universitätsklinikum\n".encode() + ca.read_bytes())
    assert call("site-agent", "health", cwd=trial[name].folder).stdout == "serving\n"


@pytest.mark.slow
def test_a_slow_upload_to_a_hub_is_not_cut(trial, monkeypatch):
    points = clinic.points(256)
    with Proxy(trial["alpha"].address, upload=1500) as slow:
        with analyst(trial, address=slow.address) as federation:
            assert federation.status(30)[0].state == "ok"
            assert len(federation.query_many(points, 5)) == 256
        monkeypatch.setattr(uploads, "_SMALL_BYTES", 2**30)  # on the connection that pings
        with analyst(trial, address=slow.address) as federation, pytest.raises(UnavailableError):
            assert federation.status(30)[0].state == "ok"
            federation.query_many(points, 5, timeout=7)


@pytest.mark.slow
def test_a_hub_that_falls_silent_under_a_large_batch_is_still_noticed(trial):
    beta = {"address": trial["alpha"].address, "tls_name": "alpha.hub.fedknn.internal"}
    with Proxy(trial["alpha"].address) as link, analyst(trial, address=link.address, beta=beta) as federation:
        assert federation.query_many(clinic.points(256), 5)[0].leader == "alpha"
        link.cut = True
        assert federation.query_many(clinic.points(256), 5, timeout=20)[0].leader == "beta"


def test_a_hub_tells_systemd_and_ends_a_health_watch_when_it_stops(trial):
    """Last, since it stops the trial's members."""
    hub, east = trial["alpha"], trial["east"]
    assert trial.manager.recv(99) == b"READY=1"
    east.kill()
    assert "not serving" in call("site-agent", "health", cwd=east.folder, status=4).stderr
    assert "east (down)" in call("coordinator", "status", cwd=hub.folder, status=4).stderr
    with raw.Client(hub, trial.home("ana")) as client:
        watch = health_pb2_grpc.HealthStub(client.channel).Watch(health_pb2.HealthCheckRequest(), timeout=20)
        assert next(watch).status == health_pb2.HealthCheckResponse.SERVING
        hub.signal(signal.SIGTERM)
        assert [each.status for each in watch] == [health_pb2.HealthCheckResponse.NOT_SERVING]  # and no deadline
        eventually(lambda: hub.process.poll() == 0)
    assert trial.manager.recv(99) == b"STOPPING=1"
    assert "this hub is not running" in call("coordinator", "status", cwd=hub.folder, status=4).stdout
