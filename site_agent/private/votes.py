"""Private votes: noisy class counts per shell. docs/guarantee.md gives the argument that this file must keep."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedknn.access.audit import LEDGER_MARK
from fedknn.access.policy import Refusal
from fedknn.access.state import State
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import older
from fedknn.schema import Schema, scales
from fedknn.schema.features.codes import listed, members
from fedknn.tables.cells.identifiers import patient_keys
from fedknn.text import fold
from site_agent.config import ClientPolicy, Privacy, SharedNoise
from site_agent.data.dataset import Dataset
from site_agent.exact.rows import NO_PRIVACY_ON_RAY, MemoryRows, ServedRows
from site_agent.exact.session import check_points
from site_agent.private import demand, ledger, noise, pacing
from site_agent.private.budget import Budget
from site_agent.private.demand import Share
from site_agent.private.promises import Promises
from site_agent.private.reach import Reach
from site_agent.private.sharing import Sharing

_ASKERS = 64


class PrivateVotes:
    """One table under one `[privacy]` setting."""

    def __init__(self, table: ServedRows, privacy: Privacy, state: State) -> None:
        if not isinstance(table, MemoryRows):
            raise InputError(NO_PRIVACY_ON_RAY)
        self._ledger = ledger.Ledger(state, table.schema.id or "", ledger_keys(table.dataset))
        self.schema = table.schema
        self._table = table
        self.dataset = table.dataset
        self.budget = Budget.of(privacy)
        self.privacy = privacy
        self.state = state
        self.promises = Promises()
        self._reaches: dict[tuple[str, str], Reach] = {}
        with state.transaction() as db:
            demand.begin(db, self.budget)

    def check_open(self) -> None:
        """Raises while private answers wait for the steward."""
        self._ledger.check_open()

    def use(self, share: Share) -> m.PrivateUse:
        """For the client's status."""
        asked = self.demand()
        budget = self.budget
        questions = asked.questions.get(share.client, 0)
        left = max(asked.margin(budget, share), 0)
        return m.PrivateUse(questions, self.privacy.votes_per_record, share.cap(budget) // budget.cost, left)

    def demand(self) -> demand.Demand:
        with self.state.reader() as db:
            return demand.read(db)

    def charge(
        self,
        account: str,
        cost: int,
        cap: int,
        present: NDArray[np.bool_] | None,
        trusted: SharedNoise | None,
        record: Callable[..., None],
    ) -> NDArray[np.bool_]:
        """Take `cost` from each row that is `present` and can pay all of it, and say which did.

        `record` is called with the same transaction and the `payers`, in the form that `rows_of` reads.
        """
        while True:
            most = min(cost, max(cap - self.demand().units.get(account, 0), 0))  # no record pays past the cap
            paying = self._ledger.left(self.budget, account, cap) >= cost
            if present is not None:
                paying &= present
            record_payers = functools.partial(record, payers=self._ledger.patients_of(paying))
            if self._ledger.spend(paying * cost, self.budget, account, ledger.Asked(0, most), trusted, record_payers):
                return paying

    def rows_of(self, payers: bytes) -> NDArray[np.bool_]:
        return self._ledger.rows_of(payers)

    def reach(self, client: str, analyst: str) -> Reach:
        """A hub names its own analysts, so only so many are remembered."""
        reach = self._reaches.get((client, analyst)) or Reach(self.schema)
        if len(self._reaches) < _ASKERS:
            self._reaches[client, analyst] = reach
        return reach

    def margin(self, share: Share) -> int:
        """As of the last shell. Below zero, it is by how many questions a record may have run out."""
        return self._ledger.demand.margin(self.budget, share)

    @property
    def mark(self) -> dict[str, Any]:
        """For a shell's audit entry."""
        return {LEDGER_MARK: self._ledger.shells}

    def deadline(self, points: int, outcome: str, masks: int = 0, lists: Sequence[int] = ()) -> float:
        """Seconds from the start of a shell to its reply."""
        classes = len(self._table.dataset.outcome(outcome).classes)
        usual = pacing.deadline(len(self._table), self.schema.dimensions, classes, points, masks, lists)
        return usual * self.privacy.deadline_factor

    def count(
        self,
        question: m.Question,
        inner: float,
        outer: float,
        share: Share,
        sharing: Sharing | None = None,
        new: int = 0,
    ) -> list[int]:
        """Noisy counts, point by point. What they cost is on disk before they exist. For one thread at a time.

        A record votes for the first points that reach it, for as long as its own budget and the client's share last.
        `new` is the number of questions that this shell begins.
        """
        outcome = self._table.dataset.outcome(question.outcome)
        by_name = sorted(range(len(outcome.classes)), key=outcome.classes.__getitem__)  # as the wire has them
        budget = self.budget
        asked = ledger.Asked(new, new * budget.cost)
        trusted = sharing.trusted if sharing else None
        add_noise = noise.gaussian(sharing.share) if sharing and sharing.share else budget.add_noise
        while True:
            before = self._ledger.left(budget, share.client, share.cap(budget)) // budget.cost
            left = before.copy()
            counts = []
            for rows in self._table.shells(question, inner, outer, before > 0):
                voters = rows[left[rows] > 0]
                left[voters] -= 1
                tally = np.bincount(outcome.values[voters].astype(np.intp), minlength=len(by_name))
                counts += tally[by_name].tolist()
            if self._ledger.spend((before - left) * budget.cost, budget, share.client, asked, trusted):
                return add_noise(counts)


class PrivateSession:
    """One batch's way outward through its shells."""

    def __init__(self, votes: PrivateVotes, request: m.OpenPrivate) -> None:
        if reason := votes.schema.outcome(request.question.outcome).why_not_private:
            raise InputError(reason)
        if (cap := votes.privacy.max_radius) is not None:
            _check_reach(request, cap, votes.schema)
        votes.check_open()
        self.votes = votes
        self._opening = request
        self._question = request.question
        self._radii = [-math.inf, *request.radii]  # the first shell holds distance 0 too
        asked, question = request.question.as_asked(votes.schema)  # the sites' own schemas may differ
        signed = _signed(replace(request, question=question))
        self.sharing = Sharing(votes.privacy, request.roster, asked, question.outcome, signed)

    def offer(self, stated: m.Guarantee, signer_pem: bytes) -> m.Guarantee | m.Offer:
        """The reply to the opening. Whatever it offers, the caller may still ask for the site's own noise."""
        if self._opening.unsafe_masks and self.votes.privacy.shared:
            return m.Offer(stated, None, older.UNSAFE_MASKS)
        return self.sharing.offer(stated, signer_pem)

    def check(self, request: m.Shell) -> None:
        check_points(request.points, len(self._question.points))
        if len(self._radii) < 2:
            raise InputError("every shell has been opened")

    def deadline(self, request: m.Shell) -> float:
        coded = self.votes.schema.coded
        points = self._question.points.take(request.points).categories
        set_sizes = []
        for place, feature in enumerate(coded, -len(coded)):  # a point's lists of codes come last
            set_sizes += [len(members(listed(point[place] or ""), feature.prefixes)) for point in points]
        return self.votes.deadline(len(points), self._question.outcome, self.sharing.others, set_sizes)

    def shell(self, request: m.Shell, share: Share) -> m.NoisyVotes | m.MaskedVotes:
        inner = self._radii.pop(0)
        question = replace(self._question, points=self._question.points.take(request.points))
        # Shells do not overlap, so a question takes at most one vote from a record, however many it opens.
        new = len(self._question.points) if inner == -math.inf else 0
        counts = self.votes.count(question, inner, self._radii[0], share, self.sharing, new)
        if new:
            self._reach = self.votes.reach(share.client, question.analyst)
            self._places = self._reach.remember(self._question)
        retired = self._may_have_retired(request.points, self._reach, self.votes.margin(share))
        return self.sharing.reply(counts, request.points, retired)

    def _may_have_retired(self, points: Sequence[int], reach: Reach, margin: int) -> list[bool]:
        """For each point, whether more questions than a record has votes may have met it, this one included."""
        _, stretch = scales.stretch(self._question.scales, self.votes.schema)
        radius = self._radii[0] * stretch
        may_have_retired = []
        for point in points:
            is_remembered = point < len(self._places)
            far_questions = reach.extend(self._places[point], radius) if is_remembered else 0
            may_have_retired.append(margin + far_questions < 0)
        return may_have_retired


def _signed(request: m.OpenPrivate) -> dict[str, object]:
    question = request.question
    return {
        "terms": question.options() | {"outcome": "", "filters": [fold(str(test)) for test in question.filters]},
        "radii": request.radii,
        "points": [point.hex() for point in question.points.canonical],
        "analyst": question.analyst,
        "batch": question.retry_token.hex(),
    }


def _check_reach(request: m.OpenPrivate, cap: float, schema: Schema) -> None:
    """`cap` is a distance under the schema's scales, and wider ones would stretch a radius past it."""
    _, stretch = scales.stretch(request.question.scales, schema)
    if math.isinf(stretch):
        raise Refusal("max_radius", "cosine under other scales can reach past its max_radius. Retry without them")
    if request.radii[-1] * stretch > cap:
        where = " under those scales" if stretch > 1 else ""
        raise Refusal(
            "max_radius", f"a radius is above the limit of {cap / stretch:g}{where}. Retry with smaller --radii"
        )


def share_of(client: str, policy: ClientPolicy) -> Share:
    return Share(client.lower(), policy.votes_per_record)  # as in certificates, case makes no other client


def ledger_keys(dataset: Dataset) -> list[str]:
    """Each row's key in the ledger. Raises if the dataset can give neither private votes nor a synopsis."""
    label = dataset.schema.label
    name = dataset.schema.id
    if all(outcome.kind == "category" and not outcome.values for outcome in dataset.schema.outcomes):
        raise InputError(
            f"[privacy] needs `values` under [label] in the schema: which classes of {label.name!r} "
            "occur here would itself be a disclosure."
        )
    if dataset.patients is None:
        raise InputError("[privacy] needs `id` in the schema, to keep each record's spent votes under.")
    rows: dict[str, int] = {}
    for patient, row in zip(patient_keys(dataset.patients).to_pylist(), dataset.source_rows.tolist(), strict=True):
        if patient is None:
            raise InputError(f"[privacy] needs an id in every row, and {name!r} is missing in row {row + 1}.")
        if (first := rows.setdefault(str(patient), row)) != row:
            raise InputError(
                f"[privacy] needs one row for each id, and {name!r} is repeated in rows {first + 1} and {row + 1}."
            )
    return list(rows)
