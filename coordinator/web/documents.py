"""What the server says about itself: the agreed schema, and the OpenAPI document."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any

import msgspec

from coordinator.asker import Asker, engine_of
from coordinator.cohorts.answers import Count
from coordinator.results import Result, Status, json_schemas
from coordinator.statistics.description import Description
from coordinator.web import bodies, cohorts, problems
from fedknn.schema import Column, Outcome

_REFERENCE = "#/components/schemas/{name}"
_NULL = {"type": "null"}
_POINT = {"type": ["object", "array"], "description": "By feature name, or in schema order. null leaves a feature out."}
_ERRORS = {
    "400": "Bad input",
    "401": "No token, or a wrong one",
    "403": "Refused by a site or a hub, or for its Host or Origin",
    "413": "Too large",
    "503": "A site or hub is unavailable, or this server is busy",
}


def schema(asker: Asker) -> dict[str, Any]:
    engine = engine_of(asker)
    agreed = engine.schema
    usual = engine.options(1, {"adjust": False})
    outcomes = [agreed.outcome(usual.outcome)] if engine.role == "synopsis" else agreed.outcomes
    return {
        "asker": engine.role,
        "metric": agreed.metric,
        "id": agreed.id,
        "label": outcomes[0].name,
        "features": list(map(_feature, usual.used(agreed))),
        "outcomes": list(map(_outcome, outcomes)),
    }


def _shown(column: Column) -> dict[str, Any]:
    values = None if column.values is None else list(column.values)
    described = {name: getattr(column, name) for name in ("name", "kind", "title", "unit", "range", "usual")}
    return described | {"values": values, "codes": column.values}


def _feature(feature: Column) -> dict[str, Any]:
    return _shown(feature) | {"scale": feature.scale, "size": feature.size, "comparisons": feature.form.comparisons}


def _outcome(outcome: Outcome) -> dict[str, Any]:
    return _shown(outcome.column) | {
        "name": outcome.name,
        "kind": outcome.kind,
        "private": not outcome.why_not_private,
        "event": outcome.event.name if outcome.event else None,
        "competing": outcome.competing,
    }


def openapi() -> dict[str, Any]:
    replies = [Result, Status, Description, Count]
    (result, status, description, count), components = msgspec.json.schema_components(replies, ref_template=_REFERENCE)
    del components["Extra"]
    components |= json_schemas(_REFERENCE)
    results = {"type": "array", "items": result}
    messages = {"type": "object", "additionalProperties": {"type": "string"}}
    components["Error"] = {
        "type": "object",
        "required": ["error"],
        "properties": {"error": {"type": "string"}, "code": {"type": "string"}, "options": messages, "results": results}
        | {name: msgspec.json.schema(kind) for name, kind in problems.FACTS.items()},
    }
    query: dict[str, Any] = _body(bodies.QUERY, point=_POINT) | {"required": ["point"]}
    query["properties"]["point"] = _POINT
    predict = _body(bodies.PREDICT, points={"type": "array", "items": _POINT})
    predict["oneOf"] = [{"required": [name], "properties": {name: {"not": _NULL}}} for name in ("points", "table")]
    describe = _operation("describe", "Counts, means and standard deviations", description)
    describe["get"]["parameters"] = [
        {"name": name, "in": "query", "schema": msgspec.json.schema(kind)} for name, kind in bodies.DESCRIBE.items()
    ]
    describe |= _operation("tableOne", "A Table 1 of a cohort", description, _body(cohorts.TABLE_ONE))
    return {
        "openapi": "3.1.0",
        "info": {"title": "fedknn", "version": metadata.version("fedknn"), "description": "See docs/web.md."},
        "security": [{"token": []}],
        "paths": {
            "/v1/query": _operation("query", "Ask about one point", result, query),
            "/v1/predict": _operation("predict", "Ask about many points", results, predict),
            "/v1/count": _operation("count", "The patients left after each condition", count, _body(cohorts.COUNT)),
            "/v1/describe": describe,
            "/v1/schema": _operation("schema", "The agreed features and outcomes", {"type": "object"}),
            "/v1/status": _operation("status", "How each site or hub stands", {"type": "array", "items": status}),
        },
        "components": {"schemas": components, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _body(kinds: Mapping[str, Any], **described: object) -> dict[str, Any]:
    """The JSON Schema of a body with keys of those types, or as `described`. Any key may be null, for absent."""
    properties = {
        name: {"anyOf": [described.get(name) or msgspec.json.schema(kind), _NULL]} for name, kind in kinds.items()
    }
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _operation(name: str, summary: str, reply: object, body: object = None) -> dict[str, Any]:
    """A route's entry in the OpenAPI document: a POST if it has a body, and otherwise a GET."""

    def content(json_schema: object) -> dict[str, Any]:
        return {"content": {"application/json": {"schema": json_schema}}}

    error = content({"$ref": _REFERENCE.format(name="Error")})
    responses = {"200": {"description": "The answer"} | content(reply)}
    responses |= {status: {"description": meaning} | error for status, meaning in _ERRORS.items()}
    operation = {"operationId": name, "summary": summary, "responses": responses}
    if not body:
        return {"get": operation}
    return {"post": operation | {"requestBody": {"required": True, **content(body)}}}
