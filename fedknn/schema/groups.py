"""What patients can be compared by: a category with a few declared values, such as a treatment."""

from dataclasses import replace

from fedknn.errors import InputError
from fedknn.schema.columns import Column
from fedknn.schema.definition import Schema
from fedknn.text import fold, some

MAX_GROUPS = 8

_FARTHER = 1.5
_CALIPER = 0.1  # scales, or a fifth of a standard deviation. Matching studies take a smaller gap for none


def groupings(schema: Schema) -> list[Column]:
    """The features and outcomes that patients can be compared by. An outcome's column has the outcome's name."""
    outcomes = [replace(outcome.column, name=outcome.name) for outcome in schema.outcomes if outcome.kind == "category"]
    by_name = {fold(column.name): column for column in (*outcomes, *schema.features)}
    categories = [column for column in by_name.values() if column.kind == "category"]
    return [column for column in categories if 2 <= len(column.values or ()) <= MAX_GROUPS]


def grouping(schema: Schema, name: str) -> Column:
    """The column of that name, or an error that lists those which patients can be compared by."""
    possible = groupings(schema)
    for column in possible:
        if fold(column.name) == fold(name):
            return column
    choices = f"Choose from {some(column.name for column in possible)}." if possible else "The schema has none."
    raise InputError(
        f"Patients can be compared by a category with 2 to {MAX_GROUPS} `values`, and {name!r:.100} is not one. "
        f"{choices}",
        option="by",
    )


def is_feature(schema: Schema, grouped: Column) -> bool:
    return grouped.name in schema.offsets


def check_apart(schema: Schema, grouped: Column, outcome: str) -> None:
    """Raises if the groups are made from a column of the very outcome in which they are to be compared."""
    if is_feature(schema, grouped):
        return
    if schema.outcome(grouped.name).column.name in [column.name for column in schema.outcome(outcome).columns]:
        raise InputError(f"Groups that are made by {grouped.name!r} cannot be compared in it too.", option="by")


def group_names(schema: Schema, by: str) -> tuple[str, ...]:
    """The values of `by` in the schema's order, or none if `by` is empty."""
    return tuple(grouping(schema, by).values or ()) if by else ()


def unlike_beyond(nearest: float, metric: str) -> float:
    """The mean distance past which a group cannot be compared with one whose mean distance is `nearest`."""
    caliper = _CALIPER**2 / 2 if metric == "cosine" else _CALIPER
    return max(_FARTHER * nearest, nearest + caliper)
