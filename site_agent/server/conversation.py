"""One stream at a site. Each request is checked and allowed without a look at the rows, then answered and logged."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from fedknn import limits
from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import questions, totals, wire
from site_agent.config import ClientPolicy
from site_agent.exact.charges import Charges
from site_agent.exact.session import Disclosure, Session
from site_agent.masks.roster import whole_roster
from site_agent.server.private_steps import OUT_OF_ORDER, PrivateSteps
from site_agent.server.served import Served
from site_agent.server.sum_steps import SumSteps
from site_agent.server.totals_steps import TotalsSteps, keeping_to_roster

Opening = m.Open | m.OpenPrivate | m.OpenSynopsis | m.OpenSums | totals.OpenTotals

_SHOWS_A_SHARE = "you are admitted for totals only, and this would show a site's own share. Ask for totals"


class Conversation:
    _charges: Charges
    """Set when an exact query opens."""

    def __init__(
        self, call: AuditedCall[ClientPolicy], served: Callable[[], Served], hold_memory: Callable[[int], None]
    ) -> None:
        """`hold_memory` takes a batch's weight, and raises if the client has no room for it."""
        self._call = call
        self._served = served()
        self._latest = served
        self._hold_memory = hold_memory
        self._opening: Opening | None = None
        self._session: Session | PrivateSteps | SumSteps | TotalsSteps | None = None
        self._rounds = 0
        self._has_masks = False

    @property
    def is_private(self) -> bool:
        return isinstance(self._session, PrivateSteps)

    def reply(self, data: bytes, policy: ClientPolicy) -> bytes:
        self._rounds += 1
        if self._rounds > limits.MAX_ROUNDS:
            raise InputError(f"a batch may take at most {limits.MAX_ROUNDS} rounds")
        request = wire.decode_request(data, self._served.rows.schema)
        if self._opening is None and isinstance(request, Opening):
            self._note(request)
        self._check(request, policy)
        packed = isinstance(self._opening, m.Open) and self._opening.packed
        return wire.encode_reply(self._answer(request, policy), packed=packed)

    def _note(self, opening: Opening) -> None:
        """Keep what is asked for the log, which records it even if it is refused."""
        self._opening = opening
        if isinstance(opening, m.OpenSynopsis):
            self._call.note_synopsis(opening.plan)
            return
        if isinstance(opening, m.OpenSums):
            note = self._call.note_cohort if opening.of_cohorts else self._call.note_sums
            note(opening.analyst)
            return
        terms: dict[str, object] = {"radii": opening.radii} if isinstance(opening, m.OpenPrivate) else {"k": opening.k}
        if isinstance(opening, totals.OpenTotals):
            terms["totals"] = {"at": opening.at, "group_limit": opening.group_limit}
        if isinstance(opening, m.Open) and opening.max_distance < math.inf:
            terms["max_distance"] = opening.max_distance
        self._call.note(opening.question, self._served.rows.schema, self._served.version, **terms)

    def _check(self, request: m.Request, policy: ClientPolicy) -> None:
        """Refuse what the policy forbids. This runs at every step, since a reload may have tightened it."""
        self._check_access(request, policy)
        if isinstance(opening := self._opening, m.OpenSynopsis):
            policy.check_analyst(opening.plan.analyst, self._call.client, self._call.peer)
            policy.check_outcome(opening.plan.outcome, self._served.rows.schema)
            policy.check_by(opening.plan.by)
        elif isinstance(opening, m.OpenSums):
            policy.check_analyst(opening.analyst, self._call.client, self._call.peer)
            if opening.of_cohorts:
                policy.check_statistics()
            else:
                policy.check_adjust()
        elif isinstance(opening, totals.OpenTotals):
            policy.check_analyst(opening.question.analyst, self._call.client, self._call.peer)
            policy.check(opening.question, opening.k, self._served.rows.schema)
            policy.check_k_of_totals(opening.k)
        elif opening is not None:
            if opening.question.by and not opening.question.group:
                raise InputError("a site answers for one group at a time")
            policy.check_analyst(opening.question.analyst, self._call.client, self._call.peer)
            k = opening.k if isinstance(opening, m.Open) else None
            policy.check(opening.question, k, self._served.rows.schema)

    def _check_access(self, request: m.Request, policy: ClientPolicy) -> None:
        if policy.access == "private" and not isinstance(request, m.PrivateRequest):
            raise Refusal("access", "you are admitted for private votes only. Retry with --private, or use a synopsis")
        if isinstance(request, m.Sums | m.ExactSum | m.CohortSum) and request.keys and self._rounds == 2:
            self._has_masks = True  # keys that are not good end the stream
        if policy.access != "totals" or isinstance(request, totals.Request):
            return
        if not isinstance(self._opening, m.OpenSynopsis | m.OpenSums):
            raise Refusal("access", _SHOWS_A_SHARE)
        with keeping_to_roster(self._served, self._latest()):
            whole_roster(self._opening.roster, self._served.roster)
        if request is not self._opening and not self._has_masks:
            raise Refusal("access", _SHOWS_A_SHARE)

    def _answer(self, request: m.Request, policy: ClientPolicy) -> m.Reply:
        match request, self._session:
            case m.Open() as opening, None:
                return self._open(opening)
            case m.Probes() as probes, Session() as session:
                return self._probe(session, probes)
            case m.Claims() as claims, Session() as session:
                return self._claim(session, claims)
            case m.OpenSums() as opening_sums, None:
                self._hold_memory(limits.MAX_BATCH_CANDIDATES)
                self._session = SumSteps(self._call, self._served, opening_sums)
                return self._session.offer()
            case m.ExactSum() | m.CohortSum() as exact_sum, SumSteps() as steps:
                return steps.answer(exact_sum, policy)
            case totals.OpenTotals(), None:
                self._session = TotalsSteps(self._call, self._served, self._latest)
            case m.OpenPrivate() | m.OpenSynopsis(), None:
                self._session = PrivateSteps(self._call, self._served, self._latest)
        if isinstance(self._session, PrivateSteps) and isinstance(request, m.PrivateRequest):
            return self._session.answer(request, policy, self._hold_memory)
        if isinstance(self._session, TotalsSteps) and isinstance(request, totals.Request):
            return self._session.answer(request, policy, self._hold_memory)
        raise InputError(OUT_OF_ORDER)

    def _open(self, opening: m.Open) -> m.Answers:
        question = opening.question
        rows = self._served.rows
        points = len(question.points)
        self._session = session = Session(points, opening.k)
        self._charges = Charges.of(opening, rows.schema)
        lengths = points if self._charges.length_is_count else 0
        most_distances = max(session.price_probes(opening.probes) + lengths, points)  # a spent allowance opens no list
        self._hold_memory(questions.batch_weight(rows.schema, points, opening.k))
        most_winners = 0
        if question.analyst:  # it is not shown which rows win, so a refusal in a later round would tell it
            most_winners = points * opening.k
            most_distances = max(most_distances, most_winners + lengths)
        with self._allowed(most_distances, most_winners, to_the_end=bool(question.analyst)):
            self._call.record("asked")  # before the search, whose time would show even if it then failed
            secret = self._call.control.state.key("ids")
            session.start(rows.shortlists(question, opening.k, opening.max_distance, secret))
            answers, disclosure = session.probe(opening.probes)
            disclosure.distances += lengths
            self._record("open", disclosure)
        return answers

    def _probe(self, session: Session, probes: m.Probes) -> m.Answers:
        with self._allowed(session.price_probes(probes)):
            answers, disclosure = session.probe(probes)
            if disclosure.distances or disclosure.lengths:  # or free repeats could fill the log
                self._record("probe", disclosure)
        return answers

    def _claim(self, session: Session, claims: m.Claims) -> m.Labels:
        distances, winners = session.price_claims(claims)
        with self._allowed(distances, winners):
            labels, disclosure = session.claim(claims)
            self._record("labels", disclosure)
        return labels

    def _allowed(self, distances: int, winners: int = 0, *, to_the_end: bool = False) -> AbstractContextManager[None]:
        """Refuse a step unless the allowances cover this many distances, and the outcomes of this many winners."""
        most = self._charges.amounts(distances, winners)
        return self._call.allowed(distances=most["distances"], labels=most["labels"], to_the_end=to_the_end)

    def _record(self, event: str, disclosure: Disclosure) -> None:
        details: dict[str, Any] = {}
        if disclosure.winners:
            details["winners"] = disclosure.winners
        if disclosure.others:
            details["others"] = disclosure.others
        if self._charges.distances_are_labels:
            details["distances_are_labels"] = True
        self._call.record(event, charged=self._charges.amounts(disclosure.distances, disclosure.labels), **details)
