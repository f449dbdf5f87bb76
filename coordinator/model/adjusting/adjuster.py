"""A model that is ready to adjust answers under a federation's schema."""

import hashlib
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator.model.adjusting.base import FARTHEST_SCORE, Shift
from coordinator.model.adjusting.category import CategoryShift
from coordinator.model.adjusting.doubts import Asked, doubts
from coordinator.model.adjusting.matching import scope_under
from coordinator.model.adjusting.number import NumberShift
from coordinator.model.adjusting.survival import SurvivalShift
from coordinator.model.doubts import Doubt
from coordinator.model.file import ModelFile
from coordinator.model.links.base import Reading
from coordinator.model.model import Model
from coordinator.model.points import score_points
from coordinator.outcomes import Kind
from coordinator.results import Adjusted, Result
from fedknn.model import Scores, shapes
from fedknn.schema import Schema
from fedknn.schema.points import Points
from fedknn.scoring import Scoring
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats
from fedknn.text import printable

_SHIFTS: dict[str, type[Shift]] = {"category": CategoryShift, "number": NumberShift, "survival": SurvivalShift}
_MISFIT = 0.25  # how far off the model's step from the neighbours to the patient tends to be, as a share of that step
_LOOSENESS_APART = 4
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_MANY_PATIENTS = 1e6


class WinnerCells(NamedTuple):
    """Each point's winners. A cell is one winner, or all in a band of the score. An empty cell has no effect."""

    scores: Floats
    """Points by cells."""
    bins: Floats
    """Points by cells by the bins of the model's layout."""


class Adjuster:
    def __init__(self, file: ModelFile, schema: Schema) -> None:
        """Raises InputError if the model does not fit the schema."""
        models_schema, _ = file.layout()
        self.scope = scope_under(schema, file.scope, models_schema)
        self.features = file.features
        self.encoded = file.encode()
        self.digest = hashlib.sha256(self.encoded).hexdigest()
        self.model = Model(Layout(schema, self.scope), file.sums, file.errors)
        self.shift = _SHIFTS[self.model.layout.outcome.kind](self.model)
        self.warnings = list(map(printable, file.warnings))
        self._schema = schema
        self._scorings: dict[tuple[str, ...], str] = {}

    def __repr__(self) -> str:
        """A run that is resumed knows its model by this."""
        return f"Adjuster({self.digest})"

    def scoring(self, used: Collection[str]) -> str:
        """What the sites are sent, for a query that uses these features. With none named, it uses all."""
        unused = tuple(name for name in self.scope.features if used and name not in used)
        if unused not in self._scorings:
            self._scorings[unused] = Scoring(self.scope, self.model.score, unused).encode()
        return self._scorings[unused]

    def doubts(self, points: Points, asked: Asked) -> Iterator[Doubt]:
        return doubts(self.model, points, self._schema, asked)

    def adjust(self, points: Points, used: Collection[str], cells: WinnerCells, *, apart: bool) -> "Adjustments":
        """`apart` says that the winners were chosen by more than nearness, such as by their treatment.

        The model knows nothing of that, so the shift is then hardly drawn toward it, which would hide an effect.
        """
        model = self.model
        curve = model.fitted.curve
        patients = score_points(model.score, model.layout, self._schema, points, used or self.scope.features)
        scores = np.clip(patients.values, -FARTHEST_SCORE, FARTHEST_SCORE)
        cell_scores = np.clip(cells.scores, -FARTHEST_SCORE, FARTHEST_SCORE)
        cell_shapes = shapes(cell_scores)
        offsets = self._offsets(patients._replace(values=scores))
        cell_levels = cell_shapes @ np.transpose(curve.coefficients) + offsets[:, np.newaxis]
        shifts, covariance = self.shift.solve(cell_levels, cells.bins, _LOOSENESS_APART if apart else 1)

        sizes = model.layout.bins.patients(cells.bins)
        shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-9)
        winners_shapes = (shares[:, np.newaxis] @ cell_shapes)[:, 0]
        covariance = covariance + self._doubt_of_step(shapes(scores) - winners_shapes)
        levels = curve.at(scores) + offsets
        reading = self.shift.read(levels + shifts, covariance, cells.bins.sum(axis=1))

        winners_levels = winners_shapes @ np.transpose(curve.coefficients) + offsets
        return Adjustments(self.shift, reading, model.link.figures(levels) - model.link.figures(winners_levels))

    def _offsets(self, patients: Scores) -> Floats:
        """What unknown values add to the levels, since the mean of a risk is not the risk at the mean score.

        It is the shift that would be found among very many neighbours whose unknown values vary as the model expects.
        """
        curve = self.model.fitted.curve
        offsets = np.zeros((len(patients.values), len(curve.coefficients)))
        incomplete = patients.open_variances > 0
        if incomplete.any():
            scores = patients.values[incomplete, np.newaxis]
            spread = scores + np.sqrt(patients.open_variances[incomplete, np.newaxis]) * _NODES
            weights = _MANY_PATIENTS * _NODE_WEIGHTS / math.fsum(_NODE_WEIGHTS)
            bins = weights @ self.model.link.bins(curve.at(spread))
            offsets[incomplete], _ = self.shift.solve(curve.at(scores), bins[:, np.newaxis], 1)
        return offsets

    def _doubt_of_step(self, gaps: Floats) -> Floats:
        """The covariance of the step in the levels from the winners to the patient, whose shapes differ by `gaps`."""
        fitted = self.model.fitted
        size = np.shape(fitted.curve.coefficients)
        of_curve = np.einsum("ps,lsmt,pt->plm", gaps, fitted.covariance.reshape(*size, *size), gaps, optimize=True)
        steps = gaps @ np.transpose(fitted.curve.coefficients)
        doubt: Floats = of_curve + _MISFIT**2 * steps[:, :, np.newaxis] * steps[:, np.newaxis]
        return doubt


class Adjustments:
    """A batch's adjusted figures."""

    def __init__(self, shift: Shift, reading: Reading, gaps: Floats) -> None:
        self._shift = shift
        self._reading = reading
        self._gaps = gaps

    def columns(self) -> dict[str, NDArray[Any]]:
        return self._shift.columns(self._reading)

    def result(self, position: int, plain: Result, kind: Kind) -> Result:
        """The plain result with the adjusted estimate in place of its own, and a note that gives both.

        The point must have some winners.
        """
        unadjusted = kind.estimate_in(plain)
        adjusted = self._shift.estimate(Reading(*(numbers[position] for numbers in self._reading)), unadjusted)
        note = self._shift.note(kind, unadjusted, adjusted, self._gaps[position])
        return plain.with_estimate(adjusted).with_extra(Adjusted(True, note))
