"""What the asker is told of the winners' distances. It follows from the first round's pooled counts alone."""

import numpy as np

from fedknn.protocol.runs import Ints
from fedknn.protocol.totals import REACHES
from fedknn.schema.groups import unlike_beyond
from fedknn.sums.vectors import Flags
from site_agent.totals.narrowing import FIRST_EDGES

_LOWER_EDGES = np.append(0, FIRST_EDGES[:-1])
_MIDDLES = np.append((_LOWER_EDGES[:-1] + FIRST_EDGES[:-1]) / 2, 2 * _LOWER_EDGES[-1])


def reaches(first_counts: Ints, patients: Ints) -> Ints:
    """For each point, the place in REACHES of its farthest patient. `patients` are by point and group."""
    last_bands = (first_counts.cumsum(axis=2) >= patients[:, :, np.newaxis]).argmax(axis=2)
    return np.asarray(np.searchsorted(REACHES, FIRST_EDGES[last_bands.max(axis=1)]), np.int64)


def unlike(first_counts: Ints, patients: Ints, k: int, metric: str) -> Flags:
    """By point and group, whether its patients lie much farther away than as many of another group's nearest.

    Each patient is taken to be in the middle of its band. A point with a group that is withheld gets no marks.
    """
    compared = np.minimum(patients.min(axis=1), k)[:, np.newaxis, np.newaxis]
    taken = np.diff(np.minimum(first_counts.cumsum(axis=2), compared), axis=2, prepend=0)
    means = (taken * _MIDDLES).sum(axis=2) / np.maximum(compared[:, :, 0], 1)
    bounds = [unlike_beyond(nearest, metric) for nearest in means.min(axis=1).tolist()]
    return np.asarray(means > np.array(bounds)[:, np.newaxis])
