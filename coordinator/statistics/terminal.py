"""Descriptions and tunings as rows of cells, for the terminal and the report alike."""

import math
from collections.abc import Mapping

from coordinator.client.private import guarantees
from coordinator.statistics.description import Description, Figures
from coordinator.statistics.tuning import Tuning
from fedknn.statistics.messages import ROUNDING
from fedknn.text import columns, printable, significant

Rows = list[list[str]]

POOLED = "all sites"
_MAX_CATEGORIES = 12


def described(description: Description, label: str) -> str:
    return f"{columns(table(description, label))}\n\n{footnote(description)}"


def footnote(description: Description) -> str:
    if description.privacy is None:
        return ROUNDING
    error = max(figures["count_error"] for figures in description.features.values())
    noise = f"These figures are noisy. Each count has a standard error of about {error:.2g}."
    return printable(f"{noise} {guarantees(description.privacy)[0]}")


def tables(description: Description) -> dict[str, Figures]:
    return {POOLED: description.to_dict(), **description.sites}


def by_column(description: Description, label: str) -> dict[tuple[str, str], dict[str, Figures]]:
    """For each outcome and then each feature, the pooled figures and those of each site that gave any."""
    regrouped: dict[tuple[str, str], dict[str, Figures]] = {}
    for site, site_table in tables(description).items():
        outcomes = site_table["outcomes"]
        if site_table["label"]:
            outcomes = {label: site_table["label"]} | outcomes
        for role, by_name in (("outcome", outcomes), ("feature", site_table["features"])):
            for name, figures in by_name.items():
                regrouped.setdefault((role, name), {})[site] = figures
    return regrouped


def table(description: Description, label: str, titles: Mapping[tuple[str, str], str] | None = None) -> Rows:
    """The description as cells, with a column for each site. A row that belongs to the one above is indented."""
    site_rows = {site: site_table["rows"] for site, site_table in tables(description).items()}
    rows = [["", *site_rows], ["rows", *map(count_cell, site_rows.values())]]
    for column, answered in by_column(description, label).items():
        title = (titles or {}).get(column, column[1])
        by_site = {site: answered.get(site, {"withheld": True}) for site in site_rows}
        presents = [count_cell(figures.get("present"), site_rows[site]) for site, figures in by_site.items()]
        rows.append([f"{title}: present", *presents])
        if "mean" in by_site[POOLED]:
            rows.append(["  mean (sd)", *map(mean_and_sd, by_site.values())])
        categories = list(by_site[POOLED].get("counts", ()))
        for category in categories[:_MAX_CATEGORIES]:
            rows.append([f"  {category}", *(_share(site, figures, category) for site, figures in by_site.items())])
        if more := categories[_MAX_CATEGORIES:]:
            rows.append([f"  {len(more):,} more in --json", *[""] * len(site_rows)])
    return rows


def tuned(tuning: Tuning) -> str:
    """The scales as a table for the terminal, with the largest effect first and the dropped features last."""
    rows = [["feature", "scale", "effect", "why"]]
    for name in sorted(tuning.scales, key=lambda name: (math.isinf(tuning.scales[name]), -(tuning.effects[name] or 0))):
        effect = tuning.effects[name]
        rows.append([name, f"{tuning.scales[name]:g}", f"{effect:.3f}" if effect else "-", tuning.reasons[name]])
    return (
        f"Scales for {tuning.outcome}, from {tuning.rows:,} rows.\n\n{columns(rows)}\n\n"
        "An effect is in standard deviations of the outcome. Check the gain with `coordinator evaluate --scales`."
    )


def _share(site: str, figures: Figures, category: str) -> str:
    count = figures.get("counts", {}).get(category, None if figures.get("withheld") else 0)
    if count and site == POOLED and figures.get("withheld"):
        return f"{count:,} or more"
    return count_cell(count, figures.get("present"))


def count_cell(count: int | None, among: int | None = None) -> str:
    """A count with its share, as "12 (40%)". Only all rows show as 100%, and only none as 0%."""
    if count is None:
        return "withheld"
    if not among:
        return f"{count:,}"
    least = 0.01 if count > 0 else 0
    most = 0.99 if count < among else 1
    return f"{count:,} ({min(max(count / among, least), most):.0%})"


def mean_and_sd(figures: Figures) -> str:
    mean = figures.get("mean")
    sd = figures.get("sd")
    if mean is None or sd is None:
        return "withheld" if figures.get("withheld") else "-"
    if isinstance(mean, list):
        return "in --json"
    if "mean_error" in figures:
        mean_error = significant(figures["mean_error"], 2)
        sd_error = significant(figures["sd_error"], 2)
        return f"{significant(mean, 4)} ± {mean_error} ({significant(sd, 3)} ± {sd_error})"
    digits = 4
    if mean and sd:  # a mean that dwarfs its spread needs more
        digits += min(11, max(0, int(math.log10(abs(mean) / sd)) - 1))
    return f"{significant(mean, digits)} ({significant(sd, 3)})"
