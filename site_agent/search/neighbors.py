"""The answers to a run of queries, as three arrays."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from site_agent.search.distance import Floats

Rows = NDArray[np.int64]
Found = tuple[Rows, Floats]


class Neighbors(NamedTuple):
    """Query i has the rows and distances from `offsets[i]` to `offsets[i + 1]`, in any order."""

    offsets: Rows
    rows: Rows
    distances: Floats

    @staticmethod
    def none(queries: int) -> "Neighbors":
        return Neighbors(np.zeros(queries + 1, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))

    @staticmethod
    def of_one(rows: Rows, distances: Floats) -> "Neighbors":
        return Neighbors(np.array([0, len(rows)]), rows, distances)

    @staticmethod
    def join(parts: Iterable["Neighbors"]) -> "Neighbors":
        """One run of queries after another."""
        runs = list(parts)
        if len(runs) == 1:
            return runs[0]
        offsets, rows, distances = zip(Neighbors.none(0), *runs, strict=True)
        counts = np.concatenate([[0], *map(np.diff, offsets)])
        return Neighbors(counts.cumsum(), np.concatenate(rows), np.concatenate(distances))

    def each(self) -> Iterator[Found]:
        return ((self.rows[start:stop], self.distances[start:stop]) for start, stop in pairwise(self.offsets.tolist()))
