"""A site's part in one synopsis. docs/guarantee.md gives the argument that this file must keep.

The whole share is charged before the first sum, under a token that the asker chose. A later stream with that token
pays nothing. It is given the sums that were drawn before, if it asks for the same ones under the same noise, and
then goes on with the rounds that are left, over the records that paid.
"""

import hashlib
import json
import math
import secrets
import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import older_sums
from fedknn.protocol.private import TOKEN_BYTES, noise_digest
from fedknn.rpc.calls import BusyError
from fedknn.schema import Schema
from fedknn.schema.groups import grouping
from fedknn.sums.base import Sum
from fedknn.sums.kinds import kind_named
from fedknn.sums.layout import Layout
from fedknn.sums.plan import Plan
from fedknn.sums.vectors import ONE, Flags
from fedknn.text import fold
from site_agent import sums
from site_agent.private import noise, pacing, paid
from site_agent.private.budget import sigma_of
from site_agent.private.demand import synopsis_account
from site_agent.private.promises import Promise
from site_agent.private.sharing import MAX_SHARE, Sharing
from site_agent.private.stating import rounded_epsilon
from site_agent.private.votes import PrivateVotes

_BYTES_FOR_A_RECORD = 256  # its entries in the ledger and among the payers, and those again in SQLite's journal
_ENDED = "it has been restored from a backup since this synopsis began, or has made too many others since"


