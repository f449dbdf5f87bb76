"""Conditions that a row must meet to be searched or counted."""

import csv
import math
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema.columns import Column
from fedknn.schema.definition import Schema
from fedknn.schema.groups import MAX_GROUPS, groupings, is_feature
from fedknn.schema.values import BadValue, spell
from fedknn.text import fold

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
IN = "in"
MAX_VALUES = 100
"""In one list."""

Value = float | str


@dataclass(frozen=True)
class Filter:
    """A row whose value is missing meets no condition."""

    feature: str
    """It may also be an outcome by which patients can be grouped."""
    operator: str
    value: Value | tuple[Value, ...]
    """A tuple for IN, and only for that."""

    def __str__(self) -> str:
        if self.operator == IN:
            return f"{self.feature} {IN} {','.join(map(_listed, self.values))}"
        return f"{self.feature}{self.operator}{spell(self.value)}"

    @property
    def values(self) -> tuple[Value, ...]:
        return self.value if isinstance(self.value, tuple) else (self.value,)

    @staticmethod
    def parse(condition: str, schema: Schema) -> "Filter":
        """Read a condition such as `age>=40`, `sex=female` or `stage in III,IV`."""
        name, comparison, written = _split(str(condition), schema)
        column = column_named(schema, name)
        if comparison == IN:
            values = [_read(column, spelling, condition) for spelling in _spellings(written, condition)]
            return Filter(column.name, IN, tuple(dict.fromkeys(values))).checked(schema)
        return Filter(column.name, comparison, _read(column, written, condition)).checked(schema)

    def checked(self, schema: Schema) -> "Filter":
        """This filter under the schema's own spelling of the name, if it makes sense there."""
        column = column_named(schema, self.feature)
        allowed = column.form.comparisons
        if not allowed or self.operator not in (*allowed, IN):
            choices = f"Use {' '.join(allowed)} or {IN}." if allowed else "It cannot be filtered."
            raise InputError(f"That comparison does not apply to the {column.kind} {column.name!r}. {choices}")
        if len(self.values) > MAX_VALUES:
            raise InputError(f"The condition on {column.name!r} may list at most {MAX_VALUES} values.")
        has_its_shape = isinstance(self.value, tuple) == (self.operator == IN)
        if not (has_its_shape and self.values and all(_suits(column, value) for value in self.values)):
            raise InputError(f"The condition on {column.name!r} needs a {column.kind} to compare with.")
        return replace(self, feature=column.name)


def column_named(schema: Schema, name: str) -> Column:
    """What a condition of that name is about. An outcome's column has the outcome's name."""
    for column in (*schema.features, *groupings(schema)):
        if fold(column.name) == fold(name):
            return column
    if any(fold(outcome.name) == fold(name) for outcome in schema.outcomes):
        raise InputError(
            f"A condition can name an outcome only if it is a category with 2 to {MAX_GROUPS} `values`, "
            f"and {name!r} is not one."
        )
    return schema.feature(name)  # it raises, with a suggestion


def outcomes_in(conditions: Iterable[Filter], schema: Schema) -> list[str]:
    """The outcomes that the conditions name, each once."""
    columns = [column_named(schema, condition.feature) for condition in conditions]
    return list(dict.fromkeys(column.name for column in columns if not is_feature(schema, column)))


def values_in(conditions: Iterable[Filter], schema: Schema) -> dict[str, set[Value]]:
    """The features that the conditions name, each with the values that they compare it with."""
    named: dict[str, set[Value]] = {}
    for condition in conditions:
        if condition.feature in schema.offsets:
            named.setdefault(condition.feature, set()).update(condition.values)
    return named


def doubts_about(conditions: Iterable[Filter], schema: Schema) -> list[str]:
    """A warning for each category that is not among its feature's usual values."""
    warnings = []
    for condition in conditions:
        column = column_named(schema, condition.feature)
        warnings += [f"In a filter, {doubt}" for doubt in map(column.doubt, condition.values) if doubt]
    return warnings


def _split(condition: str, schema: Schema) -> tuple[str, str, str]:
    """The name, the comparison and the rest. A name may hold the word "in", and a listed value a sign such as "<"."""
    readings = []
    if parts := re.fullmatch(r"(.+?)(>=|<=|!=|==|=|<|>)(.*)", condition, re.DOTALL):
        readings.append((parts[1], parts[2].replace("==", "="), parts[3]))
    for word in re.finditer(r"(?<=\s)in(?=\s|$)", condition[:1000], re.IGNORECASE):
        readings.append((condition[: word.start()].strip(), IN, condition[word.end() :]))
    if not readings:
        raise InputError(
            f"{condition!r} is not a condition. Write it like 'age>=40', 'sex=female' or 'stage in III,IV'."
        )
    names = {fold(feature.name) for feature in schema.features} | {fold(outcome.name) for outcome in schema.outcomes}
    known = [reading for reading in readings if fold(reading[0]) in names]
    return max(known, key=lambda reading: len(reading[0]), default=readings[0])


def _spellings(written: str, condition: str) -> list[str]:
    """A value that holds a comma stands in double quotes."""
    listed = written.strip()
    advice = f'In the condition {condition!r:.200}, write the values like A,B. Put one with commas or brackets in "".'
    if listed.startswith(("(", "[", "{")):  # or the bracket would be taken for part of a value that no row has
        raise InputError(advice)
    try:
        return next(csv.reader([listed], skipinitialspace=True))
    except csv.Error:
        raise InputError(advice) from None


def _listed(value: Value) -> str:
    text = spell(value)
    if set(text) & set(',"([{'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _read(column: Column, written: str, condition: str) -> Value:
    """It is empty if there is no value, which `checked` refuses."""
    if not column.form.comparisons:
        return ""
    spelling = re.sub(r"""^(['"])(.*)\1$""", r"\2", written.strip())
    try:
        value = column.form.read_bound(column, spelling)
    except BadValue as error:
        raise InputError(f"In the condition {condition!r}, the value {error}.") from None
    return "" if value is None else value


def _suits(column: Column, value: Value) -> bool:
    if not isinstance(value, str):
        return column.form.is_numeric and math.isfinite(value)
    return not column.form.is_numeric and 0 < len(value.encode()) <= limits.MAX_TEXT_BYTES
