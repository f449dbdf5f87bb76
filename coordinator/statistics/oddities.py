"""Sites that stand apart. Hospitals differ honestly, so only gross differences count."""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence

from coordinator.outcomes.intervals import wilson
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
    """At most one for each site and column."""
    columns = [(False, each.name) for each in schema.features] + [(True, each.name) for each in schema.outcomes]
    for is_outcome, name in columns:
        tables = {site: each.outcomes if is_outcome else each.features for site, each in sites.items() if each.rows}
        given = {site: table[name] for site, table in tables.items() if name in table}
        for site, own in given.items():
            others = [each for other, each in given.items() if other != site]
            found = _missing(own, sites[site].rows or 0) or _number(own, others) or _codes(own, others)
            if found := found or (_rate(own, others) if is_outcome else None):
                yield f"At {site}, {name} {found}."


def _missing(own: Summary, rows: int) -> str | None:
    if own.present is None:
        return "is mostly missing: too few rows have it to be counted"
    if own.present < rows / 2:
        return f"is mostly missing: {own.present:,} of {rows:,} rows have it"
    return None


def _number(own: Summary, others: Sequence[Summary]) -> str | None:
    """It must differ from most other sites, so that one odd site does not make the rest look odd."""
    peers = [each for each in others if len(each.mean) == 1 and each.sd[0] > 0]
    if len(own.mean) != 1 or not peers:
        return None
    if own.sd[0] == 0:
        value = f"{own.mean[0]:g}" if own.mean[0] else "zero"
        return f"is {value} in every row. If that means no value, list it under `missing`"
    for differs, explain in ((_has_zeros, _zeros), (_is_rescaled, _unit), (_is_shifted, _shift)):
        unlike = [each for each in peers if differs(own, each)]
        if len(unlike) > len(peers) / 2:
            mean = statistics.median(each.mean[0] for each in unlike)
            usual = Summary(mean=(mean,), sd=(statistics.median(each.sd[0] for each in unlike),))
            return f"{explain(own, usual)}. Its mean is {own.mean[0]:.4g}, and {usual.mean[0]:.4g} elsewhere"
    return None


def _has_zeros(own: Summary, other: Summary) -> bool:
    """Zeros in place of missing values lower the mean, and leave the mean square over the mean as it was."""
    (mean, sd), (usual, spread) = (*own.mean, *own.sd), (*other.mean, *other.sd)
    if not (usual > 3 * spread and 0 < mean < 0.9 * usual and sd > 1.4 * spread):
        return False
    return abs((mean + sd**2 / mean) / (usual + spread**2 / usual) - 1) < 0.12


def _zeros(own: Summary, usual: Summary) -> str:
    share = 1 - own.mean[0] / usual.mean[0]
    return f"seems to be zero in about {share:.0%} of rows. If zero means no value, list it under `missing`"


def _is_rescaled(own: Summary, other: Summary) -> bool:
    """Another unit multiplies the mean and the spread alike. A skewed column can do so honestly, up to a point."""
    spreads = own.sd[0] / other.sd[0]
    if not _has_level(own, other):
        return not 1 / 8 < spreads < 8
    means = own.mean[0] / other.mean[0]
    narrow = all(abs(each.mean[0]) > 2 * each.sd[0] for each in (own, other))
    least = 1.9 if narrow else 6
    return not 1 / least < means < least and 1 / 2.5 < spreads / means < 2.5 and abs(math.log(spreads)) > 0.3


def _has_level(own: Summary, other: Summary) -> bool:
    """Whether the means are far enough from zero for their ratio to say something."""
    return own.mean[0] * other.mean[0] > 0 and all(abs(each.mean[0]) > 0.4 * each.sd[0] for each in (own, other))


def _unit(own: Summary, usual: Summary) -> str:
    ratio = own.mean[0] / usual.mean[0] if _has_level(own, usual) else own.sd[0] / usual.sd[0]
    factor = max(ratio, 1 / ratio)
    text = f"may be in another unit: its values are about {factor:.3g} times {'larger' if ratio > 1 else 'smaller'}"
    nearest = min(_CONVERSIONS, key=lambda known: abs(math.log(known / factor)))
    close = abs(math.log(nearest / factor)) < 0.12
    return f"{text}, like the factor of {nearest:g} between {_CONVERSIONS[nearest]}" if close else text


def _is_shifted(own: Summary, other: Summary) -> bool:
    return abs(own.mean[0] - other.mean[0]) > 4 * max(own.sd[0], other.sd[0])


def _shift(own: Summary, usual: Summary) -> str:
    for hot, cold in ((own, usual), (usual, own)):
        if abs(hot.mean[0] - (1.8 * cold.mean[0] + 32)) < hot.sd[0]:
            return "may be in another unit: °F is 1.8 times °C, plus 32"
    return "may be in another unit, or have another origin: its values hardly overlap with the other sites'"


def _codes(own: Summary, others: Sequence[Summary]) -> str | None:
    """A category may only be withheld elsewhere, so a site counts as lacking it only if it has no room for it."""
    peers = [each for each in others if each.counts and each.present]
    if not (own.counts and own.present and peers):
        return None
    strange = [name for name in own.counts if not any(name in each.counts for each in peers)]
    share = sum(own.counts[name] for name in strange) / own.present
    rooms = [1 - sum(each.counts.values()) / (each.present or 1) for each in peers]
    usual = list(pooling.summary(peers).counts)
    lacks_the_commonest = not own.withheld and usual[0] not in own.counts
    if share - (max(rooms) if statistics.median(rooms) else 0) <= (0 if lacks_the_commonest else _STRANGE_SHARE):
        return None
    return f"has other category codes: {_some(strange)} in {share:.0%} of rows, where other sites have {_some(usual)}"


def _rate(own: Summary, others: Sequence[Summary]) -> str | None:
    peers = [each for each in others if each.counts and not each.withheld]
    for name, count in own.counts.items():
        share, (low, high) = count / (own.present or 1), wilson(count, own.present or 0)
        shares = [each.counts.get(name, 0) / (each.present or 1) for each in peers]
        unlike = [each for each in shares if abs(share - each) > _RATE_GAP and not low - 0.15 < each < high + 0.15]
        if len(unlike) > len(peers) / 2:
            return (
                f"has a very different rate: {name!r} in {share:.0%} of rows, and {statistics.median(shares):.0%} "
                "elsewhere. Its patients may differ, or its coding"
            )
    return None


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:4])) + (" and more" if len(names) > 4 else "")
