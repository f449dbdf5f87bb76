"""A number, and a vector of them. The gap between two is their difference over the scale."""

import math

import numpy as np

from fedknn.schema.features.base import Declared, Form, unboxed
from fedknn.schema.values import BadValue, Numbers, widened


class Number(Form):
    keys = ("range",)
    comparisons = ("=", "!=", "<", "<=", ">", ">=")
    is_numeric = True

    def read(self, feature: Declared, cell: object) -> list[float]:
        if isinstance(cell, np.float32):
            cell = widened(np.array([cell])).item()
        if isinstance(cell := unboxed(cell), list | tuple):
            raise BadValue("is not a number, but a list. For several points, use predict or query_many")
        return [_read(feature, cell)]

    def read_bound(self, feature: Declared, text: str) -> float:
        """A bound such as chol>0 is a plain number, even where 0 is a code for a missing value."""
        return Numbers(()).read(text)


class Vector(Form):
    keys = ("range", "size")
    is_numeric = is_list = True

    def read(self, feature: Declared, cell: object) -> list[float]:
        if isinstance(cell := unboxed(cell), list | tuple) and len(cell) == feature.size:
            return [_read(feature, unboxed(component)) for component in cell]
        if feature.size == 1 or cell in (None, "NA") or (isinstance(cell, float) and math.isnan(cell)):
            return [_read(feature, cell)] * feature.size
        raise BadValue(f"must be a list of {feature.size} numbers")


def _read(feature: Declared, cell: object) -> float:
    try:
        return feature.numbers.read(cell)
    except BadValue as error:
        comma = "; write decimals with a point" if isinstance(cell, str) and "," in cell else ""
        raise BadValue(f"{error}{comma}") from None
