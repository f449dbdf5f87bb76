"""What patients can be compared by: a category with a few declared values, such as a treatment."""

from dataclasses import replace

from fedknn.errors import InputError
from fedknn.schema.columns import Column
from fedknn.schema.definition import Schema
from fedknn.text import fold, some

MAX_GROUPS = 8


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
