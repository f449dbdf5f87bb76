"""A cohort's sum on the wire. It is an ExactSum of the kind "cohort", whose scope is the JSON of a Cohort."""

import hashlib
from typing import Any

import msgspec

from fedknn.errors import InputError
from fedknn.protocol import declared, private
from fedknn.protocol import messages as m
from fedknn.protocol.questions import different_schema
from fedknn.schema import Schema, filters, matching
from fedknn.schema.columns import digest
from fedknn.sums.cohort import KIND, Cohort
from fedknn.text import fold
from fedknn.v1 import site_pb2 as pb


def encode(request: m.CohortSum, schema: Schema) -> pb.ExactSum:
    return pb.ExactSum(
        schema=_fingerprint(schema),
        declared=declared.encode(schema),
        scope=msgspec.json.encode(request.cohort),
        kind=KIND,
        keys=map(private.encode_key, request.keys),
    )


def decode(message: pb.ExactSum, held: Schema) -> m.CohortSum:
    """The schemas must agree on what chooses the rows, and on the features. An outcome that differs is passed over."""
    try:
        document = msgspec.json.decode(message.scope, type=dict[str, Any])
        sent = msgspec.convert(document, Cohort)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"the cohort is malformed: {str(error)[:200]}") from None
    if msgspec.json.decode(msgspec.json.encode(sent)) != document:  # a key that is unknown must not be dropped
        raise InputError("its version does not know all that the cohort asks. Its administrator must upgrade fedknn")
    match = declared.match(message, held, _fingerprint)
    if match is None:
        raise different_schema()
    schema = match.asked
    cohort = sent.checked(schema)
    match.require(
        features=cohort.features,
        values=filters.values_in(cohort.conditions, schema),
        outcomes=filters.outcomes_in(cohort.conditions, schema),
        by=cohort.by,
    )
    differing = {fold(difference.name) for difference in match.differences if difference.part == matching.OUTCOME}
    return m.CohortSum(
        cohort,
        tuple(map(private.decode_key, message.keys)),
        schema,
        shared_outcomes=tuple(name for name in cohort.outcomes if fold(name) not in differing),
        digest=hashlib.sha256(KIND.encode() + message.schema + message.scope).digest(),
    )


def _fingerprint(schema: Schema) -> bytes:
    outcomes = {fold(outcome.name): [column.meaning for column in outcome.columns] for outcome in schema.outcomes}
    return digest([schema.fingerprint.hex(), sorted(outcomes.items())])
