"""What leaves a hospital for one asker, from the rules that the hospital's agent states."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from coordinator.results import Status
from fedknn.protocol.permissions import Permissions, least
from fedknn.schema import Outcome, Schema
from fedknn.sums.tallies import MOST_THAT_A_TOTAL_SHOWS
from fedknn.text import counted, fold


@dataclass(frozen=True)
class Disclosure:
    what: str
    about_individuals: str
    """It starts with Yes or No."""


NEIGHBOURS = Disclosure(
    "The distances of single patients from the asker's patient, under random IDs, with or without their outcomes.",
    "Yes. An asker who chooses its questions can rebuild a patient's record from distances.",
)
TOTALS = Disclosure(
    "Exact totals of an outcome over the nearest patients, their number, and roughly how far they reach. They are "
    "masked, so that only the sum over all hospitals can be read.",
    "No, in honest use. But two chosen questions can differ by one patient, and so give that patient's outcome. Some "
    "dozens can give a patient's other values.",
)
SMALL_TOTALS = Disclosure(
    TOTALS.what,
    "Yes. A total over one or two patients gives their outcomes, and chosen questions give their other values.",
)
STATISTICS = Disclosure(
    "Exact counts and histograms, and rounded means and spreads. Each hospital sets how small a count it withholds.",
    "Yes, if the asker wishes. A histogram gives some single values, though not whose they are. Subtraction gives a "
    "withheld group, and the figures from before and after one admission give that patient's values.",
)
COHORTS = Disclosure(
    "Exact counts and histograms, and rounded means and spreads, over patients whom the asker chooses by conditions. "
    "Each hospital sets how small a count it withholds.",
    "Yes, if the asker wishes. Two sets of patients that differ by one give that patient's values.",
)
MODEL_SUMS = Disclosure(
    "Exact sums over all patients, from which a model is fitted.",
    "Yes, if the asker wishes. No small count is withheld, and it can make a sum or a score hold one patient's record.",
)
PRIVATE_VOTES = Disclosure(
    "Counts of the outcome near the asker's patient, with random noise added.",
    "No. Differential privacy bounds what all noisy answers together tell about one record.",
)
SYNOPSIS = Disclosure(
    "Sums over all patients with random noise added, once. They make a file that the asker can keep and publish.",
    "No. It falls under the same bound as any other noisy answer.",
)
KINDS = (NEIGHBOURS, SMALL_TOTALS, MODEL_SUMS, COHORTS, STATISTICS, TOTALS, PRIVATE_VOTES, SYNOPSIS)


def rules_of(site: Status, schema: Schema) -> Permissions:
    """A site that is too old to state its rules is taken to allow all that its version can."""
    if site.permissions is not None:
        return site.permissions
    outcomes = tuple(outcome.name for outcome in schema.outcomes)
    return Permissions(private=True, outcomes=outcomes, filters=True, scales=True, statistics=True)


def disclosures(site: Status, schema: Schema) -> Iterator[tuple[Disclosure, str]]:
    """Each kind that leaves this site, with the site's limits on it in words."""
    rules = rules_of(site, schema)
    if _per_day(rules, "queries") == 0:
        return
    gets_sums = site.access == "neighbors" or rules.totals  # `totals` says that the site has a roster
    if rules.statistics and gets_sums:
        with_products = ", with rounded cross-products" if site.access == "neighbors" and rules.outcomes else ""
        yield COHORTS if rules.filters else STATISTICS, _whose(site) + with_products

    gives_neighbours = site.access == "neighbors" and _has_room_for_neighbours(rules, schema)
    if gives_neighbours:
        yield NEIGHBOURS, _neighbour_caps(rules, schema)
    can_sum = _allows_outcome(rules, schema, lambda outcome: outcome.can_be_summed)
    largest_total = least([rules.max_k, _per_day(rules, "distances"), _per_day(rules, "labels")])
    gives_totals = rules.totals and can_sum and (largest_total is None or rules.k_step <= largest_total)
    if gives_totals:
        kind = SMALL_TOTALS if rules.k_step <= MOST_THAT_A_TOTAL_SHOWS else TOTALS
        yield kind, f"over {counted(rules.k_step, 'patient')} or more"
    if rules.adjust and gets_sums and can_sum:
        gives_scores = gives_totals or (gives_neighbours and _per_day(rules, "labels") != 0)
        yield MODEL_SUMS, _whose(site) + (", with the scores of the nearest patients" if gives_scores else "")

    can_vote = _allows_outcome(rules, schema, lambda outcome: outcome.why_not_private is None)
    if rules.private and can_vote and (site.private is None or site.private.share > 0):
        yield PRIVATE_VOTES, _guarantee(rules)
    if not can_sum or (site.access == "totals" and not rules.totals):
        return
    if rules.agreement is None and rules.private:
        yield SYNOPSIS, "its version does not say whether it allows one"
    elif rules.agreement and rules.agreement.synopsis_share:
        share = rules.agreement.synopsis_share * 100
        yield SYNOPSIS, f"{_guarantee(rules)}; up to {share:g}% of that budget"


def _allows_outcome(rules: Permissions, schema: Schema, suits: Callable[[Outcome], bool]) -> bool:
    """An outcome that only the site's schema has is taken to suit."""
    unsuited = {fold(outcome.name) for outcome in schema.outcomes if not suits(outcome)}
    return any(fold(name) not in unsuited for name in rules.outcomes)


def _has_room_for_neighbours(rules: Permissions, schema: Schema) -> bool:
    if rules.max_k == 0 or _per_day(rules, "distances") == 0:
        return False
    if _per_day(rules, "labels") == 0:  # for any outcome but the label, each distance is charged as a label too
        return fold(schema.label.name) in map(fold, rules.outcomes)
    return bool(rules.outcomes)


def _neighbour_caps(rules: Permissions, schema: Schema) -> str:
    caps = f"{_cap(rules, 'distances', 'distances')}, and {_cap(rules, 'labels', 'outcomes')}"
    features = {fold(feature.name) for feature in schema.features}
    by_outcomes = [name for name in rules.by if fold(name) not in features]
    if by_outcomes and _per_day(rules, "labels"):
        return f"{caps}, though groups by {' or '.join(by_outcomes)} tell outcomes beyond that cap"
    return caps


def _whose(site: Status) -> str:
    if site.access == "totals":
        return "pooled under masks, which hide nothing where only one hospital has such patients"
    return "each hospital's own figures"


def _per_day(rules: Permissions, counted: str) -> int | None:
    allowance = rules.allowances.get(counted)
    return allowance.per_day if allowance else None


def _cap(rules: Permissions, counted: str, noun: str) -> str:
    most = _per_day(rules, counted)
    if most is None:
        return f"no stated cap on {noun}"
    return f"up to {most:,} {noun} a day" if most else f"no {noun}"


def _guarantee(rules: Permissions) -> str:
    agreement = rules.agreement
    if agreement is None or agreement.epsilon is None:
        return "its version does not state ε here"
    words = f"ε = {agreement.epsilon:g} and δ = {agreement.delta or 0:g} for life"
    if agreement.epsilon_if_all_collude:
        words += f", or ε = {agreement.epsilon_if_all_collude:g} if all the others collude with the asker"
    return words
