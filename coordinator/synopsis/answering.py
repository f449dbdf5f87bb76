"""Answering from a synopsis. A patient's neighbours are the cells nearest to its score."""

import copy
import functools
import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import msgspec
import numpy as np

from coordinator.asker import Asker
from coordinator.options import OPTIONS, Options
from coordinator.outcomes.base import Fields
from coordinator.results import Batch, Result, Results
from coordinator.statistics.description import Description
from coordinator.statistics.tuning import Tuning
from coordinator.synopsis import content, describing
from coordinator.synopsis.totals import Totals, rows_needed
from fedknn import files, text
from fedknn.errors import InputError
from fedknn.schema.points import Points
from fedknn.synopsis.layout import Floats, combined
from fedknn.synopsis.plan import CELLS, PORTIONS

if TYPE_CHECKING:
    import pyarrow as pa

    from coordinator.evaluation.study import Subject

NOTE = "These patients are alike in predicted outcome, and not in every feature."

_WIDTH = 1.2  # cells: the standard deviation of the weights, unless they must be widened
_LEAST_PATIENTS = 6  # times the noise on a count
_STEPS = 8  # answers are worked out at this many places in each cell
_ENOUGH_KNOWN = 2 / 3
_POINTS_AT_ONCE = 2**15
_LITTLE_KNOWN = (
    "Too little of the score is known for this patient, so the answer leans to the average. Give more values."
)


