"""Takes queries to the blocks that may hold their nearest rows.

A *walk* takes one query down the tree, nearer box first. Where boxes rule out too little, a *sweep* takes many queries
through the blocks in order, and decodes each block once for all of them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from site_agent.search.blocks import Blocks, Flags
from site_agent.search.distance import Floats
from site_agent.search.kernels.candidates import KEPT, WAITING, Candidates, settle
from site_agent.search.kernels.jit import ZERO, aligned, entry, inner, spliced
from site_agent.search.kernels.norms import box_bound, root
from site_agent.search.kernels.products import Strips, score_products
from site_agent.search.kernels.tiles import Scores, Shorts, Tile, choose_units, decode, place, score_gaps
from site_agent.search.neighbors import Rows
from site_agent.search.norm import LARGEST, Norm

_UNKNOWN, _EMPTY, _OCCUPIED = range(3)
_DEPTH = 64
_SAMPLE = 32  # boxes
_PRODUCT_QUERIES = 8
_TIES = 16
_FEW_DIMENSIONS = 64  # In these a walk is often over before a review would repay its sample.


class Searched(NamedTuple):
    values: Floats
    blocks: Blocks
    norm: Norm
    allowed: Flags
    """Empty if every row is."""
    occupied: NDArray[np.uint8]
    """Whether each block has an allowed row, filled in as they are visited. It starts as zeros."""


class Scratch(NamedTuple):
    tile: Tile
    strips: Strips
    queries: Rows
    """Those that visit the block."""
    placed: Shorts
    scores: Scores
    nodes: Rows
    bounds: Floats
    """With `nodes`, the walk's stack."""

    @staticmethod
    def empty(blocks: Blocks, together: int) -> "Scratch":
        _, dimensions, size = blocks.codes.shape
        return Scratch(
            Tile.empty(blocks),
            Strips.empty(blocks, together + 1),
            np.empty(together, np.int64),
            np.zeros((together + 1, dimensions + dimensions % 2), np.int16),
            aligned((together + 1, size), np.uint32),
            np.empty(_DEPTH, np.int64),
            np.empty(_DEPTH),
        )


class Sweep(NamedTuple):
    """Blocks to take all the queries through. With none, each query walks."""

    start: int
    stop: int
    asked: Floats
    """NaN where every point is."""
    same: bool
    """Whether no point is NaN anywhere else."""


WALK = Sweep(0, 0, np.empty(0), False)


@entry
def search(table: Searched, points: Floats, found: Candidates, scratch: Scratch, sweep: Sweep) -> None:
    """A walk that is better replaced by a sweep is left unfinished, with a radius to start from."""
    blocks, norm, walking = table.blocks, table.norm, sweep.start == sweep.stop
    for first in range(len(points) if walking else 1):
        last, asked = (first + 1, points[first]) if walking else (len(points), sweep.asked)
        scratch.nodes[0], scratch.bounds[0], depth = 1, 0.0, ZERO + 1
        block, visited, review = sweep.start - 1, 0, 1 if len(asked) > _FEW_DIMENSIONS else 16
        while True:
            if walking:
                block, depth = _next_block(blocks, norm, asked, found.radii[first] * norm.stretch, scratch, depth)
            else:
                block = block + 1 if block + 1 < sweep.stop else -1
            if block < 0:
                break
            if _is_occupied(table, block):
                _visit(table, block, points, first, last, asked, sweep.same, found, scratch)
            # A walk needs its radius to shrink at once. A sweep waits while another block's rows would fit.
            patience = 0 if walking or block + 1 == sweep.stop else found.waiting.shape[1] - blocks.codes.shape[2]
            for query in range(first, last):
                if found.counts[query, WAITING] > patience:
                    settle(found, query, table.values, blocks, norm, points[query])
            visited += walking and found.radii[first] < math.inf
            if visited == review:
                review *= 4
                if _boxes_fail(blocks, norm, asked, found.radii[first] * norm.stretch, visited, len(points)):
                    found.unfinished[first] = True
                    break


@inner
def _next_block(
    blocks: Blocks, norm: Norm, point: Floats, reach: float, scratch: Scratch, depth: int
) -> tuple[int, int]:
    """The walk's next block within reach, or -1, and how deep its stack then is."""
    nodes, bounds, leaves = scratch.nodes, scratch.bounds, len(blocks.low) // 2
    block = -1
    while depth and block < 0:
        depth -= 1
        node = nodes[depth]
        if bounds[depth] > reach or node - leaves >= len(blocks.codes):
            continue
        if node >= leaves:
            block = node - leaves
            continue
        for side in range(2):
            nodes[depth + side], bounds[depth + side] = 2 * node + side, box_bound(blocks, 2 * node + side, norm, point)
        if bounds[depth] <= bounds[depth + 1]:
            nodes[depth], nodes[depth + 1] = nodes[depth + 1], nodes[depth]
            bounds[depth], bounds[depth + 1] = bounds[depth + 1], bounds[depth]
        depth += 2
    return block, depth


