"""What `describe` returns."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from coordinator.statistics import lacking, oddities, pooling
from fedknn.schema import Column, Schema
from fedknn.statistics.messages import Aggregates, Summary, Wanted

Figures = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Description:
    """Attributes are named as in the JSON. A figure that every site withheld is None."""

    rows: int | None
    features: dict[str, Figures]
    label: Figures | None
    outcomes: dict[str, Figures]
    sites: dict[str, Figures]
    """Each has the four keys above. Empty for an analyst."""
    warnings: list[str]
    privacy: dict[str, dict[str, float]] | None = None
    """From a synopsis, each site's guarantee. Its figures are noisy, and have their standard errors beside them."""
    rows_error: float | None = None
    where: list[str] | None = None
    """For a Table 1, the conditions that its patients meet. It has no `sites`, and its numbers have quartiles."""
    withheld: bool | None = None
    """True if a site has too few of those patients, so that all figures leave them out."""
    by: str | None = None
    groups: dict[str, Figures] | None = None
    """For each value of `by`, the first four keys."""
    standardised_differences: dict[str, float | None] | None = None
    """For each feature, the largest between two groups."""

    @staticmethod
    def of(pooled: Aggregates, sites: Mapping[str, Aggregates], schema: Schema) -> "Description":
        by_site = {site: _table(aggregates, schema) for site, aggregates in sites.items()}
        return Description(**_table(pooled, schema), sites=by_site, warnings=pooled.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The description as `--json` prints it."""
        return {name: value for name, value in vars(self).items() if value is not None or name in ("rows", "label")}

    def __repr__(self) -> str:
        return f"Description(rows={self.rows}, features=<{len(self.features)}>, warnings={self.warnings!r})"


def combine(
    sites: Mapping[str, Aggregates], request: Wanted, schema: Schema, *, named: bool
) -> tuple[Aggregates, dict[str, Aggregates]]:
    """The pooled aggregates and each site's. Unless `named`, the warnings never tell which site they are about."""
    sites = pooling.respelled(sites, schema)
    pooled = pooling.pool(list(sites.values()))
    warnings = list(oddities.warnings(sites, schema)) if named and not request.products else []
    if not request.products:
        warnings += lacking.in_aggregates(sites, named=named)
    for site, aggregates in sites.items():
        warnings += _unanswered(f"Site {site}" if named else "At least one site", aggregates, request)
    if withheld := _withheld_columns(sites.values()):
        warnings.append(
            f"Some figures were withheld, as they rest on too few rows or would reveal some that do: for "
            f"{', '.join(withheld)}. The pooled figures go without them."
        )
    if not named:
        warnings = sorted(set(warnings))  # their order and number would follow the sites'
    return replace(pooled, warnings=warnings + schema.unsummed_notices), sites


def _unanswered(who: str, aggregates: Aggregates, request: Wanted) -> Iterator[str]:
    """Warnings about the parts of the request that one site did not answer at all."""
    if request.products:
        if aggregates.rows is None:
            yield f"{who} withheld all its cross-products: it has too few rows, or too few of some class."
        return
    if aggregates.rows is None:
        yield f"{who} withheld all its figures: it has too few rows."
    if absent := [name for name in request.outcomes if name not in aggregates.outcomes]:
        yield f"{who} does not give these outcomes: {', '.join(absent)}."


def _withheld_columns(sites: Iterable[Aggregates]) -> list[str]:
    """The outcomes and features of which a site that gave figures withheld some."""
    names = set()
    for site in sites:
        if site.rows:
            summaries = [*site.outcomes.items(), *site.features.items()]
            names |= {name for name, summary in summaries if summary.withheld}
    return sorted(names)


def _table(aggregates: Aggregates, schema: Schema) -> dict[str, Any]:
    """One site's figures, or the pooled ones, as the JSON has them."""
    outcomes = {
        name: column_figures(summary, schema.outcome(name).columns) for name, summary in aggregates.outcomes.items()
    }
    label = outcomes.pop(schema.label.name, None)
    features = {}
    for feature in schema.summed:
        summary = aggregates.features.get(feature.name, Summary(withheld=True))
        features[feature.name] = column_figures(summary, (feature,))
    return {"rows": aggregates.rows, "features": features, "label": label, "outcomes": outcomes}


def column_figures(summary: Summary, columns: tuple[Column, ...]) -> Figures:
    """One feature's or outcome's summary, as the JSON has it. Survival has two columns, and the others one."""
    figures: Figures = {"present": summary.present}
    for column in columns:
        if column.kind == "category":
            figures["counts"] = dict(sorted(summary.counts.items(), key=lambda item: (-item[1], item[0])))
        else:
            figures["mean"] = _number_or_list(summary.mean, column)
            figures["sd"] = _number_or_list(summary.sd, column)
    if summary.withheld:
        figures["withheld"] = True
    return figures


def _number_or_list(values: tuple[float, ...], column: Column) -> float | list[float] | None:
    if not values:
        return None
    return list(values) if column.kind == "vector" else values[0]
