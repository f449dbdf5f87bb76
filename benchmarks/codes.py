"""One site's search over lists of codes, beside SciPy's sparse product and NumPy: `python -m benchmarks.codes`.

Each row has about 10 codes out of 12,000, a few of them common, and 10 numbers.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable

import numpy as np
import pyarrow as pa
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.timing import Comparison, comparison_table, side_by_side
from fedknn.protocol.messages import Question
from fedknn.schema import Schema
from fedknn.schema.points import from_rows
from fedknn.tables.opening import from_memory
from site_agent.data import loading
from site_agent.exact.rows import MemoryRows
from site_agent.search import compiling
from site_agent.search.distance import Floats

K, NUMBERS, QUERIES, SCALE = 10, 10, 32, 0.25
NAMES = [
    f"{letter}{group:02}{digit}" for letter in "ABCDEFGHIJKLMNOPQRST" for group in range(100) for digit in range(6)
]


def peers(lists: pa.Array, numbers: Floats, prefixes: list[int]) -> dict[str, Callable[[int], Floats]]:
    """Each gives the distances of the K nearest rows to one of the first QUERIES rows, which are not searched."""
    members = np.unique([[name[:length] for length in (*prefixes, None)] for name in NAMES], return_inverse=True)[1]
    members = members.reshape(len(NAMES), -1)[lists.flatten().to_numpy()]
    owners = lists.value_parent_indices().to_numpy().repeat(members.shape[1]).astype(np.int32)
    held = sparse.csr_array((np.ones(len(owners), np.float32), (owners, members.ravel().astype(np.int32))))
    held.data[:] = 1
    asked, by_row, rows = held[:QUERIES].toarray(), held[QUERIES:], numbers[QUERIES:]
    by_code, sizes, squares = by_row.tocsc(), by_row.sum(axis=1).astype(np.float64), (rows * rows).sum(axis=1)

    def nearest(query: int, shared: Floats) -> Floats:
        union, point = sizes + asked[query].sum() - shared, numbers[query]
        total = ((union - shared) / np.maximum(union, 1) / SCALE) ** 2 + squares - rows @ (2 * point)
        return np.asarray(np.sqrt(np.sort(total[total.argpartition(K)[:K]]) + point @ point))

    def by_own_columns(query: int) -> Floats:
        own = np.flatnonzero(asked[query])
        return nearest(query, by_code[:, own] @ asked[query, own])

    return {"by rows": lambda query: nearest(query, by_row @ asked[query]), "by the query's columns": by_own_columns}


def in_turn(search: Callable[[int], object]) -> Callable[[], object]:
    queries = itertools.cycle(range(QUERIES))
    return lambda: search(next(queries))


def run(rows: int, prefixes: list[int]) -> list[Comparison]:
    rng = np.random.default_rng(0)
    offsets = np.append(0, rng.poisson(10, QUERIES + rows).cumsum())
    shares = 1 / rng.permutation(np.arange(3, len(NAMES) + 3))
    lists = pa.ListArray.from_arrays(offsets, rng.choice(len(NAMES), offsets[-1], p=shares / shares.sum()))
    numbers = rng.standard_normal((QUERIES + rows, NUMBERS))
    columns = {f"x{j}": numbers[:, j] for j in range(NUMBERS)}
    features = {name: {"kind": "number"} for name in columns}
    dx = {"kind": "codes", "prefixes": prefixes, "scale": SCALE}
    schema = Schema.from_tables({"label": {"name": "y"}, "features": features | {"dx": dx}})
    named = pa.ListArray.from_arrays(offsets, pa.array(NAMES).take(lists.flatten()))
    table = pa.table(columns | {"dx": named, "y": np.zeros(len(numbers), np.int8)})
    started = time.perf_counter()
    site = MemoryRows(loading.load(from_memory(table[QUERIES:]), schema, {}))
    print(f"With prefixes {prefixes}, {rows:,} rows were read and indexed in {time.perf_counter() - started:.1f} s.")
    points = from_rows(table[:QUERIES].to_pylist(), schema)

    def ours(query: int) -> Floats:
        return site.shortlists(Question(points[query : query + 1]), K, math.inf, bytes(32)).keys.distances

    others = peers(lists, numbers, prefixes)
    for peer, query in itertools.product(others.values(), range(8)):
        np.testing.assert_allclose(ours(query), peer(query), rtol=1e-9)
    works = map(in_turn, (ours, *others.values()))
    own, *times = side_by_side(*works, rounds=3, turn_seconds=1, settings=[lambda: threadpool_limits(1, "blas")])
    named_times = zip(others, times, strict=True)
    return [Comparison(f"prefixes {prefixes}, one query; SciPy {name}", own, took, 1) for name, took in named_times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    compiling.wait()
    print(f"\n{comparison_table([*run(rows, []), *run(rows, [1, 3])])}")


if __name__ == "__main__":
    main()
