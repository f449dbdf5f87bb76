"""Whole batches through four agents, over mutual TLS and with the log committed: `python -m benchmarks.batches`.

The time is to an Arrow table. Beside it is the fastest of faiss, cKDTree and scikit-learn on the pooled rows.
"""

import argparse
import sqlite3
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import search_tables as tables
from benchmarks import vectors
from benchmarks.search import K, contenders, peers_over
from benchmarks.timing import markdown_table, milliseconds, side_by_side
from site_agent.search import compiling
from tests.support.harness import Trial

SITES = 4
CASES = [  # name, how rows are drawn, rows a site, points, and the most that our time may be of the peer's
    ("3,000 x 10 each", tables.independent(10), 3000, 5000, 6),
    ("250k x 24 each in clusters", tables.clusters(24), 250_000, 1000, 1.5),
    ("250k x 18 each from 6 factors", tables.factors(18, 6), 250_000, 1000, 2.5),
    ("250k x 32 each", tables.independent(32), 250_000, 1, 1.5),
    ("250k x 32 each", tables.independent(32), 250_000, 256, 0.6),
]


def logged_bytes(trial: Trial) -> int:
    total = 0
    for site in trial.sites.values():
        with closing(sqlite3.connect(site.folder / "state.sqlite")) as db:
            total += db.execute("SELECT sum(length(entry) + length(hash)) FROM audit").fetchone()[0]
    return total


def run(name: str, draw: tables.Draw, rows: int, points: int, target: float) -> list[object]:
    drawn = max(points, 256)  # the peers are tried on a few dozen first
    queries, pooled = np.split(np.ascontiguousarray(draw(np.random.default_rng(0), drawn + SITES * rows).T), [drawn])
    parts = {f"site{i}": vectors.table(part) for i, part in enumerate(np.split(pooled, SITES))}
    peers, queries = peers_over(pooled, queries, "euclidean"), queries[:points]
    with tempfile.TemporaryDirectory() as folder, Trial(Path(folder), vectors.schema(pooled.shape[1]), parts) as trial:
        trial.allow(queries_per_day=10**9)
        with trial.start().open() as federation:
            found = [[each.distance for each in result.neighbors] for result in federation.query_many(queries, K)]
            np.testing.assert_allclose(found, peers["cKDTree"](slice(0, points)), rtol=1e-9)
            size, names = logged_bytes(trial), contenders(peers, points)
            works = [partial(peers[peer], slice(0, points)) for peer in names]
            ours, *times = side_by_side(lambda: federation.query_many(queries, K).to_arrow(), *works)
    best, peer = min(zip(times, names, strict=True))
    verdict = [f"{ours / best:.2f}", target, "met" if ours / best <= target else "missed"]
    return [
        f"{name}, {points:,} points",
        milliseconds(ours),
        f"{milliseconds(best)} ({peer})",
        *verdict,
        size // points,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    only = parser.parse_args().only
    compiling.wait()  # so that agents start with the saved code
    header = ["four agents", "fedknn ms", "peer ms", "ours over peer", "target", "result", "log bytes a point"]
    print(markdown_table(header, [run(*case) for case in CASES if only in case[0]]))


if __name__ == "__main__":
    main()
