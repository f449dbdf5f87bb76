"""A synopsis for an analyst. The hub leads the rounds, and hands over the file without the sites' names."""

from dataclasses import replace

import msgspec

from coordinator.config import AnalystPolicy
from coordinator.model import fitting
from coordinator.options import Options
from coordinator.synopsis import content
from coordinator.synopsis.content import Content, Provenance
from coordinator.synopsis.making import LEFT_OUT
from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import wire
from fedknn.protocol.private import decode_plan
from fedknn.schema import Schema
from fedknn.sums.plan import Plan
from fedknn.v1 import hub_pb2 as pb


def accept(
    call: AuditedCall[AnalystPolicy], policy: AnalystPolicy, data: bytes, schema: Schema
) -> tuple[Plan, Options, bool]:
    """What to ask the sites and how, and whether it is a dry run."""
    request = wire.parse(pb.SynopsisRequest, data, InputError)
    plan = replace(decode_plan(request.plan, schema), analyst="", rounds=fitting.ROUNDS)
    options = Options(1, min_sites=request.min_sites or None, timeout=request.timeout_seconds).checked(schema)
    call.note_synopsis(plan)
    if not policy.synopses:
        raise Refusal("synopses", "you may not make synopses. Retry once its administrator allows them")
    policy.check_outcome(plan.outcome, schema)
    policy.check_by(plan.by)
    policy.check_sites(options.min_sites)
    content.check_writable(schema, plan)
    with call.allowed():
        call.record("ask")
    return replace(plan, analyst=call.client), options, request.dry_run


def answer(call: AuditedCall[AnalystPolicy], outcome: Content | Provenance) -> bytes:
    _drop_names(outcome.provenance if isinstance(outcome, Content) else outcome)
    call.record("answer", given=msgspec.to_builtins(outcome))
    return pb.SynopsisResponse(content=msgspec.json.encode(outcome)).SerializeToString()


def _drop_names(provenance: Provenance) -> None:
    weakest_first = sorted(provenance.guarantee.values(), key=msgspec.structs.astuple, reverse=True)
    provenance.guarantee = {f"site {number}": stated for number, stated in enumerate(weakest_first, 1)}
    provenance.warnings = [warning for warning in provenance.warnings if warning == LEFT_OUT]
    if not provenance.complete:
        provenance.warnings.append("Incomplete answer: not every site took part.")
