"""Sites that stand apart. Hospitals differ honestly, so only gross differences count."""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence

from coordinator.intervals import wilson
from coordinator.statistics import pooling
from fedknn.schema import Schema
from fedknn.statistics.messages import Aggregates, Summary

_CONVERSIONS = {
    2.205: "pounds and kilograms",
    2.54: "centimetres and inches",
    7.5: "mmHg and kPa",
    12: "months and years",
    17.1: "bilirubin in µmol/l and mg/dl",
    18.02: "glucose in mg/dl and mmol/l",
    38.67: "cholesterol in mg/dl and mmol/l",
    88.4: "creatinine in µmol/l and mg/dl",
    365.25: "days and years",
    **{10.0**power: "metric prefixes" for power in (1, 2, 3, 6)},
}
_RATE_GAP = 0.35
_STRANGE_SHARE = 0.2


def warnings(sites: Mapping[str, Aggregates], schema: Schema) -> Iterator[str]:
    """A warning for each feature or outcome in which a site stands apart from the others."""
    answered = {site: aggregates for site, aggregates in sites.items() if aggregates.rows}
    columns = [(False, feature.name) for feature in schema.features]
    columns += [(True, outcome.name) for outcome in schema.outcomes]
    for is_outcome, name in columns:
        tables = {site: figures.outcomes if is_outcome else figures.features for site, figures in answered.items()}
        summaries = {site: table[name] for site, table in tables.items() if name in table}
        for site, here in summaries.items():
            others = [summary for other, summary in summaries.items() if other != site]
            oddity = (
                _mostly_missing(here, sites[site].rows or 0) or _odd_number(here, others) or _odd_codes(here, others)
            )
            if is_outcome and not oddity:
                oddity = _odd_rate(here, others)
            if oddity:
                yield f"At {site}, {name} {oddity}."


def _mostly_missing(here: Summary, rows: int) -> str | None:
    if here.present is None:
        return "is mostly missing: too few rows have it to be counted"
    if here.present < rows / 2:
        return f"is mostly missing: {here.present:,} of {rows:,} rows have it"
    return None


def _odd_number(here: Summary, others: Sequence[Summary]) -> str | None:
    """How a number differs from most other sites', if it does. "Most" keeps one odd site from making the rest odd."""
    peers = [other for other in others if len(other.mean) == 1 and other.sd[0] > 0]
    if len(here.mean) != 1 or not peers:
        return None
    if here.sd[0] == 0:
        value = f"{here.mean[0]:g}" if here.mean[0] else "zero"
        return f"is {value} in every row. If that means no value, list it under `missing`"
    tests = ((_has_zeros, _explain_zeros), (_is_rescaled, _explain_unit), (_is_shifted, _explain_shift))
    for differs, explain in tests:
        unlike = [peer for peer in peers if differs(here, peer)]
        if len(unlike) > len(peers) / 2:
            usual_mean = statistics.median(peer.mean[0] for peer in unlike)
            usual_sd = statistics.median(peer.sd[0] for peer in unlike)
            usual = Summary(mean=(usual_mean,), sd=(usual_sd,))
            return f"{explain(here, usual)}. Its mean is {here.mean[0]:.4g}, and {usual_mean:.4g} elsewhere"
    return None


def _has_zeros(here: Summary, other: Summary) -> bool:
    """Whether this site seems to write zero for a missing value.

    Such zeros lower the mean and widen the spread, but leave the mean square over the mean as it was.
    """
    (mean,) = here.mean
    (sd,) = here.sd
    (usual_mean,) = other.mean
    (usual_sd,) = other.sd
    if not (usual_mean > 3 * usual_sd and 0 < mean < 0.9 * usual_mean and sd > 1.4 * usual_sd):
        return False
    return abs((mean + sd**2 / mean) / (usual_mean + usual_sd**2 / usual_mean) - 1) < 0.12


def _explain_zeros(here: Summary, usual: Summary) -> str:
    share = 1 - here.mean[0] / usual.mean[0]
    return f"seems to be zero in about {share:.0%} of rows. If zero means no value, list it under `missing`"


