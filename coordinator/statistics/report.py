"""A description as one HTML page, which loads nothing and runs nothing."""

from coordinator.reports import html
from coordinator.reports.plots import Axis, Line, plot
from coordinator.statistics import terminal
from coordinator.statistics.description import Description, Figures
from fedknn.schema import Column, Schema

_MAX_LINES = 7


def page(found: Description, schema: Schema) -> str:
    sites, label = list(terminal.tables(found)), schema.label.name
    titles = {("outcome", each.name): _title(each.name, each.column) for each in schema.outcomes}
    titles |= {("feature", each.name): _title(each.name, each) for each in schema.features}
    columns = terminal.by_column(found, label)
    drawn = [_plot(titles.get(column, column[1]), given, sites) for column, given in columns.items()]
    agree = len(found.sites) > 1 and not any(each.startswith("At ") for each in found.warnings)
    parts = [
        *(html.paragraph(warning, "warning") for warning in found.warnings),
        *[html.paragraph("The sites agree: none stands far apart in any figure that it gave.")] * agree,
        "<h2>Site by site</h2>",
        html.plots(drawn),
        "<h2>The figures</h2>",
        html.table(terminal.table(found, label, titles)),
        html.paragraph(terminal.footnote(found), "note"),
    ]
    return html.page("The federation's data", parts)


def _title(name: str, column: Column) -> str:
    return (column.title or name) + (f" ({column.unit})" if column.unit else "")


def _plot(name: str, given: dict[str, Figures], sites: list[str]) -> str:
    placed = [(place, given[site]) for place, site in enumerate(sites) if site in given]
    if given[terminal.POOLED].get("withheld") and "counts" in given[terminal.POOLED]:
        placed = placed[1:]  # pooled shares would be too low
    withheld = [site for site in sites if given.get(site, {"withheld": True}).get("withheld")]
    name += ". A star marks where figures were withheld." * bool(withheld)
    ticks = {-0.5: "", len(sites) - 0.5: ""} | {at: site + "*" * (site in withheld) for at, site in enumerate(sites)}
    lines = []
    for category in list(given[terminal.POOLED].get("counts", ()))[:_MAX_LINES]:
        shares = [(at, f["counts"][category] / f["present"]) for at, f in placed if category in f["counts"]]
        lines += [Line(category, shares)] if shares else []
    if lines:
        return plot(name, lines, Axis("", ticks), Axis.over("share", [0, 1]), joined=False)
    if not (numbers := [(at, f["mean"], f["sd"]) for at, f in placed if isinstance(f.get("mean"), float)]):
        return ""
    bars = [(at, mean - sd, mean + sd) for at, mean, sd in numbers]
    line = Line("mean, and one standard deviation each way", [each[:2] for each in numbers], bars, strong=True)
    return plot(name, [line], Axis("", ticks), Axis.over("", [end for bar in bars for end in bar[1:]]), joined=False)
