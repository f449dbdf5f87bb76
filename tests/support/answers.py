"""Checks that hold for the answers of every mode."""

import dataclasses

from coordinator import Results


def mutable_parts(value):
    """Every list and dict inside a result, or inside any other value."""
    if dataclasses.is_dataclass(value):
        inner = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, dict):
        inner = value.values()
    else:
        inner = value if isinstance(value, list | tuple) else ()
    if isinstance(value, list | dict):
        yield value
    for part in inner:
        yield from mutable_parts(part)


def share_nothing(results):
    parts = [id(part) for result in results for part in mutable_parts(result)]
    return len(set(parts)) == len(parts)


def table_from_rows(results):
    """The table that these give one by one, without their batches' columns."""
    return Results(list(results)).to_arrow()
