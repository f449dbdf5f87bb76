"""What `count` returns, and a cohort's description."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from coordinator.cohorts.figures import CohortFigures, ColumnFigures
from coordinator.outcomes import phrases
from coordinator.statistics import differences
from coordinator.statistics.description import Description, Figures, column_figures
from fedknn.schema import Column, Schema
from fedknn.schema.filters import doubts_about
from fedknn.schema.groups import group_names, grouping
from fedknn.statistics.messages import Summary
from fedknn.sums.cohort import Cohort
from fedknn.text import some

NO_COHORTS_IN_A_SYNOPSIS = "A synopsis is of all patients, so it gives no count or Table 1. Ask the federation."

# Both are in rows for each one by which a quartile may be off.
_ROWS_FOR_QUARTILES = 3  # with fewer, a site's histogram may be a single bin, which would show no spread at all
_ROWS_FOR_CLOSE_QUARTILES = 20


@dataclass(frozen=True)
class Count:
    """Attributes are named as in the JSON."""

    rows: int | None
    """How many patients meet all the conditions. None if every site that has some withheld them."""
    withheld: bool
    """Whether a site withheld its few patients, so that `rows` is a lower bound."""
    all: Figures
    """The `rows`, `label` and `outcomes` of all patients, as `describe` gives them."""
    steps: list[Figures]
    """Each `condition`, with the same figures for the patients who meet it and those before it."""
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The count as `--json` prints it."""
        return dict(vars(self))


def count_of(parts: Sequence[CohortFigures], cohort: Cohort, notes: list[str], schema: Schema) -> Count:
    conditions = list(map(str, cohort.conditions))
    tables = [_table(part, schema) for part in parts]
    for table in tables:
        del table["features"]
    steps = [{"condition": condition} | table for condition, table in zip(conditions, tables[1:], strict=True)]
    places = ["all patients", *(f"those left after {phrases.quoted(condition)}" for condition in conditions)]
    warnings = _warnings(parts, places, schema) + doubts_about(cohort.conditions, schema) + notes
    return Count(tables[-1]["rows"], parts[-1].withheld, tables[0], steps, warnings)


def description_of(parts: Sequence[CohortFigures], cohort: Cohort, notes: list[str], schema: Schema) -> Description:
    by = cohort.by
    names = group_names(schema, by)
    whole, *groups = (_table(part, schema) for part in parts)
    by_title = phrases.title(grouping(schema, by)) if by else ""
    places = ["the whole cohort", *(f"those where {by_title} is {phrases.quoted(name)}" for name in names)]
    warnings = _warnings(parts, places, schema)
    ungrouped = parts[0].rows - sum(part.rows for part in parts[1:])
    if by and ungrouped and not any(part.withheld for part in parts):
        warnings.append(
            f"{ungrouped:,} of the patients have none of these values of {by_title}, and so are in no group."
        )
    standardised = {
        name: differences.largest([group["features"][name] for group in groups]) for name in whole["features"]
    }
    return Description(
        **whole,
        sites={},
        warnings=warnings + doubts_about(cohort.conditions, schema) + schema.unsummed_notices + notes,
        where=list(map(str, cohort.conditions)),
        by=by or None,
        groups=dict(zip(names, groups, strict=True)) if by else None,
        standardised_differences=standardised if by else None,
    )


def _table(part: CohortFigures, schema: Schema) -> Figures:
    features = {}
    outcomes = {}
    for column in part.columns:
        if not column.is_outcome:
            features[column.name] = _figures(column, (schema.feature(column.name),))
        elif column.present or not column.refused:
            outcomes[column.name] = _figures(column, schema.outcome(column.name).columns)
    label = outcomes.pop(schema.label.name, None)
    rows = None if part.withheld and not part.rows else part.rows
    table = {"rows": rows, "features": features, "label": label, "outcomes": outcomes}
    if part.withheld:
        table["withheld"] = True
    return table


def _figures(column: ColumnFigures, columns: tuple[Column, ...]) -> Figures:
    present = None if column.withheld and not column.present else column.present
    figures = column_figures(Summary(present, column.means, column.sds, column.counts, column.withheld), columns)
    if quartiles := column.quartiles:
        figures["median"] = quartiles.median
        has_spread = quartiles.rank_error * _ROWS_FOR_QUARTILES <= column.present
        figures["quartiles"] = [quartiles.lower, quartiles.upper] if has_spread else None
        figures["rounded_to"] = quartiles.step
        figures["rank_error"] = quartiles.rank_error
    return figures


def _warnings(parts: Sequence[CohortFigures], places: Sequence[str], schema: Schema) -> list[str]:
    """`places` says in words whom each part is about."""
    warnings = []
    if incomplete := [place for place, part in zip(places, parts, strict=True) if part.withheld]:
        warnings.append(
            f"At least one site has too few patients to count among {phrases.listed(incomplete)}. "
            "The figures there leave its patients out."
        )
    columns = [column for part in parts for column in part.columns]
    if refused := _titles((column for column in columns if column.refused), schema):
        warnings.append(f"At least one site does not give these outcomes: {', '.join(refused)}.")
    if withheld := _titles((column for column in columns if column.withheld and not column.refused), schema):
        warnings.append(
            "Some figures were withheld, as they rest on too few rows at a site or would reveal some that do: for "
            f"{', '.join(withheld)}. The pooled figures go without them."
        )
    if rough := _titles(filter(_has_rough_quartiles, columns), schema):
        warnings.append(
            f"Some medians and quartiles of {some(rough)} are rough or left out. Each site counts several patients "
            "together, which blurs them when the patients are few. The means are closer."
        )
    if unnamed := _titles((column for column in columns if _has_unnamed(column, schema)), schema):
        warnings.append(
            f"Some categories of {some(unnamed)} could not be counted by name. List them under `values` in the schema."
        )
    return warnings


def _titles(columns: Iterable[ColumnFigures], schema: Schema) -> list[str]:
    titles = (
        phrases.title(schema.outcome(column.name) if column.is_outcome else schema.feature(column.name))
        for column in columns
    )
    return list(dict.fromkeys(titles))


def _has_rough_quartiles(column: ColumnFigures) -> bool:
    return column.quartiles is not None and column.quartiles.rank_error * _ROWS_FOR_CLOSE_QUARTILES > column.present


def _has_unnamed(column: ColumnFigures, schema: Schema) -> bool:
    declared = schema.outcome(column.name).columns[-1] if column.is_outcome else schema.feature(column.name)
    if declared.kind != "category" or column.withheld:
        return False
    return sum(column.counts.values()) < column.present
