"""Arithmetic on one vector for each row, and the bound on its length. The guarantee of a synopsis rests on `whole`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Whole = NDArray[np.int64]
Flags = NDArray[np.bool_]
Span = tuple[float, float]

ONE = 5 * 2**24
"""The whole number that stands for 1 in a sum. No row's vector is longer."""


def whole(vectors: Floats, norm: float, length: int = ONE) -> Whole:
    """Each column as whole numbers, in which `norm` becomes `length`. A longer column is shrunk to that.

    The length is checked again after rounding, in whole numbers, and a column that is still too long becomes zeros.
    """
    scaled = shrunk(vectors, norm) * (length * (1 - 1e-9))
    rounded = np.clip(np.nan_to_num(scaled), -length, length).astype(np.int64)
    squares = np.zeros(rounded.shape[1], np.int64)
    for line in rounded:
        squares = np.minimum(squares + line * line, length**2 + 1)  # so that it cannot overflow
    rounded[:, squares > length**2] = 0
    return rounded


def shrunk(vectors: Floats, norm: float) -> Floats:
    """Each column divided by `norm`, or by its own length if that is more."""
    lengths = np.sqrt(combined(vectors * vectors, (1.0,) * len(vectors)))
    divided: Floats = vectors / np.maximum(lengths, norm)
    return divided


def combined(lines: Floats, weights: Sequence[float]) -> Floats:
    """Each column's weighted sum. A matrix product would be quicker, but its rounding can depend on other columns."""
    total = np.zeros(lines.shape[1])
    for line, weight in zip(lines, weights, strict=True):
        total += weight * line
    return total


def placed(values: Floats, span: Span) -> Floats:
    """Each value's place in the span, from -1 to 1. A value outside it is taken to be at its end."""
    low, high = span
    places: Floats = (np.clip(values, low, high) - low) / ((high - low) / 2) - 1
    return places
