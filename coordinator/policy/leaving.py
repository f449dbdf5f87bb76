"""What leaves a hospital for one asker, from the rules that the hospital's agent states."""

from collections.abc import Iterator
from dataclasses import dataclass

from coordinator.results import Status
from fedknn.protocol.permissions import Permissions
from fedknn.schema import Schema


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
    "Exact totals of an outcome over the nearest patients. They are masked, so that only the sum over all hospitals "
    "can be read.",
    "No, in honest use. But two chosen questions can differ by one patient, and so give that patient's outcome.",
)
STATISTICS = Disclosure(
    "Exact counts and histograms, and rounded means and spreads. Small counts are withheld.",
    "No, in honest use. But the figures from before and after one admission give that patient's values.",
)
COHORTS = Disclosure(
    "Exact counts and histograms, and rounded means and spreads, over patients whom the asker chooses by conditions. "
    "Small counts are withheld.",
    "Yes, if the asker wishes. Two sets of patients that differ by one give that patient's values.",
)
MODEL_SUMS = Disclosure(
    "Exact sums over all patients, from which a model is fitted, and the model's scores for the nearest patients.",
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
KINDS = (NEIGHBOURS, MODEL_SUMS, COHORTS, STATISTICS, TOTALS, PRIVATE_VOTES, SYNOPSIS)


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
    if rules.statistics and site.access != "private":
        yield COHORTS if rules.filters else STATISTICS, _whose(site)
    if not rules.outcomes:
        return
    gives_neighbours = site.access == "neighbors" and rules.max_k != 0 and _per_day(rules, "distances") != 0
    if gives_neighbours:
        yield NEIGHBOURS, f"{_cap(rules, 'distances', 'distances')}, and {_cap(rules, 'labels', 'outcomes')}"
    if rules.totals:
        yield TOTALS, f"over {rules.k_step:,} patients or more"
    if rules.adjust and (site.access == "neighbors" or rules.totals):
        yield MODEL_SUMS, _whose(site)
    if rules.private:
        yield PRIVATE_VOTES, _guarantee(rules)
    if rules.agreement is None and rules.private:
        yield SYNOPSIS, "its version does not say whether it allows one"
    elif rules.agreement and rules.agreement.synopsis_share:
        share = rules.agreement.synopsis_share * 100
        yield SYNOPSIS, f"{_guarantee(rules)}; up to {share:g}% of that budget"


def _whose(site: Status) -> str:
    return "only pooled with the others, under masks" if site.access == "totals" else "each hospital's own figures"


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
