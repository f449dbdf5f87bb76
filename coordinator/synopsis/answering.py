"""Answering from a synopsis. This file gives each patient a score, and `cells` the answer at that score."""

import copy
import functools
import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import msgspec
import numpy as np

from coordinator.asker import Asker
from coordinator.batches import Batch
from coordinator.engine import Engine
from coordinator.options import OPTIONS, Options
from coordinator.results import Result
from coordinator.statistics.description import Description
from coordinator.statistics.tuning import Tuning
from coordinator.synopsis import content, describing
from coordinator.synopsis.cells import Answers, least_k
from coordinator.synopsis.totals import Overview, rows_needed
from fedknn import files, text
from fedknn.errors import InputError
from fedknn.protocol.permissions import Permissions
from fedknn.schema.points import Points
from fedknn.sums.vectors import Floats, combined

if TYPE_CHECKING:
    import pyarrow as pa

NOTE = "These patients are alike in predicted outcome, and not in every feature."

_ENOUGH_KNOWN = 2 / 3
_POINTS_AT_ONCE = 2**15
_OTHER_FEATURES = (
    "The federation has features that this synopsis does not know, and these scales do not drop them. "
    "To leave them out of a query, name the others with --features."
)
_LITTLE_KNOWN = (
    "Too little of the score is known: this patient lacks values that weigh much in the prediction. They count as "
    "average, which can be far off, so the answer is not conclusive. Give more values."
)