def _is_rescaled(here: Summary, other: Summary) -> bool:
    """Whether this site seems to use another unit, which multiplies the mean and the spread alike."""
    sd_ratio = here.sd[0] / other.sd[0]
    if not _has_level(here, other):
        return not 1 / 8 < sd_ratio < 8
    mean_ratio = here.mean[0] / other.mean[0]
    narrow = all(abs(site.mean[0]) > 2 * site.sd[0] for site in (here, other))
    least = 1.9 if narrow else 6  # a skewed column can differ that much honestly
    means_differ = not 1 / least < mean_ratio < least
    spreads_follow = 1 / 2.5 < sd_ratio / mean_ratio < 2.5 and abs(math.log(sd_ratio)) > 0.3
    return means_differ and spreads_follow


def _has_level(here: Summary, other: Summary) -> bool:
    """Whether the means are far enough from zero for their ratio to say something."""
    return here.mean[0] * other.mean[0] > 0 and all(abs(site.mean[0]) > 0.4 * site.sd[0] for site in (here, other))


def _explain_unit(here: Summary, usual: Summary) -> str:
    ratio = here.mean[0] / usual.mean[0] if _has_level(here, usual) else here.sd[0] / usual.sd[0]
    factor = max(ratio, 1 / ratio)
    text = f"may be in another unit: its values are about {factor:.3g} times {'larger' if ratio > 1 else 'smaller'}"
    nearest = min(_CONVERSIONS, key=lambda known: abs(math.log(known / factor)))
    close = abs(math.log(nearest / factor)) < 0.12
    return f"{text}, like the factor of {nearest:g} between {_CONVERSIONS[nearest]}" if close else text


def _is_shifted(here: Summary, other: Summary) -> bool:
    return abs(here.mean[0] - other.mean[0]) > 4 * max(here.sd[0], other.sd[0])


def _explain_shift(here: Summary, usual: Summary) -> str:
    for hot, cold in ((here, usual), (usual, here)):
        if abs(hot.mean[0] - (1.8 * cold.mean[0] + 32)) < hot.sd[0]:
            return "may be in another unit: °F is 1.8 times °C, plus 32"
    return "may be in another unit, or have another origin: its values hardly overlap with the other sites'"


def _odd_codes(here: Summary, others: Sequence[Summary]) -> str | None:
    """Says so if many of this site's rows have categories that no other site has.

    Another site may only have withheld such a category, so the rows that it left unnamed are allowed for.
    """
    peers = [other for other in others if other.counts and other.present]
    if not (here.counts and here.present and peers):
        return None
    strange = [name for name in here.counts if not any(name in peer.counts for peer in peers)]
    share = sum(here.counts[name] for name in strange) / here.present
    unnamed_shares = [1 - sum(peer.counts.values()) / (peer.present or 1) for peer in peers]
    could_be_withheld = max(unnamed_shares) if statistics.median(unnamed_shares) else 0
    usual = list(pooling.summary(peers).counts)
    lacks_the_commonest = not here.withheld and usual[0] not in here.counts
    tolerated = 0 if lacks_the_commonest else _STRANGE_SHARE
    if share - could_be_withheld <= tolerated:
        return None
    return f"has other category codes: {_some(strange)} in {share:.0%} of rows, where other sites have {_some(usual)}"


def _odd_rate(here: Summary, others: Sequence[Summary]) -> str | None:
    """Says so if a class of the outcome is far more or less common here than at most other sites."""
    peers = [other for other in others if other.counts and not other.withheld]
    for name, count in here.counts.items():
        share = count / (here.present or 1)
        low, high = wilson(count, here.present or 0)
        rates = [peer.counts.get(name, 0) / (peer.present or 1) for peer in peers]
        unlike = [rate for rate in rates if abs(share - rate) > _RATE_GAP and not low - 0.15 < rate < high + 0.15]
        if len(unlike) > len(peers) / 2:
            return (
                f"has a very different rate: {name!r} in {share:.0%} of rows, and {statistics.median(rates):.0%} "
                "elsewhere. Its patients may differ, or its coding"
            )
    return None


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:4])) + (" and more" if len(names) > 4 else "")
