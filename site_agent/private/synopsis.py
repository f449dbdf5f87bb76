"""A site's part in one synopsis. docs/guarantee.md gives the argument that this file must keep."""

import hashlib
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import older_sums
from fedknn.sums.kinds import kind_named
from fedknn.sums.layout import Layout
from fedknn.sums.plan import Plan
from fedknn.sums.vectors import ONE
from fedknn.text import fold
from site_agent import sums
from site_agent.private import noise, pacing
from site_agent.private.budget import sigma_of
from site_agent.private.demand import synopsis_account
from site_agent.private.sharing import MAX_SHARE, Sharing
from site_agent.private.votes import PrivateVotes, rounded_epsilon


class SynopsisSession:
    """The whole cost is charged before the first sum, and the plan's sums together cannot spend more."""

    def __init__(self, votes: PrivateVotes, request: m.OpenSynopsis, client: str) -> None:
        votes.check_open()
        plan = request.plan
        self.votes = votes
        self.share = plan.share
        self.number = 0
        """How many rounds have been asked for."""
        self._plan = plan
        self._layout = Layout(votes.schema, plan)
        self._account = synopsis_account(client)
        self._cost = self._units(plan.share)
        self._sigma = ONE * sigma_of(self._cost) if self._cost else math.inf
        if self._sigma >= MAX_SHARE:
            raise InputError("that share is too small to give anything but noise")
        self._check_deadlines()
        self.sharing = Sharing(votes.privacy, request.roster, votes.schema, plan.outcome, {"synopsis": _signed(plan)})

    def offer(self, stated: m.Guarantee, signer_pem: bytes) -> m.Guarantee | m.Offer:
        epsilon = min(rounded_epsilon(self._cost, stated.delta), stated.epsilon)
        stated = replace(stated, sigma=self._sigma, synopsis_epsilon=epsilon, may_leave_out=self._may_leave_out)
        return self.sharing.offer(stated, signer_pem)

    def check_share(self, allowed: float | None) -> None:
        """Raises unless the client may spend this, and notes if every record can surely pay. Public totals decide."""
        if not allowed:
            raise Refusal("synopsis_share", "you may not make synopses. Retry once its steward gives you a share")
        total = self.votes.budget.total
        cap = self._units(allowed)
        spent = self.votes.demand().units
        left_to_client = cap - spent.get(self._account, 0)
        by_synopses = sum(units for account, units in spent.items() if account.startswith(synopsis_account("")))
        left = cap if self._plan.new_rows else max(min(left_to_client, total - by_synopses), 0)
        if self._cost > left:
            advice = "" if self._plan.new_rows else ", or add --new-rows to use only the records that can still pay"
            raise Refusal(
                "synopsis_share",
                f"you may spend a share of {left / total:.4g} more on synopses. Ask for no more than that{advice}",
            )
        self._may_leave_out = self._cost > min(left_to_client, total - sum(spent.values()))

    def check(self, request: m.Sums) -> None:
        if self.number == len(self._plan.rounds):
            raise InputError("the synopsis has had all its sums")
        planned = self._plan.rounds[self.number].kind
        if request.asked.name != planned:
            raise InputError(f"round {self.number + 1} of this synopsis is for {planned}, and not {request.asked.name}")
        request.asked.check(self._layout)

    def deadline(self, request: m.Sums) -> float:
        rows = len(self.votes.dataset)
        usual = pacing.sum_deadline(rows, request.asked, self._layout, self.sharing.others)
        if self.number == 0:
            usual += pacing.payment_deadline(rows)
        return usual * self.votes.privacy.deadline_factor

    def answer(self, request: m.Sums, allowed: float | None) -> m.NoisyVotes | m.MaskedVotes:
        number = self.number
        self.number += 1  # whatever happens next, this round is used up
        dataset = self.votes.dataset
        left_out = []
        if number == 0:
            self.check_share(allowed)
            left_out = [self._may_leave_out]
            present = dataset.outcome(self._plan.outcome).present
            cap = self._units(allowed or 0)
            self._paid = self.votes.charge(self._account, self._cost, cap, present, self.sharing.trusted)
        exact = sums.add_up(request.asked, self._layout, dataset, self._paid)
        whole_scale = self.sharing.share or self._sigma
        scale = whole_scale / math.sqrt(self._plan.rounds[number].portion) * (1 + 1e-12)
        digest = hashlib.sha256(older_sums.sum_to_digest(request.asked)).digest()
        noisy = noise.gaussian(scale)(exact.tolist())
        return self.sharing.reply(noisy, np.frombuffer(digest, "<u4").tolist(), left_out)

    def _check_deadlines(self) -> None:
        """A round's parameters come only after the payment, so each round is taken to be as large as it can be."""
        for planned in self._plan.rounds:
            largest = kind_named(planned.kind).largest(self._layout)
            seconds = pacing.sum_deadline(len(self.votes.dataset), largest, self._layout)
            pacing.check_deadline(seconds, "Retry with fewer features, classes or times")

    def _units(self, share: float) -> int:
        """By its decimal digits, so that ten shares of 0.1 fit in one of 1."""
        return math.floor(Fraction(str(share)) * self.votes.budget.total)


def _signed(plan: Plan) -> dict[str, object]:
    """Members may spell names in different case. The outcome's definition is signed in place of its name."""
    names = {"features": list(map(fold, plan.features)), "outcome": "", "by": fold(plan.by)}
    return older_sums.plan_to_digest(plan) | names
