"""The steps of private votes and synopses on the wire. `wire` hands them over."""

from dataclasses import asdict, fields, replace
from typing import Any

from fedknn import limits
from fedknn.errors import InputError
from fedknn.names import is_name
from fedknn.protocol import messages as m
from fedknn.protocol import older
from fedknn.protocol.questions import check_radii, decode_question, different_schema, encode_question
from fedknn.schema import Schema
from fedknn.schema.groups import groupings
from fedknn.synopsis.plan import Parameters, Plan
from fedknn.text import fold
from fedknn.v1 import site_pb2 as pb


def encode_request(request: m.PrivateRequest, schema: Schema) -> pb.QueryRequest:
    if isinstance(request, m.Shell | m.Sums):
        keys = [pb.SignedKey(**key._asdict()) for key in request.keys]
        if isinstance(request, m.Sums):
            return pb.QueryRequest(sums=pb.Sums(keys=keys, **vars(request.parameters)))
        return pb.QueryRequest(shell=pb.Shell(points=request.points, keys=keys))
    if isinstance(request, m.OpenSynopsis):
        opening = pb.OpenSynopsis(plan=encode_plan(request.plan, schema), members=request.roster)
        return pb.QueryRequest(open_synopsis=opening)
    question = encode_question(request.question, schema)
    return pb.QueryRequest(open_private=pb.OpenPrivate(question=question, radii=request.radii, members=request.roster))


def decode_request(message: pb.QueryRequest, schema: Schema) -> m.PrivateRequest:
    opening, shell = message.open_private, message.shell
    if (
        max(len(shell.points), len(shell.keys), len(message.sums.keys), len(message.open_synopsis.members))
        > limits.MAX_BATCH_POINTS
    ):
        raise InputError("the message has more entries than a batch has points")
    if message.HasField("open_synopsis"):
        return m.OpenSynopsis(decode_plan(message.open_synopsis.plan, schema), tuple(message.open_synopsis.members))
    if message.HasField("sums"):
        return m.Sums(Parameters(**_fields(message.sums, Parameters)), tuple(map(_key, message.sums.keys)))
    if message.HasField("shell"):
        return m.Shell(tuple(shell.points), tuple(map(_key, shell.keys)))
    check_radii(opening.radii)
    roster = opening.members[: limits.MAX_BATCH_POINTS + 1]  # no site lists so many, so what is left shows a stranger
    question = decode_question(opening.question, schema, None)
    return m.OpenPrivate(question, tuple(opening.radii), tuple(roster), unsafe_masks=bool(opening.roster))


def encode_reply(reply: m.PrivateReply) -> pb.QueryResponse:
    match reply:
        case m.Guarantee():
            return pb.QueryResponse(guarantee=pb.Guarantee(**asdict(reply)))
        case m.Offer(guarantee, key, declined):
            signed = pb.SignedKey(**key._asdict()) if key else None
            stated = pb.Guarantee(**asdict(guarantee))
            return pb.QueryResponse(offer=pb.Offer(guarantee=stated, key=signed, declined=declined))
        case m.NoisyVotes():
            return pb.QueryResponse(votes=pb.NoisyVotes(**vars(reply)))
        case m.MaskedVotes():
            return pb.QueryResponse(masked=pb.MaskedVotes(**vars(reply)))


def decode_reply(message: pb.QueryResponse) -> m.PrivateReply:
    match message.WhichOneof("step"):
        case "guarantee":
            return decode_guarantee(message.guarantee)
        case "offer":
            offer = message.offer
            key = _key(offer.key) if offer.HasField("key") else None
            return m.Offer(decode_guarantee(offer.guarantee), key, offer.declined)
        case "masked":
            return m.MaskedVotes(message.masked.counts, message.masked.may_have_retired)
    return m.NoisyVotes(message.votes.counts, message.votes.may_have_retired)


def decode_guarantee(stated: pb.Guarantee) -> m.Guarantee:
    return m.Guarantee(**_fields(stated, m.Guarantee))


def encode_plan(plan: Plan, schema: Schema) -> pb.Plan:
    return pb.Plan(schema=older.question_fingerprint(schema, plan.outcome, True, plan.by), **vars(plan))


def decode_plan(message: pb.Plan, schema: Schema) -> Plan:
    """Checked, and with this schema's own spelling of each name."""
    plan = Plan(**_fields(message, Plan))
    known = [each.name for each in schema.outcomes if fold(each.name) == fold(plan.outcome)]
    by = next((each.name for each in groupings(schema) if fold(each.name) == fold(plan.by)), "")
    if not known or message.schema != older.question_fingerprint(schema, known[0], True, by):
        raise different_schema(outcome=True)
    if (plan.analyst and not is_name(plan.analyst)) or len(plan.features) > len(schema.features):
        raise InputError("the analyst's name or the list of features is malformed")
    features = tuple(schema.feature(name[:1000]).name for name in plan.features)
    return replace(plan, outcome=known[0], features=features, by=by).checked(schema)


def _fields(message: object, kind: Any) -> dict[str, Any]:
    """The message's value for each field of a dataclass, with lists as tuples."""
    found = {each.name: getattr(message, each.name) for each in fields(kind)}
    return {name: value if isinstance(value, str | int | float) else tuple(value) for name, value in found.items()}


def _key(signed: pb.SignedKey) -> m.SignedKey:
    return m.SignedKey(signed.signer, signed.terms, signed.key, signed.share, signed.signature)
