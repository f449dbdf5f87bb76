"""A stream's steps for totals. The batch is charged and logged before a row is touched."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import questions, totals
from fedknn.protocol.permissions import Permissions
from site_agent.config import ClientPolicy
from site_agent.exact.charges import Charges
from site_agent.masks.roster import Declined
from site_agent.server.private_steps import OUT_OF_ORDER
from site_agent.server.served import Served
from site_agent.totals.session import Rules, TotalsSession


def permitted(allowed: Permissions, policy: ClientPolicy, served: Served) -> Permissions:
    """The client's permissions, with what it may ask of totals, and less what they rule out."""
    if policy.access == "private":
        return allowed
    if len(served.roster) >= totals.FEWEST_SITES:
        allowed = dataclasses.replace(allowed, totals=True, k_step=policy.min_k)
    if policy.access == "neighbors":
        return allowed
    return dataclasses.replace(allowed, totals_only=True, min_k=policy.min_k, private=False)


@contextmanager
def keeping_to_roster(served: Served, latest: Served) -> Iterator[None]:
    """Refuse a step that the masks decline, or whose stream began under another roster: a key on it may be stolen."""
    try:
        if latest.roster != served.roster:
            raise Declined("its roster changed during the query")
        yield
    except Declined as reason:
        raise Refusal("roster", f"{reason}, so it gives no totals") from None


class TotalsSteps:
    _session: TotalsSession

    def __init__(self, call: AuditedCall[ClientPolicy], served: Served, latest: Callable[[], Served]) -> None:
        self._call = call
        self._served = served
        self._latest = latest
        self._awaited = "opening"

    def answer(self, request: totals.Request, policy: ClientPolicy, hold_memory: Callable[[int], None]) -> totals.Reply:
        with keeping_to_roster(self._served, self._latest()):
            match request, self._awaited:
                case totals.OpenTotals() as opening, "opening":
                    return self._open(opening, policy, hold_memory)
                case totals.Relay(keys), "keys":
                    self._session.agree(keys)
                    self._awaited = "counts"
                    return self._session.first_counts(self._call.control.state.key("ids"))
                case totals.Relay(_, sealed), "counts":
                    if policy.min_k > self._session.rules.min_k:
                        raise Refusal("min_k", "its min_k was raised during the query. Retry", minimum=policy.min_k)
                    return self._logged(self._session.next_reply(sealed))
        raise InputError(OUT_OF_ORDER)

    def _open(
        self, opening: totals.OpenTotals, policy: ClientPolicy, hold_memory: Callable[[int], None]
    ) -> totals.TotalsOffer:
        call = self._call
        rows = self._served.rows
        points = len(opening.question.points)
        self._session = TotalsSession(opening, rows, self._served.roster, Rules(policy.min_k, policy.max_k))
        schema, _ = opening.question.as_asked(rows.schema)
        hold_memory(questions.batch_weight(rows.schema, points, opening.width(schema)))
        identity, _ = call.control.credentials.current()
        offer = self._session.offer(identity.key_pem)
        charged = {}
        if policy.access == "neighbors":  # or totals would be a way around its caps on distances and labels
            listed = points * len(opening.groups(schema)) * min(opening.longest_list, policy.max_k)
            charged = Charges.of(opening, rows.schema).amounts(distances=listed, winners=listed)
        with call.allowed(distances=charged.get("distances", 0), labels=charged.get("labels", 0)):
            call.record("open totals", charged=charged, shared_with=list(self._session.roster))
        self._awaited = "keys"
        return offer

    def _logged(self, reply: totals.SealedCounts | totals.MaskedTotals) -> totals.Reply:
        if isinstance(reply, totals.MaskedTotals):
            self._awaited = "nothing"
            details: dict[str, Any] = {"summed": self._session.summed} if self._session.summed else {}
            self._call.record("totals", **details)
        return reply
