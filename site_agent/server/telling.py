"""What a site's status tells one client: its rules, and the features that the site lacks."""

import dataclasses

from fedknn.access.audited_call import AuditedCall
from fedknn.protocol.agreement import Agreement
from fedknn.protocol.permissions import Permissions
from site_agent.config import ClientPolicy
from site_agent.private.stating import guarantee
from site_agent.server import totals_steps
from site_agent.server.served import Served


def permissions(call: AuditedCall[ClientPolicy], policy: ClientPolicy, served: Served) -> Permissions:
    allowed = dataclasses.replace(
        call.permissions(served.rows.schema),
        exact=policy.access != "private",
        private=served.votes is not None,
        max_radius=served.votes.privacy.max_radius if served.votes else None,
        agreement=_agreement(policy, served),
    )
    return totals_steps.permitted(allowed, policy, served)


def lacked_features(policy: ClientPolicy, served: Served) -> list[str]:
    """They follow from `describe`, and so are told only to a client that could ask for that."""
    may_describe = policy.access == "neighbors" and policy.statistics and policy.queries_per_day > 0
    return served.lacked(policy.min_cell) if may_describe else []


def _agreement(policy: ClientPolicy, served: Served) -> Agreement:
    until = policy.until.isoformat() if policy.until else None
    if served.votes is None or (policy.access == "totals" and not policy.synopsis_share):
        return Agreement(until=until)
    stated = guarantee(served.votes.privacy, served.votes.state)
    return Agreement(
        until=until,
        synopsis_share=policy.synopsis_share or 0.0,
        epsilon=stated.epsilon,
        delta=stated.delta,
        epsilon_if_all_collude=stated.epsilon_if_all_collude or None,
    )
