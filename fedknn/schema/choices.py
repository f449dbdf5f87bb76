"""The features and scales that a query chooses within the schema, from keywords or a file."""

import math
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fedknn import config
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.scales import Scales
from fedknn.text import fold

Given = Mapping[str, float] | str | os.PathLike[str]


def read_scales(path: Path) -> dict[str, float]:
    """A TOML file of `NAME = VALUE`, by themselves or under [scales]."""
    tables = config.parse(path)
    entries = tables["scales"] if list(tables) == ["scales"] and isinstance(tables["scales"], dict) else tables
    scales = dict[str, float]()
    folded = dict[str, float]()
    for name, value in _dotted(entries):
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{path}: {name!r} needs a number, as in age = 20.")
        if folded.setdefault(fold(name), value) != value:
            raise InputError(f"{path} gives {name!r} two scales. Keep one.")
        scales[name] = value
    if not scales:
        raise InputError(f"{path} holds no scale. Write one a line, as in age = 20.")
    return scales


def _dotted(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """TOML reads `num.co = 2` as a table within a table."""
    for name, value in table.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def choose(
    schema: Schema, features: str | Iterable[str] | None, scales: Given | None, without: str = ""
) -> tuple[tuple[str, ...], Scales, tuple[str, ...]]:
    """A query's choice of features and scales, checked against the schema. The feature `without` is left out.

    Returns three things: the features in use, in the order given, or none if all are; a scale for every feature, or
    none if the schema's will do; and the features that were left out by an infinite scale.
    """
    if isinstance(scales, str | os.PathLike):
        scales = read_scales(Path(scales))
    asked_scales = _by_feature(schema, scales or {})
    named = [feature.name for feature in _named(schema, features) if feature.name != without]
    used = tuple(name for name in named if asked_scales.get(name) != math.inf)
    ignored = tuple(name for name in named if asked_scales.get(name) == math.inf)
    if not used:
        raise InputError("The query uses no feature. Name at least one, with a finite scale.")
    kept = set(used)

    def scale_of(feature: Column) -> float:
        if feature.name in kept:
            return asked_scales.get(feature.name, feature.scale)
        return math.inf if schema.metric == "cosine" else feature.scale  # cosine has no other way to leave one out

    all_scales = tuple(map(scale_of, schema.features))
    if all_scales == tuple(feature.scale for feature in schema.features):
        all_scales = ()
    if len(used) == len(schema.features):
        used = ()
    return used, all_scales, ignored


def _named(schema: Schema, features: str | Iterable[str] | None) -> list[Column]:
    if features is None:
        return list(schema.features)
    if isinstance(features, str):
        features = [features] if features in schema.offsets else [name for name in features.split(",") if name.strip()]
    if not isinstance(features, Iterable):
        raise InputError("Features must be a list of names.")
    return list({(feature := schema.feature(str(name))).name: feature for name in features}.values())


def _by_feature(schema: Schema, scales: Mapping[str, float]) -> dict[str, float]:
    if not hasattr(scales, "items"):
        raise InputError("Scales must be a mapping by feature name, or a file's name.")
    by_name: dict[str, float] = {}
    for name, value in scales.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or 1e300 < abs(value) < math.inf:
            raise InputError(f"The scale of {name!r} must be a number above 0, not {value!r:.60}.")
        by_name[schema.feature(str(name)).name] = float(value)
    return by_name
