"""A site on Ray, through real agent processes, against the same site served from memory."""

import ipaddress
import json
import os
import random
import shutil
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from coordinator.asker import engine_of
from coordinator.options import Options
from coordinator.statistics.job import StatisticsJob
from fedknn.errors import InputError, UnavailableError
from fedknn.statistics.messages import Wanted
from site_agent.config import configure
from site_agent.server.served import load_rows
from tests.support import oracle
from tests.support.harness import Trial, eventually, own_port
from tests.support.ray_cluster import ray_cluster, shards_under

pytestmark = pytest.mark.slow

pytest.importorskip("ray", reason="the extra 'ray' is not installed")

SCHEMA = {
    "id": "mrn",
    "label": {"name": "outcome"},
    "outcomes": {"worse": {"column": "outcome", "values": {"yes": ["ill", "rare", "new"], "no": ["well"]}}},
    "features": {
        "age": {"kind": "number", "scale": 4},
        "dose": {"kind": "number"},
        "ward": {"kind": "category"},
        "dx": {"kind": "codes", "prefixes": [1]},
    },
}
COLUMNS = pa.schema(
    {"mrn": pa.string(), "age": pa.float64(), "dose": pa.float64(), "outcome": pa.string(), "dx": pa.list_(pa.string())}
)


def ward(name, count, outcomes):
    """Few distinct points, so that ties span the shards."""
    draw = random.Random(name)
    return [
        {
            "mrn": f"{name}-{n}",
            "age": draw.choice([None, *range(60, 66)]),
            "dose": draw.randrange(3),
            "outcome": draw.choice(outcomes),
            "ward": name,
            "dx": [None, [], ["I50.9"], ["I21", f"E{name}"]][n % 4],
        }
        for n in range(count)
    ]


# Each shard lacks a ward that the other has, and left to itself the second would spell a class "ILL".
WARDS = {
    "a": ward("a", 150, ["ill", "ill", "well", None]),
    "b": ward("b", 0, []),
    "c": ward("c", 50, ["ill", "well"]),
    "d": ward("d", 180, ["ILL", "well", "well", "rare", None]),
}
POINTS = [
    {"age": age, "dose": 1, "ward": name, "dx": ["I509", "Ed"] if age else None}
    for age in (None, 60, 63.5)
    for name in (None, "a", "d", "unknown")
]
ASKED = {
    "one": {"k": 1},
    "some": {"k": 40},
    "more than there are": {"k": 500},
    "filtered": {"k": 20, "where": ["age>=62", "ward!=a"]},
    "one shard only": {"k": 20, "where": "ward=d"},
    "within reach": {"k": 30, "max_distance": 0.3},
    "none": {"k": 5, "where": "age>100"},
}


def write(folder, name, rows, columns=COLUMNS):
    path = folder / f"ward={name}" / "part.parquet"
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.Table.from_pylist(rows, columns), path, compression="none")
    return path


def create(folder):
    for name, rows in WARDS.items():
        write(folder / "rows", name, rows)
    return Trial(folder / "trial", SCHEMA, {"north": folder / "rows"})


class Site:
    """Answers from memory first, under the same secret, and is then started again on Ray."""

    def __init__(self, trial, federation, address, environment):
        self.agent, self.rows, self._federation = trial["north"], trial.folder.parent / "rows", federation
        trial.start()
        self.expected = {name: self.ask(name) for name in ASKED}
        self.aggregates = self.aggregate()
        self.adjusted = self.adjust()
        self.agent.command += ["--ray", address]
        self.agent.environment = environment
        self.agent.restart()

    def ask(self, name="some"):
        return [each.neighbors for each in self._federation.query_many(POINTS, timeout=120, **ASKED[name])]

    def aggregate(self):
        request = Wanted(("outcome",), products=True)
        options = Options(1, timeout=120)
        crossed, _ = engine_of(self._federation).run(StatisticsJob(request, options), options)
        return self._federation.describe(timeout=120), crossed.products

    def adjust(self):
        model = self._federation.fit(outcome="worse", timeout=120)
        results = self._federation.query_many(POINTS, 40, adjust=model, timeout=120)
        return [(result.neighbors, result.shares, result.intervals) for result in results]

    def outcome(self):
        try:
            return self.ask()
        except UnavailableError as error:
            return str(error)

    def recovered(self):
        """Whether the first answer, after any number of failures, is the whole site's."""
        return eventually(lambda: isinstance(found := self.outcome(), list) and found) == self.expected["some"]


@contextmanager
def serving(folder, address, environment):
    with create(folder) as trial, trial.open() as federation:
        yield Site(trial, federation, address, environment)


