"""What a study will ask: of whom, and at which k."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from coordinator.client.pacing import answering
from coordinator.engine import Engine
from coordinator.options import Options
from coordinator.results import Status
from fedknn.errors import InputError

_RECEIVED_BY_ROLE = {"coordinator": "neighbors", "analyst": "answers", "synopsis": "a synopsis"}
_USUAL_MIN_K = 5
_PRIVATE_K = 51


@dataclass(frozen=True)
class Plan:
    received: str
    """What the asker gets: neighbors, answers, private votes or a synopsis."""
    options: Options
    ks: list[int]
    """Those to score, in ascending order."""
    ks_are_ours: bool
    """Whether the user left them to us, so that they may be raised to a hub's least."""
    members: list[str]
    alone: list[str]
    """The sites that are also asked one at a time."""

    @staticmethod
    def of(engine: Engine, ks: int | Iterable[int] | None, keywords: Mapping[str, Any], each_site: bool) -> "Plan":
        if each_site and engine.role != "coordinator":
            raise InputError("Neither a hub nor a synopsis shows one site's answer, so --each-site does not apply.")
        if keywords.get("by"):
            raise InputError("A point has one true outcome, so groups cannot be compared here. Use group.", option="by")
        received = "private votes" if keywords.get("private") else _RECEIVED_BY_ROLE[engine.role]
        if ks is None:
            wanted = _usual_ks(engine, keywords, received)
        elif isinstance(ks, Iterable):
            wanted = list(ks)
        else:
            wanted = [ks]
        if not wanted:
            raise InputError("Give at least one k.")
        checked = [engine.options(k, keywords) for k in wanted]
        members = list(checked[0].sites or engine.member_names)
        return Plan(
            received=received,
            options=checked[0],
            ks=sorted({options.k for options in checked}),
            ks_are_ours=ks is None,
            members=members,
            alone=members if each_site else [],
        )

    @property
    def asked_ks(self) -> list[int]:
        """The neighbours at the largest k give the answers at all smaller ones."""
        return self.ks[-1:] if self.received == "neighbors" else self.ks


def _usual_ks(engine: Engine, keywords: Mapping[str, Any], received: str) -> list[int]:
    """The ks to score if the user names none."""
    kind = engine.options(1, keywords).kind(engine.schema)
    ks = list(kind.usual_ks)
    if engine.usual_k:
        return [engine.usual_k]
    if received == "answers":
        ks = [k for k in ks if k >= _USUAL_MIN_K]
    elif received == "private votes":
        ks = [_PRIVATE_K]
    if engine.role == "analyst":
        return _nearest_allowed(ks, engine.status(), private=received == "private votes")
    return ks


def _nearest_allowed(ks: list[int], hubs: list[Status], *, private: bool) -> list[int]:
    """Move the ks into the range that the leading hub allows. An older hub tells its least k only when it refuses."""
    rules = answering(hubs)[0].permissions
    if rules is None:
        return ks
    most = rules.max_private_k if private else rules.max_k
    if most:
        ks = [min(k, most) for k in ks]
    return [max(k, rules.min_k) for k in ks]
