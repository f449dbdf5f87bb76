"""A hospital that lacks a feature which others have.

A missing value adds to the distance, so all of that hospital's patients seem farther from every point than they are.
It may then give hardly any neighbours, while every answer is `complete`. A model learns that feature from the other
hospitals alone.

Sites say what they lack in their statistics, and in their status to a caller who may ask for statistics.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

from coordinator.client.pacing import answering
from coordinator.results import Status
from fedknn.statistics.lacking import lacks
from fedknn.statistics.messages import Aggregates, Summary
from fedknn.text import some


def in_aggregates(sites: Mapping[str, Aggregates], *, named: bool) -> list[str]:
    """A warning for each such feature. Unless `named`, it does not tell which sites lack it, or how many."""
    lacked = {
        site: [name for name, summary in aggregates.features.items() if _is_lacked(summary, aggregates.rows)]
        for site, aggregates in sites.items()
        if aggregates.rows
    }
    return [_warning(feature, names if named else ()) for feature, names in _uneven(lacked).items()]


def in_statuses(statuses: Sequence[Status], features: Iterable[str], sites: Sequence[str] = ()) -> dict[str, str]:
    """By feature, a warning for each of these that some sites lack. `sites` are those asked, or empty for all."""
    members = answering(statuses, sites)
    if members and members[0].access == "answers":
        sites_by_feature: dict[str, list[str]] = {feature: [] for feature in members[0].lacks}
    else:
        sites_by_feature = among_sites(members)
    return {
        feature: _warning(feature, sites_by_feature[feature]) for feature in features if feature in sites_by_feature
    }


def among_sites(statuses: Sequence[Status]) -> dict[str, list[str]]:
    """Each feature that some of the sites that are up lack, and others do not, with the sites that lack it."""
    return _uneven({status.name: status.lacks for status in statuses if status.state == "ok"})


def _is_lacked(summary: Summary, rows: int) -> bool:
    """A count that was withheld is small, and is not 0."""
    return lacks(1 if summary.present is None else summary.present, rows)


def _uneven(lacked: Mapping[str, Collection[str]]) -> dict[str, list[str]]:
    """From the features that each site lacks. A feature that all sites lack treats them all alike."""
    sites_by_feature = {}
    for feature in sorted({feature for features in lacked.values() for feature in features}):
        sites = [site for site, features in lacked.items() if feature in features]
        if len(sites) < len(lacked):
            sites_by_feature[feature] = sites
    return sites_by_feature


def _warning(feature: str, sites: Sequence[str]) -> str:
    where = some(sites) if sites else "one or more sites"
    return (
        f"Few or no patients at {where} have {feature}. While it is used, the patients there are not compared "
        f"fairly, and may give hardly any neighbours. Leave {feature} out with --features, or have it exported there."
    )
