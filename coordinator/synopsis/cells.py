"""From a synopsis's noisy cells to the answer at each score.

A patient's neighbours are the cells nearest to its own.
"""

import functools
import math
import pickle
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np

from coordinator.outcomes import comparison, kind_of
from coordinator.results import Result, Results
from coordinator.synopsis.content import Content
from fedknn.protocol.runs import Ints
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.sums.cells import Cells
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats
from fedknn.text import some

if TYPE_CHECKING:
    import pyarrow as pa

_WIDTH = 1.2  # cells: the standard deviation of the weights, unless they must be widened
_LEAST_PATIENTS = 6  # times the noise on a count
_STEPS = 8  # answers are worked out at this many places in each cell
# For groups to be comparable, in standard deviations of the score: the widest weights, and the gap between their means.
_WIDEST, _GAP = 1.0, 0.25


def least_k(made: Content) -> int:
    """The patients that weights of the usual width need."""
    return max(round(_LEAST_PATIENTS * 2 * _noise_on_a_cell(made)), 10)


def _noise_on_a_cell(made: Content) -> float:
    return made.provenance.noise / math.sqrt(made.plan.portion(Cells))


class _Near(NamedTuple):
    result: Result
    width: float
    centre: float
    """The mean place of the patients that it rests on. Both are in cells."""


class Answers:
    """Those at `_STEPS` places in each cell. With `by` they compare the groups, and otherwise they pool them."""

    def __init__(
        self,
        made: Content,
        schema: Schema,
        layout: Layout,
        warnings: list[str],
        too_small: bool,
        k: int,
        at: tuple[float, ...],
        by: str,
    ) -> None:
        self._made, self._layout, self._warnings, self._too_small, self._k = made, layout, warnings, too_small, k
        self._kind, self._privacy = kind_of(layout.outcome, at=at), msgspec.to_builtins(made.provenance.guarantee)
        cells = made.score.cells.split(layout, made.cells)["cells"]
        noise, places = _noise_on_a_cell(made), np.arange(cells.shape[1] * _STEPS + 1) / _STEPS
        self._found = [self._near(cells.sum(axis=0), noise * math.sqrt(len(cells)), at).result for at in places]
        quarter = len(places) // 4
        self.higher = self._kind.higher_score(self._found[quarter], self._found[-quarter - 1])
        self.groups = group_names(schema, by)
        if by:
            own = {name: cells[layout.groups.index(name)] for name in self.groups}
            near = ({name: self._near(each, noise, place) for name, each in own.items()} for place in places)
            self._found = [self._compared(by, groups) for groups in near]

    def places(self, scores: Floats) -> Ints:
        edges = self._made.score.edges
        ends = [2 * edges[0] - edges[1], *edges, 2 * edges[-1] - edges[-2]]
        found: Ints = np.rint(np.interp(scores, ends, np.arange(len(ends)) * _STEPS)).astype(np.int64)
        return found

    def result(self, place: int, about: dict[str, Any]) -> Result:
        """A copy that shares nothing with any other, and whose `synopsis` also says `about`."""
        return _described(pickle.loads(self._pickled[place]), about)

    @functools.cached_property
    def _pickled(self) -> list[bytes]:
        """Unpickling is several times quicker than `copy.deepcopy`."""
        return list(map(pickle.dumps, self._found))

    @functools.cached_property
    def table(self) -> "pa.Table":
        return Results(self._found).to_arrow()

    def _near(self, cells: Floats, noise: float, place: float) -> _Near:
        patients, middles, k = self._layout.bins.patients(cells), np.arange(len(cells)) + 0.5, self._k
        for width in _WIDTH * 1.1 ** np.arange(60):
            weights = np.exp(-(((middles - place) / width) ** 2) / 2)
            weights *= weights.sum() / (weights @ weights)  # so that the sums count as many equal votes would
            count, error = weights @ patients, noise * math.sqrt(weights @ weights)
            if count >= max(k, _LEAST_PATIENTS * error):
                break
        estimate = self._kind.from_bins(self._layout, weights @ cells, error)
        notes = [*self._warnings, *estimate.warnings]
        notes += [f"The synopsis holds fewer than {k:,} patients."] * bool(count < k > least_k(self._made))
        estimate = replace(estimate, warnings=tuple(notes), conclusive=estimate.conclusive and not self._too_small)
        about = {"patients": max(round(count), 0)}
        result = Result.of(estimate, privacy=self._privacy, complete=self._made.provenance.complete, synopsis=about)
        return _Near(result, width, weights @ (patients * middles) / max(count, 1))

    def _compared(self, by: str, groups: dict[str, _Near]) -> Result:
        edges, centres = self._made.score.edges, [each.centre for each in groups.values()]
        cell = edges[1] - edges[0]
        few = [name for name, each in groups.items() if each.width * cell > _WIDEST or self._too_small]
        widest = max(groups, key=lambda name: groups[name].width)
        obstacles = [comparison.TOO_FEW.format(some(few or [widest]))] * bool(few or np.ptp(centres) * cell > _GAP)
        return comparison.compare(by, {name: each.result for name, each in groups.items()}, self._kind, obstacles)


def _described(result: Result, about: dict[str, Any]) -> Result:
    groups = result.groups and {name: _described(group, about) for name, group in result.groups.items()}
    patients = sum((group.synopsis or {})["patients"] for group in (result.groups or {"": result}).values())
    return replace(result, groups=groups, synopsis=about | {"moved_by": dict(about["moved_by"]), "patients": patients})
