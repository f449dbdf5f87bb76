"""A request for aggregates. It is checked, charged and logged before a row is touched."""

import dataclasses

from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.access.statistics import admit_request, give
from fedknn.statistics import wire
from site_agent.config import ClientPolicy
from site_agent.exact.rows import ServedRows
from site_agent.statistics import release


def reply(call: AuditedCall[ClientPolicy], rows: ServedRows, data: bytes, policy: ClientPolicy) -> bytes:
    schema = rows.schema
    request = wire.decode_request(data, schema)
    call.note_statistics(request)
    if policy.access == "totals":
        raise Refusal("access", "you are admitted for totals only, and statistics would show this site's own figures")
    if policy.access != "neighbors":
        raise Refusal("access", "you are admitted for private votes only, and statistics are exact")
    policy.check_analyst(request.analyst, call.client, call.peer)
    request = dataclasses.replace(request, outcomes=admit_request(call, policy, request, schema))
    allowed = tuple(outcome.name for outcome in schema.outcomes if policy.allows_outcome(outcome, schema))
    aggregates = release.aggregates(rows, request, allowed, policy.min_cell)
    if request.asked:
        aggregates = aggregates.of_features([feature.name for feature in request.asked.summed])
    return give(call, aggregates, table=rows.origin | {"rows": len(rows)})
