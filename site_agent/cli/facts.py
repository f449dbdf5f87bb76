"""What a site's rules come to, as figures. `policy --json` prints these, and `statement` puts them in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from fedknn.access.calendar import Calendar
from fedknn.access.state import State
from fedknn.errors import InputError
from fedknn.names import role_in
from fedknn.protocol.totals import FEWEST_SITES
from fedknn.schema import Schema, groups
from fedknn.text import fold
from site_agent.config import ClientPolicy, SiteConfig


@dataclass(frozen=True, kw_only=True)
class ClientFacts:
    access: str
    may_be_hub: bool
    queries_per_day: int
    max_k: int
    totals: bool
    """Whether it can get totals."""
    min_k: int
    records_per_day: int
    """The most records that it can rebuild from its neighbours."""
    outcomes_per_day: int
    """The most of those whose outcome it can learn."""
    labels_per_day: int | None
    records_outside_caps: bool
    """Whether statistics or exact sums can give it records too."""
    outcomes: list[str] | None
    """Those that it may ask for. None is the label alone."""
    has_an_outcome: bool
    """Without one, it cannot ask about any point."""
    other_outcomes: list[str]
    """Those among `outcomes` that are not the label."""
    by: list[str]
    by_outcomes: list[str]
    """Those among `by` that are outcomes."""
    not_in_schema: list[str]
    """The names in `outcomes` and `by` that allow nothing under today's schema."""
    filters: bool
    scales: bool
    statistics: bool
    """Whether it can get this site's own."""
    cohorts: bool
    """Whether it can get counts and a Table 1, which a client with totals gets only pooled."""
    adjust: bool
    min_cell: int
    votes: bool
    """Whether it can get private votes."""
    synopsis: bool
    """Whether it can get a synopsis."""
    votes_per_record: int | None
    synopsis_share: float | None
    synopsis_share_spent: float
    until: str | None
    ended: bool
    old_key_until: str | None
    """Set while a key that it is replacing is accepted too."""
    deny_analysts: list[str]
    unset: list[str]
    """The rules that would limit it, and are left out."""


@dataclass(frozen=True, kw_only=True)
class SiteFacts:
    site: str
    privacy: dict[str, Any] | None
    clients: dict[str, ClientFacts]
    per_patient: str | None
    schema_read: bool
    """Without the schema, each name in `by` is taken for an outcome."""
    roster: list[str]
    """The sites with which this one masks its sums."""


def facts(config: SiteConfig, state: State) -> SiteFacts:
    try:
        schema = Schema.load(config.schema)
    except InputError:  # a steward may admit clients before the schema is agreed
        schema = None
    today = Calendar(state).today()
    shares_spent = _synopsis_shares_spent(config, state)
    clients = {
        name: _client(policy, config, schema, today, shares_spent.get(name.lower(), 0.0))
        for name, policy in config.clients.items()
    }
    return SiteFacts(
        site=config.name,
        privacy=_privacy(config, state),
        clients=clients,
        per_patient=config.data.per_patient,
        schema_read=schema is not None,
        roster=list(config.roster),
    )


def _privacy(config: SiteConfig, state: State) -> dict[str, Any] | None:
    if config.privacy is None:
        return None
    from site_agent.private.stating import describe, trusted

    privacy: dict[str, Any] = dict(describe(config.privacy, state))
    if config.privacy.shared:
        privacy["sites"] = list(config.privacy.shared.sites)
    if trusts := trusted(config.privacy, state):
        privacy["trusted"] = [trust._asdict() for trust in trusts]
    return privacy


def _synopsis_shares_spent(config: SiteConfig, state: State) -> dict[str, float]:
    if config.privacy is None:
        return {}
    from site_agent.private.stating import synopses_spent

    return synopses_spent(config.privacy, state)


