"""Totals beside an ordinary query, through real agents: `python -m benchmarks.totals`.

7,000 SUPPORT2 patients are dealt among the sites, and 1,000 others are the points. Round trips are the mean over points
that are asked one at a time, since a batch takes as many as its slowest point. The tied case matches on the coma score
alone, which has 11 values, so that only IDs settle the last winners. Every answer is checked against the ordinary one.
"""

import argparse
import functools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa

from benchmarks.support2 import Patients, names
from benchmarks.timing import markdown_table, milliseconds, side_by_side
from coordinator import Federation
from coordinator.setup import trial
from site_agent.search import compiling
from tests.support.harness import Trial

ROWS = 7000
POINTS = 1000
CASES = {4: (100, 6), 16: (1000, 8)}
"""By the number of sites: k, and the most round trips that totals may take on average."""
MOST_TIMES_AS_LONG = 3
TIED = {"features": "scoma"}


@contextmanager
def agents(patients: Patients, rows: np.ndarray, sites: int) -> Iterator[Federation]:
    shares = np.array_split(rows, sites)
    tables = {name: pa.table(patients.columns(share)) for name, share in zip(names(sites), shares, strict=True)}
    create = functools.partial(trial.create, roster=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        Trial(Path(folder), patients.tables, tables, create=create) as running,
    ):
        running.allow(queries_per_day=10**9)
        with running.start().open() as federation:
            yield federation


def round_trips(federation: Federation, points: pa.Table, k: int, **options: Any) -> tuple[float, float]:
    """The means for an ordinary query and for totals."""
    ordinary = [federation.query(point, k, timeout=300, **options) for point in points.to_pylist()]
    totals = [federation.query(point, k, timeout=300, totals=True, **options) for point in points.to_pylist()]
    assert [result.votes for result in totals] == [result.votes for result in ordinary]
    return (
        statistics.mean(result.to_dict()["cost"]["round_trips"] for result in ordinary),
        statistics.mean(result.to_dict()["cost"]["round_trips"] for result in totals),
    )


def batch_table(federation: Federation, points: pa.Table, k: int, totals: bool) -> pa.Table:
    return federation.query_many(points, k, timeout=300, totals=totals).to_arrow()


def processor_seconds(work: Callable[[], object], calls: int = 5) -> float:
    """For one call, of the asker and all agents together. A busy machine moves this less than the time on the clock."""
    processes = [psutil.Process(), *psutil.Process().children()]

    def used() -> float:
        return sum(times.user + times.system for times in map(psutil.Process.cpu_times, processes))

    before = used()
    for _ in range(calls):
        work()
    return (used() - before) / calls


def verdict(figure: float, most: float) -> str:
    return f"at most {most}: {'met' if figure <= most else 'missed'}"


def measure(patients: Patients, sites: int, singles: int) -> Iterator[list[object]]:
    k, most_trips = CASES[sites]
    deal = patients.deal(ROWS, POINTS, run=0)
    points = pa.table(patients.columns(deal.queries))
    with agents(patients, deal.rows, sites) as federation:
        ordinary, totals = round_trips(federation, points.slice(0, singles), k)
        yield [sites, k, "round trips", f"{ordinary:.1f}", f"{totals:.1f}", verdict(totals, most_trips)]
        ordinary, totals = round_trips(federation, points.slice(0, singles // 3), k, **TIED)
        yield [sites, k, "round trips, all tied", f"{ordinary:.1f}", f"{totals:.1f}", ""]
        if sites == min(CASES):
            works = [functools.partial(batch_table, federation, points, k, totals) for totals in (False, True)]
            assert works[0]()["votes_1"] == works[1]()["votes_1"]
            timings = {"ms": side_by_side(*works, rounds=3), "processor ms": list(map(processor_seconds, works))}
            for unit, (ordinary, totals) in timings.items():
                times = f"{totals / ordinary:.2f} times, {verdict(totals / ordinary, MOST_TIMES_AS_LONG)}"
                yield [sites, k, f"{unit} for {POINTS:,} points", milliseconds(ordinary), milliseconds(totals), times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, choices=CASES, help="run only this case")
    parser.add_argument("--singles", type=int, default=30, help="how many points to ask one at a time")
    arguments = parser.parse_args()
    compiling.wait()  # so that agents start with the saved code
    patients = Patients()
    chosen = [arguments.sites] if arguments.sites else CASES
    lines = [line for sites in chosen for line in measure(patients, sites, arguments.singles)]
    print(markdown_table(["sites", "k", "figure", "ordinary", "totals", "target"], lines))


if __name__ == "__main__":
    main()
