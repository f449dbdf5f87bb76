"""What a study will ask: of whom, and at which k."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from coordinator.client.pacing import answering, k_step
from coordinator.engine import Engine
from coordinator.options import Options
from coordinator.outcomes import Kind
from coordinator.results import Status
from fedknn.errors import InputError
from fedknn.protocol.permissions import least

_RECEIVED_BY_ROLE = {"coordinator": "neighbors", "analyst": "answers", "synopsis": "a synopsis"}
_USUAL_MIN_K = 5
_PRIVATE_K = 51
_EVENTS_WANTED = 15  # among a point's neighbours. Chance then moves a risk by about a quarter of itself


@dataclass(frozen=True)
class Plan:
    received: str
    """What the asker gets: neighbors, totals, answers, private votes or a synopsis."""
    options: Options
    ks: list[int]
    """Those to score, in ascending order."""
    ks_are_ours: bool
    """Whether the user left them to us, so that they may be fitted to the outcome and to the members' rules."""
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
        if received == "neighbors" and (keywords.get("totals") or _only_totals(engine)):
            if each_site:
                raise InputError("Totals show no one site's answer, so --each-site does not apply.")
            received = "totals"
            keywords = {**keywords, "totals": True}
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
        """The neighbours at the largest k give the answers at all smaller ones, unless a model adjusts them."""
        if self.received == "neighbors" and not self.options.adjust:
            return self.ks[-1:]
        return self.ks

    @property
    def mean_k(self) -> int:
        return math.ceil(statistics.mean(self.asked_ks))

    def ladder(self, kind: Kind, truth: Sequence[Any]) -> list["Plan"]:
        """This plan, and then each with one larger k, until the neighbours hold enough events.

        Private votes are spent for good, and a synopsis has one k, so neither goes on.
        """
        plans = [self]
        event_rate = kind.event_rate(truth)
        if self.received in ("neighbors", "totals", "answers") and event_rate:
            for k in kind.larger_ks:
                if plans[-1].ks[-1] * event_rate < _EVENTS_WANTED:
                    plans.append(replace(self, ks=[*plans[-1].ks, k]))
        return plans

    def allowed_by(self, statuses: Sequence[Status]) -> "Plan":
        """With its ks moved into the range that the members allow. An older hub tells its least k only by refusing."""
        rules = [member.permissions for member in answering(statuses, self.options.sites) if member.permissions]
        most = least(rule.max_private_k if self.options.private else rule.max_k for rule in rules)
        fewest = max((rule.min_k for rule in rules), default=1)
        step = k_step(rules, self.options)
        if most:
            most = most // step * step
        fewest = math.ceil(fewest / step) * step
        on_steps = [round(k / step) * step for k in self.ks]
        return replace(self, ks=sorted({max(min(k, most or k), fewest) for k in on_steps}))


def _only_totals(engine: Engine) -> bool:
    return any(status.permissions.totals_only for status in engine.status() if status.permissions)


def _usual_ks(engine: Engine, keywords: Mapping[str, Any], received: str) -> list[int]:
    """The ks to score if the user names none."""
    options = engine.options(1, keywords)
    kind = options.kind(engine.schema)
    if engine.usual_k:
        return [engine.usual_k]
    if received == "private votes":
        return [_PRIVATE_K]
    if received == "answers" or options.adjust:
        return [k for k in kind.usual_ks if k >= _USUAL_MIN_K]
    return list(kind.usual_ks)
