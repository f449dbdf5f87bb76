"""A category. The gap between two is 0 if they are the same, and otherwise 1 over the scale."""

import math
from collections.abc import Mapping

from fedknn.schema.features.base import Declared, Form, unboxed
from fedknn.schema.values import BadValue, spell


class Category(Form):
    keys = ("values", "usual")
    comparisons = ("=", "!=")

    def read(self, feature: Declared, cell: object) -> str | None:
        if (cell := unboxed(cell)) is None or (isinstance(cell, float) and math.isnan(cell)):
            return None
        try:
            if isinstance(cell, list | tuple | Mapping):
                raise BadValue("must be a single value")
            spelling = cell.decode() if isinstance(cell, bytes) else spell(cell)
            spelling.encode()
            return feature.vocabulary.read(spelling)
        except UnicodeError:
            raise BadValue("is not valid Unicode text") from None
        except BadValue as error:
            declared = f" ({', '.join(list(feature.values)[:20])})" if feature.values else ""
            raise BadValue(f"{error}{declared}") from None

    def read_bound(self, feature: Declared, text: str) -> str | None:
        return feature.vocabulary.read(text)
