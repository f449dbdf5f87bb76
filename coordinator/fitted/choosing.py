"""From a query's `adjust`, or the models that federation.toml names, to the model that adjusts it."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from coordinator.asker import engine_of
from coordinator.fitted.model import FittedModel, content_of
from coordinator.model import file
from coordinator.model.adjusting.adjuster import Adjuster
from coordinator.model.file import ModelFile
from coordinator.synopsis import content
from coordinator.synopsis.answering import Synopsis
from fedknn import text
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.sums.scope import Scope

OFF = "none"
_NOISY = "The model is a synopsis of a table that was too small for its budget, so the adjustment is mostly noise."


class Models:
    def __init__(self, schema: Schema, configured: Mapping[str, Path]) -> None:
        """`configured` has a file for some outcomes. It is read anew for each query, so a new fit takes effect."""
        self._schema = schema
        try:
            self._configured = {schema.outcome(name).name: path for name, path in configured.items()}
        except InputError as error:
            raise InputError(f"Under [models], {error}") from None
        self._adjuster = functools.lru_cache(maxsize=8)(self._new_adjuster)

    def with_adjuster(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """A query's keywords, with an `Adjuster` or None as `adjust`, and with what the model brings filled in."""
        chosen = {name: value for name, value in keywords.items() if value is not None}
        asked = chosen.pop("adjust", None)
        if asked is False or (isinstance(asked, str) and asked == OFF):
            return chosen
        if asked is None or asked is True:
            adjuster = self._configured_for(chosen, required=bool(asked))
            if adjuster is None:
                return chosen
            brought: dict[str, Any] = {}
        else:
            adjuster = self._adjuster(*_read(asked))
            brought = {"outcome": adjuster.scope.outcome, "features": self._features_of(adjuster)}
        return brought | {"at": adjuster.scope.at} | chosen | {"adjust": adjuster}

    def _configured_for(self, chosen: Mapping[str, Any], *, required: bool) -> Adjuster | None:
        outcome = self._schema.outcome(str(chosen.get("outcome", ""))).name
        path = self._configured.get(outcome)
        if path is None and required:
            raise InputError(f"federation.toml names no model for {outcome!r} under [models].", option="adjust")
        if path is None or (chosen.get("private") and not required):
            return None
        try:
            return self._adjuster(*_read(path))
        except InputError as error:
            raise error.followed_by(f"federation.toml names it under [models]. --adjust {OFF} goes without.") from None

    def _features_of(self, adjuster: Adjuster) -> list[str] | None:
        """None if it has them all, so that a point that is a sequence keeps the schema's order."""
        names = [self._schema.feature(name).name for name in adjuster.features]
        return None if len(names) == len(self._schema.features) else names

    def _new_adjuster(self, data: bytes, origin: str) -> Adjuster:
        if _is_synopsis(data, origin):
            return Adjuster(_of_synopsis(Synopsis(content.decode(data, origin))), self._schema)
        return Adjuster(file.decode(data, origin), self._schema)


def _read(model: object) -> tuple[bytes, str]:
    """The bytes of its file, and what messages call it."""
    if isinstance(model, FittedModel):
        return content_of(model).encode(), "The model"
    if isinstance(model, Synopsis):
        return engine_of(model).encoded(), "The synopsis"
    if isinstance(model, dict):
        return msgspec.json.encode(model), "`adjust`"
    if isinstance(model, str | os.PathLike):
        return text.read_bytes(Path(model), file.MAX_BYTES), os.fspath(model)
    raise InputError(f"adjust takes a model, a synopsis or a file's name, not {model!r:.60}.", option="adjust")


class _Marks(msgspec.Struct):
    fedknn_synopsis: object = None


def _is_synopsis(data: bytes, origin: str) -> bool:
    try:
        return msgspec.json.decode(text.decode(data, origin), type=_Marks).fedknn_synopsis is not None
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return False


def _of_synopsis(synopsis: Synopsis) -> ModelFile:
    engine = engine_of(synopsis)
    plan = engine.content.plan
    totals, effects, products, cells = engine.model.noise
    return ModelFile(
        notice="",
        date=engine.content.date,
        schema=engine.content.schema,
        scope=msgspec.convert(plan, Scope, from_attributes=True),
        features=plan.features,
        warnings=(_NOISY,) if engine.too_small else (),
        noise=(totals, effects, products, cells),
        **engine.content.sums._asdict(),
    )
