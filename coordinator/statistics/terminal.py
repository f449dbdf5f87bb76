"""Descriptions and tunings as rows of cells, for the terminal and the report alike."""

import math
from collections.abc import Mapping

from coordinator.client.private import guarantees
from coordinator.statistics.description import Description, Figures
from coordinator.statistics.tuning import Tuning
from fedknn.statistics.messages import ROUNDING
from fedknn.text import columns, printable

Rows = list[list[str]]

POOLED = "all sites"
_MAX_CATEGORIES = 12


def described(found: Description, label: str) -> str:
    return f"{columns(table(found, label))}\n\n{footnote(found)}"


def footnote(found: Description) -> str:
    if found.privacy is None:
        return ROUNDING
    error = max(each["count_error"] for each in found.features.values())
    noise = f"These figures are noisy. Each count has a standard error of about {error:.2g}."
    return printable(f"{noise} {guarantees(found.privacy)[0]}")


def tables(found: Description) -> dict[str, Figures]:
    return {POOLED: found.to_dict(), **found.sites}


def by_column(found: Description, label: str) -> dict[tuple[str, str], dict[str, Figures]]:
    """For each outcome and then each feature, the pooled figures and those of each site that gave any."""
    every: dict[tuple[str, str], dict[str, Figures]] = {}
    for site, each in tables(found).items():
        outcomes = ({label: each["label"]} if each["label"] else {}) | each["outcomes"]
        for role, figures in (("outcome", outcomes), ("feature", each["features"])):
            for name, given in figures.items():
                every.setdefault((role, name), {})[site] = given
    return every


def table(found: Description, label: str, titles: Mapping[tuple[str, str], str] | None = None) -> Rows:
    """A row that belongs to the one above it starts with spaces."""
    sites = tables(found)
    rows = [["", *sites], ["rows", *(_count(each["rows"]) for each in sites.values())]]
    for column, given in by_column(found, label).items():
        name = (titles or {}).get(column, column[1])
        figures = [given.get(site, {"withheld": True}) for site in sites]
        presents = [_count(each.get("present"), own["rows"]) for each, own in zip(figures, sites.values(), strict=True)]
        rows.append([f"{name}: present", *presents])
        if "mean" in given[POOLED]:
            rows.append(["  mean (sd)", *map(_spread, figures)])
        categories = list(given[POOLED].get("counts", ()))
        for category in categories[:_MAX_CATEGORIES]:
            rows.append([f"  {category}", *(_share(site, f, category) for site, f in zip(sites, figures, strict=True))])
        if more := categories[_MAX_CATEGORIES:]:
            rows.append([f"  {len(more):,} more in --json", *[""] * len(sites)])
    return rows


def tuned(found: Tuning) -> str:
    rows = [["feature", "scale", "effect", "why"]]
    for name in sorted(found.scales, key=lambda name: (math.isinf(found.scales[name]), -(found.effects[name] or 0))):
        effect = found.effects[name]
        rows.append([name, f"{found.scales[name]:g}", f"{effect:.3f}" if effect else "-", found.reasons[name]])
    return (
        f"Scales for {found.outcome}, from {found.rows:,} rows.\n\n{columns(rows)}\n\n"
        "An effect is in standard deviations of the outcome. Check the gain with `coordinator evaluate --scales`."
    )


def _share(site: str, figures: Figures, category: str) -> str:
    count = figures.get("counts", {}).get(category, None if figures.get("withheld") else 0)
    if count and site == POOLED and figures.get("withheld"):
        return f"{count:,} or more"
    return _count(count, figures.get("present"))


def _count(count: int | None, among: int | None = None) -> str:
    if count is None:
        return "withheld"
    if not among:
        return f"{count:,}"
    share = min(max(count / among, 0.01 * (count > 0)), 1 - 0.01 * (count < among))  # 100% means all, and 0% none
    return f"{count:,} ({share:.0%})"


def _spread(figures: Figures) -> str:
    mean, sd = figures.get("mean"), figures.get("sd")
    if mean is None or sd is None:
        return "withheld" if figures.get("withheld") else "-"
    if isinstance(mean, list):
        return "in --json"
    if "mean_error" in figures:
        return f"{mean:.4g} ± {figures['mean_error']:.2g} ({sd:.3g} ± {figures['sd_error']:.2g})"
    digits = 4 + (min(11, max(0, int(math.log10(abs(mean) / sd)) - 1)) if mean and sd else 0)
    return f"{mean:.{digits}g} ({sd:.3g})"
