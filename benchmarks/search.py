"""One site's search beside the fastest of faiss, cKDTree and scikit-learn, at k = 10: `python -m benchmarks.search`.

Peers may use every core, and get their data ready in the form that they take.
"""

import argparse
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import faiss
import numpy as np
from scipy.spatial import cKDTree
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from benchmarks import search_tables as tables
from benchmarks.search_tables import BATCH, Sample
from benchmarks.timing import Comparison, comparison_table, markdown_table, side_by_side
from site_agent.search import compiling
from site_agent.search.distance import Floats, distances
from site_agent.search.index import Index
from site_agent.search.neighbors import Neighbors
from tests.support import public

K = 10
M = 1_000_000
TRIAL = 64  # queries that stand for a batch
CONTENDER = 3
"""A peer that took this many times as long as another in a trial is not timed further."""

Search = Callable[[slice], object]
"""Answers some of the queries."""


@dataclass(frozen=True)
class Case:
    name: str
    sample: Callable[[], Sample]
    targets: tuple[float | None, float | None] = (None, None)
    """For one query and for a batch."""
    over_brute_force: tuple[float | None, float | None] = (None, None)
    """The same against scikit-learn, even where it is not the fastest."""


CASES = [
    Case("1M x 4", lambda: tables.numbers(tables.independent(4), M), (0.3, 1)),
    Case("1M x 10", lambda: tables.numbers(tables.independent(10), M), (1, 3)),
    Case("1M x 32 in clusters", lambda: tables.numbers(tables.clusters(32), M), (1, 2)),
    Case("1M x 20 from 5 factors", lambda: tables.numbers(tables.factors(20, 5), M), (0.5, 1.5)),
    Case("1M x 32 independent", lambda: tables.numbers(tables.independent(32), M), (5, 2.5)),
    Case("250k x 384", lambda: tables.numbers(tables.independent(384), M // 4), (6, 1.5)),
    Case("1M x 20 mixed, 10% missing", lambda: tables.mixed(M, 14, 6, 0.1), over_brute_force=(13.4, 4.88)),
    Case(
        "1M x 32 Manhattan",
        lambda: tables.numbers(tables.independent(32), M, "manhattan"),
        over_brute_force=(5.32, 28.2),
    ),
    Case("1M x 20 with heavy tails", lambda: tables.numbers(tables.lognormal(20), M)),
    Case("1M x 10 of 0 and 1", lambda: tables.numbers(tables.flags(10), M)),
    Case("3,000 x 10", lambda: tables.numbers(tables.independent(10), 3000)),
    Case("SUPPORT2", tables.support2),
]


def for_peers(sample: Sample) -> tuple[Floats, Floats]:
    """Rows and queries, scaled, one-hot and imputed with the mean. A mismatch costs 1, as it does for fedknn."""
    space, points = sample.space, np.hstack([sample.queries.T, sample.values])
    parts = [points[: space.numeric].T / space.scales[: space.numeric]]
    for codes in points[space.numeric :, :, None]:
        parts.append(np.where(np.isnan(codes), np.nan, codes == np.unique(codes[codes == codes])) / np.sqrt(2))
    table = np.ascontiguousarray(np.hstack(parts))
    if (holes := np.isnan(table)).any():
        table = np.where(holes, np.nanmean(table, axis=0), table)
    return table[BATCH:], table[:BATCH]


def peers_of(sample: Sample) -> dict[str, Search]:
    return peers_over(*for_peers(sample), sample.space.metric)


def peers_over(rows: Floats, queries: Floats, metric: str) -> dict[str, Search]:
    """Each returns the distances of the K nearest rows."""
    singles, p = queries.astype(np.float32), 1 if metric == "manhattan" else 2
    flat = faiss.IndexFlat(rows.shape[1], faiss.METRIC_L1 if p == 1 else faiss.METRIC_L2)
    flat.add(rows.astype(np.float32))
    tree = cKDTree(rows)
    brute = NearestNeighbors(n_neighbors=K, algorithm="brute", metric=metric).fit(rows)
    return {
        "faiss": lambda part: flat.search(singles[part], K)[0].clip(0) ** (1 / p),
        "cKDTree": lambda part: tree.query(queries[part], K, p=p, workers=1 if part.stop - part.start == 1 else -1)[0],
        "scikit-learn": lambda part: brute.kneighbors(queries[part])[0],
    }


def check(sample: Sample, index: Index, peers: dict[str, Search]) -> None:
    ours = np.array([np.sort(found)[:K] for _, found in Neighbors.join(index.nearest(sample.queries, K)).each()])
    for query, found in zip(sample.queries[:2], ours, strict=False):
        np.testing.assert_array_equal(found, np.sort(distances(sample.space, sample.values, query[:, None]))[:K])
    # Imputing changes the distances, so the peers then answer another question.
    if not np.isnan(sample.values).any():
        for name, peer in peers.items():
            count = TRIAL if name == "faiss" else 2
            np.testing.assert_allclose(ours[:count] ** 2, peer(slice(0, count)) ** 2, rtol=1e-3, atol=1e-3)


def contenders(peers: dict[str, Search], size: int) -> list[str]:
    def seconds(search: Search, count: int) -> float:
        start = time.perf_counter()
        search(slice(count, 2 * count))
        return time.perf_counter() - start

    trials = {name: min(seconds(peer, 1) for _ in range(3)) for name, peer in peers.items()}
    if size > 1:
        # A tree shares no work among queries, so one that is hopeless alone is spared the batch.
        hopeless = {"cKDTree"} if trials["cKDTree"] > CONTENDER * min(trials.values()) else set()
        trials = {name: seconds(peer, TRIAL) for name, peer in peers.items() if name not in hopeless}
    return [name for name, took in trials.items() if took <= CONTENDER * min(trials.values()) + 1e-3]


def in_turn(search: Search, size: int) -> Callable[[], object]:
    """Each call takes the next `size` queries, so that one query's rows do not stay in the cache."""
    parts = itertools.cycle([slice(start, start + size) for start in range(0, BATCH, size)])
    return lambda: search(next(parts))


def ours_of(sample: Sample, index: Index, part: slice) -> object:
    return Neighbors.join(index.nearest(sample.queries[part], K))


def run(case: Case, rounds: int, builds: list[list[str]]) -> Iterator[Comparison]:
    sample = case.sample()
    start = time.perf_counter()
    index = Index(sample.space, sample.values)
    builds.append([case.name, index.method, f"{time.perf_counter() - start:.2f}"])
    peers = peers_of(sample)
    check(sample, index, peers)
    for size, target, brute_target in zip((1, BATCH), case.targets, case.over_brute_force, strict=True):
        names = sorted({*contenders(peers, size), *(["scikit-learn"] if brute_target else [])})
        works = [in_turn(search, size) for search in (partial(ours_of, sample, index), *map(peers.__getitem__, names))]
        as_in_an_agent = partial(threadpool_limits, 1, "blas")
        ours, *times = side_by_side(*works, rounds=rounds, settings=[as_in_an_agent])
        theirs, work = dict(zip(names, times, strict=True)), "one query" if size == 1 else f"{size} queries"
        shown = {min(theirs, key=theirs.__getitem__): target} | ({"scikit-learn": brute_target} if brute_target else {})
        for name, least in shown.items():
            yield Comparison(f"{case.name}, {work}; {name}", ours, theirs[name], least)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="turns that each side takes")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    options = parser.parse_args()
    comparisons: list[Comparison] = []
    builds: list[list[str]] = []
    start = time.perf_counter()
    compiling.wait()
    print(f"The kernels were ready in {time.perf_counter() - start:.1f} s", file=sys.stderr)
    for case in CASES:
        if case.sample is tables.support2 and not public.SUPPORT2.exists():
            print("Skipping SUPPORT2. Set PUBLIC_DATA to the folder that holds support2/.", file=sys.stderr)
        elif options.only in case.name:
            print(f"Measuring {case.name}", file=sys.stderr)
            comparisons += run(case, options.rounds, builds)
    print(comparison_table(comparisons), markdown_table(["table", "method", "build s"], builds), sep="\n\n")


if __name__ == "__main__":
    main()
