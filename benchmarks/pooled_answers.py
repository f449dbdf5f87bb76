"""The soak's tables, and whether a batch's answers are right for them.

Each site swaps between two tables. A batch is right if all its answers are those of pooled search over one table of
each site that it names as ok: the votes and, where they are shown, every neighbour's distance, label and site. Adjusted
shares must be what the model makes of those pooled neighbours. Adjusted totals go by bands of the score, so a sample of
them is compared with the totals of the same tables in memory, where nothing goes wrong.
"""

import functools
import itertools
import random
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coordinator import Result
from coordinator.model.adjusting.adjuster import Adjuster, WinnerCells
from coordinator.model.points import score_points
from fedknn.schema import Schema
from fedknn.schema.points import from_rows
from site_agent.exact.rows import MemoryRows
from tests.support import clinic, inprocess
from tests.support.relayed import Roster

Row = dict[str, Any]

SITES = ("north", "south", "east", "west")
SCHEMA = Schema.from_tables(clinic.SCHEMA)
_SAMPLED_TOTALS = 8


def _table(site: str, version: int) -> list[Row]:
    """The risk grows with x, so that a model has something to adjust."""
    rng = random.Random(f"outcomes {site} {version}")
    return [row | {"outcome": "ill" if rng.random() < row["x"] else "well"} for row in clinic.rows(site, seed=version)]


VERSIONS = {site: [_table(site, version) for version in (0, 1)] for site in SITES}


@dataclass(frozen=True)
class Asked:
    k: int
    min_sites: int = len(SITES)
    hub: bool = False
    totals: bool = False
    adjuster: Adjuster | None = None


def is_right(results: Sequence[Result], points: Sequence[Row], asked: Asked) -> bool:
    states = results[0].sites
    present = SITES if asked.hub else [site for site, state in (states or {}).items() if state == "ok"]
    is_whole = len(present) == len(SITES)
    is_marked = all(r.complete == is_whole and r.sites == states and (is_whole or r.warnings) for r in results)
    if len(results) != len(points) or len(present) < asked.min_sites or not is_marked:
        return False
    for choice in itertools.product((0, 1), repeat=len(present)):
        versions = dict(zip(present, choice, strict=True))
        # A few points rule out most choices quickly.
        if _agrees(results[:8], points[:8], versions, asked) and _agrees(results, points, versions, asked):
            return True
    return False


def _agrees(results: Sequence[Result], points: Sequence[Row], versions: Mapping[str, int], asked: Asked) -> bool:
    rows = [row for site, version in versions.items() for row in VERSIONS[site][version]]
    distances, nearest = _pooled(rows, points, asked.k)
    for result, due_distances, positions in zip(results, distances, nearest.tolist(), strict=True):
        due = [(rows[position]["outcome"], rows[position]["site"]) for position in positions]
        if Counter(result.votes) != Counter(label for label, _ in due):
            return False
        if asked.hub or asked.totals:
            continue
        if [(neighbor.label, neighbor.site) for neighbor in result.neighbors] != due:
            return False
        if not abs(due_distances - [neighbor.distance for neighbor in result.neighbors]).max() <= 1e-12:
            return False
    if asked.adjuster is None:
        return True
    if asked.totals:
        step = max(len(points) // _SAMPLED_TOTALS, 1)
        results = results[::step]
        roster = Roster({site: _in_memory(site, version) for site, version in versions.items()})
        due_shares = [result.shares["ill"] for result in roster.ask(points[::step], asked.k, adjust=asked.adjuster)]
    else:
        due_shares = _adjusted_shares(asked.adjuster, rows, points, nearest)
    return np.allclose([result.shares["ill"] for result in results], due_shares, rtol=0, atol=1e-6)


def _pooled(rows: Sequence[Row], points: Sequence[Row], k: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and the positions of each point's k nearest rows. Random numbers leave no ties."""
    x, y, ward = ((np.array([[p[name]] for p in points]), np.array([r[name] for r in rows])) for name in clinic.POINT)
    distances = np.sqrt((x[0] - x[1]) ** 2 + (y[0] - y[1]) ** 2 + (ward[0] != ward[1]))
    nearest = distances.argsort(axis=1)[:, :k]
    return np.take_along_axis(distances, nearest, axis=1), nearest


def _adjusted_shares(adjuster: Adjuster, rows: Sequence[Row], points: Sequence[Row], nearest: np.ndarray) -> np.ndarray:
    model = adjuster.model
    scores = score_points(model.score, model.layout, SCHEMA, from_rows(rows, SCHEMA), adjuster.scope.features).values
    bins = adjuster.shift.bins_of([row["outcome"] for row in rows])
    cells = WinnerCells(scores[nearest], bins[nearest])
    return adjuster.adjust(from_rows(points, SCHEMA), (), cells, apart=False).columns()["share_ill"]


@functools.cache
def _in_memory(site: str, version: int) -> MemoryRows:
    rows = VERSIONS[site][version]
    return inprocess.table(SCHEMA, {name: [row[name] for row in rows] for name in rows[0]})