@contextmanager
def stalled_query(site, shard):
    """A query that waits for `shard`, which is frozen until the block ends."""
    with ThreadPoolExecutor() as pool:
        shard.suspend()
        try:
            query = pool.submit(site.outcome)
            assert not wait([query], 1).done
            yield query
        finally:
            with suppress(psutil.NoSuchProcess):
                shard.resume()


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@pytest.fixture(scope="module")
def cluster():
    with ray_cluster(2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def site(cluster, tmp_path_factory):
    """A test that changes the files must put them back."""
    with serving(tmp_path_factory.mktemp("ray"), cluster.address, cluster.environment) as site:
        yield site


@pytest.mark.parametrize("name", ASKED)
def test_ids_distances_and_labels_are_those_from_memory(site, name):
    assert site.ask(name) == site.expected[name]


def test_two_nodes_give_the_pooled_answer(site, cluster):
    assert len({shard.ppid() for shard in cluster.shards()}) == len(cluster.shards()) == 2
    rows = [row | {"outcome": row["outcome"].lower()} for each in WARDS.values() for row in each if row["outcome"]]
    for point, found in zip(POINTS, site.ask(), strict=True):
        oracle.assert_neighbors(found, oracle.neighbors(SCHEMA, rows, point, len(rows)), 40, "outcome")


def test_summaries_and_cross_products_are_those_from_memory(site):
    (found, products), (expected, from_memory) = site.aggregate(), site.aggregates
    assert found.label == expected.label and set(found.label["counts"]) == {"ill", "well", "rare"}
    assert found.features["ward"] == expected.features["ward"]
    assert found.features["age"] == pytest.approx(expected.features["age"])
    assert products.terms == from_memory.terms
    assert products.sums == pytest.approx(from_memory.sums, nan_ok=True, abs=1e-9)
    assert products.bends == pytest.approx(from_memory.bends, nan_ok=True, abs=1e-9)


def test_a_model_and_the_answers_that_it_adjusts_are_those_from_memory(site):
    for (neighbors, shares, _), (expected, from_memory, _) in zip(site.adjust(), site.adjusted, strict=True):
        assert neighbors == expected and shares == pytest.approx(from_memory, abs=1e-9)


def test_lookup_names_the_same_patient_and_row_as_from_memory(site):
    winner = site.ask("one shard only")[0][0]
    entries = map(json.loads, site.agent.run("lookup", winner.id, "--json").stdout.splitlines())
    first, *later = [(entry["patient"], entry["row"]) for entry in entries]
    assert set(later) == {first}
    assert [row for each in WARDS.values() for row in each][first[1] - 1]["mrn"] == first[0]


def test_a_worker_killed_mid_query_fails_it_and_is_restarted(site, cluster):
    shard = cluster.shards()[0]
    with stalled_query(site, shard) as query:
        shard.kill()
        assert "lost or restarting" in query.result()
    assert site.recovered()
    for line in site.agent.log().splitlines():
        json.loads(line)


def test_a_restarted_worker_refuses_changed_files_until_a_reload(site, cluster):
    before = (site.rows / "ward=d/part.parquet").stat()
    path = write(site.rows, "d", [row | {"dose": row["dose"] + 7} for row in WARDS["d"]])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert site.ask() == site.expected["some"]
    for shard in cluster.shards():
        shard.kill()

    def refused():
        found = site.outcome()
        assert isinstance(found, str)
        return "cannot be searched" in found and found

    assert str(site.rows) not in eventually(refused)
    assert "have changed" in site.agent.log()
    old = cluster.shards()
    write(site.rows, "d", WARDS["d"])
    assert site.agent.reload()
    assert site.ask() == site.expected["some"]
    eventually(lambda: not alive(old))


def test_open_queries_finish_on_the_old_workers_which_then_end(site, cluster):
    old = cluster.shards()
    added = write(site.rows, "e", [{"mrn": "e-0", "age": 63.5, "dose": 1, "outcome": "new", "dx": ["I509", "Ed"]}])
    with stalled_query(site, old[0]) as query:
        assert site.agent.reload()
        assert "new" in {found[0].label for found in site.ask("one")}
    assert query.result() == site.expected["some"]
    eventually(lambda: not alive(old))
    shutil.rmtree(added.parent)
    assert site.agent.reload()
    eventually(lambda: len(cluster.shards()) == 2)


def test_a_bad_cell_fails_a_reload_or_a_restart_and_is_shown_nowhere(site, cluster):
    old = cluster.shards()
    as_text = COLUMNS.set(2, pa.field("dose", pa.string()))
    write(site.rows, "d", [row | {"dose": "Jane Roe"} for row in WARDS["d"]], as_text)
    assert not site.agent.reload()
    assert "row 1, column 'dose'" in site.agent.log()
    assert site.ask() == site.expected["some"]
    eventually(lambda: set(cluster.shards()) == set(old))

    for shard in old:
        shard.kill()
    failure = eventually(lambda: "cannot be searched" in (found := site.outcome()) and found)
    ray_logs = list(Path(cluster.environment["RAY_TMPDIR"]).glob("ray/session_latest/logs/*.*"))
    assert ray_logs and not any(b"Jane" in path.read_bytes() for path in ray_logs if path.is_file())
    assert "Jane" not in failure + site.agent.log()
    write(site.rows, "d", WARDS["d"])
    assert site.recovered()


def test_a_patient_whose_rows_lie_on_two_nodes_is_served_once(cluster, tmp_path):
    for name, ages in {"a": [60, 71], "d": [61, 70]}.items():
        rows = [{"mrn": f"p{n}", "age": age, "dose": 1, "outcome": "ill"} for n, age in enumerate(ages)]
        write(tmp_path / "rows", name, rows)
    with Trial(tmp_path / "trial", SCHEMA, {"north": tmp_path / "rows"}) as trial, trial.open() as federation:
        trial["north"].edit(lambda site: site["data"].update(per_patient="last", order_by="age", ray=cluster.address))
        trial["north"].environment = cluster.environment
        trial.start()
        found = federation.query({"age": 59, "dose": 1, "ward": None, "dx": None}, k=4, timeout=120)
    assert [each.distance for each in found.neighbors] == [0.5, 3]


def test_a_lost_node_s_files_move_to_another(tmp_path):
    with ray_cluster(2) as cluster, serving(tmp_path, cluster.address, cluster.environment) as site:
        shard = max(cluster.shards(), key=lambda shard: shard.parent().create_time())  # not on the head
        with stalled_query(site, shard) as query:
            shard.parent().kill()
            shard.kill()
            assert "lost or restarting" in query.result()
        assert site.recovered()


def test_a_local_instance_stays_on_loopback_and_ends_with_the_agent(tmp_path):
    with serving(tmp_path, "local", {}) as site:
        assert site.ask() == site.expected["some"]
        agent = psutil.Process(site.agent.process.pid)
        started = agent.children(recursive=True)
        assert len(shards_under(agent.pid)) == 1
        assert not any("dashboard.py" in " ".join(process.cmdline()) for process in started)
        sockets = [each for process in [agent, *started] for each in process.net_connections()]
        hosts = {end.ip.removeprefix("::ffff:") for each in sockets for end in (each.laddr, each.raddr) if end}
        assert hosts and all(ipaddress.ip_address(host).is_loopback for host in hosts)
        (folder,) = {
            Path(word.partition("=")[2])
            for process in agent.children()
            for word in process.cmdline()
            if word.startswith("--temp_dir=")
        }

        site.agent.signal(signal.SIGTERM)
        assert site.agent.process.wait() == 0
        eventually(lambda: not alive(started), 30)  # orphaned, Ray's helpers would stay for a minute
        assert not folder.exists()


def test_an_address_where_nothing_listens_is_explained(tmp_path):
    address = f"127.0.0.1:{own_port()}"
    done = create(tmp_path)["north"].run("serve", "--ray", address, status=4)
    assert f"Cannot reach Ray at {address}: Connection refused" in done.stderr


def test_a_silent_address_or_a_wrong_token_gets_one_message(cluster, tmp_path):
    agent, wrong = create(tmp_path)["north"], cluster.environment | {"RAY_AUTH_TOKEN": "wrong"}
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for address in (f"127.0.0.1:{silent.getsockname()[1]}", cluster.address):
            done = agent.run("serve", "--ray", address, env=wrong, status=4)
            assert done.stderr.splitlines()[-1].startswith(f"Error: Cannot join Ray at {address}"), done.stderr


@pytest.mark.parametrize(
    ("flags", "settings", "message"),
    [
        ({"path": __file__}, {}, "needs a folder of Parquet files"),
        ({"path": "postgresql://me:s3cret@127.0.0.1:1/db"}, {}, "needs a folder of Parquet files"),
        ({}, {"privacy": {"epsilon": 1, "delta": 1e-6, "votes_per_record": 1}}, "cannot be used with --ray"),
        ({}, {"columns": {"age": {"name": "years"}}}, "has no column 'years'"),
        ({"ray": "ray://127.0.0.1:10001"}, {}, "takes `local`, `auto` or the HOST:PORT"),
        ({"query": "FROM part"}, {}, "Ray cannot run a query"),
        ({}, {"columns": {"mrn": {"name": "ward"}, "ward": {"name": "mrn"}}}, "380 rows belong to 3 patients"),
        ({}, {}, r"pip install '\.\[ray\]'"),
    ],
)
def test_bad_settings_are_refused_before_ray_starts(tmp_path, monkeypatch, flags, settings, message):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    agent = create(tmp_path)["north"]
    agent.edit(lambda tables: tables.update(settings))
    with pytest.raises(InputError, match=message) as caught:
        load_rows(configure(agent.config, {"ray": "local"} | flags))
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    ("sizes", "nodes", "shares"),
    [
        ([5, 5, 5, 5], 2, [[0, 1], [2, 3]]),
        ([90, 5, 5], 2, [[0], [1, 2]]),
        ([5, 0, 5], 4, [[0], [2]]),
        ([0, 0], 2, [[0, 1]]),
    ],
)
def test_files_are_divided_by_rows_and_in_order(sizes, nodes, shares):
    from site_agent.cluster.sharding import divide

    assert divide(dict(enumerate(sizes)), nodes) == shares
