"""The one place where an error becomes an HTTP status and a JSON body."""

import traceback
from collections.abc import Mapping
from typing import Any

import msgspec
from starlette.responses import Response

from fedknn.cli import note
from fedknn.errors import FedknnError

_BY_EXIT_STATUS = {2: 400, 3: 403, 4: 503}
FACTS: dict[str, Any] = {
    "faults": list[str],
    "features": dict[str, str],
    "members": list[str],
    "minimum": int,
    "maximum": int,
    "sheets": list[str],
    "site_rule": str,
}
"""Those of an error's facts that a caller is given."""


class Rejected(FedknnError):
    """A request that the server itself turns away."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers

    def __reduce__(self) -> tuple[Any, ...]:
        return Rejected, (self.status, str(self), self.headers)


def as_json(content: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(content), status, headers, "application/json")


def explain(error: Exception) -> tuple[int, dict[str, Any]]:
    """The HTTP status and the JSON body for an error."""
    if not isinstance(error, FedknnError):
        # Its message might quote a point, so only its kind and place are logged.
        frames = (f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_tb(error.__traceback__))
        note(f"Error: a request failed with {type(error).__name__}, at {' > '.join(frames)}. Please report this.")
        return 500, {"error": "The server failed. Its log says where."}
    status = error.status if isinstance(error, Rejected) else _BY_EXIT_STATUS.get(error.exit_status, 500)
    message = str(error).encode(errors="backslashreplace").decode()
    body: dict[str, Any] = {"error": f"{message}." if message[-1:].isalnum() else message, "code": error.code}
    if option := error.facts.get("option"):
        body["options"] = {option: message}
    for name in FACTS:
        body[name] = error.facts.get(name)
    return status, {name: value for name, value in body.items() if value}


def respond(error: Exception) -> Response:
    status, body = explain(error)
    return as_json(body, status, error.headers if isinstance(error, Rejected) else None)
