"""Spots runs of near-identical query points, the plainest sign of probing. It detects; it does not prevent."""

import threading
import time

import numpy as np

from fedknn.schema import Schema
from fedknn.schema.points import Points

RADIUS = 0.1
SIZE = 5
SECONDS = 3600
_REMEMBERED_POINTS = 256


class Bursts:
    """One caller's recent points. They are someone's patients, so they stay in memory and soon drop out."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        features = schema.numeric
        self._scales = np.repeat([feature.scale for feature in features], [feature.size for feature in features])
        self._lock = threading.Lock()
        self._numbers = np.empty((0, len(self._scales)))
        self._digests = np.empty(0, np.int64)
        self._kinds = np.empty(0, np.int64)
        self._times = np.empty(0)

    def add(self, points: Points, digests: list[str]) -> bool:
        """True if a new point has SIZE - 1 others within RADIUS in scaled numbers, with equal categories."""
        keys, first = np.unique([hash(digest) for digest in digests], return_index=True)
        now = time.monotonic()
        with self._lock:
            # An exact repeat teaches the caller nothing new, so it counts once.
            kept = (self._times > now - SECONDS) & ~np.isin(self._digests, keys)
            order = np.argsort(first)
            new = np.nan_to_num(points.numbers[first[order]] / self._scales)
            new_kinds = np.array([hash(points.categories[i]) for i in first[order]], dtype=np.int64)
            numbers = np.vstack([self._numbers[kept], new])
            kinds = np.concatenate([self._kinds[kept], new_kinds])
            recent = slice(-_REMEMBERED_POINTS, None)
            self._digests = np.concatenate([self._digests[kept], keys[order]])[recent].copy()
            self._times = np.concatenate([self._times[kept], np.full(len(new), now)])[recent].copy()
            self._numbers = numbers[recent].copy()
            self._kinds = kinds[recent].copy()
        centred = numbers - new[0]
        norms = np.einsum("ij,ij->i", centred, centred)
        # Half of each squared distance, less half the new point's norm. In place, since the matrix is large.
        parts = centred[-len(new) :] @ centred.T
        np.subtract(norms / 2, parts, out=parts)
        near, others = np.divmod(np.flatnonzero(parts <= (RADIUS**2 - norms[-len(new) :, None]) / 2), len(norms))
        return bool(np.bincount(near[new_kinds[near] == kinds[others]], minlength=1).max() >= SIZE)
