"""The sites' aggregates as those of one table."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.values import first_spelling
from fedknn.statistics.messages import MAX_TERMS, Aggregates, Baseline, Floats, Products, Summary, Term


def respelled(sites: Mapping[str, Aggregates], schema: Schema) -> dict[str, Aggregates]:
    """The same aggregates, with one spelling for each category that the schema does not declare."""
    seen: defaultdict[tuple[bool, str], dict[str, str]] = defaultdict(dict)

    def spelling(is_outcome: bool, name: str, category: str) -> str:
        column = schema.outcome(name).columns[-1] if is_outcome else schema.feature(name)
        if column.values or not category:
            return category
        return first_spelling(category, seen[is_outcome, name])

    def respell_summary(is_outcome: bool, name: str, original: Summary) -> Summary:
        counts = Counter[str]()
        for category, count in sorted(original.counts.items()):
            counts[spelling(is_outcome, name, category)] += count
        return replace(original, counts=dict(counts.most_common()))

    def respell_term(term: Term) -> Term:
        return term._replace(category=term.category and spelling(term.outcome, term.name, term.category))

    def respell(site: Aggregates) -> Aggregates:
        return replace(
            site,
            features={name: respell_summary(False, name, original) for name, original in site.features.items()},
            outcomes={name: respell_summary(True, name, original) for name, original in site.outcomes.items()},
            products=site.products and replace(site.products, terms=list(map(respell_term, site.products.terms))),
        )

    return {name: respell(site) for name, site in sites.items()}


def pool(sites: Sequence[Aggregates]) -> Aggregates:
    """The aggregates that all the sites' rows would give as one table, but for what was withheld."""

    def merged(tables: list[dict[str, Summary]]) -> dict[str, Summary]:
        names = dict.fromkeys(name for table in tables for name in table)
        return {name: summary([table.get(name, Summary(withheld=True)) for table in tables]) for name in names}

    with_products = [(site.rows, site.products) for site in sites if site.rows and site.products]
    return Aggregates(
        sum(site.rows or 0 for site in sites) or None,
        merged([site.features for site in sites]),
        merged([site.outcomes for site in sites]),
        _products(with_products) if with_products else None,
    )


def summary(parts: Sequence[Summary]) -> Summary:
    """One column's summaries as one. Each figure is pooled over the sites that gave it."""
    presents = [part.present for part in parts if part.present is not None]
    counts = sum((Counter(part.counts) for part in parts), Counter[str]())
    pooled = Summary(
        sum(presents) if presents else None,
        counts=dict(counts.most_common()),
        withheld=any(part.withheld for part in parts),
    )
    measured = [part for part in parts if part.mean]
    if not measured:
        return pooled
    sizes = np.array([part.present for part in measured], dtype=np.float64)
    means = np.array([part.mean for part in measured])
    sds = np.array([part.sd for part in measured])
    mean = means[0] + sizes @ (means - means[0]) / sizes.sum()
    squares = (sizes - 1) @ sds**2 + sizes @ (means - mean) ** 2
    sd = np.sqrt(squares / max(sizes.sum() - 1, 1))
    return replace(pooled, mean=tuple(mean.tolist()), sd=tuple(sd.tolist())).rounded()  # older sites do not round


def _products(sites: Sequence[tuple[int, Products]]) -> Products:
    """The pooled cross-products, from each site's rows and products.

    What some sites withheld is made up from the others. It stays NaN where all withheld it.
    """
    terms = list(dict.fromkeys(term for _, products in sites for term in products.terms))
    if len(terms) > 2 * MAX_TERMS:
        raise InputError("The sites have too many different categories to tune. Declare their `values` in the schema.")
    position_of = {term: position for position, term in enumerate(terms)}
    columns = [(term.name, term.outcome, term.component, term.category is None) for term in terms]
    column_of = np.array(list(map(columns.index, columns)))  # equal for the terms of one category column
    targets = [position for position, term in enumerate(terms) if term.outcome]
    curved = sorted({position_of[products.terms[index]] for _, products in sites for index in products.curved})

    means = np.empty((len(sites), len(terms)))
    within = _Partial((len(terms), len(terms)))
    bends = _Partial((len(targets), len(curved)))
    for site, (rows, products) in enumerate(sites):
        positions = [position_of[term] for term in products.terms]
        means[site], site_sums = _widened(products, positions, column_of)
        within.add(site_sums, rows)
        site_targets = [targets.index(positions[index]) for index in products.targets]
        site_curved = [curved.index(positions[index]) for index in products.curved]
        site_bends = np.full(bends.total.shape, np.nan)
        site_bends[np.ix_(site_targets, site_curved)] = products.bends
        bends.add(site_bends, rows)

    sizes = np.array([rows for rows, _ in sites], dtype=np.float64)
    mean = np.nansum(sizes[:, None] * means, axis=0) / (sizes @ ~np.isnan(means))
    gaps = np.nan_to_num(means - mean)
    between = gaps.T * sizes @ gaps
    # An effect on the outcome is scaled up only so far that its noise is that of all the rows, as its test assumes.
    is_target = np.array([term.outcome for term in terms])
    power = np.where(is_target[:, None] != is_target, 0.5, 1.0)
    all_rows = math.fsum(sizes)
    baseline = _baseline([products.baseline for _, products in sites if products.baseline])
    return Products(
        terms, mean, within.scaled(all_rows, power) + between, curved, bends.scaled(all_rows, 0.5), baseline
    )


def _widened(products: Products, positions: list[int], column_of: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """One site's means and sums, laid out over the terms of all sites, among which its own are at `positions`.

    A category that the site lacks is 0 there. A column or a block that it withheld is NaN.
    """
    has_column = np.isin(column_of, column_of[positions])
    means = np.where(has_column, 0.0, np.nan)
    means[positions] = products.means
    sums = np.where(np.outer(has_column, has_column), 0.0, np.nan)
    sums[np.ix_(positions, positions)] = products.sums
    for column in set(column_of[positions]):  # a withheld block is unknown for the categories that it lacks too
        in_column = column_of == column
        unknown = np.isnan(sums[in_column]).any(axis=0)
        sums[np.ix_(in_column, unknown)] = np.nan
        sums[np.ix_(unknown, in_column)] = np.nan
    return means, sums


def _baseline(sites: Sequence[Baseline]) -> Baseline | None:
    """The mean of the sites' baselines, weighted by their rows."""
    rows = sum(site.rows for site in sites)
    if not rows:
        return None
    explained = math.fsum(site.rows * site.explained for site in sites) / rows
    error = math.hypot(*(site.rows * site.error for site in sites)) / rows
    return Baseline(rows, explained, error)


class _Partial:
    """Sums to which not every site adds."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.total = np.zeros(shape)
        self._rows = np.zeros(shape)

    def add(self, sums: Floats, rows: int) -> None:
        self.total += np.nan_to_num(sums)
        self._rows += rows * ~np.isnan(sums)

    def scaled(self, rows: float, power: Floats | float) -> Floats:
        """Each sum times the `power` of how many more `rows` there are than added to it. NaN where none did."""
        scaled: Floats = self.total * (rows / np.where(self._rows > 0, self._rows, np.nan)) ** power
        return scaled
