"""Where protobuf stops. A bad request raises InputError, and a bad reply ProtocolError."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from fedknn import limits
from fedknn.errors import FedknnError, InputError, ProtocolError
from fedknn.protocol import exact_sums, private, runs, totals, totals_wire
from fedknn.protocol import messages as m
from fedknn.protocol.questions import decode_question, encode_question
from fedknn.protocol.runs import Ints
from fedknn.schema import Schema
from fedknn.v1 import site_pb2 as pb

M = TypeVar("M", bound=Message)
T = TypeVar("T")
_WithKeys: TypeAlias = "pb.Answer | pb.PackedAnswers | pb.Winners"


def parse(kind: type[M], data: bytes, error: type[FedknnError]) -> M:
    try:
        return kind.FromString(data)
    except (DecodeError, UnicodeDecodeError):
        raise error("the message is not valid protobuf") from None


def encode_request(request: m.Request, schema: Schema, *, packed: bool = False) -> bytes:
    message = pb.QueryRequest()
    match request:
        case m.Open(question, k, probes, max_distance):
            message.open.question.CopyFrom(encode_question(question, schema))
            message.open.k = k
            message.open.packed = request.packed
            if max_distance < math.inf:
                message.open.max_distance = max_distance
            _put_probes(message.open, probes, packed and request.packed)
        case m.Probes():
            _put_probes(message, request, packed)
        case m.Claims(points, counts) if packed and not request.named:
            message.packed_claims.CopyFrom(pb.PackedClaims(points=points.tolist(), counts=counts.tolist()))
        case m.Claims():
            message.claims.SetInParent()
            for claim in request.claims:
                message.claims.claims.add(point=claim.point, count=claim.winners, ids=b"".join(claim.ids))
        case m.OpenSums() | m.ExactSum() | m.CohortSum():
            message = exact_sums.encode_request(request, schema)
        case totals.OpenTotals() | totals.Relay():
            message = totals_wire.encode_request(request, schema)
        case _:
            message = private.encode_request(request, schema)
    return message.SerializeToString()


def decode_request(data: bytes, schema: Schema) -> m.Request:
    message = parse(pb.QueryRequest, data, InputError)
    match message.WhichOneof("step"):
        case "open":
            opening = message.open
            max_distance = opening.max_distance if opening.HasField("max_distance") else math.inf
            if not max_distance >= 0:
                raise InputError("the greatest distance must be zero or more")
            question = decode_question(opening.question, schema, opening.k)
            return m.Open(question, opening.k, _probes(opening), max_distance, opening.packed)
        case "probes" | "packed_probes":
            return _probes(message)
        case "claims":
            claims = _bounded(message.claims.claims, InputError)
            return m.Claims.of([m.Claim(claim.point, claim.count, _split_ids(claim.ids)) for claim in claims])
        case "packed_claims":
            points, counts = _columns(InputError, message.packed_claims.points, message.packed_claims.counts)
            return m.Claims(points, counts)
        case "open_private" | "shell" | "open_synopsis" | "sums":
            return private.decode_request(message, schema)
        case "open_sums" | "exact_sum":
            return exact_sums.decode_request(message, schema)
        case "open_totals" | "relay":
            return totals_wire.decode_request(message, schema)
    raise InputError("the request is of no kind that this version knows")


def encode_reply(reply: m.Reply, *, packed: bool = False) -> bytes:
    message = pb.QueryResponse()
    match reply:
        case m.Answers(sizes, lengths, keys) if packed and not reply.counted:
            message.packed_answers.CopyFrom(pb.PackedAnswers(sizes=sizes.tolist(), lengths=lengths.tolist()))
            _fill_keys(message.packed_answers, keys)
        case m.Answers(sizes, lengths, keys):
            message.answers.SetInParent()
            for at, (size, part) in enumerate(zip(sizes.tolist(), _slices(lengths), strict=True)):
                _fill_keys(message.answers.answers.add(size=size, count=reply.counted.get(at)), keys[part])
        case m.Labels(lengths, keys, labels, scores) if packed:
            message.packed_labels.lengths.extend(lengths.tolist())
            _fill_winners(message.packed_labels.winners, keys, labels, scores)
        case m.Labels(lengths, keys, labels, scores):
            message.labels.SetInParent()
            for part in _slices(lengths):
                _fill_winners(message.labels.winners.add(), keys[part], labels[part], scores[part])
        case m.KeyOffer() | m.Counts():
            message = exact_sums.encode_reply(reply)
        case totals.TotalsOffer() | totals.SealedCounts() | totals.MaskedTotals():
            message = totals_wire.encode_reply(reply)
        case _:
            message = private.encode_reply(reply)
    return message.SerializeToString()


def decode_reply(data: bytes) -> m.Reply:
    message = parse(pb.QueryResponse, data, ProtocolError)
    match message.WhichOneof("step"):
        case "answers":
            answers = _bounded(message.answers.answers, ProtocolError)
            sizes = runs.ints([answer.size for answer in answers])
            lengths, keys = _keys(answers)
            counted = {at: answer.count for at, answer in enumerate(answers) if answer.HasField("count")}
            return m.Answers(sizes, lengths, keys, counted)
        case "packed_answers":
            sizes, lengths = _columns(ProtocolError, message.packed_answers.sizes, message.packed_answers.lengths)
            _, keys = _keys([message.packed_answers])
            _check_total(lengths, len(keys), ProtocolError)
            return m.Answers(sizes, lengths, keys, packed=True)
        case "labels":
            entries = _bounded(message.labels.winners, ProtocolError)
            lengths, keys = _keys(entries)
            labels = [label for entry in entries for label in _labels(entry)]
            return m.Labels(lengths, keys, labels, _scores(entries, len(keys)))
        case "packed_labels":
            (lengths,) = _columns(ProtocolError, message.packed_labels.lengths)
            _, keys = _keys([message.packed_labels.winners])
            _check_total(lengths, len(keys), ProtocolError)
            winners = message.packed_labels.winners
            return m.Labels(lengths, keys, _labels(winners), _scores([winners], len(keys)))
        case "guarantee" | "offer" | "votes" | "masked":
            return private.decode_reply(message)
        case "key_offer" | "counts":
            return exact_sums.decode_reply(message)
        case "totals_offer" | "sealed_counts" | "masked_totals":
            return totals_wire.decode_reply(message)
    raise ProtocolError("the reply is of no kind that this version knows")


def _bounded(entries: Sequence[T], error: type[FedknnError]) -> Sequence[T]:
    if len(entries) > limits.MAX_BATCH_POINTS:
        raise error("the message has more entries than a batch has points")
    return entries


def _columns(error: type[FedknnError], *columns: Sequence[int]) -> list[Ints]:
    """Check that these fields have one entry for each point, and return them as arrays."""
    if len({len(_bounded(column, error)) for column in columns}) > 1:
        raise error("the message's lists differ in length")
    return [_ints(column) for column in columns]


def _ints(field: Sequence[int]) -> Ints:
    return np.array(field, np.int64)


def _check_total(lengths: Ints, total: int, error: type[FedknnError]) -> None:
    if total > limits.MAX_BATCH_CANDIDATES:
        raise error("the message has more ranks than a batch has")
    if lengths.sum() != total:
        raise error("the message's lengths do not add up")


def _slices(lengths: Ints) -> Iterator[slice]:
    """Where each list lies, among lists of these lengths that are kept end to end."""
    bounds = itertools.accumulate(lengths.tolist(), initial=0)
    return itertools.starmap(slice, itertools.pairwise(bounds))


def _put_probes(holder: pb.Open | pb.QueryRequest, probes: m.Probes, packed: bool) -> None:
    if packed and not probes.pivots:
        columns = {name: getattr(probes, name).tolist() for name in ("points", "lengths", "ranks")}
        holder.packed_probes.CopyFrom(pb.PackedProbes(**columns))
        return
    message = holder.probes
    message.SetInParent()
    add = message.probes.add
    for point, ranks in zip(probes.points.tolist(), runs.split(probes.ranks.tolist(), probes.lengths), strict=True):
        add(point=point, ranks=ranks)
    for at, key in probes.pivots.items():
        pivot = message.probes[at].count_up_to
        pivot.distance, pivot.id = key


def _probes(holder: pb.Open | pb.QueryRequest) -> m.Probes:
    if holder.HasField("packed_probes"):
        asked = holder.packed_probes
        points, lengths = _columns(InputError, asked.points, asked.lengths)
        _check_total(lengths, len(asked.ranks), InputError)
        return m.Probes(points, lengths, _ints(asked.ranks))
    entries = list(_bounded(holder.probes.probes, InputError))
    ranks = [entry.ranks for entry in entries]
    lengths = runs.ints(map(len, ranks))
    _check_total(lengths, int(lengths.sum()), InputError)
    points = runs.ints([entry.point for entry in entries])
    all_ranks = runs.ints([rank for point_ranks in ranks for rank in point_ranks[:]])
    pivots = {
        at: (entry.count_up_to.distance, entry.count_up_to.id)
        for at, entry in enumerate(entries)
        if entry.HasField("count_up_to")
    }
    return m.Probes(points, lengths, all_ranks, pivots)


def _split_ids(ids: bytes) -> list[bytes]:
    if len(ids) % m.ID_BYTES or len(ids) > m.ID_BYTES * limits.MAX_K:
        raise InputError("the IDs have the wrong length")
    return [ids[start : start + m.ID_BYTES] for start in range(0, len(ids), m.ID_BYTES)]


def _fill_keys(entry: _WithKeys, keys: m.Keys) -> None:
    entry.distances.extend(keys.distances.tolist())
    entry.ids = keys.ids.tobytes()


def _keys(entries: Sequence[_WithKeys]) -> tuple[Ints, m.Keys]:
    """How many keys each entry has, and the keys of all entries end to end."""
    lengths = [len(entry.distances) for entry in entries]
    ids = [entry.ids for entry in entries]
    ids_match = [m.ID_BYTES * length for length in lengths] == list(map(len, ids))
    if not ids_match or sum(lengths) > limits.MAX_BATCH_CANDIDATES:
        raise ProtocolError("the IDs do not match the distances in number, or are too many")
    distances = [distance for entry in entries for distance in entry.distances[:]]
    return runs.ints(lengths), m.Keys.from_wire(distances, b"".join(ids))


def _fill_winners(entry: pb.Winners, keys: m.Keys, labels: Sequence[Any], scores: Sequence[float]) -> None:
    """Put keys, their labels and any scores into a message. The labels are all of one kind."""
    _fill_keys(entry, keys)
    entry.scores.extend(scores)
    if not labels:
        return
    if isinstance(labels[0], m.FollowUp):
        entry.numbers.extend([follow_up.time for follow_up in labels])
        entry.events.extend([follow_up.event for follow_up in labels])
        if any(follow_up.competing for follow_up in labels):
            entry.competing.extend([follow_up.competing for follow_up in labels])
    elif isinstance(labels[0], str):
        entry.categories.extend(labels)
    else:
        entry.numbers.extend(labels)


def _scores(entries: Sequence[pb.Winners], winners: int) -> list[float]:
    scores = [score for entry in entries for score in entry.scores[:]]
    if len(scores) not in (0, winners) or not all(map(math.isfinite, scores)):
        raise ProtocolError("its scores do not match its labels in number, or are not finite")
    return scores


def _labels(entry: pb.Winners) -> list[m.Label]:
    count = len(entry.numbers)
    if len(entry.categories) + count != len(entry.distances) or len(entry.events) not in (0, count):
        raise ProtocolError("it sent too many or too few labels")
    if len(entry.competing) not in (0, len(entry.events)):
        raise ProtocolError("it marked too many or too few labels as competing or not")
    competing = entry.competing or [False] * count
    numbers = map(m.FollowUp, entry.numbers, entry.events, competing) if entry.events else entry.numbers[:]
    return [*entry.categories[:], *numbers]
