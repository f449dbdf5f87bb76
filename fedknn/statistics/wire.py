"""Aggregates on the wire. A bad request raises InputError, and a bad reply ProtocolError."""

from collections.abc import Mapping

import numpy as np

from fedknn import limits
from fedknn.errors import InputError, ProtocolError
from fedknn.names import is_name
from fedknn.protocol import declared
from fedknn.protocol.older import UNUSED_BINS
from fedknn.protocol.questions import different_schema
from fedknn.protocol.wire import parse
from fedknn.schema import Column, Outcome, Schema
from fedknn.schema.columns import digest
from fedknn.statistics.messages import MAX_TERMS, Aggregates, Baseline, Products, Summary, Term, Wanted
from fedknn.text import fold, printable
from fedknn.v1 import statistics_pb2 as pb

_MAX_ROWS = 2**48
_MAX_SUM = 1e230  # the rows times the square of the greatest magnitude, with room to spare


def encode_request(request: Wanted, schema: Schema) -> bytes:
    outcomes = {name: _definition(schema.outcome(name)) for name in request.outcomes}
    return pb.DescribeRequest(
        schema=schema.fingerprint,
        declared=declared.encode(schema),
        outcomes=outcomes,
        products=request.products,
        analyst=request.analyst,
    ).SerializeToString()


def decode_request(data: bytes, schema: Schema) -> Wanted:
    """Members add outcomes one by one, so a summary of one that is unknown here is passed over."""
    message = parse(pb.DescribeRequest, data, InputError)
    match = declared.match(message, schema, lambda candidate: candidate.fingerprint)
    if match is None:
        raise different_schema()
    asked = match.asked
    match.require(
        features=[feature.name for feature in asked.summed], outcomes=message.outcomes if message.products else ()
    )
    if message.analyst and not is_name(message.analyst):
        raise InputError("the analyst's name is malformed")
    wanted = {fold(name): definition for name, definition in message.outcomes.items()}
    known = tuple(outcome.name for outcome in schema.outcomes if wanted.get(fold(outcome.name)) == _definition(outcome))
    if message.products and not len(known) == len(wanted) == 1:
        raise different_schema(outcome=True)
    if message.products:
        check_width(schema)
    return Wanted(known, message.products, message.analyst, None if asked is schema else asked)


def check_width(schema: Schema) -> None:
    if schema.dimensions >= MAX_TERMS:
        raise InputError(f"tune takes fewer than {MAX_TERMS:,} dimensions, and the schema has {schema.dimensions:,}.")


def encode_reply(aggregates: Aggregates) -> bytes:
    message = pb.DescribeResponse(
        rows=aggregates.rows,
        features={name: pb.Summary(**vars(summary)) for name, summary in aggregates.features.items()},
        outcomes={name: pb.Summary(**vars(summary)) for name, summary in aggregates.outcomes.items()},
        warnings=aggregates.warnings,
    )
    if (products := aggregates.products) is not None:
        message.products.terms.extend(pb.Term(**term._asdict()) for term in products.terms)
        message.products.means.extend(products.means.tolist())
        message.products.sums.extend(products.sums.ravel().tolist())
        message.products.curved.extend(products.curved)
        on_diagonal = np.where(np.eye(len(products.curved), dtype=bool), products.bends[:, np.newaxis], np.nan)
        message.products.bends.extend(on_diagonal.ravel().tolist())
        message.products.bins.extend([0.0] * (len(products.terms) * (1 + len(products.targets)) * UNUSED_BINS))
        message.products.runs.extend([0.0] * len(products.terms))
        if products.baseline:
            message.products.baseline.CopyFrom(pb.Baseline(**products.baseline._asdict()))
    return message.SerializeToString()


