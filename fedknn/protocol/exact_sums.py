"""The steps of a stream for sums without noise, on the wire. `wire` hands them over."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import msgspec

from fedknn import limits
from fedknn.errors import InputError
from fedknn.names import is_name
from fedknn.protocol import cohorts, declared, older, private
from fedknn.protocol import messages as m
from fedknn.protocol.questions import different_schema
from fedknn.schema import Schema
from fedknn.schema.groups import grouping
from fedknn.sums import cohort
from fedknn.sums.kinds import kind_named
from fedknn.sums.layout import Layout
from fedknn.sums.scope import Scope
from fedknn.v1 import site_pb2 as pb


def encode_request(request: m.ExactSumRequest, schema: Schema) -> pb.QueryRequest:
    if isinstance(request, m.OpenSums):
        opening = pb.OpenSums(analyst=request.analyst, members=request.roster, of_cohorts=request.of_cohorts)
        return pb.QueryRequest(open_sums=opening)
    if isinstance(request, m.CohortSum):
        return pb.QueryRequest(exact_sum=cohorts.encode(request, schema))
    return pb.QueryRequest(
        exact_sum=pb.ExactSum(
            schema=fingerprint(schema, request.scope),
            declared=declared.encode(schema),
            scope=msgspec.json.encode(request.scope),
            kind=request.asked.name,
            parameters=request.asked.encode(),
            keys=map(private.encode_key, request.keys),
        )
    )


def decode_request(message: pb.QueryRequest, schema: Schema) -> m.ExactSumRequest:
    """A sum comes back checked against the schema."""
    if max(len(message.open_sums.members), len(message.exact_sum.keys)) > limits.MAX_BATCH_POINTS:
        raise InputError("the roster is too long")
    if message.HasField("open_sums"):
        opening = message.open_sums
        if opening.analyst and not is_name(opening.analyst):
            raise InputError("the analyst's name is malformed")
        return m.OpenSums(opening.analyst, tuple(opening.members), opening.of_cohorts)
    request = message.exact_sum
    if request.kind == cohort.KIND:
        return cohorts.decode(request, schema)
    callers_schema, scope = decode_scope(request.scope, request, schema)
    scope.check(callers_schema)
    asked = kind_named(request.kind).decode(request.parameters)
    asked.check(Layout(callers_schema, scope))
    return m.ExactSum(scope, asked, tuple(map(private.decode_key, request.keys)), callers_schema)


def fingerprint(schema: Schema, scope: Scope) -> bytes:
    """Equal when two schemas agree on all that the scope's sums rest on."""
    return older.question_fingerprint(schema, scope.outcome, True, scope.by)


def decode_scope(encoded: bytes, request: declared.Request, held: Schema) -> tuple[Schema, Scope]:
    """The caller's schema, and the scope under it. A field that this version does not know is refused, not dropped."""
    try:
        sent = msgspec.json.decode(encoded, type=dict[str, Any])
        scope = msgspec.convert(sent, Scope)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"the scope of the sum is malformed: {str(error)[:200]}") from None
    unknown = sent.keys() - {field.name for field in fields(Scope)}
    if unknown:
        raise InputError(f"its version takes no {min(unknown)!r:.60} in a sum. Its administrator must upgrade fedknn")
    match = declared.match_scope(request, held, scope)
    if match is None:
        raise different_schema(outcome=True)
    schema = match.asked
    return schema, replace(
        scope,
        outcome=schema.outcome(scope.outcome).name,
        features=_spelled(scope.features, schema),
        informative_missing=_spelled(scope.informative_missing, schema),
        by=grouping(schema, scope.by).name if scope.by else "",
    )


def _spelled(features: Sequence[str], schema: Schema) -> tuple[str, ...]:
    if len(features) > len(schema.features):
        raise InputError("the sum has more features than the schema")
    return tuple(schema.feature(name[:1000]).name for name in features)


def encode_reply(reply: m.ExactSumReply) -> pb.QueryResponse:
    if isinstance(reply, m.Counts):
        return pb.QueryResponse(counts=pb.Counts(counts=reply.counts))
    key = private.encode_key(reply.key) if reply.key else None
    return pb.QueryResponse(key_offer=pb.KeyOffer(key=key, declined=reply.declined))


def decode_reply(message: pb.QueryResponse) -> m.ExactSumReply:
    if message.HasField("counts"):
        return m.Counts(message.counts.counts)
    offer = message.key_offer
    key = private.decode_key(offer.key) if offer.HasField("key") else None
    return m.KeyOffer(key, offer.declined)
