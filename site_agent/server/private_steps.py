"""A stream's steps for private votes or a synopsis. Each is checked, allowed and logged before a row is touched."""

from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from fedknn import limits
from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import questions
from site_agent.config import ClientPolicy, Privacy
from site_agent.private import pacing
from site_agent.private.sharing import Sharing
from site_agent.private.stating import guarantee
from site_agent.private.synopsis import SynopsisSession
from site_agent.private.votes import PrivateSession, share_of
from site_agent.server.served import Served

OUT_OF_ORDER = "the request is out of order: a stream opens once, then goes on in the same mode"


class PrivateSteps:
    def __init__(self, call: AuditedCall[ClientPolicy], served: Served, latest: Callable[[], Served]) -> None:
        if served.votes is None:
            raise Refusal("privacy", "it does not serve private votes or synopses. Retry once it has a [privacy] table")
        self._call = call
        self._votes = served.votes
        self._latest = latest
        self._session: PrivateSession | SynopsisSession | None = None

    def answer(self, request: m.PrivateRequest, policy: ClientPolicy, hold_memory: Callable[[int], None]) -> m.Reply:
        call = self._call
        votes = self._votes
        serving = self._latest().votes
        if serving is None or not _same_guarantee(serving.privacy, votes.privacy):  # or a stream could outlast it
            raise Refusal("privacy", "its [privacy] settings changed during the query. Retry")
        match request, self._session:
            case m.OpenPrivate() as opening, None:
                self._session = PrivateSession(votes, opening)
                width = questions.private_width(votes.schema.outcome(opening.question.outcome))
                hold_memory(questions.batch_weight(votes.schema, len(opening.question.points), width))
                return self._open(self._session, "open private")
            case m.OpenSynopsis() as opening, None:
                self._session = SynopsisSession(votes, opening, call.client)
                self._session.admit(policy.synopsis_share, call.is_open)
                hold_memory(limits.MAX_BATCH_CANDIDATES)
                return self._open(self._session, "open synopsis")
            case m.Shell() as shell, PrivateSession() as session:
                session.check(shell)
                pacing.check_deadline(session.deadline(shell) / votes.privacy.deadline_factor, "Ask about fewer points")
                session.sharing.agree(shell.keys)
                self._record(session.sharing, shell.keys, "shell", asked=len(shell.points))
                with pacing.ending_after(session.deadline(shell), call.control.state):
                    return session.shell(shell, share_of(call.client, policy))
            case m.Sums() as sums, SynopsisSession() as synopsis:
                return self._sum(synopsis, sums, policy)
        raise InputError(OUT_OF_ORDER)

    def _sum(self, session: SynopsisSession, request: m.Sums, policy: ClientPolicy) -> m.PrivateReply:
        session.check(request, policy.synopsis_share)
        if session.repeats:
            self._record(session.sharing, request.keys, "sums", repeated=True)
            return session.answer(request, policy.synopsis_share)
        payment = {"share_spent": session.share} if session.pays else {}
        self._record(session.sharing, request.keys, "sums", **payment)
        with pacing.ending_after(session.deadline(request), self._call.control.state):
            return session.answer(request, policy.synopsis_share)

    def _open(self, session: PrivateSession | SynopsisSession, event: str) -> m.PrivateReply:
        call = self._call
        identity, _ = call.control.credentials.current()
        reply = session.offer(guarantee(self._votes.privacy, call.control.state), identity.key_pem)
        with call.allowed():
            call.record(event)
        return reply

    def _record(self, sharing: Sharing, keys: Sequence[m.SignedKey], event: str, **details: Any) -> None:
        if keys:
            details["shared_with"] = list(sharing.roster)
        with self._call.allowed(once=True):
            self._call.record(event, **details, **self._votes.mark)


def _same_guarantee(one: Privacy, other: Privacy) -> bool:
    return msgspec.structs.replace(one, deadline_factor=other.deadline_factor) == other
