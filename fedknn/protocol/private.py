"""The steps of private votes and synopses on the wire. `wire` hands them over."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

from fedknn import limits
from fedknn.errors import InputError
from fedknn.names import is_name
from fedknn.protocol import declared, older, older_sums
from fedknn.protocol import messages as m
from fedknn.protocol.questions import check_radii, decode_question, different_schema, encode_question
from fedknn.schema import Schema
from fedknn.schema.groups import groupings
from fedknn.sums.base import Sum
from fedknn.sums.kinds import kind_named
from fedknn.sums.plan import FOUR_ROUNDS, Plan, Round
from fedknn.text import fold
from fedknn.v1 import site_pb2 as pb

TOKEN_BYTES = 16


def noise_digest(keys: Sequence[m.SignedKey]) -> bytes:
    """Equal when the same members share noise of the same scale, and none may have forgotten what it drew."""
    members = [(key.signer.hex(), key.epoch.hex()) for key in keys]
    scale = max((key.share for key in keys), default=0.0)
    return hashlib.sha256(json.dumps([members, scale]).encode()).digest()


def checked_token(token: bytes) -> bytes:
    if len(token) not in (0, TOKEN_BYTES):
        raise InputError(f"a synopsis's token has {TOKEN_BYTES} bytes")
    return token


def encode_request(request: m.PrivateRequest, schema: Schema) -> pb.QueryRequest:
    match request:
        case m.OpenPrivate():
            question = encode_question(request.question, schema)
            opening = pb.OpenPrivate(question=question, radii=request.radii, members=request.roster)
            return pb.QueryRequest(open_private=opening)
        case m.Shell():
            return pb.QueryRequest(shell=pb.Shell(points=request.points, keys=map(encode_key, request.keys)))
        case m.OpenSynopsis():
            plan = encode_plan(request.plan, schema)
            return pb.QueryRequest(
                open_synopsis=pb.OpenSynopsis(plan=plan, members=request.roster, token=request.token)
            )
        case m.Sums(asked, keys):
            flat = older_sums.flattened(asked) or {}
            sums = pb.Sums(keys=map(encode_key, keys), kind=asked.name, parameters=asked.encode(), **flat)
            return pb.QueryRequest(sums=sums)


def decode_request(message: pb.QueryRequest, schema: Schema) -> m.PrivateRequest:
    lists = (message.shell.points, message.shell.keys, message.sums.keys, message.open_synopsis.members)
    if max(map(len, lists)) > limits.MAX_BATCH_POINTS:
        raise InputError("the message has more entries than a batch has points")
    if message.HasField("open_synopsis"):
        synopsis = message.open_synopsis
        asked, plan = decode_asked_plan(synopsis.plan, schema)
        return m.OpenSynopsis(plan, tuple(synopsis.members), checked_token(synopsis.token), asked)
    if message.HasField("sums"):
        return m.Sums(_decode_sum(message.sums), tuple(map(decode_key, message.sums.keys)))
    if message.HasField("shell"):
        return m.Shell(tuple(message.shell.points), tuple(map(decode_key, message.shell.keys)))
    opening = message.open_private
    check_radii(opening.radii)
    roster = opening.members[: limits.MAX_BATCH_POINTS + 1]  # no site lists so many, so what is left shows a stranger
    question = decode_question(opening.question, schema, None)
    return m.OpenPrivate(question, tuple(opening.radii), tuple(roster), unsafe_masks=bool(opening.roster))


def encode_reply(reply: m.PrivateReply) -> pb.QueryResponse:
    match reply:
        case m.Guarantee():
            return pb.QueryResponse(guarantee=pb.Guarantee(**asdict(reply)))
        case m.Offer(guarantee, key, declined):
            signed = encode_key(key) if key else None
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
            key = decode_key(offer.key) if offer.HasField("key") else None
            return m.Offer(decode_guarantee(offer.guarantee), key, offer.declined)
        case "masked":
            return m.MaskedVotes(message.masked.counts, message.masked.may_have_retired)
    return m.NoisyVotes(message.votes.counts, message.votes.may_have_retired)


def decode_guarantee(stated: pb.Guarantee) -> m.Guarantee:
    return m.Guarantee(**_values(stated, [field.name for field in fields(m.Guarantee)]))


def encode_plan(plan: Plan, schema: Schema) -> pb.Plan:
    fingerprint = older.question_fingerprint(schema, plan.outcome, True, plan.by)
    values = dict(vars(plan))
    values["rounds"] = [pb.Round(kind=kind, portion=portion) for kind, portion in plan.rounds]
    return pb.Plan(schema=fingerprint, declared=declared.encode(schema), **values)


def decode_asked_plan(message: pb.Plan, held: Schema) -> tuple[Schema, Plan]:
    """The caller's schema, and the plan under it. Raises unless the `held` schema agrees on what the plan uses."""
    match = declared.match_scope(message, held, message)
    if match is None:
        raise different_schema(outcome=True)
    return match.asked, decode_plan(message, match.asked)


def decode_plan(message: pb.Plan, schema: Schema) -> Plan:
    """A plan that was made under this very schema, checked, and with the schema's spelling of each name."""
    outcome = _spelled(message.outcome, (outcome.name for outcome in schema.outcomes))
    by = _spelled(message.by, (column.name for column in groupings(schema)))
    if not outcome or message.schema != older.question_fingerprint(schema, outcome, True, by):
        raise different_schema(outcome=True)
    too_many = max(len(message.features), len(message.informative_missing)) > len(schema.features)
    if too_many or (message.analyst and not is_name(message.analyst)):
        raise InputError("the analyst's name or the list of features is malformed")
    features = tuple(schema.feature(name[:1000]).name for name in message.features)
    signs = tuple(schema.feature(name[:1000]).name for name in message.informative_missing)
    rounds = tuple(Round(planned.kind, planned.portion) for planned in message.rounds) or FOUR_ROUNDS
    as_sent = Plan(**_values(message, [field.name for field in fields(Plan)]))
    respelled = replace(as_sent, outcome=outcome, features=features, by=by, informative_missing=signs, rounds=rounds)
    return respelled.checked(schema)


def _spelled(name: str, known: Iterable[str]) -> str:
    """The one of the `known` names that is meant, or an empty one."""
    return next((spelling for spelling in known if fold(spelling) == fold(name)), "")


def _decode_sum(message: pb.Sums) -> Sum:
    if message.kind:
        return kind_named(message.kind).decode(message.parameters)
    return older_sums.sum_of(_values(message, older_sums.UNUSED))


def _values(message: object, names: Iterable[str]) -> dict[str, Any]:
    """Those fields of the message, with lists as tuples."""
    values = {name: getattr(message, name) for name in names}
    return {
        name: value if isinstance(value, str | bytes | int | float) else tuple(value) for name, value in values.items()
    }


def encode_key(key: m.SignedKey) -> pb.SignedKey:
    return pb.SignedKey(
        signer=key.signer, terms=key.digest, key=key.key, share=key.share, signature=key.signature, epoch=key.epoch
    )


def decode_key(signed: pb.SignedKey) -> m.SignedKey:
    return m.SignedKey(signed.signer, signed.terms, signed.key, signed.share, signed.signature, signed.epoch)
