"""Some points' scores, and their results from a synopsis."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coordinator.batches import Batch
from coordinator.model.model import ENOUGH_KNOWN, Model
from coordinator.results import Result, Results
from coordinator.synopsis.answers import Answers, Position, positions
from fedknn.model import Scores

if TYPE_CHECKING:
    import pyarrow as pa

NOTE = "These patients are alike in predicted outcome, and not in every feature."

_LITTLE_KNOWN = "Too little of the score is known: this patient lacks values that weigh much in the prediction. "
_FILLED_IN = "They are filled in from the others, and the intervals are wider for it. More values would narrow them."
_AVERAGE = "They count as average, which can be far off, so the answer is not conclusive. Give more values."


class Scored(Batch):
    def __init__(self, model: Model, answers: Answers, scores: Scores, date: str, *, too_small: bool) -> None:
        super().__init__(len(scores.values))
        self._model = model
        self._scores = scores
        self._date = date
        self._known = model.known(scores)

        little_known = self._known < ENOUGH_KNOWN
        self.warn(_LITTLE_KNOWN + (_FILLED_IN if model.fills_in else _AVERAGE), little_known)
        doubted = too_small | (little_known & (not model.fills_in))
        lines = positions(scores.values, scores.open_variances, model.score_errors(scores), doubted)
        distinct, places = np.unique(lines, axis=0, return_inverse=True)
        self._places = places.ravel()
        self._answers = answers.at([Position(*line) for line in distinct.tolist()])

    def _result(self, position: int) -> Result:
        about = {
            "note": NOTE,
            "date": self._date,
            "score": round(self._scores.values.item(position), 2),
            "higher_means": self._model.higher_means,
            "moved_by": self._moved_by(position),
            "known": round(self._known.item(position), 2),
        }
        return _told(copy.deepcopy(self._answers[self._places[position]]), about)

    def _moved_by(self, position: int) -> dict[str, float]:
        """Each known feature's part of the score, the largest first."""
        parts = dict.fromkeys(self._model.layout.scope.features, 0.0)
        terms = np.where(self._scores.unknown[:, position], 0, self._scores.terms[:, position])
        for name, part in zip(self._model.features, (terms * self._model.score.weights).tolist(), strict=True):
            parts[name] += part
        largest_first = sorted(parts, key=lambda name: -abs(parts[name]))
        return {name: round(parts[name], 2) for name in largest_first if round(parts[name], 2)}

    def _table(self) -> "pa.Table":
        return Results(self._answers).to_arrow().take(self._places)


def _told(result: Result, about: dict[str, Any]) -> Result:
    """With `about` in its `synopsis`, and in that of each group."""
    if result.groups is None:
        return replace(result, synopsis=about | (result.synopsis or {}))
    groups = {name: _told(group, copy.deepcopy(about)) for name, group in result.groups.items()}
    patients = sum((group.synopsis or {})["patients"] for group in groups.values())
    return replace(result, groups=groups, synopsis=about | {"patients": patients})
