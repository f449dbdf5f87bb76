"""Answering from a synopsis. `scored` gives each patient a score, and `answers` the answer at that score."""

import copy
import functools
import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import msgspec

from coordinator.asker import Asker
from coordinator.batches import Batch
from coordinator.engine import Engine
from coordinator.model.doubts import cut_tail, unusual_values
from coordinator.model.links.number import NumberLink
from coordinator.model.model import Model, least_patients
from coordinator.model.points import inputs_of
from coordinator.model.sums import Noise
from coordinator.model.totals import rows_needed
from coordinator.options import OPTIONS, Options
from coordinator.outcomes import kind_of
from coordinator.statistics.description import Description
from coordinator.statistics.tuning import Tuning
from coordinator.synopsis import content, describing
from coordinator.synopsis.answers import Answers
from coordinator.synopsis.scored import Scored
from fedknn import files, text
from fedknn.errors import InputError
from fedknn.protocol.permissions import Permissions
from fedknn.schema.groups import group_names
from fedknn.schema.points import Points

_POINTS_AT_ONCE = 2**16
_OTHER_FEATURES = (
    "The federation has features that this synopsis does not know, and these scales do not drop them. "
    "To leave them out of a query, name the others with --features."
)


class Synopsis(Asker):
    """A differentially private summary of a federation, for one outcome. It answers here, and sends nothing anywhere.

    Its `k` is the fewest patients on whom an estimate is shown, which follows from the noise. A query can ask for more.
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
        sites: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        timeout: float | None = None,
    ) -> Tuning:
        """Scales for exact queries, by each feature's part in the score. The last two arguments have no effect."""
        engine = self._engine
        options = engine.options(1, {"outcome": outcome, "features": features, "sites": sites})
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
        self.model = Model(self.layout, made.sums, Noise.of(made.plan, made.provenance.noise))
        self.totals = self.model.overview
        self.least_k = least_patients(self.model.noise.cells)
        self.usual_k = self.least_k
        self.warnings = list(map(text.printable, made.provenance.warnings))
        needed = max(rows_needed(self.layout, made.provenance.noise), self.least_k)
        self.too_small = self.totals.rows < needed
        if self.too_small:
            self.warnings.append(
                f"The table was too small for this budget: it had about {max(self.totals.rows, 0):,.0f} rows, and "
                f"needs about {needed:,}. These answers are mostly noise."
            )
        elif self.model.ignored:
            names = text.printable(text.some(self.model.ignored))
            self.warnings.append(f"No answer depends on {names}, which too few rows have to stand out from the noise.")
        self._answers = functools.lru_cache(maxsize=16)(self._new_answers)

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
        if chosen.pop("adjust", False) not in (False, "none"):
            raise InputError(
                "A synopsis has no neighbours to adjust. To adjust a federation's answer by it, give it as --adjust "
                "in place of --synopsis.",
                option="adjust",
            )
        if "by" in chosen and text.fold(str(chosen["by"])) != text.fold(plan.by):
            raise InputError(f"This synopsis was not made with --by {chosen['by']!s:.60}.", option="by")
        options = Options.of(
            self.schema,
            1 if k is None else k,
            {"features": plan.features, "at": plan.at} | chosen | {"outcome": plan.outcome, "private": False},
        )
        plain = Options(1)
        for name in ("filters", "max_distance", "weights", "explain", "scales", "sites", "totals"):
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
        used = [feature.name for feature in options.used(self.schema)]
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = points[start : start + _POINTS_AT_ONCE]
            inputs = inputs_of(self.layout, self.schema, part, used)
            scores = self.model.score.of(self.layout, inputs)
            scored = Scored(self.model, answers, scores, str(self.content.date), too_small=self.too_small)
            for warning, where in unusual_values(self.model, part, self.schema, used, inputs):
                scored.warn(warning, where)
            if isinstance(self.model.link, NumberLink):
                scored.warn(*cut_tail(self.model.link, self.model.fitted.curve.at(scores.values)))
            if self.content.plan.by and not options.by:
                scored.warn(
                    f"This answer is for all groups together, whatever the patient's {self.content.plan.by}. "
                    "Compare the groups to see each."
                )
            yield scored

    def _new_answers(self, k: int, at: tuple[float, ...], by: str) -> Answers:
        kind = kind_of(self.layout.outcome, at=at)
        warnings = [*self.warnings, *self.model.link.caveats]
        return Answers(self.model, self.content.provenance, warnings, kind, k, group_names(self.schema, by))


def _from_bytes(data: bytes) -> Synopsis:
    return Synopsis(content.decode(data, "The pickled synopsis"))
