"""Lower bounds on the rows of a block, from its 8-bit codes.

The codes are decoded to a *tile* of 16-bit integers, in which a weighted gap of 1 is `units` long, and each query is
placed on the same axes. A gap there exceeds the true one by at most half a step of the grid and _ROUNDED. So by the
triangle inequality, a row's norm in the tile exceeds its true one by at most the norm of those excesses, `error`.
Everything else (clipping, rounding down, a sum that stops at its ceiling) only lowers a score.

Numba widens every integer result to 64 bits. The casts back let the compiler put 16 rows in one instruction, and an
unsigned index spares it the test for a negative one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import int16, int32, uint8, uint16, uint32, uintp
from numpy.typing import NDArray

from site_agent.search.blocks import MISSING, STEPS, Blocks, Flags
from site_agent.search.distance import Floats
from site_agent.search.kernels.jit import aligned, inner
from site_agent.search.kernels.lanes import LOCAL_SUMS, local_sums
from site_agent.search.kernels.norms import add, root
from site_agent.search.norm import LARGEST, TINY_GAP, Norm

Shorts = NDArray[np.int16]
Scores = NDArray[np.uint32]

_WIDTH = 16_000  # the most units across a grid. A query may lie as far again to either side, so gaps fit 16 bits.
_FULL = 2**16 - 1
_ROUNDED = 1.6  # Decoding takes 0 to 2 units off a row, and placing 0.5 to 1.5 off a query.
_HOLE = -1
_SHORTEST = 1e-150  # keeps `units` finite


class Tile(NamedTuple):
    rows: Shorts
    """Shape (dimensions, rows of a block). A category keeps its code."""
    factors: Floats
    """For each dimension, what a query's gap from the grid's bottom is multiplied by."""
    mismatches: NDArray[np.uint16]
    """For each category, the term of a row that differs from the query."""

    @staticmethod
    def empty(blocks: Blocks) -> "Tile":
        _, dimensions, size = blocks.codes.shape
        return Tile(aligned((dimensions, size), np.int16), np.empty(dimensions), np.empty(dimensions, np.uint16))


@inner
def _width(blocks: Blocks, block: int, j: int) -> float:
    width: float = blocks.top[block, j] - blocks.bottom[block, j]
    return width if width > TINY_GAP else TINY_GAP


@inner
def choose_units(
    blocks: Blocks, block: int, norm: Norm, asked: Floats, nearest: float, reach: float, product: bool
) -> tuple[float, float]:
    """The most `units` with which the grid, the queries and the score of a row at `reach` fit; and `error`.

    The block's box is at most `nearest` from the queries, and `asked` is NaN where all of them leave a dimension out.
    """
    holes = blocks.holes[len(blocks.low) // 2 + block]
    widest, across, steps, count = _SHORTEST, 0.0, 0.0, 0.0
    for j in range(len(asked)):
        if not math.isnan(asked[j]):
            width = norm.weights[j]
            if j < norm.numeric:
                width *= _width(blocks, block, j)
                widest, steps, count = max(widest, width), add(steps, width, norm.power), add(count, 1.0, norm.power)
            across = add(across, max(width, norm.missing) if holes[j] else width, norm.power)
    across = root(across, norm.power)
    reach = max(min(reach, nearest + across), _SHORTEST)
    # Each term of a sum is rounded down, so a long sum needs more units.
    room = _WIDTH * (1.0 if norm.power == LARGEST else min(max(math.sqrt(count / 32), 1.0), 3.5))
    units = min(_WIDTH / max(widest, nearest), _FULL / (reach + across) if product else room / reach)
    return units, root(steps, norm.power) * units / (2 * STEPS) + root(count, norm.power) * _ROUNDED


@inner
def decode(blocks: Blocks, block: int, norm: Norm, asked: Floats, units: float, tile: Tile) -> None:
    node = len(blocks.low) // 2 + block
    for j in range(len(asked)):
        factor = 0.0 if math.isnan(asked[j]) else norm.weights[j] * units
        tile.factors[j], width = factor, _width(blocks, block, j) * factor
        pace = int32(width * (256 / STEPS) if j < norm.numeric else 256.0)  # units a code, with 8 bits after the point
        whole, fraction, holes = uint8(pace >> 8), uint8(pace), blocks.holes[node, j]
        codes, rows = blocks.codes[block, j], tile.rows[j]
        for row in range(len(rows)):
            rows[row] = codes[row] * whole + (uint16(codes[row] * fraction) >> 8)
        for row in range(len(rows) if holes else 0):
            rows[row] |= int16(_HOLE) if codes[row] == MISSING else int16(0)
    for j in range(norm.numeric, len(asked)):
        tile.factors[j] = STEPS / _width(blocks, block, j)
        tile.mismatches[j] = _fixed_term(norm.weights[j] * units, norm.power)


@inner
def place(blocks: Blocks, block: int, norm: Norm, point: Floats, tile: Tile, placed: Shorts) -> None:
    """A query on the tile's axes. A dimension that no query asks is 0 here and in the tile."""
    bottom, top = blocks.bottom[block], blocks.top[block]
    for j in range(norm.numeric):
        value, floor = (point[j] - bottom[j]) * tile.factors[j], -_WIDTH if tile.factors[j] else 0.0
        value = value if value > floor else floor
        placed[j] = int32(np.rint(value if value < 2.0 * _WIDTH else 2.0 * _WIDTH)) - (tile.factors[j] > 0)
    for category in range(len(point) - norm.numeric):
        at = uintp(norm.numeric + category)
        placed[at] = _own_code(point[at], bottom[at], top[at], tile.factors[at])


