"""The schema that a federation agrees on: the only columns that sites load, and the metric."""

import json
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, field

from fedknn import config, limits
from fedknn.config import Settings
from fedknn.errors import InputError
from fedknn.schema import columns
from fedknn.schema.columns import Column, Outcome
from fedknn.text import fold, suggestion

Metric = Literal["euclidean", "manhattan", "chebyshev", "minkowski", "hamming", "cosine"]


class _SchemaFile(Settings, frozen=True):
    manual_page: ClassVar[str] = "docs/data.md"

    label: columns.LabelTable
    features: dict[str, columns.FeatureTable]
    outcomes: dict[str, columns.OutcomeTable] = field(default_factory=dict)
    metric: Metric = "euclidean"
    p: Annotated[float, Meta(ge=1, le=limits.MAX_MINKOWSKI_P)] | None = None
    missing_cost: Annotated[float, Meta(ge=0, le=limits.MAX_SCALE)] = 1.0
    id: str | None = None


@dataclass(frozen=True)
class Schema:
    features: tuple[Column, ...]
    label: Column
    metric: Metric = "euclidean"
    p: float | None = None
    missing_cost: float = 1.0
    id: str | None = None
    other_outcomes: tuple[Outcome, ...] = ()

    @staticmethod
    def load(path: Path) -> "Schema":
        return _build(config.load(path, _SchemaFile), str(path))

    @staticmethod
    def from_tables(tables: dict[str, Any]) -> "Schema":
        """Build a schema from parsed TOML."""
        return _build(config.convert(tables, _SchemaFile, "schema"), "schema")

    def to_tables(self, *outcomes: str) -> dict[str, Any]:
        """What `from_tables` takes. Of the other outcomes, it has only those that are named."""
        features = {}
        for feature in self.features:
            size = {"size": feature.size} if "size" in feature.form.keys else {}
            features[feature.name] = feature.to_table() | {"scale": feature.scale} | size
        others = {outcome.name: outcome.to_table() for outcome in self.other_outcomes if outcome.name in outcomes}
        label = self.label.to_table() | {"name": self.label.name}
        distance = {"metric": self.metric, "p": self.p, "missing_cost": self.missing_cost}
        return {"id": self.id, **distance, "label": label, "outcomes": others, "features": features}

    @cached_property
    def dimensions(self) -> int:
        """A vector counts its size, and any other feature one."""
        return sum(feature.size for feature in self.features)

    @cached_property
    def numeric(self) -> tuple[Column, ...]:
        """The number and vector features, in schema order."""
        return tuple(feature for feature in self.features if feature.form.is_numeric)

    @cached_property
    def categorical(self) -> tuple[Column, ...]:
        """The features that a point holds as text: the categories, and then the lists of codes."""
        return tuple(feature for feature in self.features if feature.kind == "category") + self.coded

    @cached_property
    def coded(self) -> tuple[Column, ...]:
        return tuple(feature for feature in self.features if feature.kind == "codes")

    @cached_property
    def summed(self) -> tuple[Column, ...]:
        """The features that statistics and synopses take. A count of codes would let the codes leave a site."""
        return tuple(feature for feature in self.features if feature.kind != "codes")

    @property
    def unsummed_notices(self) -> list[str]:
        names = ", ".join(feature.name for feature in self.coded)
        return [f"Statistics and synopses leave out lists of codes: {names}."] if names else []

    @cached_property
    def offsets(self) -> dict[str, int]:
        """Each feature's first dimension: `numeric` features come first, then `categorical` ones."""
        offsets = {}
        position = 0
        for feature in self.numeric + self.categorical:
            offsets[feature.name] = position
            position += feature.size
        return offsets

    @cached_property
    def outcomes(self) -> tuple[Outcome, ...]:
        """The label, then the others."""
        return (Outcome(self.label.name, self.label), *self.other_outcomes)

    @cached_property
    def power(self) -> float:
        """Of the norm that combines the gaps. Hamming adds them up."""
        return self.p or {"euclidean": 2.0, "chebyshev": float("inf")}.get(self.metric, 1.0)

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal when two schemas give the same answers about the label. Other outcomes are compared when asked for."""
        described = [column.meaning for column in (self.label, *self.features)]
        return columns.digest([self.metric, self.p, self.missing_cost, *described])

    @cached_property
    def packed(self) -> bytes:
        """As it travels with a request. The name of the id stays behind, since it bears on no answer."""
        tables = self.to_tables(*(outcome.name for outcome in self.other_outcomes)) | {"id": None}
        return zlib.compress(json.dumps(tables).encode())

    def outcome(self, name: str | None = None) -> Outcome:
        """By default the label."""
        for outcome in self.outcomes:
            if not name or fold(outcome.name) == fold(name):
                return outcome
        names = [outcome.name for outcome in self.outcomes]
        raise InputError(f"{name!r:.200} is not an outcome in the schema. Choose from {', '.join(names[:20])}.")

    def feature(self, name: str) -> Column:
        for feature in self.features:
            if fold(feature.name) == fold(name):
                return feature
        hint = suggestion(name, (feature.name for feature in self.features))
        raise InputError(f"{name!r} is not a feature in the schema.{hint}")


def _build(file: _SchemaFile, origin: str) -> Schema:
    try:
        label = columns.column(file.label.name, file.label.kind, file.label)
        features = tuple(columns.feature(name, table) for name, table in file.features.items())
        others = _spelled_alike(label, [columns.outcome(name, table) for name, table in file.outcomes.items()])
        schema = Schema(features, label, file.metric, file.p, file.missing_cost, file.id, others)
        _check(schema)
    except ValueError as error:
        raise InputError(f"{origin}: {error}.") from None
    return schema


def _spelled_alike(label: Column, outcomes: list[Outcome]) -> tuple[Outcome, ...]:
    """Outcomes may share a column, as death and survival do. It gets one name."""
    names = {fold(label.name): label.name}

    def renamed(column: Column) -> Column:
        return replace(column, name=names.setdefault(fold(column.name), column.name))

    return tuple(
        replace(outcome, column=renamed(outcome.column), event=outcome.event and renamed(outcome.event))
        for outcome in outcomes
    )


def _check(schema: Schema) -> None:
    if not schema.features:
        raise ValueError("[features] is empty; list at least one")
    outcome_columns = dict.fromkeys(column.name for outcome in schema.outcomes for column in outcome.columns)
    names = [*(feature.name for feature in schema.features), *outcome_columns]
    _check_distinct(names if schema.id is None else [*names, schema.id], "a column is a feature, an outcome or the id")
    _check_distinct([outcome.name for outcome in schema.outcomes], "the label and each outcome need their own name")
    if schema.dimensions > limits.MAX_DIMENSIONS:
        raise ValueError(f"the features have {schema.dimensions} dimensions; the limit is {limits.MAX_DIMENSIONS}")
    if (schema.metric == "minkowski") != (schema.p is not None):
        raise ValueError('metric = "minkowski" needs `p`, and no other metric takes it')
    if schema.metric == "cosine" and schema.categorical:
        other = schema.categorical[0]
        what = "a list of codes" if other.kind == "codes" else "a category"
        raise ValueError(f"cosine needs numbers or vectors, and {other.name!r} is {what}")


def _check_distinct(names: list[str], rule: str) -> None:
    seen = set()
    for name in names:
        if not fold(name):
            raise ValueError("a column's name is empty")
        if fold(name) in seen:
            raise ValueError(f"{name!r} appears twice; {rule}")
        seen.add(fold(name))