def _client(
    policy: ClientPolicy, config: SiteConfig, schema: Schema | None, today: date, share_spent: float
) -> ClientFacts:
    exact = policy.access == "neighbors"
    names = _look_up_names(policy, schema)
    has_an_outcome = names.label or bool(names.other_outcomes)

    records = 0
    if exact and has_an_outcome:
        # With chosen coordinates one distance can hold a whole record, so they count one for one.
        records = _capped(policy.queries_per_day * policy.max_k, policy.distances_per_day)
        if not names.label:  # each of its distances is charged as a label too
            records = _capped(records, policy.labels_per_day)
    with_outcome = _capped(records, policy.labels_per_day)
    if names.by_outcomes and with_outcome:  # a patient who is missing from one group's list is in another group
        with_outcome = records

    has_roster = len(config.roster) >= FEWEST_SITES
    largest_total = policy.max_k
    if exact:  # its totals are charged as distances and labels
        largest_total = _capped(_capped(largest_total, policy.distances_per_day), policy.labels_per_day)
    totals = policy.access != "private" and has_roster and names.can_sum and policy.min_k <= largest_total
    gets_sums = exact or (policy.access == "totals" and has_roster)
    adjust = gets_sums and policy.adjust and names.can_sum
    cohorts = gets_sums and policy.statistics
    gets_aggregates = adjust or cohorts
    has_budget = config.privacy is not None
    votes = has_budget and policy.access != "totals" and names.can_vote and policy.votes_per_record != 0
    synopsis = (
        has_budget and bool(policy.synopsis_share) and names.can_sum and (policy.access != "totals" or has_roster)
    )

    return ClientFacts(
        access=policy.access,
        may_be_hub=policy.allows_role("hub"),
        queries_per_day=policy.queries_per_day,
        max_k=policy.max_k,
        totals=totals,
        min_k=policy.min_k,
        records_per_day=records,
        outcomes_per_day=with_outcome,
        labels_per_day=policy.labels_per_day,
        records_outside_caps=gets_aggregates and policy.queries_per_day > 0,
        outcomes=None if policy.outcomes is None else list(policy.outcomes),
        has_an_outcome=has_an_outcome,
        other_outcomes=names.other_outcomes,
        by=list(policy.by),
        by_outcomes=names.by_outcomes,
        not_in_schema=names.not_in_schema,
        filters=policy.filters,
        scales=policy.scales,
        statistics=exact and policy.statistics,
        cohorts=cohorts,
        adjust=adjust,
        min_cell=policy.min_cell,
        votes=votes,
        synopsis=synopsis,
        votes_per_record=policy.votes_per_record,
        synopsis_share=policy.synopsis_share,
        synopsis_share_spent=share_spent,
        until=policy.until.isoformat() if policy.until else None,
        ended=policy.until is not None and policy.until < today,
        old_key_until=str(policy.old_key_until) if policy.old_key_accepted(today) else None,
        deny_analysts=list(policy.deny_analysts),
        unset=_unset(policy, config),
    )


class _Names(NamedTuple):
    """What the names in a client's `outcomes` and `by` stand for in the schema."""

    label: bool
    other_outcomes: list[str]
    by_outcomes: list[str]
    not_in_schema: list[str]
    can_vote: bool
    """Whether private votes can count one of its outcomes."""
    can_sum: bool
    """Whether totals, models and synopses can take one of its outcomes."""


def _look_up_names(policy: ClientPolicy, schema: Schema | None) -> _Names:
    listed_outcomes = list(policy.outcomes or ())
    if schema is None:
        has_any = policy.outcomes != ()
        return _Names(has_any, listed_outcomes, list(policy.by), [], can_vote=has_any, can_sum=has_any)
    allowed = policy.permissions(schema)
    outcomes = [schema.outcome(name) for name in allowed.outcomes]
    return _Names(
        label=schema.label.name in allowed.outcomes,
        other_outcomes=[name for name in allowed.outcomes if name != schema.label.name],
        by_outcomes=[name for name in allowed.by if not groups.is_feature(schema, groups.grouping(schema, name))],
        not_in_schema=_absent(listed_outcomes, allowed.outcomes) + _absent(policy.by, allowed.by),
        can_vote=any(outcome.why_not_private is None for outcome in outcomes),
        can_sum=any(outcome.can_be_summed for outcome in outcomes),
    )


def _absent(listed: Sequence[str], known: Sequence[str]) -> list[str]:
    return [name for name in listed if fold(name) not in map(fold, known)]


def _unset(policy: ClientPolicy, config: SiteConfig) -> list[str]:
    limits: dict[str, object] = {}
    if policy.access == "neighbors":
        limits["distances_per_day"] = policy.distances_per_day
        limits["labels_per_day"] = policy.labels_per_day
    if config.privacy and policy.access != "totals":
        limits["votes_per_record"] = policy.votes_per_record
        limits["max_radius"] = config.privacy.max_radius
    limits["until"] = policy.until
    limits["key_fingerprint"] = policy.key_fingerprint
    limits["role"] = policy.role or role_in(policy.tls_name or "")
    return [rule for rule, value in limits.items() if value is None]


def _capped(amount: int, cap: int | None) -> int:
    return amount if cap is None else min(amount, cap)
