"""Each point's nearest rows at this site, for a whole batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol import runs
from fedknn.protocol.messages import Keys
from fedknn.protocol.runs import Ints
from site_agent.exact import ids


@dataclass(frozen=True, eq=False)
class Shortlists:
    """The points' lists lie end to end in each array, and each list is ordered by (distance, id)."""

    sizes: Ints
    keys: Keys
    labels: NDArray[Any]
    rows: NDArray[Any]
    """Positions in the source table. Like `patients`, for the audit log alone."""
    patients: NDArray[Any] | None
    scores: NDArray[np.float64] | None = None
    """If the question asks for them."""

    @staticmethod
    def merge(parts: Sequence["Shortlists"], k: int) -> "Shortlists":
        """The k best for each point, from the lists of several parts of one table."""
        joined = Shortlists.join(parts)
        points = np.concatenate([runs.owners(part.sizes) for part in parts])
        sizes, chosen = best(np.sum([part.sizes for part in parts], axis=0), points, joined.keys, k)
        return Shortlists(
            sizes,
            joined.keys[chosen],
            joined.labels[chosen],
            joined.rows[chosen],
            None if joined.patients is None else joined.patients[chosen],
            None if joined.scores is None else joined.scores[chosen],
        )

    @staticmethod
    def join(parts: Sequence["Shortlists"]) -> "Shortlists":
        """All the lists of the first part, then all those of the next, and so on."""
        patients = [part.patients for part in parts if part.patients is not None]
        scores = [part.scores for part in parts if part.scores is not None]
        return Shortlists(
            np.concatenate([part.sizes for part in parts]),
            Keys.join([part.keys for part in parts]),
            np.concatenate([part.labels for part in parts]),
            np.concatenate([part.rows for part in parts]),
            np.concatenate(patients) if patients else None,
            np.concatenate(scores) if scores else None,
        )

    @cached_property
    def starts(self) -> Ints:
        return runs.starts(self.sizes)

    def for_log(self, points: Ints, positions: Ints, *, with_ids: bool) -> dict[str, object]:
        """How the audit log names these rows; `fedknn.access.reports.disclosed` reads it."""
        if not len(positions):
            return {}
        named: dict[str, object] = {
            "points": points.tolist(),
            "rows": (self.rows[positions].astype(np.int64) + 1).tolist(),
        }
        if self.patients is not None:
            named["patients"] = self.patients[positions].tolist()
        if with_ids:
            named["ids"] = self.keys.ids[positions].tobytes().hex()
        return named


def best(counts: Ints, points: Ints, keys: Keys, k: int) -> tuple[Ints, Ints]:
    """How many keys each point keeps, and the positions of each point's k smallest, in order.

    `counts` says how many keys each point has, and `points` which point each key belongs to.
    """
    kept = np.minimum(counts, k)
    if len(counts) == 1:
        return kept, ids.best(keys.distances, keys.ids, k)  # this way need not sort a mass of tied rows
    return kept, keys.order(points)[runs.places(counts) < k]
