"""Totals beside an ordinary query, through real agents: `python -m benchmarks.totals`.

7,000 SUPPORT2 patients are dealt among the sites, and 1,000 others are the points. Round trips are the mean over points
that are asked one at a time, since a batch takes as many as its slowest point. The tied case matches on the coma score
alone, which has 11 values, so that only IDs settle the last winners. Every answer is checked against the ordinary one.
"""

import argparse
import functools
import statistics
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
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


def batch_seconds(federation: Federation, points: pa.Table, k: int) -> list[float]:
    """For an ordinary query and for totals, up to an Arrow table."""

    def ask(totals: bool) -> pa.Table:
        return federation.query_many(points, k, timeout=300, totals=totals).to_arrow()

    assert ask(totals=True)["votes_1"] == ask(totals=False)["votes_1"]
    return side_by_side(functools.partial(ask, totals=False), functools.partial(ask, totals=True), rounds=3)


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
            ordinary, totals = batch_seconds(federation, points, k)
            times = f"{totals / ordinary:.2f} times, {verdict(totals / ordinary, MOST_TIMES_AS_LONG)}"
            yield [sites, k, f"ms for {POINTS:,} points", milliseconds(ordinary), milliseconds(totals), times]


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
