"""The steps of totals on the wire. `wire` hands them over."""

from fedknn import limits
from fedknn.errors import InputError
from fedknn.protocol import totals
from fedknn.protocol.private import decode_key, encode_key
from fedknn.protocol.questions import decode_question, encode_question
from fedknn.schema import Schema
from fedknn.sums.tallies import MAX_TIMES
from fedknn.v1 import site_pb2 as pb


def encode_request(request: totals.Request, schema: Schema) -> pb.QueryRequest:
    if isinstance(request, totals.Relay):
        return pb.QueryRequest(relay=pb.Relay(keys=map(encode_key, request.keys), sealed=request.sealed))
    opening = pb.OpenTotals(
        question=encode_question(request.question, schema),
        k=request.k,
        members=request.roster,
        at=request.at,
        group_limit=request.group_limit,
    )
    return pb.QueryRequest(open_totals=opening)


def decode_request(message: pb.QueryRequest, schema: Schema) -> totals.Request:
    sent = message.open_totals
    if max(map(len, (sent.members, message.relay.keys, message.relay.sealed))) > totals.MOST_SITES:
        raise InputError(f"totals take at most {totals.MOST_SITES} sites")
    if message.HasField("relay"):
        return totals.Relay(tuple(map(decode_key, message.relay.keys)), tuple(message.relay.sealed))
    question = decode_question(sent.question, schema, sent.k)
    at = tuple(sent.at[: MAX_TIMES + 1])
    opening = totals.OpenTotals(question, sent.k, tuple(sent.members), at, sent.group_limit)
    asked_schema, _ = question.as_asked(schema)
    _check(opening, asked_schema)
    return opening


def _check(opening: totals.OpenTotals, schema: Schema) -> None:
    question = opening.question
    if not opening.roster:
        raise InputError("totals need the names of all the sites")
    if question.group:
        raise InputError("totals are for all groups at once")
    if bool(question.by) != bool(opening.group_limit):
        raise InputError("a limit on each group goes with `by`, and only with that")
    if opening.group_limit % opening.k or opening.group_limit > limits.MAX_K:
        raise InputError(f"the limit on each group must be a multiple of k, and at most {limits.MAX_K:,}")
    if len(question.points) > opening.most_points(schema):
        raise InputError(f"a batch of these totals must hold 1 to {opening.most_points(schema)} points")


def encode_reply(reply: totals.Reply) -> pb.QueryResponse:
    match reply:
        case totals.TotalsOffer(key):
            return pb.QueryResponse(totals_offer=encode_key(key))
        case totals.SealedCounts(sealed):
            return pb.QueryResponse(sealed_counts=sealed)
        case totals.MaskedTotals(masked, pooled):
            return pb.QueryResponse(masked_totals=pb.MaskedTotals(masked=masked, **vars(pooled)))


def decode_reply(message: pb.QueryResponse) -> totals.Reply:
    match message.WhichOneof("step"):
        case "totals_offer":
            return totals.TotalsOffer(decode_key(message.totals_offer))
        case "sealed_counts":
            return totals.SealedCounts(message.sealed_counts)
    sent = message.masked_totals
    pooled = totals.Pooled(tuple(sent.patients), tuple(sent.reaches), tuple(sent.unlike))
    return totals.MaskedTotals(sent.masked, pooled)
