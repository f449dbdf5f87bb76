"""A description as one HTML page, which loads nothing and runs nothing."""

from coordinator.reports import html
from coordinator.reports.plots import Axis, Line, plot
from coordinator.statistics import differences, terminal
from coordinator.statistics.description import Description, Figures
from fedknn.schema import Column, Schema

_MAX_LINES = 7
_MOST_DIFFERENCES = 5
_NOTABLE = 0.2  # standard deviations


def page(description: Description, schema: Schema) -> str:
    sites = list(terminal.tables(description))
    label = schema.label.name
    titles = {("outcome", outcome.name): _title(outcome.name, outcome.column) for outcome in schema.outcomes}
    titles |= {("feature", feature.name): _title(feature.name, feature) for feature in schema.features}
    columns = terminal.by_column(description, label)
    plots = [_plot(titles.get(column, column[1]), by_site, sites) for column, by_site in columns.items()]
    parts = [html.paragraph(warning, "warning") for warning in description.warnings]
    if len(description.sites) > 1:
        if not any(warning.startswith("At ") for warning in description.warnings):
            checked = (
                "The checks for other units, other codes, zeros for missing values and empty columns found nothing."
            )
            parts.append(html.paragraph(f"{checked} They catch only gross faults."))
        parts += _case_mix({column: titles.get(column, column[1]) for column in columns}, columns)
    parts += [
        "<h2>Site by site</h2>",
        html.plots(plots),
        "<h2>The figures</h2>",
        html.table(terminal.table(description, label, titles)),
        html.paragraph(terminal.footnote(description), "note"),
    ]
    return html.page("The federation's data", parts)


def _case_mix(titles: dict[tuple[str, str], str], columns: dict[tuple[str, str], dict[str, Figures]]) -> list[str]:
    """The columns in which the sites' patients differ most."""
    compared = []
    for column, by_site in columns.items():
        of_sites = {site: figures for site, figures in by_site.items() if site != terminal.POOLED}
        if difference := differences.between_sites(titles[column], of_sites):
            compared.append(difference)
    parts = ["<h2>How the sites' patients differ</h2>"]
    if not compared:
        return [*parts, html.paragraph("No two sites gave the same figure, so they could not be compared.")]
    notable = sorted((difference for difference in compared if difference.size >= _NOTABLE), reverse=True)
    if not notable:
        alike = f"No mean or share that two sites gave differs between them by {_NOTABLE} standard deviations."
        return [*parts, html.paragraph(alike)]
    parts.append(
        html.paragraph(
            f"In {len(notable):,} of {len(compared):,} columns, two sites differ by {_NOTABLE} standard deviations or "
            "more. These differ most. At a small site, that can be chance."
        )
    )
    return parts + [html.paragraph(f"{difference.words}.") for difference in notable[:_MOST_DIFFERENCES]]


def _title(name: str, column: Column) -> str:
    return (column.title or name) + (f" ({column.unit})" if column.unit else "")


def _plot(title: str, by_site: dict[str, Figures], sites: list[str]) -> str:
    """One column's shares, or its mean and spread, with the sites side by side. Empty if there is nothing to draw."""
    pooled = by_site[terminal.POOLED]
    placed = {place: by_site[site] for place, site in enumerate(sites) if site in by_site}
    if pooled.get("withheld") and "counts" in pooled:
        del placed[sites.index(terminal.POOLED)]  # pooled shares would be too low
    withheld = [site for site in sites if site not in by_site or by_site[site].get("withheld")]
    if withheld:
        title += ". A star marks where figures were withheld."
    margins = {-0.5: "", len(sites) - 0.5: ""}
    names = {place: f"{site}*" if site in withheld else site for place, site in enumerate(sites)}
    across = Axis("", margins | names)
    if lines := _share_lines(list(pooled.get("counts", ()))[:_MAX_LINES], placed):
        return plot(title, lines, across, Axis.over("share", [0, 1]), joined=False)
    means = [(place, figures["mean"]) for place, figures in placed.items() if isinstance(figures.get("mean"), float)]
    if not means:
        return ""
    bars = [(place, mean - placed[place]["sd"], mean + placed[place]["sd"]) for place, mean in means]
    line = Line("mean, and one standard deviation each way", means, bars, strong=True)
    return plot(title, [line], across, Axis.over("", [end for bar in bars for end in bar[1:]]), joined=False)


def _share_lines(categories: list[str], placed: dict[int, Figures]) -> list[Line]:
    """For each category, its share at each site that gave one. `placed` has the sites by their place on the axis."""
    lines = []
    for category in categories:
        shares = [
            (place, figures["counts"][category] / figures["present"])
            for place, figures in placed.items()
            if category in figures["counts"]
        ]
        if shares:
            lines.append(Line(category, shares))
    return lines
