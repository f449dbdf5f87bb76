"""Orders rows as the leaves of a k-d tree, so that each aligned run of them fits a small box.

A few remote rows in every run would widen all the boxes, and coarsen every grid. So each split sends the rows that are
far more remote than the rest of their node to one side, where they gather. Only speed depends on the order.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from site_agent.search.distance import Floats
from site_agent.search.neighbors import Rows
from site_agent.search.norm import Norm, medians
from site_agent.search.workers import share

Reader = Callable[[Rows | int, Rows], Floats]
"""The values at some dimensions and rows, which broadcast together."""

_BLOCK = 2**16
_SAMPLE = 16
_BEYOND = 1e155  # times a weighted gap, it exceeds any plain one, and stays finite
_ROW_BITS = 2**32 - 1
_REMOTE = 3  # times as far from the table's centre
_CATEGORY_SPREAD = 3.0  # A sample of numbers spreads over about three of their typical gaps.


def kd_order(read: Reader, rows: int, norm: Norm, leaf: int, threads: int) -> NDArray[np.uint32]:
    """A permutation of the rows. `leaf` is a power of two."""
    # A sort key in the high half and the row in the low half: splitting in place needs no other large array.
    entries = np.arange(rows, dtype=np.int64)
    width = 1 << (rows - 1).bit_length()
    remoteness = _remoteness(read, rows, norm)

    def split_whole(start: int, stop: int) -> None:
        _split(read, norm, remoteness, entries[start:stop].reshape(-1, width), width // 2)

    while width > leaf:
        whole = rows - rows % width
        share(split_whole, whole, max(width, _BLOCK), threads)
        if rows - whole > width // 2:
            _split(read, norm, remoteness, entries[None, whole:], width // 2)
        width //= 2
    return entries.astype(np.uint32)


def _remoteness(read: Reader, rows: int, norm: Norm) -> Floats | None:
    """Each row's largest gap from the medians, or the usual one if that is more. None if none is very remote."""
    gaps = np.zeros(rows)
    sample = np.arange(0, rows, 1 + rows // _SAMPLE**2)
    centre = medians(read(np.arange(norm.numeric)[:, None], sample))
    for start in range(0, rows, _BLOCK):
        part = np.arange(start, min(start + _BLOCK, rows))
        block_gaps = gaps[start : start + _BLOCK]
        for j in range(norm.numeric):
            np.fmax(block_gaps, np.abs(read(j, part) - centre[j]) * norm.weights[j], out=block_gaps)
    usual = np.median(gaps[gaps > 0], overwrite_input=True) if gaps.any() else 0.0
    return np.maximum(gaps, usual, out=gaps) if gaps.max() > _REMOTE**2 * usual else None


def _split(read: Reader, norm: Norm, remoteness: Floats | None, nodes: NDArray[np.int64], position: int) -> None:
    """Partition each node, a row of `nodes`, along the dimension in which a sample of it is widest."""
    chosen = nodes[:, :: max(1, nodes.shape[1] // _SAMPLE)].T & _ROW_BITS
    sample = read(np.arange(len(norm.weights))[:, None, None], chosen)
    if remoteness is not None:
        fence = _REMOTE * remoteness[chosen].min(axis=0)
        sample[:, remoteness[chosen] > fence] = np.nan
    low = np.nan_to_num(np.fmin.reduce(sample, axis=1))
    spreads = np.nan_to_num(np.fmax.reduce(sample, axis=1) - low)
    spreads[norm.numeric :] = _CATEGORY_SPREAD * (spreads[norm.numeric :] > 0)
    widest = (spreads * norm.weights[:, None]).argmax(axis=0)
    origin = low[widest, np.arange(len(nodes))][:, None]
    for start in range(0, nodes.shape[1], _BLOCK):
        part = nodes[:, start : start + _BLOCK]
        part &= _ROW_BITS
        keys = read(widest[:, None], part) - origin
        if remoteness is not None:
            part_remoteness = remoteness.take(part)
            keys = np.where(part_remoteness > fence[:, None], part_remoteness * _BEYOND, keys)
        bits = keys.view(np.int64)
        # Floats order as integers once the magnitude of the negative ones is inverted. NaN goes to an end.
        part |= (bits ^ ((bits >> 63) & np.iinfo(np.int64).max)) & ~_ROW_BITS
    nodes.partition(position, axis=1)
