"""A stream's steps for private votes or a synopsis. Each is checked, allowed and logged before a row is touched."""

from collections.abc import Callable, Sequence
from typing import Any

from fedknn import limits
from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import questions
from site_agent.config import ClientPolicy
from site_agent.private import pacing
from site_agent.private.sharing import Sharing
from site_agent.private.synopsis import SynopsisSession
from site_agent.private.votes import PrivateSession, guarantee, share_of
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
        if serving is None or serving.privacy != votes.privacy:  # a stream held open must not outlast its settings
            raise Refusal("privacy", "its [privacy] settings changed during the query. Retry")
        match request, self._session:
            case m.OpenPrivate() as opening, None:
                self._session = PrivateSession(votes, opening)
                width = questions.private_width(votes.schema.outcome(opening.question.outcome))
                hold_memory(questions.batch_weight(votes.schema, len(opening.question.points), width))
                return self._open(self._session, "open private")
            case m.OpenSynopsis() as opening, None:
                self._session = SynopsisSession(votes, opening, call.client)
                self._session.check_share(policy.synopsis_share)
                hold_memory(limits.MAX_BATCH_CANDIDATES)
                return self._open(self._session, "open synopsis")
            case m.Shell() as shell, PrivateSession() as session:
                session.check(shell)
                pacing.check_deadline(session.deadline(shell) / votes.privacy.deadline_factor, "Ask about fewer points")
                self._record(session.sharing, shell.keys, "shell", asked=len(shell.points))
                with pacing.ending_after(session.deadline(shell), call.control.state):
                    return session.shell(shell, share_of(call.client, policy))
            case m.Sums() as sums, SynopsisSession() as synopsis:
                synopsis.check(sums)
                if synopsis.number == 0 or not policy.synopsis_share:
                    synopsis.check_share(policy.synopsis_share)
                paid = {"share_spent": synopsis.share} if synopsis.number == 0 else {}
                self._record(synopsis.sharing, sums.keys, "sums", **paid)
                with pacing.ending_after(synopsis.deadline(sums), call.control.state):
                    return synopsis.answer(sums, policy.synopsis_share)
        raise InputError(OUT_OF_ORDER)

    def _open(self, session: PrivateSession | SynopsisSession, event: str) -> m.PrivateReply:
        call = self._call
        identity, _ = call.control.credentials.current()
        reply = session.offer(guarantee(self._votes.privacy, call.control.state), identity.key_pem)
        with call.allowed():
            call.record(event)
        return reply

    def _record(self, sharing: Sharing, keys: Sequence[m.SignedKey], event: str, **details: Any) -> None:
        sharing.agree(keys)
        if keys:
            details["shared_with"] = list(sharing.roster)
        with self._call.allowed(once=True):
            self._call.record(event, **details, **self._votes.mark)
