"""The steps of private votes on the wire. `wire` hands them over."""

from dataclasses import asdict

from fedknn import limits
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol.questions import check_radii, decode_question, encode_question
from fedknn.schema import Schema
from fedknn.v1 import site_pb2 as pb


def encode_request(request: m.PrivateRequest, schema: Schema) -> pb.QueryRequest:
    if isinstance(request, m.Shell):
        keys = [pb.SignedKey(**key._asdict()) for key in request.keys]
        return pb.QueryRequest(shell=pb.Shell(points=request.points, keys=keys))
    question = encode_question(request.question, schema)
    return pb.QueryRequest(open_private=pb.OpenPrivate(question=question, radii=request.radii, members=request.roster))


def decode_request(message: pb.QueryRequest, schema: Schema) -> m.PrivateRequest:
    opening, shell = message.open_private, message.shell
    if max(len(shell.points), len(shell.keys)) > limits.MAX_BATCH_POINTS:
        raise InputError("the message has more entries than a batch has points")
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
    return m.Guarantee(stated.epsilon, stated.delta, stated.sigma, stated.honest, stated.epsilon_if_all_collude)


def _key(signed: pb.SignedKey) -> m.SignedKey:
    return m.SignedKey(signed.signer, signed.terms, signed.key, signed.share, signed.signature)
