"""What `describe` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from coordinator.statistics import oddities, pooling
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

    @staticmethod
    def of(pooled: Aggregates, sites: Mapping[str, Aggregates], schema: Schema) -> "Description":
        by_site = {site: _table(each, schema) for site, each in sites.items()}
        return Description(**_table(pooled, schema), sites=by_site, warnings=pooled.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The description as `--json` prints it."""
        return {name: value for name, value in vars(self).items() if value is not None or name in ("rows", "label")}

    def __repr__(self) -> str:
        return f"Description(rows={self.rows}, features=<{len(self.features)}>, warnings={self.warnings!r})"


def combine(
    sites: Mapping[str, Aggregates], request: Wanted, schema: Schema, *, named: bool
) -> tuple[Aggregates, dict[str, Aggregates]]:
    """The pooled aggregates and each site's. Unless `named`, the warnings tell nothing about any one site."""
    sites = pooling.respelled(sites, schema)
    pooled = pooling.pool(list(sites.values()))
    warnings = list(oddities.warnings(sites, schema)) if named and not request.products else []
    what = "figures: it has too few rows"
    if request.products:
        what = "cross-products: it has too few rows, or too few of some class"
    for site, each in sites.items():
        who = f"Site {site}" if named else "At least one site"
        if each.rows is None:
            warnings.append(f"{who} withheld all its {what}.")
        if not request.products and (absent := [name for name in request.outcomes if name not in each.outcomes]):
            warnings.append(f"{who} does not give these outcomes: {', '.join(absent)}.")
    tables = [table for each in sites.values() if each.rows for table in (each.outcomes, each.features)]
    if withheld := sorted({name for table in tables for name, given in table.items() if given.withheld}):
        warnings.append(
            f"Some figures were withheld, as they rest on too few rows or would reveal some that do: for "
            f"{', '.join(withheld)}. The pooled figures go without them."
        )
    warnings = warnings if named else sorted(set(warnings))  # their order and number would follow the sites'
    return replace(pooled, warnings=warnings + schema.unsummed_notices), sites


def _table(found: Aggregates, schema: Schema) -> dict[str, Any]:
    outcomes = {name: _figures(each, schema.outcome(name).columns) for name, each in found.outcomes.items()}
    return {
        "rows": found.rows,
        "features": {f.name: _figures(found.features.get(f.name, Summary(withheld=True)), (f,)) for f in schema.summed},
        "label": outcomes.pop(schema.label.name, None),
        "outcomes": outcomes,
    }


def _figures(summary: Summary, columns: tuple[Column, ...]) -> Figures:
    figures: Figures = {"present": summary.present}
    for column in columns:
        if column.kind == "category":
            figures["counts"] = dict(sorted(summary.counts.items(), key=lambda item: (-item[1], item[0])))
        else:
            for name, values in (("mean", summary.mean), ("sd", summary.sd)):
                figures[name] = None if not values else list(values) if column.kind == "vector" else values[0]
    return figures | ({"withheld": True} if summary.withheld else {})
