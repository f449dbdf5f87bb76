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
    scales, folded = dict[str, float](), dict[str, float]()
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
    """The features in use, in the order given, and all scales. Each is empty where the schema's own will do.

    An infinite scale leaves its feature out, and those features come third. The one named `without` is left out too.
    """
    given = _by_feature(schema, read_scales(Path(scales)) if isinstance(scales, str | os.PathLike) else scales or {})
    named = [each.name for each in _named(schema, features) if each.name != without]
    used = [name for name in named if given.get(name) != math.inf]
    if not used:
        raise InputError("The query uses no feature. Name at least one, with a finite scale.")
    kept, cosine = set(used), schema.metric == "cosine"
    every = tuple(
        given.get(each.name, each.scale) if each.name in kept else math.inf if cosine else each.scale
        for each in schema.features
    )
    own = every != tuple(each.scale for each in schema.features)
    chosen = tuple(used) if len(used) < len(schema.features) else ()
    return chosen, every if own else (), tuple(name for name in named if name not in kept)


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
    found: dict[str, float] = {}
    for name, value in scales.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or 1e300 < abs(value) < math.inf:
            raise InputError(f"The scale of {name!r} must be a number above 0, not {value!r:.60}.")
        found[schema.feature(str(name)).name] = float(value)
    return found
