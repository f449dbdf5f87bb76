"""A site's part in one synopsis. docs/guarantee.md gives the argument that this file must keep."""

import hashlib
import json
import math
from dataclasses import asdict, replace
from fractions import Fraction

import numpy as np

from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.synopsis.layout import Layout, check_parameters, sum_length
from fedknn.synopsis.plan import ONE, PORTIONS, TOTALS
from fedknn.text import fold
from site_agent.private import noise, pacing, restoring, sums
from site_agent.private.budget import sigma_of
from site_agent.private.demand import synopsis_account
from site_agent.private.sharing import MAX_SHARE, Sharing
from site_agent.private.votes import PrivateVotes, rounded_epsilon


class SynopsisSession:
    """The whole cost is charged before the first sum, and the four sums together cannot spend more."""

    def __init__(self, votes: PrivateVotes, request: m.OpenSynopsis, client: str) -> None:
        restoring.check(votes.state)
        self.votes, self._plan, self._account = votes, request.plan, synopsis_account(client)
        self._layout, self.number = Layout(votes.schema, request.plan), TOTALS
        self.share, self._cost = request.plan.share, self._units(request.plan.share)
        if not self._cost or (sigma := ONE * sigma_of(self._cost)) >= MAX_SHARE:
            raise InputError("that share is too small to give anything but noise")
        self._sigma, plan = sigma, asdict(request.plan)
        plan |= {"features": list(map(fold, request.plan.features)), "outcome": "", "by": fold(request.plan.by)}
        self.sharing = Sharing(votes.privacy, request.roster, votes.schema, request.plan.outcome, {"synopsis": plan})

    def offer(self, stated: m.Guarantee, signer_pem: bytes) -> m.Guarantee | m.Offer:
        own = min(rounded_epsilon(self._cost, stated.delta), stated.epsilon)
        stated = replace(stated, sigma=self._sigma, synopsis_epsilon=own, may_leave_out=self._may_leave_out)
        return self.sharing.offer(stated, signer_pem)

    def check_share(self, allowed: float | None) -> None:
        """Raises unless the client may spend this, and notes if every record can surely pay. Public totals decide."""
        if not allowed:
            raise Refusal("synopsis_share", "you may not make synopses. Retry once its steward gives you a share")
        total, cap, spent = self.votes.budget.total, self._units(allowed), self.votes.demand().units
        own_left = cap - spent.get(self._account, 0)
        by_synopses = sum(units for account, units in spent.items() if account.startswith(synopsis_account("")))
        left = cap if self._plan.new_rows else max(min(own_left, total - by_synopses), 0)
        if self._cost > left:
            advice = "" if self._plan.new_rows else ", or add --new-rows to use only the records that can still pay"
            raise Refusal(
                "synopsis_share",
                f"you may spend a share of {left / total:.4g} more on synopses. Ask for no more than that{advice}",
            )
        self._may_leave_out = self._cost > min(own_left, total - sum(spent.values()))

    def check(self, request: m.Sums) -> None:
        if self.number == len(PORTIONS):
            raise InputError("the synopsis has had all its sums")
        check_parameters(self._layout, self.number, request.parameters)

    def deadline(self, request: m.Sums) -> float:
        layout, given = self._layout, request.parameters
        counts, work = sum_length(layout, self.number, given), len(layout.terms) + layout.bins
        work += len(given.terms) * len(given.targets) // layout.bins + len(given.terms) ** 2 // 200
        usual = pacing.sum_deadline(
            len(self.votes.dataset), work, counts, self.sharing.others, pays=self.number == TOTALS
        )
        return usual * self.votes.privacy.deadline_factor

    def answer(self, request: m.Sums, allowed: float | None) -> m.NoisyVotes | m.MaskedVotes:
        number, dataset, left_out = self.number, self.votes.dataset, []
        self.number += 1  # whatever happens next, this round is used up
        if number == TOTALS:
            self.check_share(allowed)
            left_out = [self._may_leave_out]
            present = dataset.outcome(self._plan.outcome).present
            cap = self._units(allowed or 0)
            self._paid = self.votes.charge(self._account, self._cost, cap, present, self.sharing.trusted)
        exact = sums.add_up(self._layout, number, request.parameters, dataset, self._paid)
        scale = (self.sharing.share or self._sigma) / math.sqrt(PORTIONS[number]) * (1 + 1e-12)
        digest = hashlib.sha256(json.dumps(asdict(request.parameters)).encode()).digest()
        return self.sharing.reply(noise.gaussian(scale)(exact), np.frombuffer(digest, "<u4").tolist(), left_out)

    def _units(self, share: float) -> int:
        """By its decimal digits, so that ten shares of 0.1 fit in one of 1."""
        return math.floor(Fraction(str(share)) * self.votes.budget.total)