class SynopsisSession:
    """Call `admit` and `offer` for the opening. For each round call `check`, and then `answer`."""

    def __init__(self, votes: PrivateVotes, request: m.OpenSynopsis, client: str) -> None:
        votes.check_open()
        plan = request.plan
        self.votes = votes
        self.share = plan.share
        self._plan = plan
        asked = request.asked or votes.schema
        self._layout = Layout(asked, plan)
        self._account = synopsis_account(client)
        self._members = tuple(name.lower() for name in request.roster)
        self._is_repeatable = bool(request.token)
        self._token = request.token or secrets.token_bytes(TOKEN_BYTES)
        self._number = 0
        self._noise = noise_digest(())
        self._paying_rows: Flags | None = None

        epoch = paid.epoch(votes.state) if request.token else b""
        self.sharing = Sharing(votes.privacy, request.roster, asked, plan.outcome, _signed(request, asked), epoch)
        # An analyst may finish through another hub than the one that began.
        asker = f"analyst {plan.analyst}" if plan.analyst else f"client {client}"
        self._request = _digest(json.dumps([asker.lower(), self.sharing.request], sort_keys=True).encode())

        self._standing = self._read_standing()
        self._cost = self._standing.payment.cost if self._standing else self._units(plan.share)
        self._sigma = ONE * sigma_of(self._cost) if self._cost else math.inf
        if self._sigma >= MAX_SHARE:
            raise InputError("that share is too small to give anything but noise")

    @property
    def pays(self) -> bool:
        """Whether the round that was last checked will charge the records."""
        return self._standing is None

    @property
    def repeats(self) -> bool:
        """Whether it has been drawn before."""
        return self._standing is not None and self._number < self._standing.rounds_drawn

    def admit(self, allowed: float | None, is_open: Callable[[], bool]) -> None:
        """Raises unless this site will pay when it is asked to, for as long as the stream `is_open`."""
        self._check_deadlines()
        self._check_share(allowed)
        if not self.pays:
            return
        self.votes.state.check_room(pacing.roughly(len(self.votes.dataset)) * _BYTES_FOR_A_RECORD)
        cap = self._units(allowed or 0)
        unspent = max(cap - self.votes.demand().units.get(self._account, 0), 0)
        promise = Promise(self._token, self._account, self._cost, unspent, lambda: is_open() and self.pays)
        # A dry run has no token, and so stands in nobody's way.
        with self.votes.promises.deciding(self._token, promise if self._is_repeatable else None) as promised:
            if promised and self._cost > self._left(cap, promised):
                raise BusyError("another synopsis is about to spend the budget that this one needs. Retry in a moment")

    def offer(self, stated: m.Guarantee, signer_pem: bytes) -> m.Guarantee | m.Offer:
        epsilon = min(rounded_epsilon(self._cost, stated.delta), stated.epsilon)
        stated = replace(stated, sigma=self._sigma, synopsis_epsilon=epsilon, may_leave_out=self._may_leave_out)
        if self._standing:
            stated = replace(stated, paid_with=self._standing.payment.members, paid_noise=self._standing.payment.noise)
        return self.sharing.offer(stated, signer_pem)

    def check(self, request: m.Sums, allowed: float | None) -> None:
        """Raises unless the next round may be answered. It looks at no row, and takes the request's keys."""
        if self._number == len(self._plan.rounds):
            raise InputError("the synopsis has had all its sums")
        planned = self._plan.rounds[self._number].kind
        if request.asked.name != planned:
            raise InputError(f"round {self._number + 1} of this synopsis is for {planned}, not {request.asked.name}")
        request.asked.check(self._layout)
        self.votes.check_open()
        self._standing = self._read_standing()  # another stream may have gone ahead
        self._check_share(allowed)
        self.sharing.agree(request.keys)
        if request.keys:
            self._noise = noise_digest(request.keys)
        if self._standing:
            payment = self._standing.payment
            if (payment.members, payment.noise, payment.cost) != (self._members, self._noise, self._cost):
                raise _cannot_repeat("this synopsis began with other sites, or with other settings for the noise")

    def deadline(self, request: m.Sums) -> float:
        """For a round that is drawn. A repeat looks at no row, and so needs none."""
        rows = len(self.votes.dataset)
        usual = pacing.sum_deadline(rows, request.asked, self._layout, self.sharing.others)
        usual += pacing.payment_deadline(rows) if self.pays else pacing.payers_deadline(rows)
        return usual * self.votes.privacy.deadline_factor

    def answer(self, request: m.Sums, allowed: float | None) -> m.NoisyVotes | m.MaskedVotes:
        asked = _digest(older_sums.sum_to_digest(request.asked))
        if self.pays:
            self._pay(self._units(allowed or 0))
        if not self.repeats:
            self._draw(request.asked, asked)
        with self.votes.state.reader() as db:
            committed = paid.noisy_sum(db, self._token, self._number)  # only what is on disk may leave
        if committed is None:
            raise _cannot_repeat(_ENDED)
        if committed.asked != asked:
            raise _cannot_repeat(f"it has answered round {self._number + 1} of this synopsis for other parameters")
        left_out = [self._may_leave_out] if self._number == 0 else []
        self._number += 1
        return self.sharing.reply(committed.counts, np.frombuffer(asked, "<u4").tolist(), left_out)

    def _pay(self, cap: int) -> None:
        payment = paid.Payment(self._request, self._members, self._noise, self._cost, self._may_leave_out)

        def record(db: sqlite3.Connection, payers: bytes) -> None:
            paid.record_payment(db, self._token, self._account, payment, payers)

        present = self.votes.dataset.outcome(self._plan.outcome).present
        self._paying_rows = self.votes.charge(self._account, self._cost, cap, present, self.sharing.trusted, record)
        self._standing = paid.Standing(payment, rounds_drawn=0, can_draw=True)

    def _draw(self, asked: Sum, digest: bytes) -> None:
        if self._paying_rows is None:
            with self.votes.state.reader() as db:
                payers = paid.payers(db, self._token)
            if payers is None:
                return
            self._paying_rows = self.votes.rows_of(payers)
        exact = sums.add_up(asked, self._layout, self.votes.dataset, self._paying_rows)
        whole_scale = self.sharing.share or self._sigma
        scale = whole_scale / math.sqrt(self._plan.rounds[self._number].portion) * (1 + 1e-12)
        drawn = paid.NoisySum(digest, noise.gaussian(scale)(exact.tolist()))
        with self.votes.state.transaction() as db:
            paid.commit_sum(db, self._token, self._number, drawn, is_last=self._number + 1 == len(self._plan.rounds))

    def _read_standing(self) -> paid.Standing | None:
        with self.votes.state.reader() as db:
            standing = paid.standing(db, self._token)
        if standing is None:
            return None
        if standing.payment.request != self._request:
            raise _cannot_repeat("that token was paid for by another asker, or for another plan or schema")
        if not standing.can_draw and standing.rounds_drawn < len(self._plan.rounds):
            raise _cannot_repeat(_ENDED)
        return standing

    def _check_share(self, allowed: float | None) -> None:
        """Raises unless the client may spend this, and notes if every record can surely pay. Public totals decide."""
        if not allowed:
            raise Refusal("synopsis_share", "you may not make synopses. Retry once its steward gives you a share")
        if self._standing:
            self._may_leave_out = self._standing.payment.may_leave_out
            return
        total = self.votes.budget.total
        cap = self._units(allowed)
        left = self._left(cap, {})
        if self._cost > left:
            advice = "" if self._plan.new_rows else ", or add --new-rows to use only the records that can still pay"
            raise Refusal(
                "synopsis_share",
                f"you may spend a share of {left / total:.4g} more on synopses. Ask for no more than that{advice}",
            )
        spent = self.votes.demand().units
        self._may_leave_out = self._cost > min(cap - spent.get(self._account, 0), total - sum(spent.values()))

    def _left(self, cap: int, promised: Mapping[str, int]) -> int:
        """The units that this client may still ask for. With `new_rows` it starts afresh, as a new record does."""
        if self._plan.new_rows:
            return cap
        spent = self.votes.demand().units
        by_this_client = spent.get(self._account, 0) + promised.get(self._account, 0)
        by_synopses = sum(units for account, units in spent.items() if account.startswith(synopsis_account("")))
        return max(min(cap - by_this_client, self.votes.budget.total - by_synopses - sum(promised.values())), 0)

    def _check_deadlines(self) -> None:
        """A round's parameters come only after the payment, so each round is taken to be as large as it can be."""
        for planned in self._plan.rounds:
            largest = kind_named(planned.kind).largest(self._layout)
            seconds = pacing.sum_deadline(len(self.votes.dataset), largest, self._layout)
            pacing.check_deadline(seconds, "Retry with fewer features, classes or times")

    def _units(self, share: float) -> int:
        """By its decimal digits, so that ten shares of 0.1 fit in one of 1."""
        return math.floor(Fraction(str(share)) * self.votes.budget.total)


def _signed(request: m.OpenSynopsis, schema: Schema) -> dict[str, object]:
    """With the token in it, masks cancel only between sites that repeat the same synopsis."""
    signed: dict[str, object] = {"synopsis": _in_any_spelling(request.plan)}
    if request.token:
        signed["token"] = request.token.hex()
        # Groups may be an outcome's classes, which the schema's fingerprint leaves out. 0.3.0 does not sign them.
        signed["groups"] = grouping(schema, request.plan.by).meaning if request.plan.by else None
    return signed


def _in_any_spelling(plan: Plan) -> dict[str, object]:
    """Members may spell names in different case. The outcome's definition is signed in place of its name."""
    names = {"features": list(map(fold, plan.features)), "outcome": "", "by": fold(plan.by)}
    return older_sums.plan_to_digest(plan) | names


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _cannot_repeat(reason: str) -> Refusal:
    return Refusal("repeat", f"{reason}, so it cannot go on with it")
