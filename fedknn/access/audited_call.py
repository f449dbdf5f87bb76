"""The one place where a call is charged and logged."""

import functools
import hashlib
import hmac
import logging
import math
import secrets
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Generic

from fedknn.access import allowances
from fedknn.access.audit import Entry
from fedknn.access.control import AccessControl, P, Peer
from fedknn.protocol.messages import Question
from fedknn.protocol.permissions import Permissions
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.schema.points import short_digests
from fedknn.scoring import Scoring
from fedknn.statistics.messages import Wanted
from fedknn.sums.cohort import Cohort
from fedknn.sums.plan import Plan
from fedknn.sums.scope import Scope

log = logging.getLogger("fedknn")


class AuditedCall(Generic[P]):
    """One call or stream. Each step is `note`d, then `allowed` before a row is touched, then `record`ed, then sent."""

    def __init__(self, control: AccessControl[P], peer: Peer) -> None:
        self.control = control
        self.peer = peer
        listed = control.listed(peer)
        self.known = listed is not None
        self.client = listed[0] if listed else min(peer.names, default="unnamed")[:100]
        self._who = {"query": secrets.token_hex(8), "client": self.client}
        self._asked: Entry = {}
        self._price = 0
        """What the request costs, in queries."""
        self._receipt = b""
        self._due = 0
        """How much of the price is still to be charged."""
        self._is_burst: Callable[[], bool] | None = None
        self._stepping = False
        self._ended = False

    def admit(self) -> P:
        return self.control.admit(self.peer)

    def permissions(self, schema: Schema) -> Permissions:
        """The caller's rules, and what is left of its allowances."""
        policy = self.admit()
        with self.control.state.reader() as db:
            left = allowances.standing(db, self.client, self.control.calendar.today(), policy.allowances)
        return replace(policy.permissions(schema), allowances=left)

    def note(self, question: Question, schema: Schema, version: bytes = b"", **options: Any) -> None:
        """Keep what is asked for the next entry. A retry is free only with the same `version` of the rows."""
        key = self.control.state.key("point digests")
        points = question.points
        digests = [digest.hex() for digest in short_digests(key, question.points_for_ids.canonical)]
        if question.analyst:
            self._who["analyst"] = question.analyst
        self._asked = {"points": digests, **options}
        groups = 1 if question.group else len(group_names(schema, question.by))
        self._set_price(len(points) * max(groups, 1))
        self._asked |= {name: _logged(name, value, schema) for name, value in question.options().items()}
        if question.retry_token and version:
            batch = (self._who.get("analyst"), self.client, question.retry_token, version, self._asked)
            self._receipt = hmac.digest(key, repr(batch).encode(), "sha256")
        self._is_burst = functools.partial(self.control.bursts(self.client, schema).add, points, digests)

    def note_statistics(self, request: Wanted) -> None:
        """As `note`, for aggregates. They cost one query."""
        if request.analyst:
            self._who["analyst"] = request.analyst
        self._asked = {"statistics": "cross-products" if request.products else "summaries"}
        self._set_price(1)

    def note_sums(self, analyst: str, scope: Scope | None = None) -> None:
        """Like `note`, for one exact sum at a site or for one model at a hub. It costs one query."""
        if analyst:
            self._who["analyst"] = analyst
        self._asked = {"statistics": "exact sums"}
        if scope:
            self._asked["outcome"] = scope.outcome
            if scope.by:
                self._asked["by"] = scope.by
        self._set_price(1)

    def note_cohort(self, analyst: str, cohort: Cohort | None = None, queries: int = 1) -> None:
        """Like `note`, for one sum over a cohort at a site, or for all the steps or groups of one at a hub."""
        if analyst:
            self._who["analyst"] = analyst
        self._asked = {"statistics": "cohort"}
        if cohort:
            terms = {"filters": list(map(str, cohort.conditions)), "by": cohort.by, "group": cohort.group}
            self._asked |= {name: value for name, value in terms.items() if value}
        self._set_price(queries)

    def begin_another(self) -> None:
        """The next entries are of a request of their own, which a steward then sees on its own line."""
        self._who["query"] = secrets.token_hex(8)

    def note_synopsis(self, plan: Plan) -> None:
        """Like `note`, for a synopsis. It costs one query, besides its share of the budget."""
        if plan.analyst:
            self._who["analyst"] = plan.analyst
        planned = {name: value for name, value in vars(plan).items() if value and name not in ("analyst", "outcome")}
        planned["rounds"] = [f"{kind} {portion:g}" for kind, portion in plan.rounds]
        self._asked = {"synopsis": planned, "outcome": plan.outcome}
        self._set_price(1)

    @contextmanager
    def allowed(self, *, once: bool = False, to_the_end: bool = False, **most: int) -> Iterator[None]:
        """Refuse a step before it starts, or never. `most` is the most that it could disclose, and is held meanwhile.

        With `once`, the step's answer would differ on a retry, so it uses up the batch's payment. With `to_the_end`,
        `most` covers all later steps too, and is held until the call ends.
        """
        policy = self.admit()
        day = self.control.calendar.today()
        held = self.control.held[self.client]
        self._stepping = True
        covered = self in held
        try:
            state = self.control.state
            uses_receipt = self._uses_receipt(once)
            with state.transaction() if uses_receipt else state.between_transactions() as db:
                if uses_receipt:
                    self._settle_receipt(db, once)
                wanted = {"queries": self._due, **most}
                others = sum((amounts for call, amounts in list(held.items()) if call is not self), Counter[str]())
                allowances.check(db, self.client, day, wanted, others, policy.allowances)
                if not covered:
                    held[self] = Counter(wanted)
            if self._is_burst is not None and self._is_burst():  # not sooner, or refused points could flush its memory
                self._asked["flags"] = ["burst"]
            self._is_burst = None
            yield
        finally:
            self._stepping = False
            if self._ended or not (covered or to_the_end):
                held.pop(self, None)

    def record(self, event: str, *, charged: dict[str, int] | None = None, **details: Any) -> None:
        """Charge and log in one transaction, so that neither can happen without the other."""
        amounts = +Counter({"queries": self._due, **(charged or {})})
        day = self.control.calendar.today()
        with self.control.state.transaction() as db:
            allowances.charge(db, self.client, day, amounts)
            if self._receipt and self._due:
                allowances.issue_receipt(db, self._receipt, day)
            self.control.audit.append(db, {**self.entry(event), **amounts, **details})
            if (held := self.control.held[self.client].get(self)) is not None:
                held -= amounts  # in place, or it would count twice
        if "flags" in self._asked:
            log.warning("Burst of near-identical query points", extra={"fields": self._who})
        self._asked = {}
        self._due = 0
        self.control.metrics.charged(self.client, amounts)

    def end(self) -> None:
        """A step that is still running, on another thread, keeps its hold until it is done."""
        self._ended = True
        if self.known and not self._stepping:
            self.control.held[self.client].pop(self, None)

    def is_open(self) -> bool:
        return not self._ended

    def entry(self, event: str) -> Entry:
        return {**self._who, "event": event, **self._asked}

    def _set_price(self, queries: int) -> None:
        self._price = queries
        self._due = queries

    def _uses_receipt(self, once: bool) -> bool:
        """Only then does allowing a step write anything."""
        if not self._receipt:
            return False
        if once:
            return True
        if not self._due:
            return False
        with self.control.state.between_transactions() as db:
            return allowances.has_receipt(db, self._receipt, self.control.calendar.today())

    def _settle_receipt(self, db: sqlite3.Connection, once: bool) -> None:
        """Nothing is due for a retry of a batch that has been paid for."""
        if self._receipt and once:
            self._due = 0 if allowances.cancel_receipt(db, self._receipt) else self._price
            self._receipt = b""
        elif self._due and self._receipt and allowances.use_receipt(db, self._receipt, self.control.calendar.today()):
            self._due = 0


def _logged(name: str, value: Any, schema: Schema) -> object:
    """One of a question's options, as a steward can read it."""
    if name == "scores":
        features = Scoring.decode(value).scope.features
        return {"features": list(features), "sha256": hashlib.sha256(value.encode()).hexdigest()}
    if name == "scales":
        pairs = zip(schema.features, value, strict=True)
        changed = {feature.name: scale for feature, scale in pairs if scale != feature.scale}
        return {feature: None if math.isinf(scale) else scale for feature, scale in changed.items()}
    return list(map(str, value)) if isinstance(value, tuple) else value