class Synopsis(Asker):
    """A differentially private summary of a federation, for one outcome. It answers here, and sends nothing anywhere.

    Its `k` is the fewest patients that an answer rests on, which follows from the noise. A query can ask for more.
    """

    _role = "synopsis"

    def __init__(self, made: content.Content) -> None:
        self._content, self._members = made, [hashlib.sha256(msgspec.json.encode(made)).hexdigest()]
        self._schema, self._layout = made.layout()
        self._totals = Totals(self._layout, made.totals, made.terms.noise)
        self._cells = np.reshape(made.cells, (-1, self._layout.bins))
        self._noise = made.terms.noise / math.sqrt(PORTIONS[CELLS])
        self.k = max(round(_LEAST_PATIENTS * 2 * self._noise), 10)
        self.privacy = msgspec.to_builtins(made.terms.guarantee)
        """Each site's guarantee."""
        self.warnings = list(map(text.printable, made.terms.warnings))
        needed = rows_needed(self._layout, made.terms.noise)
        self._too_small = self._totals.rows < needed
        if self._too_small:
            self.warnings.append(
                f"The table was too small for this budget: it had about {max(self._totals.rows, 0):,.0f} rows, and "
                f"needs about {needed:,}. These answers are mostly noise."
            )
        self._answers = functools.lru_cache(maxsize=16)(self._work_out)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        return cls(content.decode(text.read_bytes(Path(path), content.MAX_BYTES), os.fspath(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """An existing file is never overwritten."""
        files.create(Path(path), self._encoded())

    def describe(self, **_: object) -> Description:
        """Noisy counts, means and standard deviations, each with its standard error."""
        return describing.describe(self._layout, self._totals, self._schema, self.privacy, self.warnings)

    def tune(self, *, outcome: str | None = None, features: object = None, **_: object) -> Tuning:
        """Scales for exact queries, by each feature's part in the score."""
        self._options(1, {"outcome": outcome, "features": features})
        return describing.tune(self._layout, self._totals, self._schema, self._content.score.effects, self.warnings)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self._encoded(),)

    def __repr__(self) -> str:
        made = self._content
        return f"Synopsis(outcome={made.plan.outcome!r}, features=<{len(made.plan.features)}>, date='{made.date}')"

    def _encoded(self) -> bytes:
        return msgspec.json.encode(self._content) + b"\n"

    def _options(self, k: int | None, given: Mapping[str, Any]) -> Options:
        plan = self._content.plan
        chosen = {name: value for name, value in given.items() if value is not None}
        if text.fold(str(chosen.get("outcome", plan.outcome))) != text.fold(plan.outcome):
            raise InputError(f"This synopsis answers only for {plan.outcome!r}.", option="outcome")
        options = Options.of(
            self._schema,
            1 if k is None else k,
            {"features": plan.features, "at": plan.at} | chosen | {"outcome": plan.outcome, "private": False},
        )
        plain = Options(1)
        for name in ("filters", "max_distance", "weights", "explain", "scales"):
            if getattr(options, name) != getattr(plain, name):
                option = name if name in OPTIONS else "where"
                flag = option.replace("_", "-")
                raise InputError(f"A synopsis holds no rows or distances, so --{flag} does not apply.", option=option)
        if others := [each.name for each in options.used(self._schema) if each.name not in plan.features]:
            raise InputError(f"This synopsis was made without {text.some(others)}.", option="features")
        if not set(options.at) <= set(plan.at):
            raise InputError(f"This synopsis has survival only at {text.some(f'{t:g}' for t in plan.at)}.", option="at")
        return options

    def _subject(self) -> "Subject":
        return replace(super()._subject(), k=self.k)

    def _batches(self, every: Points, options: Options, *, whole: bool = False) -> Iterator[Batch]:
        answers = self._answers(max(options.k, self.k), options.at)
        for start in range(0, len(every), _POINTS_AT_ONCE):
            yield _Scored(self, answers, *self._parts(every[start : start + _POINTS_AT_ONCE]))

    def _parts(self, points: Points) -> tuple[Floats, Floats]:
        """For each point, each feature's part of its score, and how much of the score is known."""
        layout, score, names = self._layout, self._content.score, list(self._content.plan.features)
        codes = {each.name: {name: i for i, name in enumerate(each.values or ())} for each in self._schema.categorical}
        columns = zip(codes.values(), zip(*points.categories, strict=True), strict=True)
        categories = [[table.get(cell or "", np.nan) for cell in cells] for table, cells in columns]
        inputs = layout.inputs(np.vstack([points.numbers.T, np.reshape(categories, (-1, len(points)))]), codes)
        parts, lacking = np.zeros((2, len(names), len(points)))
        for line, term, weight in zip(
            layout.standardised(inputs, score.parameters), score.terms, score.weights, strict=True
        ):
            place = layout.terms[term][0]
            owner = names.index(layout.owners[place].feature.name)
            parts[owner] += weight * line
            lacking[owner] = np.isnan(inputs[place])
        shares = np.square([score.effects[name] for name in names]) + 1e-9
        return parts, 1 - combined(lacking, tuple(shares / shares.sum()))

    def _work_out(self, k: int, at: tuple[float, ...]) -> "_Answers":
        """The answer at each of `_STEPS` places in each cell."""
        kind, cells = replace(Options(k), outcome=self._layout.outcome.name, at=at).kind(self._schema), self._cells
        patients, middles, found = self._layout.patients(cells), np.arange(len(cells)) + 0.5, []
        for place in np.arange(len(cells) * _STEPS + 1) / _STEPS:
            for width in _WIDTH * 1.1 ** np.arange(60):
                weights = np.exp(-(((middles - place) / width) ** 2) / 2)
                weights *= weights.sum() / (weights @ weights)  # so that the sums count as many equal votes would
                if weights @ patients >= max(k, _LEAST_PATIENTS * self._noise * math.sqrt(weights @ weights)):
                    break
            fields = kind.from_bins(self._layout, weights @ cells, self._noise * math.sqrt(weights @ weights))
            notes = [*self.warnings, *fields.get("warnings", ())]
            notes += [] if fields["conclusive"] else ["The lead of one class cannot be told from noise."]
            notes += [f"The synopsis holds fewer than {k:,} patients."] * bool(k > self.k and weights @ patients < k)
            fields |= {"warnings": notes, "conclusive": fields["conclusive"] and not self._too_small}
            fields |= {"privacy": self.privacy, "complete": self._content.terms.complete}
            found.append((fields, max(round(weights @ patients), 0)))
        return _Answers(found, kind.higher_score(found[len(found) // 4][0], found[-len(found) // 4][0]))


class _Answers:
    def __init__(self, found: list[tuple[Fields, int]], higher: str) -> None:
        self.found, self.higher = found, higher

    def fields(self, place: int, little_known: bool) -> Fields:
        fields = {name: copy.copy(value) for name, value in self.found[place][0].items()}
        fields["warnings"] += [_LITTLE_KNOWN] * little_known
        return fields

    @functools.cached_property
    def table(self) -> "pa.Table":
        """Two rows for each place: with enough known, and with too little."""
        pairs = ((place, little) for place in range(len(self.found)) for little in (False, True))
        return Results(Result(**self.fields(*pair)) for pair in pairs).to_arrow()


class _Scored(Batch):
    def __init__(self, synopsis: Synopsis, answers: _Answers, parts: Floats, known: Floats) -> None:
        self._made, self._answers, self._parts, self._known = synopsis._content, answers, parts, known
        edges, self._scores = self._made.score.edges, parts.sum(axis=0)
        ends = [2 * edges[0] - edges[1], *edges, 2 * edges[-1] - edges[-2]]
        self._places = np.rint(np.interp(self._scores, ends, np.arange(len(ends)) * _STEPS)).astype(np.intp)

    def __len__(self) -> int:
        return len(self._places)

    def result(self, position: int) -> Result:
        place, known = self._places.item(position), self._known.item(position)
        parts = zip(self._made.plan.features, self._parts[:, position].round(2).tolist(), strict=True)
        about = {
            "note": NOTE,
            "date": str(self._made.date),
            "patients": self._answers.found[place][1],
            "score": round(self._scores.item(position), 2),
            "higher_means": self._answers.higher,
            "moved_by": {name: part for name, part in sorted(parts, key=lambda pair: -abs(pair[1])) if part},
            "known": round(known, 2),
        }
        return Result(**self._answers.fields(place, known < _ENOUGH_KNOWN), synopsis=about)

    def table(self) -> "pa.Table":
        return self._answers.table.take(2 * self._places + (self._known < _ENOUGH_KNOWN))


def _from_bytes(data: bytes) -> Synopsis:
    return Synopsis(content.decode(data, "The pickled synopsis"))
