"""The sites' aggregates as those of one table."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.values import first_spelling
from fedknn.statistics.messages import MAX_TERMS, Aggregates, Baseline, Floats, Products, Summary, Term


def respelled(sites: Mapping[str, Aggregates], schema: Schema) -> dict[str, Aggregates]:
    """With one spelling for each category that the schema does not declare."""
    seen: defaultdict[tuple[bool, str], dict[str, str]] = defaultdict(dict)

    def spelling(outcome: bool, name: str, category: str) -> str:
        column = schema.outcome(name).columns[-1] if outcome else schema.feature(name)
        return category if column.values or not category else first_spelling(category, seen[outcome, name])

    def summary(outcome: bool, name: str, given: Summary) -> Summary:
        counts = Counter[str]()
        for category, count in sorted(given.counts.items()):
            counts[spelling(outcome, name, category)] += count
        return replace(given, counts=dict(counts.most_common()))

    def term(given: Term) -> Term:
        return given._replace(category=given.category and spelling(given.outcome, given.name, given.category))

    return {
        site: replace(
            each,
            features={name: summary(False, name, given) for name, given in each.features.items()},
            outcomes={name: summary(True, name, given) for name, given in each.outcomes.items()},
            products=each.products and replace(each.products, terms=list(map(term, each.products.terms))),
        )
        for site, each in sites.items()
    }


def pool(sites: Sequence[Aggregates]) -> Aggregates:
    def merged(tables: list[dict[str, Summary]]) -> dict[str, Summary]:
        names = dict.fromkeys(name for table in tables for name in table)
        return {name: summary([table.get(name, Summary(withheld=True)) for table in tables]) for name in names}

    crossed = [(each.rows, each.products) for each in sites if each.rows and each.products]
    return Aggregates(
        sum(each.rows or 0 for each in sites) or None,
        merged([each.features for each in sites]),
        merged([each.outcomes for each in sites]),
        _products(crossed) if crossed else None,
    )


def summary(parts: Sequence[Summary]) -> Summary:
    """Each figure is of the sites that gave it."""
    presents = [each.present for each in parts if each.present is not None]
    pooled = Summary(
        sum(presents) if presents else None,
        counts=dict(sum((Counter(each.counts) for each in parts), Counter[str]()).most_common()),
        withheld=any(each.withheld for each in parts),
    )
    if not (measured := [each for each in parts if each.mean]):
        return pooled
    sizes = np.array([each.present for each in measured], dtype=np.float64)
    means, sds = np.array([each.mean for each in measured]), np.array([each.sd for each in measured])
    mean = means[0] + sizes @ (means - means[0]) / sizes.sum()
    squares = (sizes - 1) @ sds**2 + sizes @ (means - mean) ** 2
    sd = np.sqrt(squares / max(sizes.sum() - 1, 1))
    return replace(pooled, mean=tuple(mean.tolist()), sd=tuple(sd.tolist())).rounded()  # older sites do not round


def _products(sites: Sequence[tuple[int, Products]]) -> Products:
    """What some sites withheld is made up from the others. It stays NaN where all did."""
    terms = list(dict.fromkeys(term for _, each in sites for term in each.terms))
    if len(terms) > 2 * MAX_TERMS:
        raise InputError("The sites have too many different categories to tune. Declare their `values` in the schema.")
    place = {term: position for position, term in enumerate(terms)}
    columns = [(*term[:3], term.category is None) for term in terms]
    codes = np.array(list(map(columns.index, columns)))  # equal for the terms of one category column
    targets = [position for position, term in enumerate(terms) if term.outcome]
    curved = sorted({place[each.terms[position]] for _, each in sites for position in each.curved})
    sizes = np.array([rows for rows, _ in sites], dtype=np.float64)
    means = np.full((len(sites), len(terms)), np.nan)
    within, bends = _Partial((len(terms), len(terms))), _Partial((len(targets), len(curved)))
    for site, (rows, each) in enumerate(sites):
        own = [place[term] for term in each.terms]
        known = np.isin(codes, codes[own])  # a category that a site lacks is 0 there
        means[site, known] = 0.0
        means[site, own] = each.means
        sums = np.where(np.outer(known, known), 0.0, np.nan)
        sums[np.ix_(own, own)] = each.sums
        for column in set(codes[own]):  # a withheld block is unknown for the categories that the site lacks too
            members = codes == column
            unknown = np.isnan(sums[members]).any(axis=0)
            sums[np.ix_(members, unknown)] = sums[np.ix_(unknown, members)] = np.nan
        within.add(sums, rows)
        spread, bent = np.full(bends.total.shape, np.nan), [curved.index(own[position]) for position in each.curved]
        spread[np.ix_([targets.index(own[position]) for position in each.targets], bent)] = each.bends
        bends.add(spread, rows)
    mean = np.nansum(sizes[:, None] * means, axis=0) / (sizes @ ~np.isnan(means))
    gaps = np.nan_to_num(means - mean)
    # An effect on the outcome is scaled up only so far that its noise is that of all the rows, as its test assumes.
    is_target = np.array([term.outcome for term in terms])
    power = np.where(is_target[:, None] != is_target, 0.5, 1.0)
    total = math.fsum(sizes)
    sums = within.scaled(total, power) + gaps.T * sizes @ gaps
    baseline = _baseline([each.baseline for _, each in sites if each.baseline])
    return Products(terms, mean, sums, curved, bends.scaled(total, 0.5), baseline)


def _baseline(sites: Sequence[Baseline]) -> Baseline | None:
    if not (rows := sum(each.rows for each in sites)):
        return None
    explained = math.fsum(each.rows * each.explained for each in sites) / rows
    return Baseline(rows, explained, math.hypot(*(each.rows * each.error for each in sites)) / rows)


class _Partial:
    """Sums to which not every site adds."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.total, self._rows = np.zeros(shape), np.zeros(shape)

    def add(self, sums: Floats, rows: int) -> None:
        self.total += np.nan_to_num(sums)
        self._rows += rows * ~np.isnan(sums)

    def scaled(self, rows: float, power: Floats | float) -> Floats:
        scaled: Floats = self.total * (rows / np.where(self._rows > 0, self._rows, np.nan)) ** power
        return scaled
