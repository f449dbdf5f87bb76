"""How many round trips a distant link adds to a run: `python -m benchmarks.links`.

Four agents of 3,000 rows are asked directly, and through loopback proxies that hold every byte back. The round trips
are the difference between the two times, divided by the link's. So they include any wait for gRPC's flow control, but
not TCP's handshake or its slow start. For an analyst, the hub's links to the sites are delayed as well as its own.
"""

import argparse
import functools
import json
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import vectors
from benchmarks.timing import markdown_table, milliseconds
from coordinator import Federation
from coordinator.setup import trial as setup
from tests.support.harness import Member, Trial, edit_toml, run
from tests.support.proxies import Proxy

SITES = 4
ROWS = 3000
DIMENSIONS = 10
NO_CAP = 10**9


@dataclass(frozen=True)
class Case:
    name: str
    points: int
    k: int
    target: int | None = None
    totals: bool = False
    analyst: bool = False
    command: bool = False


CASES = [
    Case("one point, k = 10", 1, 10, target=3),
    Case("5,000 points, k = 10", 5000, 10, target=10),
    Case("5,000 points, k = 100", 5000, 100, target=20),
    Case("a cold `coordinator query`", 1, 10, target=6, command=True),
    Case("totals for 5,000 points, k = 20", 5000, 20, totals=True),
    Case("an analyst's 5,000 points, k = 10", 5000, 10, analyst=True),
]


def delay_links(config: Path, table: str, members: dict[str, Member], round_trip: float, stack: ExitStack) -> None:
    """Make the configuration reach these members through proxies."""
    proxies = {name: stack.enter_context(Proxy(member.address, round_trip / 2)) for name, member in members.items()}

    def change(tables: dict[str, Any]) -> None:
        tables[table] = {name: tables[table][name] | {"address": proxy.address} for name, proxy in proxies.items()}

    edit_toml(config, change)


def start(folder: Path, round_trip: float, stack: ExitStack) -> dict[bool, tuple[Path, Path]]:
    """The nearby and the distant configuration: the analyst's under True, and the coordinator's under False."""
    rng = np.random.default_rng(0)
    tables = {f"site{i}": vectors.table(rng.standard_normal((ROWS, DIMENSIONS))) for i in range(SITES)}
    create = functools.partial(setup.create, totals=True)
    schema = vectors.schema(DIMENSIONS) | {"label": {"name": "label", "values": ["no", "yes"]}}
    trial = Trial(folder, schema, tables, hubs=["near", "far"], analysts=["ana"], create=create)
    stack.enter_context(trial)
    trial.allow(queries_per_day=NO_CAP, access="neighbors")
    for hub in trial.hubs.values():
        hub.edit(lambda config: config["analysts"]["ana"].update(queries_per_day=NO_CAP))
    delay_links(trial["far"].config, "sites", trial.sites, round_trip, stack)

    configs = {}
    for analyst, home in [(False, trial.home()), (True, trial.home("ana"))]:
        near = home / "federation.toml"
        far = Path(shutil.copy(near, home / "far.toml"))
        if analyst:
            trial.keep("hubs", ["near"], "ana")
            delay_links(far, "hubs", {"far": trial["far"]}, round_trip, stack)
        else:
            delay_links(far, "sites", trial.sites, round_trip, stack)
        configs[analyst] = near, far
    trial.start()
    return configs


def asker(case: Case, config: Path, timeout: float, stack: ExitStack) -> Callable[[np.ndarray], object]:
    if case.command:
        flags = ("--k", case.k, "--config", config)
        return lambda points: run(
            "coordinator", "query", "--point", json.dumps(points[0].tolist()), *flags, cwd=config.parent
        )
    federation = stack.enter_context(Federation.open(config))
    federation.status()
    return lambda points: federation.query_many(points, case.k, totals=case.totals, timeout=timeout)


def measure(case: Case, configs: tuple[Path, Path], arguments: argparse.Namespace) -> list[object]:
    rng = np.random.default_rng(1)
    repeats = arguments.repeats * (3 if case.points == 1 else 1)
    with ExitStack() as stack:
        askers = [asker(case, config, arguments.timeout, stack) for config in configs]
        times: list[list[float]] = [[], []]
        for _ in range(repeats):
            points = rng.standard_normal((case.points, DIMENSIONS))
            for ask, seconds in zip(askers, times, strict=True):
                started = time.perf_counter()
                ask(points)
                seconds.append(time.perf_counter() - started)
    near, far = map(statistics.median, times)
    trips = (far - near) / arguments.round_trip
    verdict = ["", ""] if case.target is None else [case.target, "met" if round(trips) <= case.target else "missed"]
    return [case.name, milliseconds(near), milliseconds(far), f"{trips:.1f}", *verdict]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    parser.add_argument("--round-trip", type=float, default=0.1, help="in seconds. Raise it on a busy machine")
    parser.add_argument("--timeout", type=float, default=30, help="of a batch. Raise it in step with --round-trip")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        configs = start(Path(folder), arguments.round_trip, stack)
        rows = [measure(case, configs[case.analyst], arguments) for case in CASES if arguments.only in case.name]
    print(markdown_table(["work", "nearby ms", "distant ms", "round trips added", "target", "result"], rows))


if __name__ == "__main__":
    main()
