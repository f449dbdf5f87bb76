"""The experiment of Fathi, Molla and Pandurangan (SPAA 2020), in counts: `python -m benchmarks.paper`.

Each machine holds uniform whole numbers in [0, 2^32). As in the paper, a message is one value, a link carries
one a round, and both counts end once the winners are known. Round trips and bytes include the labels.
"""

import argparse
import gc
import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from random import Random
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from benchmarks.simulation import Counts, shortlist, simulate
from benchmarks.timing import markdown_table

MACHINES = (2, 8, 32, 128)
KS = tuple(2**power for power in range(1, 16, 2))
STRATEGIES = ("gather", "paper", "ranks")
GATHERED_KEYS = 2**17
"""`gather` stops repeating once it has moved this many keys: it is slow, and its counts barely vary."""
ROUND_TRIP_SECONDS, BITS_PER_SECOND = 0.04, 100e6


class Runs(defaultdict[tuple[str, int, int], list[Counts]]):
    """By strategy, machines and k."""

    def mean(self, measure: str, strategy: str, machines: int, k: int) -> float:
        return fmean(getattr(counts, measure) for counts in self[strategy, machines, k])


def nearest(points: NDArray[np.uint32], query: int, k: int) -> NDArray[np.uint32]:
    """The k least distances from `query` to sorted points."""
    middle = int(points.searchsorted(np.uint32(query)))
    window = points[max(middle - k, 0) : middle + k].astype(np.int64)
    return np.sort(np.abs(window - query))[:k].astype(np.uint32)


def measure(points_each: int, queries: int, machines: Sequence[int] = MACHINES, ks: Sequence[int] = KS) -> Runs:
    data, draws = np.random.default_rng(0), Random(0)
    asked = data.integers(2**32, size=queries).tolist()
    # One machine's points at a time, since all together would take 2 GB.
    tables = (np.sort(data.integers(2**32, size=points_each, dtype=np.uint32)) for _ in range(max(machines)))
    distances = [[nearest(table, query, max(ks)) for query in asked] for table in tables]
    runs = Runs(list)
    for number, query in enumerate(asked):
        print(f"Query {number + 1} of {queries}", file=sys.stderr)
        lists = [shortlist(own[number], b"%d" % site, query) for site, own in enumerate(distances)]
        for m in machines:
            for k in ks:
                for strategy in STRATEGIES:
                    if strategy != "gather" or number * m * k < GATHERED_KEYS:
                        runs[strategy, m, k].append(simulate(lists[:m], query, k, strategy, draws))
        gc.collect()
    return runs


def report(runs: Runs) -> Iterator[str]:
    mean = runs.mean

    def grid(title: str, cell: Callable[[int, int], str]) -> str:
        rows = [[f"{k:,}", *(cell(m, k) for m in MACHINES)] for k in KS]
        return f"{title}\n\n" + markdown_table(["k", *(f"m = {m}" for m in MACHINES)], rows)

    def each(measure: str) -> Callable[[int, int], str]:
        return lambda m, k: " / ".join(_short(mean(measure, strategy, m, k)) for strategy in STRATEGIES)

    def ratios(m: int, k: int) -> str:
        measures = ("rounds", "messages", "bytes")
        return " / ".join(_short(mean(name, "gather", m, k) / mean(name, "paper", m, k)) for name in measures)

    def seconds(strategy: str, m: int, k: int) -> float:
        waiting = mean("round_trips", strategy, m, k) * ROUND_TRIP_SECONDS
        return waiting + 8 * mean("bytes", strategy, m, k) / BITS_PER_SECOND

    for name in ("rounds", "messages", "round_trips", "bytes", "other_distances"):
        yield grid(f"{name}: {' / '.join(STRATEGIES)}", each(name))
    yield grid(
        "paper's messages over m log2 k", lambda m, k: _short(mean("messages", "paper", m, k) / m / math.log2(k))
    )
    yield grid("gather over paper: rounds / messages / bytes", ratios)
    yield grid(
        f"Computed seconds at {ROUND_TRIP_SECONDS * 1000:g} ms a round trip and {BITS_PER_SECOND / 1e6:g} Mbit/s "
        f"in all: {' / '.join(STRATEGIES)}",
        lambda m, k: " / ".join(f"{seconds(strategy, m, k):.2f}" for strategy in STRATEGIES),
    )
    yield "Least-squares line of paper's rounds against log2 k\n\n" + markdown_table(
        ["m", "slope", "intercept", "R squared"], [_line(runs, m) for m in MACHINES]
    )
    yield "Rows left by pruning, in units of k\n\n" + markdown_table(
        ["m", "queries", "mean", "greatest", "above 11k", "below k"], [_pruning(runs, m) for m in MACHINES]
    )


def _line(runs: Runs, m: int) -> list[object]:
    logs, rounds = np.log2(KS), [runs.mean("rounds", "paper", m, k) for k in KS]
    return [m, *(f"{term:.1f}" for term in np.polyfit(logs, rounds, 1)), f"{np.corrcoef(logs, rounds)[0, 1] ** 2:.3f}"]


def _pruning(runs: Runs, m: int) -> list[object]:
    kept = np.array([each.kept / k for k in KS for each in runs["paper", m, k] if each.kept is not None])
    return [m, len(kept), f"{kept.mean():.2f}", f"{kept.max():.2f}", (kept > 11).sum(), (kept < 1).sum()]


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 or number.is_integer() else f"{number:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2**22, help="on each machine")
    parser.add_argument("--queries", type=int, default=20)
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw the plots there")
    arguments = parser.parse_args()
    if arguments.points < max(KS) or arguments.queries < 1:
        parser.error(f"give at least {max(KS)} points and one query")
    gc.disable()  # it would walk gather's millions of keys again and again
    runs = measure(arguments.points, arguments.queries)
    print(f"{arguments.points:,} points a machine; means of {arguments.queries} queries.", *report(runs), sep="\n\n")
    if arguments.plots:
        from benchmarks.paper_plots import draw

        draw(runs.mean, STRATEGIES, MACHINES, KS, arguments.plots)
    print(f"{time.process_time():.0f} s of CPU", file=sys.stderr)


if __name__ == "__main__":
    main()