@inner
def _own_code(value: float, bottom: float, top: float, factor: float) -> np.int32:
    """The code that an equal value has. MISSING, which is not in a tile, if there can be none."""
    on_grid = (bottom - TINY_GAP <= value) & (value <= top + TINY_GAP)
    value = value if value > bottom else bottom
    value = value if value < top else top
    return int32(np.rint((value - bottom) * factor) if on_grid else float(MISSING))


@inner
def _term(gap: np.int16, power: int) -> np.uint16:
    if power == 2:
        return uint16(int32(int32(gap) * int32(gap)) >> 16)
    return uint16(max(gap, int16(-gap)))


@inner
def _fixed_term(gap: float, power: int) -> np.uint16:
    return uint16(min(gap * gap / 2**16 if power == 2 else gap, _FULL))


@inner
def _plus(total: np.uint16, term: np.uint16, power: int) -> np.uint16:
    """A sum stops at _FULL."""
    return max(total, term) if power == LARGEST else uint16(total + min(term, uint16(~total)))


@inner
def score_gaps(
    holes: Flags, norm: Norm, point: Floats, units: float, placed: Shorts, tile: Tile, scores: Scores, power: int
) -> None:
    """At most each row's norm ** power in the tile. A constant `power` gets loops of its own, without branches."""
    sums, blank = local_sums(), _fixed_term(norm.missing * units, power)
    for start in range(0, len(scores), LOCAL_SUMS):
        for row in range(LOCAL_SUMS):
            sums[row] = 0
        for j in range(len(point)):
            rows, asked = tile.rows[j], placed[j]
            if math.isnan(point[j]):
                continue
            if j >= norm.numeric:
                other = tile.mismatches[j]
                if holes[j]:
                    for row in range(LOCAL_SUMS):
                        code = rows[uintp(start + row)]
                        term = blank if code == _HOLE else uint16(0) if code == asked else other
                        sums[row] = _plus(sums[row], term, power)
                else:
                    for row in range(LOCAL_SUMS):
                        sums[row] = _plus(sums[row], uint16(0) if rows[uintp(start + row)] == asked else other, power)
            elif holes[j]:
                for row in range(LOCAL_SUMS):
                    value = rows[uintp(start + row)]
                    term = _term(int16(value - asked), power)
                    sums[row] = _plus(sums[row], blank if value == _HOLE else term, power)
            else:
                for row in range(LOCAL_SUMS):
                    sums[row] = _plus(sums[row], _term(int16(rows[uintp(start + row)] - asked), power), power)
        for row in range(LOCAL_SUMS):
            scores[uintp(start + row)] = uint32(sums[row]) << (16 if power == 2 else 0)
