"""The index of a large table. It groups rows that lie near each other into blocks.

A tree of bounding boxes lets a search skip the blocks that are too far from a point. For the rest, each block keeps a
rough copy of its rows, one byte a value, from which most of them can be ruled out without being measured.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from site_agent.search.distance import Floats, Space
from site_agent.search.kdorder import Reader, kd_order
from site_agent.search.neighbors import Rows
from site_agent.search.norm import FAINT, TINY_GAP, Norm, embedded, medians
from site_agent.search.workers import share

Flags = NDArray[np.bool_]

STEPS = 254
MISSING = 255

_PIECE_VALUES = 2**16
_SAMPLE = 16
_WIDE = 16  # dimensions
_FAR = 1e150  # beyond every value. A box around nothing runs from here to its negative.


class Blocks(NamedTuple):
    """Node 1 is the root, and node n has the children 2n and 2n + 1. The second half of the nodes are the blocks."""

    order: NDArray[np.uint32]
    """The rows, block by block. Only the last block may be short."""
    low: Floats
    high: Floats
    """Shape (nodes, dimensions): the box around the values that are present."""
    holes: Flags
    """Shape (nodes, dimensions): whether any value is missing."""
    bottom: Floats
    top: Floats
    """Shape (blocks, dimensions): the ends of the grid, which are those of the box unless it is empty."""
    codes: NDArray[np.uint8]
    """Shape (blocks, dimensions, rows of a block): the nearest point of the grid, from 0 to STEPS, or MISSING."""
    lengths: Floats
    """Under cosine, each row's length, which it was divided by. Otherwise empty."""
    singles: NDArray[np.float32]
    """Shape (rows, dimensions), less `centre`: a wide row in a few cache lines, not one a value. It may be empty."""
    centre: Floats


def build(space: Space, values: Floats, size: int, threads: int) -> Blocks | None:
    """`size` rows make a block, and it is a power of two. None if the rows cannot be bounded."""
    dimensions, rows = values.shape
    lengths = _lengths(space, values) if space.metric == "cosine" else np.empty(0)
    if lengths is None:
        return None
    read = _reader(space, values, lengths)
    norm = Norm.of(space)
    count = -(-rows // size)
    order = kd_order(read, rows, norm, size, threads)
    first = 1 << (count - 1).bit_length()
    low = np.full((2 * first, dimensions), _FAR)
    high = np.full((2 * first, dimensions), -_FAR)
    holes = np.zeros(low.shape, dtype=np.bool_)
    bottom = np.empty((count, dimensions))
    top = np.empty((count, dimensions))
    codes = np.empty((count, dimensions, size), dtype=np.uint8)

    def fill(j: int, _: int) -> None:
        """A dimension at a time, so that its column stays in the cache while it is read out of order."""
        step = max(1, _PIECE_VALUES // size)
        for start in range(0, count, step):
            stop = min(start + step, count)
            filled = (slice(start, stop), j)
            nodes = (slice(first + start, first + stop), j)
            x = read(j, np.pad(order[start * size : stop * size], (0, max(0, stop * size - rows)), "edge"))
            x = x.reshape(-1, size)
            low[nodes] = np.fmin.reduce(x, axis=1, initial=_FAR)
            high[nodes] = np.fmax.reduce(x, axis=1, initial=-_FAR)
            holes[nodes] = np.isnan(x).any(axis=1)
            bottom[filled], top[filled] = np.where(low[nodes] <= high[nodes], (low[nodes], high[nodes]), 0)
            codes[filled] = _encode(x, bottom[filled][:, None], top[filled][:, None])

    share(fill, dimensions, 1, threads)
    for array, combine in ((low, np.minimum), (high, np.maximum), (holes, np.logical_or)):
        _fill_parents(array, combine)
    return Blocks(order, low, high, holes, bottom, top, codes, lengths, *_singles(space, norm, values, threads))


def _singles(space: Space, norm: Norm, values: Floats, threads: int) -> tuple[NDArray[np.float32], Floats]:
    dimensions, rows = values.shape
    centre = medians(embedded(space, values[:, :: 1 + rows // _SAMPLE]))
    centre[norm.numeric :] = 0
    singles = np.empty((rows * (dimensions >= _WIDE), dimensions), np.float32)
    spoilt = []

    def fill(start: int, stop: int) -> None:
        with np.errstate(over="ignore"):
            part = (embedded(space, values[:, start:stop]) - centre[:, None]).astype(np.float32)
        singles[start:stop] = part.T
        # Where only equality counts, no error is small.
        if not np.array_equal(part[norm.numeric :], values[norm.numeric :, start:stop], equal_nan=True):
            spoilt.append(start)

    share(fill, len(singles), _PIECE_VALUES // dimensions | 1, threads)  # Turning a power of two thrashes the cache.
    return singles[:0].copy() if spoilt else singles, centre


def _fill_parents(nodes: NDArray[np.generic], combine: np.ufunc) -> None:
    level = len(nodes) // 2
    while level > 1:
        combine(nodes[level : 2 * level : 2], nodes[level + 1 : 2 * level : 2], out=nodes[level // 2 : level])
        level //= 2


def _encode(x: Floats, bottom: Floats, top: Floats) -> Floats:
    """Overwrites `x`. `tiles._own_code` takes the same steps, so that equal values get equal codes."""
    x -= bottom
    x *= STEPS / np.maximum(top - bottom, TINY_GAP)
    return np.fmin(np.rint(x, out=x), MISSING, out=x)


def _reader(space: Space, values: Floats, lengths: Floats) -> Reader:
    def read(dimensions: Rows | int, rows: Rows) -> Floats:
        if isinstance(dimensions, int):
            taken: Floats = values[dimensions].take(rows)
        else:
            taken = values.take(rows + dimensions * values.shape[1])
        return taken / space.scales[dimensions] / lengths.take(rows) if len(lengths) else taken

    return read


def _lengths(space: Space, values: Floats) -> Floats | None:
    """NaN for a row that is no neighbour. None if one is so faint that underflow would decide its direction."""
    lengths = np.empty(values.shape[1])
    step = max(1, _PIECE_VALUES // len(values))
    for start in range(0, len(lengths), step):
        scaled = values[:, start : start + step] / space.scales[:, None]
        norms = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
        if scaled[:, norms < FAINT].any():
            return None
        lengths[start : start + step] = np.where(norms > 0, norms, np.nan)
    return lengths
