"""Scores a run of queries against a stretch of rows. A score is a lower bound on norm ** power.

The one promise: a row that `distances` puts within a radius scores at most that radius's limit.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from site_agent.search.distance import Floats, Space
from site_agent.search.norm import LARGEST, ROUNDING, TINY_GAP, Norm, embedded, embedded_radius, medians
from site_agent.search.ranking import frozen

Scores = NDArray[np.floating[Any]]

_CLIP = 2.0**50  # Clipping brings no two values further apart, and keeps float32 sums of squares finite.
_UNDERFLOW = 2.0**-60  # above the absolute error of a float32 product, even with subnormals flushed
_MIN_UNIT = 1e-140  # keeps scaled values finite in float64


class GapScores:
    """Any norm, in float64, a dimension at a time."""

    def __init__(self, space: Space, queries: Floats) -> None:
        self._space = space
        self._norm = Norm.of(space)
        self._points = embedded(space, queries.T)
        self.depth = len(self._points)
        """How many numbers `scores` holds for each row, besides its result."""

    def scores(self, values: Floats, start: int, stop: int) -> Scores:
        """Shape (queries, rows from `start` to `stop`)."""
        total = np.zeros((self._points.shape[1], stop - start))
        for dimension, column in enumerate(embedded(self._space, values[:, start:stop])):
            self._add(total, self._gaps(dimension, self._points[dimension], column))
        return total

    def limits(self, radii: Floats) -> Scores:
        with np.errstate(over="ignore"):
            return np.asarray(self._reach(radii) ** (self._norm.power or 1))

    def _add(self, total: Scores, gaps: Floats) -> None:
        if self._norm.power == LARGEST:
            np.maximum(total, gaps, out=total)
        else:
            total += gaps * gaps if self._norm.power == 2 else gaps

    def _reach(self, radii: Floats) -> Floats:
        return np.asarray((embedded_radius(self._space, radii) + self._norm.slack) * self._norm.stretch * ROUNDING)

    def _gaps(self, dimension: int, asked: Floats, column: Floats) -> Floats:
        gaps = np.subtract(column, asked[:, None])
        np.abs(gaps, out=gaps)
        if dimension >= self._norm.numeric:
            np.greater(gaps, TINY_GAP, out=gaps)
        gaps *= self._norm.weights[dimension]
        gaps[:, np.isnan(column)] = self._norm.missing
        gaps[np.isnan(asked)] = 0
        return np.asarray(gaps)


class CompiledScores(GapScores):
    """The same in one pass. Only after `compiling.start`."""

    def scores(self, values: Floats, start: int, stop: int) -> Scores:
        from site_agent.search.kernels.loading import scan_kernel

        total = np.empty((self._points.shape[1], stop - start))
        if self._space.metric == "cosine":
            values = embedded(self._space, values[:, start:stop])
            start = 0
        scan_kernel(frozen(values), start, self._norm, np.array(self._points.T, np.float64, order="C"), total)
        return total


class ListScores(GapScores):
    """Adds the gaps between lists of codes to the scores that `plain` gives for the other dimensions."""

    def __init__(self, space: Space, queries: Floats, plain: type[GapScores]) -> None:
        super().__init__(space, queries)
        without = queries.copy()
        without[:, -len(space.overlaps) :] = np.nan
        self._plain = plain(space, without)

    def scores(self, values: Floats, start: int, stop: int) -> Scores:
        total = self._plain.scores(values, start, stop)
        for j, overlaps in enumerate(self._space.overlaps, -len(self._space.overlaps)):
            sets = values[j, start:stop]
            asked = self._points[j]
            gaps = overlaps.gaps(sets, asked[:, None])
            gaps = (np.ceil(gaps) if self._space.metric == "hamming" else gaps) * self._norm.weights[j]
            gaps[:, np.isnan(sets)] = self._norm.missing
            gaps[np.isnan(asked)] = 0
            self._add(total, gaps)
        return total


class ProductScores(GapScores):
    """A sum of squares as one float32 matrix product, of the queries' factors and the rows' terms.

    With x and q centred and weighted, a number adds x² - 2xq + q² if both have it, and missing² if only the query
    does. A category adds the row's term for the query's own value.

    Rounding x and q, and summing n products in any order, is off by at most (n + 8) 2^-24 times the sum of the
    products' sizes. That sum is at most 3 times the sum of the squares, since 2|xq| <= x² + q² and a missing x takes
    q² back. So shrinking each square by 4 (n + 8) 2^-24 leaves a score that is never too high.
    """

    def __init__(self, space: Space, queries: Floats, sample: Floats) -> None:
        """Any `sample` of rows is correct. It only sets the centre and the unit."""
        super().__init__(space, queries)
        numeric = self._norm.numeric
        weights = self._norm.weights[:, None]
        sample = embedded(space, sample)
        self._centre = medians(sample)[:, None]
        gaps = np.abs(sample - self._centre)
        gaps[numeric:] = gaps[numeric:] > 0
        sizes = np.sort(np.fmax.reduce(gaps * weights, axis=0, initial=0))
        self._unit = max(float(sizes[len(sizes) // 2] or sizes[-1] or 1), _MIN_UNIT)
        self._weights = weights / self._unit

        self._levels = [np.unique(codes[codes == codes]) for codes in self._points[numeric:]]
        self.depth = 3 * numeric + 2 + sum(map(len, self._levels))
        self._shrink = np.float32(max(0, 1 - 4 * (self.depth + 8) * 2.0**-24))
        q = self._scaled(self._points).clip(-_CLIP, _CLIP).T
        self._asked = (q == q).astype(np.float32)
        self._complete = bool(self._asked.all())
        q[np.isnan(q)] = 0
        chosen = [codes[:, None] == levels for codes, levels in zip(self._points[numeric:], self._levels, strict=True)]
        # Queries that leave nothing out share one sum of the row's squares.
        squares = np.ones((len(q), 1)) if self._complete else self._asked
        query_squares = np.einsum("ij,ij->i", q, q)[:, None]
        missing = np.float32(min(self._norm.missing / self._unit, _CLIP)) ** 2 * self._shrink
        factors = [
            -2 * q,
            query_squares * self._shrink,
            squares * self._shrink,
            *(flags * self._shrink for flags in chosen),
        ]
        self._factors = np.hstack([*factors, missing * self._asked - q * q], dtype=np.float32)

    def scores(self, values: Floats, start: int, stop: int) -> Scores:
        columns = embedded(self._space, values[:, start:stop])
        x = self._scaled(columns)
        holes = []
        squares = np.einsum("ij,ij->j", x, x)
        if not squares.max(initial=0) < _CLIP**2:  # Something is missing, or huge.
            holes = [np.isnan(x)]
            x = np.where(holes[0], 0, x.clip(-_CLIP, _CLIP))
            squares = np.einsum("ij,ij->j", x, x)
        terms = [x, np.ones_like(squares), squares if self._complete else x * x]
        for dimension, levels in enumerate(self._levels, self._norm.numeric):
            terms.append(np.minimum(self._gaps(dimension, levels, columns[dimension]) / self._unit, _CLIP) ** 2)
        stacked = np.vstack(terms + holes, dtype=np.float32)
        return self._factors[:, : len(stacked)] @ stacked

    def limits(self, radii: Floats) -> Scores:
        # Rounding is monotonic, so a float32 score under the limit is under the rounded limit too.
        with np.errstate(over="ignore"):
            return np.asarray((self._reach(radii) / self._unit) ** 2 + _UNDERFLOW, dtype=np.float32)

    def _scaled(self, columns: Floats) -> NDArray[np.float32]:
        numbers = slice(self._norm.numeric)
        scaled = columns[numbers] - self._centre[numbers]
        with np.errstate(over="ignore"):
            return np.multiply(scaled, self._weights[numbers], out=np.empty(scaled.shape, dtype=np.float32))
