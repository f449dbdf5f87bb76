"""Conditions on features that a row must meet before the search."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fedknn.errors import InputError
from fedknn.schema.definition import Schema
from fedknn.schema.values import BadValue, spell

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Filter:
    """A row whose value is missing meets no condition."""

    feature: str
    operator: str
    value: float | str

    def __str__(self) -> str:
        return f"{self.feature}{self.operator}{spell(self.value)}"

    @staticmethod
    def parse(condition: str, schema: Schema) -> "Filter":
        """Read a condition such as `age>=40` or `sex=female`."""
        parts = re.fullmatch(r"(.+?)(>=|<=|!=|==|=|<|>)(.*)", str(condition), re.DOTALL)
        if not parts:
            raise InputError(f"{condition!r} is not a condition. Write it like 'age>=40' or 'sex=female'.")
        feature = schema.feature(parts[1])
        spelling = re.sub(r"""^(['"])(.*)\1$""", r"\2", parts[3].strip())
        try:
            value = feature.form.read_bound(feature, spelling) if feature.form.comparisons else None
        except BadValue as error:
            raise InputError(f"In the condition {condition!r}, the value {error}.") from None
        return Filter(feature.name, parts[2].replace("==", "="), value if value is not None else "").checked(schema)

    def checked(self, schema: Schema) -> "Filter":
        """This filter under the schema's own spelling of the feature, if it makes sense there."""
        feature = schema.feature(self.feature)
        allowed = feature.form.comparisons
        if self.operator not in allowed:
            choices = f"Use {' '.join(allowed)}." if allowed else "It cannot be filtered."
            raise InputError(f"That comparison does not apply to the {feature.kind} {feature.name!r}. {choices}")
        usable = self.value != "" if isinstance(self.value, str) else math.isfinite(self.value)
        if not usable or isinstance(self.value, str) == feature.form.is_numeric:
            raise InputError(f"The condition on {feature.name!r} needs a {feature.kind} to compare with.")
        return Filter(feature.name, self.operator, self.value)
