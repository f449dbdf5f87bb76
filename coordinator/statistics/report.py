"""A description as one HTML page, which loads nothing and runs nothing."""

from coordinator.reports import html
from coordinator.reports.plots import Axis, Line, plot
from coordinator.statistics import terminal
from coordinator.statistics.description import Description, Figures

_MAX_LINES = 7


def page(found: Description, label: str) -> str:
    sites = list(terminal.tables(found))
    drawn = [_plot(name, given, sites) for (_, name), given in terminal.by_column(found, label).items()]
    parts = [
        *(html.paragraph(warning, "warning") for warning in found.warnings),
        "<h2>Site by site</h2>",
        html.paragraph("Along each plot: " + "; ".join(f"{place}, {site}" for place, site in enumerate(sites)) + "."),
        html.plots(drawn),
        "<h2>The figures</h2>",
        html.table(terminal.table(found, label)),
        html.paragraph(terminal.footnote(found), "note"),
    ]
    return html.page("The federation's data", parts)


def _plot(name: str, given: dict[str, Figures], sites: list[str]) -> str:
    placed = [(place, given[site]) for place, site in enumerate(sites) if site in given]
    if given[terminal.POOLED].get("withheld") and "counts" in given[terminal.POOLED]:
        placed = placed[1:]  # pooled shares would be too low
    ticks = {-0.5: "", len(sites) - 0.5: ""} | {at: str(at) for at in range(0, len(sites), len(sites) // 16 + 1)}
    lines = []
    for category in list(given[terminal.POOLED].get("counts", ()))[:_MAX_LINES]:
        shares = [(at, f["counts"][category] / f["present"]) for at, f in placed if category in f["counts"]]
        lines += [Line(category, shares)] if shares else []
    if lines:
        return plot(name, lines, Axis("site", ticks), Axis.over("share", [0, 1]), joined=False)
    if not (numbers := [(at, f["mean"], f["sd"]) for at, f in placed if isinstance(f.get("mean"), float)]):
        return ""
    bars = [(at, mean - sd, mean + sd) for at, mean, sd in numbers]
    line = Line("mean, and one standard deviation each way", [each[:2] for each in numbers], bars, strong=True)
    return plot(
        name, [line], Axis("site", ticks), Axis.over("", [end for bar in bars for end in bar[1:]]), joined=False
    )
