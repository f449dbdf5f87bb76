"""A stream's steps for sums without noise. Each sum is checked, charged and logged before a row is touched."""

import functools
import hashlib
import struct
from typing import Any

import msgspec
import numpy as np

from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.access.statistics import admit_cohort
from fedknn.errors import InputError
from fedknn.protocol import exact_sums
from fedknn.protocol import messages as m
from fedknn.sums.layout import Layout
from site_agent import sums
from site_agent.config import ClientPolicy
from site_agent.masks.agreement import Agreement
from site_agent.masks.pairwise import Masks
from site_agent.masks.roster import Declined, Roster, roster_of
from site_agent.server.private_steps import OUT_OF_ORDER
from site_agent.server.served import Served
from site_agent.statistics import cohort

_PURPOSE = "exact sums"


class SumSteps:
    """The caller may see this site's records, so it may also go without masks. They spare it each site's share."""

    def __init__(self, call: AuditedCall[ClientPolicy], served: Served, opening: m.OpenSums) -> None:
        self._call = call
        self._served = served
        self._opening = opening
        self._roster: Roster = {}
        self._agreement: Agreement | None = None
        self._masks: Masks | None = None

    def offer(self) -> m.KeyOffer:
        """The reply to the opening. It follows from the settings alone, and so is neither charged nor logged."""
        if not self._served.roster:
            return m.KeyOffer(None)
        identity, _ = self._call.control.credentials.current()
        try:
            self._roster = roster_of(self._opening.roster, self._served.roster)
            self._agreement = Agreement(self._roster, _PURPOSE, identity.key_pem)
        except Declined as reason:
            return m.KeyOffer(None, str(reason))
        return m.KeyOffer(self._agreement.offered)

    def answer(self, request: m.ExactSum | m.CohortSum, policy: ClientPolicy) -> m.Counts:
        if isinstance(request, m.CohortSum) != self._opening.of_cohorts:  # the opening decides which rule applies
            raise InputError(OUT_OF_ORDER)
        if isinstance(request, m.CohortSum):
            digest = request.digest
            counts = self._cohort_sum(request, policy)
        else:
            digest = self._digest(request)
            counts = self._exact_sum(request, digest, policy)
        if self._masks is None:
            return m.Counts(np.array(counts, np.int64).view(np.uint64).tolist())
        return m.Counts(self._masks.hide(counts, struct.unpack("<8I", digest)))

    def _exact_sum(self, request: m.ExactSum, digest: bytes, policy: ClientPolicy) -> list[int]:
        call = self._call
        rows = self._served.rows
        call.note_sums(self._opening.analyst, request.scope)
        policy.check_outcome(request.scope.outcome, rows.schema)
        policy.check_by(request.scope.by)
        if request.keys:
            self._agree(request)

        layout = Layout(request.schema or rows.schema, request.scope)
        details: dict[str, Any] = {
            "given": {"kind": request.asked.name, "features": request.scope.features, "sha256": digest.hex()},
            "table": rows.origin | {"rows": len(rows)},
        }
        if request.keys:
            details["shared_with"] = list(self._roster)
        with call.allowed():
            call.record("exact sum", **details)
        total = np.sum(rows.each_part(functools.partial(sums.add_up, request.asked, layout)), axis=0)
        return list(total.tolist())

    def _cohort_sum(self, request: m.CohortSum, policy: ClientPolicy) -> list[int]:
        call = self._call
        rows = self._served.rows
        call.begin_another()
        call.note_cohort(self._opening.analyst, request.cohort)
        if request.keys:
            self._agree(request)
        outcomes = admit_cohort(call, policy, request, rows.schema)

        rules = cohort.Rules(policy.permissions(rows.schema).outcomes, policy.min_cell)
        share, given = cohort.add_up(rows, request.cohort, request.schema or rows.schema, outcomes, rules)
        details: dict[str, Any] = {"given": given, "table": rows.origin | {"rows": len(rows)}}
        if self._masks is not None:
            details["shared_with"] = list(self._roster)
        call.record("statistics given", **details)
        return share.flat()

    def _agree(self, request: m.ExactSum | m.CohortSum) -> None:
        if self._agreement is None:
            raise Refusal("shared", "it takes keys only after it has offered its own")
        try:
            self._masks = self._agreement.agree(request.keys)
        except Declined as reason:
            raise Refusal("shared", f"{reason}, so it makes no masks") from None

    def _digest(self, request: m.ExactSum) -> bytes:
        """Of all that bears on the sum, so that masks cancel only between sites that were asked the same."""
        scope = msgspec.json.encode(request.scope).decode().casefold()  # members may spell a name in another case
        schema = exact_sums.fingerprint(request.schema or self._served.rows.schema, request.scope)
        asked = [schema.hex(), scope, request.asked.name, request.asked.parameters()]
        return hashlib.sha256(msgspec.json.encode(asked)).digest()