class Synopsis(Asker):
    """A differentially private summary of a federation, for one outcome. It answers here, and sends nothing anywhere.

    Its `k` is the fewest patients that an answer rests on, which follows from the noise. A query can ask for more.
    """

    _engine: "SynopsisEngine"

    def __init__(self, made: content.Content) -> None:
        self._engine = SynopsisEngine(made)
        self.k = self._engine.least_k
        self.privacy = msgspec.to_builtins(made.provenance.guarantee)
        """Each site's guarantee."""
        self.warnings = self._engine.warnings

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        return cls(content.decode(text.read_bytes(Path(path), content.MAX_BYTES), os.fspath(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """An existing file is never overwritten."""
        files.create(Path(path), self._engine.encoded())

    def describe(self, *, min_sites: int | None = None, timeout: float | None = None) -> Description:
        """Noisy counts, means and standard deviations, each with its standard error.

        It takes a federation's arguments, so that either can stand in a program. They have no effect here.
        """
        engine = self._engine
        return describing.describe(
            engine.layout, engine.totals, self.schema, copy.deepcopy(self.privacy), self.warnings
        )

    def tune(
        self,
        *,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        timeout: float | None = None,
    ) -> Tuning:
        """Scales for exact queries, by each feature's part in the score. The last two arguments have no effect."""
        engine = self._engine
        options = engine.options(1, {"outcome": outcome, "features": features})
        names = [feature.name for feature in options.used(self.schema)]
        warnings = self.warnings if engine.content.has_every_feature else [*self.warnings, _OTHER_FEATURES]
        return describing.tune(engine.layout, engine.totals, self.schema, engine.content.score.effects, names, warnings)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self._engine.encoded(),)

    def __repr__(self) -> str:
        plan = self._engine.content.plan
        date = self._engine.content.date
        return f"Synopsis(outcome={plan.outcome!r}, features=<{len(plan.features)}>, date='{date}')"


class SynopsisEngine(Engine):
    role = "synopsis"

    def __init__(self, made: content.Content) -> None:
        self.content = made
        self.member_names = [hashlib.sha256(msgspec.json.encode(made)).hexdigest()]
        self.schema, self.layout = made.layout()
        if self.schema.metric == "cosine":  # it would refuse a point with an unknown value, and tuning ignores it
            self.schema = replace(self.schema, metric="euclidean")
        self.totals = Overview(self.layout, made.plan, made.totals, made.provenance.noise)
        self.least_k = least_k(made)
        self.usual_k = self.least_k
        self.warnings = list(map(text.printable, made.provenance.warnings))
        needed = rows_needed(self.layout, made.provenance.noise)
        too_small = self.totals.rows < needed
        if too_small:
            self.warnings.append(
                f"The table was too small for this budget: it had about {max(self.totals.rows, 0):,.0f} rows, and "
                f"needs about {needed:,}. These answers are mostly noise."
            )
        self._answers = functools.lru_cache(maxsize=16)(
            functools.partial(Answers, made, self.schema, self.layout, self.warnings, too_small)
        )

    def encoded(self) -> bytes:
        return msgspec.json.encode(self.content) + b"\n"

    def fixed_permissions(self) -> Permissions:
        usual = self.options(1, {})
        outcome = self.schema.outcome(usual.outcome).name
        return Permissions(outcomes=(outcome,), times={outcome: usual.at}, by=(self.content.plan.by,))

    def options(self, k: int | None, keywords: Mapping[str, Any]) -> Options:
        plan = self.content.plan
        chosen = {name: value for name, value in keywords.items() if value is not None}
        if text.fold(str(chosen.get("outcome", plan.outcome))) != text.fold(plan.outcome):
            raise InputError(f"This synopsis answers only for {plan.outcome!r}.", option="outcome")
        if "by" in chosen and text.fold(str(chosen["by"])) != text.fold(plan.by):
            raise InputError(f"This synopsis was not made with --by {chosen['by']!s:.60}.", option="by")
        options = Options.of(
            self.schema,
            1 if k is None else k,
            {"features": plan.features, "at": plan.at} | chosen | {"outcome": plan.outcome, "private": False},
        )
        plain = Options(1)
        for name in ("filters", "max_distance", "weights", "explain", "scales", "sites"):
            if getattr(options, name) != getattr(plain, name):
                option = name if name in OPTIONS else "where"
                flag = option.replace("_", "-")
                raise InputError(
                    f"A synopsis holds no rows, distances or sites, so --{flag} does not apply.", option=option
                )
        if others := [each.name for each in options.used(self.schema) if each.name not in plan.features]:
            raise InputError(f"This synopsis was made without {text.some(others)}.", option="features")
        if not set(options.at) <= set(plan.at):
            raise InputError(f"This synopsis has survival only at {text.some(f'{t:g}' for t in plan.at)}.", option="at")
        return options

    def batches(self, points: Points, options: Options, *, whole: bool = False) -> Iterator[Batch]:
        answers = self._answers(max(options.k, self.least_k), options.at, options.by)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            scored = _Scored(self.content, answers, *self._parts(points[start : start + _POINTS_AT_ONCE]))
            if (by := self.content.plan.by) and not options.by:
                scored.warn(
                    f"This answer is for all groups together, whatever the patient's {by}. Compare the groups to "
                    "see each."
                )
            yield scored

    def _parts(self, points: Points) -> tuple[Floats, Floats]:
        """For each point, each feature's part of its score, and how much of the score is known."""
        layout, score, names = self.layout, self.content.score, list(self.content.plan.features)
        codes = {each.name: {name: i for i, name in enumerate(each.values or ())} for each in self.schema.categorical}
        columns = zip(codes.values(), zip(*points.categories, strict=True), strict=True)
        categories = [[table.get(cell or "", np.nan) for cell in cells] for table, cells in columns]
        values = np.vstack([points.numbers.T, np.reshape(categories, (-1, len(points)))])
        inputs = layout.inputs(values, codes, np.full(len(points), np.nan))
        parts, lacking = np.zeros((2, len(names), len(points)))
        for line, term, weight in zip(score.cells.term_values(layout, inputs), score.terms, score.weights, strict=True):
            place = layout.terms[term].input
            owner = names.index(layout.terms[term].variable.feature.name)
            parts[owner] += weight * line
            lacking[owner] = np.isnan(inputs[place])
        shares = np.square([score.effects[name] for name in names]) + 1e-9
        return parts, 1 - combined(lacking, tuple(shares / shares.sum()))


class _Scored(Batch):
    def __init__(self, made: content.Content, answers: Answers, parts: Floats, known: Floats) -> None:
        super().__init__(len(known))
        self._made, self._answers, self._parts, self._known = made, answers, parts, known
        self._scores = parts.sum(axis=0)
        self._places = answers.places(self._scores)
        self.warn(_LITTLE_KNOWN, known < _ENOUGH_KNOWN)

    def _result(self, position: int) -> Result:
        parts = zip(self._made.plan.features, self._parts[:, position].round(2).tolist(), strict=True)
        about = {
            "note": NOTE,
            "date": str(self._made.date),
            "score": round(self._scores.item(position), 2),
            "higher_means": self._answers.higher,
            "moved_by": {name: part for name, part in sorted(parts, key=lambda pair: -abs(pair[1])) if part},
            "known": round(self._known.item(position), 2),
        }
        made = self._answers.result(self._places.item(position), about)
        return made if self._known[position] >= _ENOUGH_KNOWN else _doubted(made)

    def _table(self) -> "pa.Table":
        import pyarrow as pa

        table, enough = self._answers.table.take(self._places), self._known >= _ENOUGH_KNOWN
        for place, name in enumerate(table.column_names):
            if name in ("conclusive", *(f"{group}_conclusive" for group in self._answers.groups)):
                table = table.set_column(place, name, pa.array(table[name].to_numpy() & enough))
        return table


def _doubted(result: Result) -> Result:
    if result.groups:
        return replace(result, groups={name: _doubted(each) for name, each in result.groups.items()})
    return replace(result, conclusive=False)


def _from_bytes(data: bytes) -> Synopsis:
    return Synopsis(content.decode(data, "The pickled synopsis"))
