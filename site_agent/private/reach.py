"""Where one asker's recent private questions reached, so that those far from a point do not count against it.

The points are someone's patients, so they stay in memory. A question that is not remembered here, or that someone else
asked, is taken to have reached everywhere. Thus no asker learns where another has asked.
"""

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol.messages import Question
from fedknn.schema import Schema, scales

_REMEMBERED = 1024


class Reach:
    """For one thread at a time. Call `remember` only for questions that `demand` counts."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._scales = scales.by_dimension(tuple(feature.scale for feature in schema.features), schema)
        self._points = np.empty((0, schema.dimensions))
        self._radii = np.empty(0)

    def remember(self, question: Question) -> list[int]:
        """The places of its first points, for as many as there is room for. They have reached nowhere yet."""
        room = 0 if self._schema.metric == "cosine" else _REMEMBERED - len(self._radii)
        points = question.points[:room]
        # Not the site's own codes for the categories, which depend on its rows.
        codes = [[np.nan if value is None else hash(value) % 2**52 for value in row] for row in points.categories]
        rows = np.hstack([points.numbers, np.reshape(codes, (len(points), len(self._schema.categorical)))])
        first = len(self._radii)
        self._points = np.vstack([self._points, rows])
        self._radii = np.append(self._radii, [-np.inf] * len(rows))
        return list(range(first, len(self._radii)))

    def extend(self, place: int, radius: float) -> int:
        """Note that a question now reaches this far, and count the others that cannot share a record with it."""
        self._radii[place] = radius
        return int(np.count_nonzero(self._apart(self._points[place]) > (self._radii + radius) * (1 + 1e-9)))

    def _apart(self, point: NDArray[np.float64]) -> NDArray[np.float64]:
        """For each question, the least sum of any record's distances to it and to `point`."""
        schema = self._schema
        gaps = np.nan_to_num(np.abs(self._points - point))
        categories = slice(schema.dimensions - len(schema.categorical), None)
        gaps[:, categories] = gaps[:, categories] > 0
        gaps[:, schema.dimensions - len(schema.coded) :] = 0  # lists that differ may be as near as you like
        gaps = np.minimum(gaps / self._scales, 2 * schema.missing_cost)  # a record that lacks a value is near to both
        with np.errstate(over="ignore"):
            apart = np.linalg.norm(gaps > 0 if schema.metric == "hamming" else gaps, schema.power, axis=1)
        return np.where(np.isfinite(apart), apart, 0.0)
