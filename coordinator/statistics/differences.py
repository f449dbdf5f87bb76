"""Standardised differences between groups of patients, and the largest ones between sites."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.statistics.description import Figures

_DECIMALS = 3
_MOST_SITES_NAMED = 4


def largest(groups: Sequence[Figures]) -> float | None:
    """One column's largest standardised difference between two groups, without its sign.

    Groups with no patients are passed over. It is None if a figure that it needs was withheld, or if it is infinite.
    """
    compared = [figures for figures in groups if figures["present"] or figures.get("withheld")]
    sizes = [_between(one, other) for one, other in itertools.combinations(compared, 2)]
    if not sizes or not all(map(math.isfinite, sizes)):
        return None
    return round(max(sizes), _DECIMALS)


def _between(one: Figures, other: Figures) -> float:
    if "counts" in one:
        return _of_categories(one, other)
    if not (isinstance(one["mean"], float) and isinstance(other["mean"], float)):
        return math.nan
    return _of_means(one["mean"] - other["mean"], one["sd"] ** 2, other["sd"] ** 2)


def _of_means(gap: float, variance: float, other_variance: float) -> float:
    spread = math.sqrt((variance + other_variance) / 2)
    if not spread:
        return math.inf if gap else 0.0
    return abs(gap) / spread


def _of_categories(one: Figures, other: Figures) -> float:
    """The Mahalanobis distance between the two sets of shares, under the mean of their covariances.

    For two categories it is the usual difference of two shares.
    """
    if not all(figures["present"] == sum(figures["counts"].values()) for figures in (one, other)):
        return math.nan
    names = sorted({*one["counts"], *other["counts"]})
    shares = [np.array([side["counts"].get(name, 0) for name in names]) / side["present"] for side in (one, other)]
    if not (shares[0] * shares[1]).any():
        return math.inf
    gaps = (shares[0] - shares[1])[1:]
    covariance = np.mean([np.diag(side[1:]) - np.outer(side[1:], side[1:]) for side in shares], axis=0)
    return math.sqrt(gaps @ np.linalg.solve(covariance, gaps))


class SiteDifference(NamedTuple):
    size: float
    """The standardised difference between the highest site and the lowest."""
    words: str


def between_sites(title: str, by_site: Mapping[str, Figures]) -> SiteDifference | None:
    """The mean or the share in which one column differs most between sites. None unless two of them gave one."""
    return max(_site_differences(title, by_site), default=None)


def _site_differences(title: str, by_site: Mapping[str, Figures]) -> Iterator[SiteDifference]:
    categories = {category for figures in by_site.values() for category in figures.get("counts", ())}
    means = {site: figures["mean"] for site, figures in by_site.items() if isinstance(figures.get("mean"), float)}
    if len(means) > 1 and not categories:  # a time to an event is told by its endings
        variances = {site: by_site[site]["sd"] ** 2 for site in means}
        yield _extremes(f"{title}, mean", means, variances, ".4g")
    for category in categories:
        shares = {}
        for site, figures in by_site.items():
            is_known = category in figures.get("counts", ()) or not figures.get("withheld")
            if figures.get("present") and is_known:
                shares[site] = figures["counts"].get(category, 0) / figures["present"]
        # Of two categories, the commoner only mirrors the rarer.
        is_mirror = len(categories) == 2 and sum(shares.values()) > len(shares) / 2 + 1e-9
        if len(shares) > 1 and not is_mirror:
            variances = {site: share * (1 - share) for site, share in shares.items()}
            yield _extremes(f"{title}, {category}", shares, variances, ".0%")


def _extremes(subject: str, values: Mapping[str, float], variances: Mapping[str, float], form: str) -> SiteDifference:
    sites = sorted(values, key=lambda site: -values[site])
    highest = sites[0]
    lowest = sites[-1]
    size = _of_means(values[highest] - values[lowest], variances[highest], variances[lowest])
    if len(sites) > _MOST_SITES_NAMED:
        return SiteDifference(
            size, f"{subject}: from {values[highest]:{form}} at {highest} to {values[lowest]:{form}} at {lowest}"
        )
    return SiteDifference(size, f"{subject}: " + ", ".join(f"{values[site]:{form}} at {site}" for site in sites))
