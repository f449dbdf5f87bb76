"""What the neighbours' distances show beside the answer: that nobody is similar, or that sites share patients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol import runs
from fedknn.protocol.runs import Ints
from fedknn.schema import Schema

Floats = NDArray[np.float64]
_FAR_GAP = 1.5  # in every feature: three standard deviations, where a scale is two
_CHANCE = 1e-3
_FEWEST_TWINS = 4
_FAR_MORE = 5
SHARED = (
    "Sites may share patients: many neighbours have a twin at another site, with the same distance and outcome. "
    "Each such patient counts twice, so the answer is less sure than it looks."
)


def lonely(distances: Floats, lengths: Ints, shrink: float, dimensions: Ints, schema: Schema) -> NDArray[np.bool_]:
    """For each point of a batch, whether even its nearest neighbour is unlike it.

    Its distances ascend, and rest on that many dimensions. Times `shrink`, they are at most the schema's own.
    """
    if not len(distances):
        return np.zeros(len(lengths), bool)
    first = distances.take(runs.starts(lengths), mode="clip")
    last = distances.take(lengths.cumsum() - 1, mode="clip")
    nearest = np.where(lengths > 0, first * shrink, -1)
    far = _is_far(nearest, dimensions, schema)
    if _lacks_scales(schema):
        # With no scale set, 1 may be a tiny step. Then the neighbours must also be bunched as if seen from afar, which
        # those strewn evenly around the point would be with this probability.
        empty_share = (first[far] / last[far]) ** dimensions[far]
        far[far] = (1 - empty_share) ** (lengths[far] - 1) < _CHANCE
    return far


def far_for_totals(at_least: Floats, dimensions: Ints, schema: Schema) -> NDArray[np.bool_]:
    """For each point, whether a patient that far away is unlike it. Without scales, nothing says what is far."""
    if _lacks_scales(schema):
        return np.zeros(len(at_least), bool)
    return _is_far(at_least, dimensions, schema)


def _is_far(distances: Floats, dimensions: Ints, schema: Schema) -> NDArray[np.bool_]:
    if schema.metric in ("cosine", "hamming"):
        return np.asarray(distances >= (1 if schema.metric == "cosine" else dimensions))
    return np.asarray(distances > _FAR_GAP * max(schema.missing_cost, 1) * dimensions ** (1 / schema.power))


def _lacks_scales(schema: Schema) -> bool:
    return schema.metric not in ("cosine", "hamming") and all(feature.scale == 1 for feature in schema.numeric)


def share_patients(lengths: Ints, distances: Floats, sites: Sequence[str], labels: Sequence[Any]) -> bool:
    """Whether neighbours from different sites match in distance and label far more often than chance would have it.

    A shared patient is a tie whose neighbours have one label, and each another site. Coarse features give ties of every
    sort. Neighbours that lie two places apart show how often a tie would then join two sites and one label.
    """
    tied = distances[1:] == distances[:-1]
    if np.count_nonzero(tied) < _FEWEST_TWINS:
        return False
    points = runs.owners(lengths)
    tied &= points[1:] == points[:-1]
    # Within a tie the order is random, so it is set by the sites and labels.
    ties = np.append(0, np.cumsum(~tied))
    site = _numbered(sites)
    label = _numbered(labels)
    order = np.lexsort((label, site, ties))
    site = site[order]
    label = label[order]

    def could_be_twins(gap: int) -> NDArray[np.bool_]:
        """For neighbours that many places apart."""
        return np.asarray((site[gap:] != site[:-gap]) & (label[gap:] == label[:-gap]))

    mixed_ties = ties[1:][tied & ~could_be_twins(1)]
    other_ties = np.count_nonzero(tied & np.isin(ties[1:], mixed_ties))
    twins = np.count_nonzero(tied) - other_ties
    apart = points[2:] == points[:-2]
    odds = (np.count_nonzero(apart & could_be_twins(2)) + 1) / (np.count_nonzero(apart & ~could_be_twins(2)) + 1)
    return bool(twins >= max(_FEWEST_TWINS, _FAR_MORE * odds * (other_ties + 0.5)))


def _numbered(values: Sequence[Any]) -> Ints:
    """Each value's place among the distinct ones."""
    places = {value: place for place, value in enumerate(sorted(set(values)))}
    return runs.ints(map(places.__getitem__, values))
