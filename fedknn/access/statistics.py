"""The rules on aggregates that sites and hubs have in common."""

import hashlib
from typing import Any

from fedknn.access.audited_call import AuditedCall
from fedknn.access.control import P
from fedknn.access.policy import Refusal
from fedknn.protocol.messages import CohortSum
from fedknn.schema import Schema
from fedknn.statistics import wire
from fedknn.statistics.messages import Aggregates, Wanted


def admit_request(call: AuditedCall[P], policy: P, request: Wanted, schema: Schema) -> tuple[str, ...]:
    """Refuse a noted request, or charge and log it. Returns the outcomes that it may have."""
    policy.check_statistics()
    outcomes = tuple(name for name in request.outcomes if policy.allows_outcome(schema.outcome(name), schema))
    if request.products and not outcomes:
        raise Refusal("outcomes", f"you may not ask for {request.outcomes[0]!r}. Retry once its administrator lists it")
    with call.allowed():
        call.record("statistics", outcomes=outcomes)
    return outcomes


def admit_cohort(call: AuditedCall[P], policy: P, request: CohortSum, schema: Schema) -> tuple[str, ...]:
    """Like `admit_request`, for the figures of a cohort."""
    policy.check_statistics()
    policy.check_conditions(request.cohort.conditions, schema)
    policy.check_by(request.cohort.by)
    outcomes = tuple(name for name in request.shared_outcomes if policy.allows_outcome(schema.outcome(name), schema))
    with call.allowed():
        call.record("statistics", outcomes=outcomes)
    return outcomes


def give(call: AuditedCall[P], aggregates: Aggregates, **details: Any) -> bytes:
    """Log what leaves, and return the reply. Cross-products can run to megabytes, so only their columns are logged."""
    reply = wire.encode_reply(aggregates)
    figures: dict[str, object] = {"rows": aggregates.rows, "sha256": hashlib.sha256(reply).hexdigest()}
    if aggregates.products:
        figures["cross_products_of"] = list(dict.fromkeys(term.name for term in aggregates.products.terms))
    else:
        figures |= {"features": aggregates.features, "outcomes": aggregates.outcomes}
    call.record("statistics given", given=figures, **details)
    return reply
