"""Whether a model that was made under one schema still means the same under another."""

from dataclasses import replace

from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.groups import grouping
from fedknn.sums.scope import Scope
from fedknn.text import fold, printable


def scope_under(schema: Schema, scope: Scope, models_schema: Schema) -> Scope:
    """The model's scope, with each name as `schema` spells it. Scales, titles and ranges may have changed."""
    try:
        outcome = schema.outcome(scope.outcome)
        features = [schema.feature(name) for name in scope.features]
        informative = [schema.feature(name) for name in scope.informative_missing]
        grouped = [grouping(schema, scope.by)] if scope.by else []
    except InputError as error:
        raise _misfit(str(error)) from None
    models_outcome = models_schema.outcome(scope.outcome)
    if outcome.kind != models_outcome.kind:
        raise _misfit(f"{outcome.name!r} is another kind of outcome now.")
    models_columns = [*models_outcome.columns, *map(models_schema.feature, scope.features)]
    if scope.by:
        models_columns.append(grouping(models_schema, scope.by))
    for ours, theirs in zip([*outcome.columns, *features, *grouped], models_columns, strict=True):
        if not _mean_the_same(ours, theirs):
            raise _misfit(f"{ours.name!r} has another kind, other values or another unit now.")
    return replace(
        scope,
        outcome=outcome.name,
        features=tuple(feature.name for feature in features),
        informative_missing=tuple(feature.name for feature in informative),
        by=grouped[0].name if grouped else "",
    )


def _mean_the_same(ours: Column, theirs: Column) -> bool:
    if ours.unit and theirs.unit and fold(ours.unit) != fold(theirs.unit):
        return False
    return (ours.kind, ours.size, set(ours.values or ())) == (theirs.kind, theirs.size, set(theirs.values or ()))


def _misfit(reason: str) -> InputError:
    return InputError(f"The model was made for another schema: {printable(reason)} Fit it again.", option="adjust")
