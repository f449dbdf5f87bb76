"""A synopsis for an analyst. The hub leads the rounds, and hands over the file without the sites' names."""

from dataclasses import replace

import msgspec

from coordinator.config import AnalystPolicy
from coordinator.model import fitting
from coordinator.options import Options
from coordinator.synopsis import content, making
from coordinator.synopsis.content import Content, Provenance
from coordinator.synopsis.job import SynopsisJob
from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import wire
from fedknn.protocol.private import checked_token, decode_asked_plan
from fedknn.schema import Schema
from fedknn.v1 import hub_pb2 as pb


def accept(
    call: AuditedCall[AnalystPolicy], policy: AnalystPolicy, data: bytes, schema: Schema
) -> tuple[SynopsisJob, Schema]:
    """Check and log the analyst's request, and say what to ask the sites and under which schema."""
    request = wire.parse(pb.SynopsisRequest, data, InputError)
    analysts_schema, as_sent = decode_asked_plan(request.plan, schema)
    plan = replace(as_sent, analyst="", rounds=fitting.ROUNDS)
    options = Options(1, min_sites=request.min_sites or None, timeout=request.timeout_seconds).checked(schema)
    token = checked_token(request.token)
    call.note_synopsis(plan)
    if not policy.synopses:
        raise Refusal("synopses", "you may not make synopses. Retry once its administrator allows them")
    policy.check_outcome(plan.outcome, schema)
    policy.check_by(plan.by)
    policy.check_sites(options.min_sites)
    content.check_writable(analysts_schema, plan)
    with call.allowed():
        call.record("ask")
    file_format = min(request.newest_format or content.FIRST_FORMAT, content.FORMAT)
    order = making.Order(replace(plan, analyst=call.client), token, request.dry_run, file_format)
    return SynopsisJob(order, options), analysts_schema


def answer(call: AuditedCall[AnalystPolicy], reply: making.Reply) -> bytes:
    outcome = reply.outcome
    _drop_names(outcome.provenance if isinstance(outcome, Content) else outcome)
    call.record("answer", given=msgspec.to_builtins(outcome))
    response = pb.SynopsisResponse(
        content=msgspec.json.encode(outcome), repeatable=reply.is_repeatable, was_begun=reply.was_begun
    )
    return response.SerializeToString()


def _drop_names(provenance: Provenance) -> None:
    weakest_first = sorted(provenance.guarantee.values(), key=msgspec.structs.astuple, reverse=True)
    provenance.guarantee = {f"site {number}": stated for number, stated in enumerate(weakest_first, 1)}
    with_names = provenance.warnings
    provenance.warnings = [warning for warning in with_names if warning == making.LEFT_OUT]
    if any(warning.startswith(making.WHOLE_NOISE) for warning in with_names):
        provenance.warnings.append(f"{making.WHOLE_NOISE}. The hub's operator can see why with a dry run.")
    if not provenance.complete:
        provenance.warnings.append("Incomplete answer: not every site took part.")
