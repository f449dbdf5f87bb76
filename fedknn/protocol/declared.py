"""The caller's schema, which travels with each request so that a member with another can tell whether to answer.

A request also carries a fingerprint of it. Members up to version 0.3.0 go by that alone, and so do newer ones if it is
their own, or if no schema comes with it. `fedknn.schema.matching` has the rule for the rest.
"""

import json
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, Protocol

from fedknn import limits
from fedknn.errors import InputError
from fedknn.protocol import older
from fedknn.schema import Schema, matching
from fedknn.schema.matching import Difference, Match
from fedknn.sums.scope import Scope
from fedknn.text import fold
from fedknn.v1 import site_pb2 as pb

_MOST_BYTES = 2**17  # packed. A full batch leaves this much room in a request
_MOST_DIFFERENCES = 100


class Request(Protocol):
    schema: bytes
    declared: bytes


def encode(schema: Schema) -> bytes:
    """It is empty for a schema that is too large to send, which members must then have whole."""
    return schema.packed if len(schema.packed) <= _MOST_BYTES else b""


def decode(declared: bytes, held: Schema) -> Schema | None:
    """The caller's schema, with names spelled as in `held`. None if there is none that this version can read."""
    if declared == held.packed:
        return held
    if len(declared) > _MOST_BYTES:
        return None
    try:
        tables = json.loads(zlib.decompressobj().decompress(declared, limits.MAX_CONFIG_BYTES))
        return Schema.from_tables(_respelled(tables, held))
    except (zlib.error, ValueError, TypeError, KeyError, AttributeError, RecursionError, InputError):
        return None


def match(request: Request, held: Schema, fingerprint: Callable[[Schema], bytes]) -> Match | None:
    """The caller's schema beside this one, or None if it is unknown. `fingerprint` is as this request makes it."""

    def is_meant(schema: Schema) -> bool:
        with suppress(InputError):  # it lacks the request's outcome or groups
            return fingerprint(schema) == request.schema
        return False

    if is_meant(held):
        return Match(held, held)
    asked = decode(request.declared, held)
    return Match(asked, held) if asked and is_meant(asked) else None


def match_scope(request: Request, held: Schema, scope: Scope | pb.Plan) -> Match | None:
    """As `match`, for a request for sums. Raises unless the two schemas agree on all that is summed."""
    matched = match(request, held, lambda schema: older.question_fingerprint(schema, scope.outcome, True, scope.by))
    if matched:
        require_scope(matched, scope)
    return matched


def require_scope(matched: Match, scope: Scope | pb.Plan) -> None:
    matched.require(features=[*scope.features, *scope.informative_missing], outcomes=[scope.outcome], by=scope.by)


def encode_differences(differences: Iterable[Difference]) -> list[pb.Difference]:
    """Those that hinder come first, so that they are never the ones left off."""
    worst_first = sorted(differences, key=lambda difference: not difference.hinders())
    return [pb.Difference(**difference._asdict()) for difference in worst_first[:_MOST_DIFFERENCES]]


def decode_differences(sent: Iterable[pb.Difference]) -> list[Difference]:
    differences = [Difference(entry.part, entry.name, entry.behind, entry.detail) for entry in sent]
    return [difference for difference in differences[:_MOST_DIFFERENCES] if matching.is_well_formed(difference)]


def _respelled(tables: dict[str, Any], held: Schema) -> dict[str, Any]:
    features = {fold(feature.name): feature.name for feature in held.features}
    outcomes = {fold(outcome.name): outcome.name for outcome in held.outcomes}
    label = tables["label"]
    return tables | {
        "features": {features.get(fold(name), name): table for name, table in tables["features"].items()},
        "outcomes": {outcomes.get(fold(name), name): table for name, table in tables["outcomes"].items()},
        "label": label | {"name": outcomes.get(fold(label["name"]), label["name"])},
    }
