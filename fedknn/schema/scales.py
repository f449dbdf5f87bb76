"""A query's own scales: one for each feature in schema order, or none at all where the schema's hold."""

import math

import numpy as np
from numpy.typing import NDArray

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema.definition import Schema

Scales = tuple[float, ...]
"""Cosine has no missing values, so there a feature is left out by an infinite scale."""


def check(scales: Scales, schema: Schema) -> None:
    if scales and len(scales) != len(schema.features):
        raise InputError("the scales do not have the schema's length")
    for feature, scale in zip(schema.features, scales, strict=False):
        if not (limits.MIN_SCALE <= scale <= limits.MAX_SCALE or (scale == math.inf and schema.metric == "cosine")):
            bounds = f"{limits.MIN_SCALE:g} to {limits.MAX_SCALE:g}"
            raise InputError(f"The scale of {feature.name!r} must be from {bounds}.")


def chosen(scales: Scales, schema: Schema) -> dict[str, float]:
    """Those that replace the schema's, by feature."""
    pairs = zip(schema.features, scales, strict=False)
    return {feature.name: scale for feature, scale in pairs if scale not in (feature.scale, math.inf)}


def stretch(scales: Scales, schema: Schema) -> tuple[float, float]:
    """The least and greatest factor by which a distance under these scales grows when put under the schema's."""
    ratios = [scale / schema.feature(name).scale for name, scale in chosen(scales, schema).items()]
    if not ratios or schema.metric == "hamming":
        return 1.0, 1.0
    if schema.metric == "cosine":
        return 0.0, math.inf
    return min(1.0, *ratios), max(1.0, *ratios)  # 1 for the other features, and for missing values


def by_dimension(scales: Scales, schema: Schema) -> NDArray[np.float64]:
    """In the layout of `schema.offsets`."""
    spread = np.empty(schema.dimensions)
    for feature, scale in zip(schema.features, scales, strict=True):
        spread[schema.offsets[feature.name] :][: feature.size] = scale
    return spread
