"""What patients can be compared by: a category with a few declared values, such as a treatment."""

from dataclasses import replace

from fedknn.errors import InputError
from fedknn.schema.columns import Column
from fedknn.schema.definition import Schema
from fedknn.text import fold, some

MAX_GROUPS = 8


def groupings(schema: Schema) -> list[Column]:
    """Features and outcomes alike. An outcome's column has the outcome's name."""
    outcomes = [replace(each.column, name=each.name) for each in schema.outcomes if each.kind == "category"]
    named = {fold(each.name): each for each in (*outcomes, *schema.features)}
    return [each for each in named.values() if each.kind == "category" and 2 <= len(each.values or ()) <= MAX_GROUPS]


def grouping(schema: Schema, name: str) -> Column:
    for each in (every := groupings(schema)):
        if fold(each.name) == fold(name):
            return each
    choices = f"Choose from {some(each.name for each in every)}." if every else "The schema has none."
    raise InputError(
        f"Patients can be compared by a category with 2 to {MAX_GROUPS} `values`, and {name!r:.100} is not one. "
        f"{choices}",
        option="by",
    )


def is_feature(schema: Schema, grouped: Column) -> bool:
    return grouped.name in schema.offsets


def check_apart(schema: Schema, grouped: Column, outcome: str) -> None:
    if is_feature(schema, grouped):
        return
    if schema.outcome(grouped.name).column.name in [each.name for each in schema.outcome(outcome).columns]:
        raise InputError(f"Groups that are made by {grouped.name!r} cannot be compared in it too.", option="by")


def group_names(schema: Schema, by: str) -> tuple[str, ...]:
    """In the schema's order. There are none without a name."""
    return tuple(grouping(schema, by).values or ()) if by else ()