@inner
def _boxes_fail(blocks: Blocks, norm: Norm, point: Floats, reach: float, visited: int, queries: int) -> bool:
    """Whether so many of a sample of boxes are within reach that a sweep would be quicker."""
    # A batch shares each block's decoding, so its sweep wins sooner. Early on, the reach may yet shrink a lot.
    enough, near = _SAMPLE // (2 if queries < _PRODUCT_QUERIES else 8), reach * (0.5 if visited < 16 else 1.0)
    within = 0
    for sample in range(_SAMPLE):
        node = len(blocks.low) // 2 + int((sample * 0.618034 % 1) * len(blocks.codes))
        within += box_bound(blocks, node, norm, point) <= near
    return within > enough


@inner
def _is_occupied(table: Searched, block: int) -> bool:
    if len(table.allowed) and table.occupied[block] == _UNKNOWN:
        size, state = table.blocks.codes.shape[2], _EMPTY
        for row in table.blocks.order[block * size : (block + 1) * size]:
            if table.allowed[row]:
                state = _OCCUPIED
                break
        table.occupied[block] = state
    return not len(table.allowed) or bool(table.occupied[block] == _OCCUPIED)


@spliced
def _visit(
    table: Searched,
    block: int,
    points: Floats,
    first: int,
    last: int,
    asked: Floats,
    same: bool,
    found: Candidates,
    scratch: Scratch,
) -> None:
    """Scores a block for those queries from `first` to `last` that reach its box."""
    blocks, norm, tile, node = table.blocks, table.norm, scratch.tile, len(table.blocks.low) // 2 + block
    count, nearest, reach, holes = ZERO, 0.0, 0.0, blocks.holes[node]
    for query in range(first, last):
        bound, own = box_bound(blocks, node, norm, points[query]), found.radii[query] * norm.stretch
        if bound <= own:
            scratch.queries[count] = query
            count, nearest, reach = count + 1, max(nearest, bound), max(reach, own)
    if not count:
        return
    product = same and count >= _PRODUCT_QUERIES and norm.power == 2 and norm.numeric == len(asked)
    for j in range(len(asked) if product else 0):
        product = product and not holes[j]
    units, error = choose_units(blocks, block, norm, asked, nearest, reach, product)
    decode(blocks, block, norm, asked, units, tile)
    for slot in range(count):
        place(blocks, block, norm, points[scratch.queries[slot]], tile, scratch.placed[slot])
    if product:
        score_products(tile.rows, scratch.strips, scratch.placed, count, scratch.scores)
    for slot in range(count):
        query, placed, scores = scratch.queries[slot], scratch.placed[slot], scratch.scores[slot if product else 0]
        if norm.power == 1:
            score_gaps(holes, norm, points[query], units, placed, tile, scores, 1)
        elif norm.power == LARGEST:
            score_gaps(holes, norm, points[query], units, placed, tile, scores, LARGEST)
        elif not product:
            score_gaps(holes, norm, points[query], units, placed, tile, scores, 2)
        _offer(table, block, scores, units, error, found, query)


@inner
def _offer(
    table: Searched, block: int, scores: Scores, units: float, error: float, found: Candidates, query: int
) -> None:
    """Leaves waiting the allowed rows whose scores do not rule them out.

    Where many rows tie, those that seem to as well are kept at once, since measuring them would not shrink the radius.
    """
    norm, order = table.norm, table.blocks.order[block * len(scores) : (block + 1) * len(scores)]
    edge = found.radii[query] * norm.stretch * units + error
    limit, least = np.uint32(min(edge * edge if norm.power == 2 else edge, 2.0**32 - 1)), scores[0]
    for row in range(len(scores)):
        least = min(least, scores[row])
    if least > limit:
        return
    waiting, count, per_unit = found.waiting[query], found.counts[query, WAITING], 1 / units
    kept, held = found.kept[query], found.counts[query, KEPT]
    crowded, last = held > 2 * found.nearest.shape[1] + _TIES, found.radii[query] - 2 * norm.slack
    tied = 0.995 * last * norm.stretch - error * per_unit if crowded else math.inf
    for row in range(len(order)):
        if scores[row] <= limit and (not len(table.allowed) or table.allowed[order[row]]):
            length = root(float(scores[row]), norm.power) * per_unit
            bound = length - error * per_unit
            if length >= tied and held + 1 < len(kept):
                kept[np.uintp(held)]["key"], kept[np.uintp(held)]["row"] = bound / norm.stretch, order[row]
                held += 1
            else:
                waiting[np.uintp(count)]["key"], waiting[np.uintp(count)]["row"] = bound, order[row]
                count += 1
    found.counts[query, WAITING], found.counts[query, KEPT] = count, held
