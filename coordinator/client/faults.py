"""Why a site or hub did not answer, in words that name it."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import grpc
import msgspec

from fedknn.errors import FedknnError, InputError, ProtocolError, RefusedError, UnavailableError
from fedknn.protocol import older
from fedknn.rpc import FAULT_KEY
from fedknn.text import printable

RETRY_PAUSES = (0.0, 0.25, 0.5, 1.0, 1.25)
"""Seconds before each new attempt. They outlast an agent's restart on a small table."""


class _Meaning(NamedTuple):
    words: str
    error: type[FedknnError]


_STATES = {
    "down": _Meaning("is unavailable", UnavailableError),
    "busy": _Meaning("is busy", UnavailableError),
    "failing": _Meaning("cannot answer", UnavailableError),
    "misbehaving": _Meaning("misbehaves", ProtocolError),
    "expired certificate": _Meaning("has an expired certificate", UnavailableError),
    "revoked certificate": _Meaning("has a revoked certificate", UnavailableError),
    "untrusted certificate": _Meaning("has a certificate that is not trusted", UnavailableError),
    "refused": _Meaning("refused", RefusedError),
    "different schema": _Meaning("cannot take part", InputError),
    "invalid": _Meaning("rejected the request", InputError),
}


_ANSWERED = {
    grpc.StatusCode.PERMISSION_DENIED: "refused",
    grpc.StatusCode.INVALID_ARGUMENT: "invalid",
    grpc.StatusCode.ABORTED: "failing",
}
_FACTS: dict[str, type] = {"minimum": int, "maximum": int, "left": int, "site_rule": str, "difference": list}


class Fault(Exception):
    """One member's failure. `state` is a key of the table above, and `code` the member's own word, such as a rule."""

    def __init__(
        self, kind: str, name: str, state: str, detail: str, *, transient: bool = False, code: str = "", **facts: Any
    ) -> None:
        self.kind = kind
        self.name = name
        self.state = state
        self.transient = transient
        self.code = code
        self.facts = facts
        self.detail = printable(detail[:1000]).rstrip(".")

    def __str__(self) -> str:
        return _sentence([self])

    @property
    def cause(self) -> str:
        """The same for members that refuse for one reason, each with its own figures."""
        if self.code.endswith("_per_day"):
            return "allowance"
        if self.code == "max_k":
            return self.code
        return self.detail

    def again(self) -> "Fault":
        """A copy to raise, for a fault that several queries share."""
        return Fault(
            self.kind, self.name, self.state, self.detail, transient=self.transient, code=self.code, **self.facts
        )


class Faults(Exception):
    def __init__(self, faults: Sequence[Fault]) -> None:
        self.faults = faults

    def error(self) -> FedknnError:
        """What to raise: first what the caller can put right, then refusals, then outages."""
        tightest_first = sorted(self.faults, key=lambda fault: fault.facts.get("maximum", 0))
        first = min(tightest_first, key=lambda fault: _STATES[fault.state].error.exit_status)
        alike: dict[tuple[str, str], list[Fault]] = {}
        for fault in tightest_first:
            alike.setdefault((fault.state, fault.cause), []).append(fault)
        message = " ".join(map(_sentence, alike.values()))
        members = [fault.name for fault in self.faults]
        return _STATES[first.state].error(message, code=first.code or first.state, members=members, **first.facts)


def _sentence(alike: Sequence[Fault]) -> str:
    """Members that fail in the same way are named in one sentence."""
    first, *others = alike
    sentence = f"{first.kind.capitalize()} {first.name} {_STATES[first.state].words}: {first.detail}"
    if not sentence.endswith("?"):
        sentence += "."
    if others:
        kinds = f"{first.kind}s" if len(others) > 1 else first.kind
        sentence += f" The same goes for {kinds} {', '.join(fault.name for fault in others)}."
    return sentence


def classify(kind: str, name: str, address: str, status: grpc.StatusCode, details: str, trailer: Any = None) -> Fault:
    """gRPC's own failures come as English alone, so only those are told apart by their words."""
    if state := _ANSWERED.get(status):
        code, facts = _code_and_facts(details, trailer)
        return Fault(kind, name, "different schema" if code == "schema" else state, details, code=code, **facts)
    if status == grpc.StatusCode.RESOURCE_EXHAUSTED:
        if "larger than max" in details:
            return Fault(kind, name, "misbehaving", "a message is over the size limit")
        return Fault(kind, name, "busy", details, transient=True)
    if status == grpc.StatusCode.DEADLINE_EXCEEDED:
        return silent(kind, name)
    if status == grpc.StatusCode.UNIMPLEMENTED:
        return Fault(kind, name, "misbehaving", f"what listens at {address} is not a fedknn {kind}")
    if "certificate has expired" in details:
        return Fault(kind, name, "expired certificate", "its administrator must renew it")
    if re.search("(?i)hostname verification|not in peer certificate", details):
        return Fault(kind, name, "untrusted certificate", f"the one at {address} has another name. Check the address")
    if "CERTIFICATE_VERIFY_FAILED" in details:
        return Fault(kind, name, "untrusted certificate", f"the one at {address} is not a {kind}'s from your CA")
    return Fault(kind, name, "down", _outage(address, details), transient=True)


def silent(kind: str, name: str) -> Fault:
    cause = "it did not answer in time. It is frozen, cut off, or needs a longer --timeout"
    return Fault(kind, name, "down", cause, code="silent")


def _code_and_facts(details: str, trailer: Any) -> tuple[str, dict[str, Any]]:
    """The member's own word for a refusal, and its figures. An older member gives them only within its text."""
    try:
        code, facts = msgspec.json.decode(dict(tuple(trailer or ()))[FAULT_KEY], type=tuple[str, dict[str, Any]])
    except (KeyError, msgspec.DecodeError):
        return older.code_and_facts(details)
    return code, {name: value for name, value in facts.items() if isinstance(value, _FACTS.get(name, ()))}


def _outage(address: str, details: str) -> str:
    if re.search("(?i)connection refused", details):
        return f"nothing listens at {address}. Is it running?"
    if re.search("(?i)resolv|lookup|DNS", details):
        return f"the host in {address} cannot be found. Check the address"
    if re.search("(?i)ping|keepalive|timed? ?out|endpoint closing", details):  # the last is our end giving up
        return f"{address} has stopped answering. It is frozen or cut off"
    if re.search("(?i)socket closed|connection reset|broken pipe|end of tcp|handshake", details):
        return f"{address} closed the connection. It has stopped, or does not trust your certificate's CA or role"
    return details or "the connection was lost"