def decode_reply(data: bytes, request: Wanted, schema: Schema) -> Aggregates:
    message = parse(pb.DescribeResponse, data, ProtocolError)
    _require(message.rows <= _MAX_ROWS)
    features = {fold(feature.name): (feature.name, feature) for feature in schema.summed}
    outcomes = {fold(name): (name, schema.outcome(name).column) for name in request.outcomes}
    return Aggregates(
        message.rows or None,
        _summaries(message.features, features, message.rows),
        _summaries(message.outcomes, outcomes, message.rows),
        _products(message, features, outcomes) if message.HasField("products") else None,
        [printable(warning[:1000]) for warning in message.warnings[:1000]],
    )


def _definition(outcome: Outcome) -> bytes:
    return digest([column.meaning for column in outcome.columns])


def _summaries(
    sent: Mapping[str, pb.Summary], known: Mapping[str, tuple[str, Column]], rows: int
) -> dict[str, Summary]:
    """The checked summaries in schema order, under our own spelling of each name."""
    by_folded_name = {fold(name): summary for name, summary in sent.items()}
    _require(by_folded_name.keys() <= known.keys())
    return {
        name: _summary(by_folded_name[key], column, rows)
        for key, (name, column) in known.items()
        if key in by_folded_name
    }


def _summary(sent: pb.Summary, column: Column, rows: int) -> Summary:
    _require(sum(sent.counts.values()) <= sent.present <= rows and all(sent.counts.values()))
    _require(len(sent.mean) == len(sent.sd) and len(sent.mean) in (0, column.size))
    _require(not sent.mean or (sent.present > 0 and column.kind != "category"))
    _require(all(abs(number) <= 2 * limits.MAX_MAGNITUDE for number in (*sent.mean, *sent.sd)))
    _require(all(0 < len(category) <= limits.MAX_TEXT_BYTES for category in sent.counts))
    present = sent.present if sent.HasField("present") else None
    return Summary(present, tuple(sent.mean), tuple(sent.sd), dict(sent.counts), sent.withheld)


def _products(
    message: pb.DescribeResponse, features: Mapping[str, tuple[str, Column]], outcomes: Mapping[str, tuple[str, Column]]
) -> Products:
    sent = message.products
    terms = []
    _require(message.rows > 0 and 0 < len(sent.terms) <= 2 * MAX_TERMS)
    for term in sent.terms:
        known = outcomes if term.outcome else features
        _require(fold(term.name) in known)
        name, column = known[fold(term.name)]
        _require(term.component < column.size and len(term.category) <= limits.MAX_TEXT_BYTES)
        _require(term.outcome or term.HasField("category") == (column.kind == "category"))
        terms.append(Term(name, term.outcome, term.component, term.category if term.HasField("category") else None))
    width = len(terms)
    curved = list(sent.curved)
    targets = sum(term.outcome for term in terms)
    means, sums, bends = (np.array(numbers, dtype=np.float64) for numbers in (sent.means, sent.sums, sent.bends))
    _require(len(set(terms)) == len(means) == width and len(sums) == width**2)
    _require(len(bends) == targets * len(curved) ** 2 and all(position < width for position in curved))
    _require(bool((np.abs(means) <= limits.MAX_MAGNITUDE).all() and (sums[:: width + 1] >= 0).all()))
    _require(not ((np.abs(sums) > _MAX_SUM).any() or (np.abs(bends) > _MAX_SUM).any()))
    bends = bends.reshape(targets, len(curved), len(curved)).diagonal(axis1=1, axis2=2)
    baseline = _baseline(sent.baseline, message.rows) if sent.HasField("baseline") else None
    return Products(terms, means, sums.reshape(width, width), curved, bends, baseline)


def _baseline(sent: pb.Baseline, rows: int) -> Baseline:
    _require(0 < sent.rows <= rows and abs(sent.explained) <= 1 and 0 <= sent.error <= 1)
    return Baseline(sent.rows, sent.explained, sent.error)


def _require(holds: bool) -> None:
    if not holds:
        raise ProtocolError("its figures are impossible")
