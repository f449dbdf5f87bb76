"""A site's state for one batch of totals. No I/O. docs/totals.md says who learns what.

The caller only carries messages. It cannot open a count or choose a cut, and whether a site refuses, how long a message
is and how many rounds there are all follow from the request, the rules and the pooled counts. So they are the same at
every site, and single out none.
"""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedknn.protocol import messages as m
from fedknn.protocol import runs, totals
from fedknn.text import fold
from site_agent.exact.rows import ServedRows
from site_agent.exact.shortlists import Shortlists
from site_agent.masks.agreement import Agreement
from site_agent.masks.roster import Declined, whole_roster
from site_agent.masks.sealing import SealedSums
from site_agent.totals import reach
from site_agent.totals.narrowing import Limit, Listed, Narrowing

_RULES = struct.Struct("<2Q")


class Rules(NamedTuple):
    """Each site signs its own with its key. All then keep to the strictest, so that they withhold the same totals."""

    min_k: int
    max_k: int

    @staticmethod
    def strictest(keys: Sequence[m.SignedKey]) -> "Rules":
        if any(len(key.epoch) != _RULES.size for key in keys):
            raise Declined("a site has not signed its rules")
        signed = [Rules(*_RULES.unpack(key.epoch)) for key in keys]
        return Rules(max(rules.min_k for rules in signed), min(rules.max_k for rules in signed))


class TotalsSession:
    """Its steps are `offer`, `agree`, `first_counts`, and then `next_reply` until that gives the totals.

    Any may raise Declined, which ends the stream.
    """

    summed: Mapping[str, object]
    """The rows that are in the totals, as the log names them. It is set with the last reply."""

    def __init__(self, opening: totals.OpenTotals, rows: ServedRows, listed: Mapping[str, str], rules: Rules) -> None:
        """`listed` is the site's own roster."""
        self.roster = whole_roster(opening.roster, listed)
        self.rules = rules
        self._opening = opening
        self._rows = rows
        self._schema, self._as_asked = opening.question.as_asked(rows.schema)  # the sites' own schemas may differ
        self._groups = opening.groups(self._schema)
        self._tallies = opening.tallies(self._schema)
        self._count_type = np.dtype(f"<u{opening.count_bytes}")

    def offer(self, signer_pem: bytes) -> totals.TotalsOffer:
        self._agreement = Agreement(self.roster, self._request(), signer_pem, epoch=_RULES.pack(*self.rules))
        return totals.TotalsOffer(self._agreement.offered)

    def agree(self, keys: Sequence[m.SignedKey]) -> None:
        self._masks = self._agreement.agree(keys)
        self._sums = SealedSums(self._masks)
        self.rules = Rules.strictest(keys)

    def first_counts(self, id_secret: bytes) -> totals.SealedCounts:
        """This is the first step that looks at a row."""
        opening = self._opening
        if opening.question.by:
            length = max(min(opening.longest_list, self.rules.max_k), opening.k)
            limit = Limit(opening.k, most=length - 1)
        else:
            length = opening.k
            limit = Limit(opening.k, most=opening.k)
        questions = [replace(opening.question, group=group) for group in self._groups]
        by_group = [self._rows.shortlists(question, length, np.inf, id_secret) for question in questions]
        self._lists = Shortlists.join(by_group)
        points = len(opening.question.points)
        groups, owners = np.divmod(runs.owners(self._lists.sizes), points)
        self._listed = Listed(self._lists.keys, owners, groups)
        self._narrowing = Narrowing(self._listed, points, len(self._groups), limit, opening.most_counts)
        return self._sealed_counts()

    def next_reply(self, sealed: Sequence[bytes]) -> totals.SealedCounts | totals.MaskedTotals:
        """`sealed` are all sites' last counts."""
        narrowing = self._narrowing
        pooled = np.frombuffer(self._sums.open(sealed), self._count_type)
        narrowing.advance(pooled.astype(np.int64).reshape(narrowing.shape))
        return self._masked_totals() if narrowing.is_done else self._sealed_counts()

    def _sealed_counts(self) -> totals.SealedCounts:
        return totals.SealedCounts(self._sums.seal(self._narrowing.counts().astype(self._count_type).tobytes()))

    def _masked_totals(self) -> totals.MaskedTotals:
        """A set of winners that is smaller than min_k is withheld: it reads as one with no patients."""
        narrowing = self._narrowing
        listed = self._listed
        is_given = narrowing.winners >= self.rules.min_k
        patients = np.where(is_given, narrowing.winners, 0)
        summed = np.flatnonzero(narrowing.won & is_given[listed.points, listed.groups])
        sets = listed.points[summed] * len(self._groups) + listed.groups[summed]
        columns = [column for column in (self._lists.labels, self._lists.scores) if column is not None]
        site_totals = b"".join(
            tally.add_up(column[summed], sets, patients.size)
            for tally, column in zip(self._tallies, columns, strict=True)
        )
        self.summed = self._lists.for_log(listed.points[summed], summed, with_ids=False)

        reaches = reach.reaches(narrowing.first_counts, patients)
        unlike: list[bool] = []
        if self._opening.question.by:
            marks = reach.unlike(narrowing.first_counts, patients, self._opening.k, self._schema.metric)
            unlike = marks.ravel().tolist()
        pooled = totals.Pooled(tuple(patients.ravel().tolist()), tuple(reaches.tolist()), tuple(unlike))
        return totals.MaskedTotals(self._masks.hide_bytes(site_totals), pooled)

    def _request(self) -> dict[str, object]:
        """All that bears on the replies or the log. Sites that differ in any of it come to no masks."""
        opening = self._opening
        question = self._as_asked
        schema = self._schema
        # Only names are folded. A value in another case meets no row, and would take a site out of the total.
        spelled_alike = {
            "outcome": [column.meaning for column in schema.outcome(question.outcome).columns],
            "filters": [[fold(test.feature), test.operator, test.values] for test in question.filters],
            "by": [fold(question.by), self._groups],
        }
        return {
            "totals": [opening.k, opening.at, opening.group_limit],
            "schema": schema.fingerprint.hex(),
            "options": question.options() | spelled_alike,
            "points": [point.hex() for point in question.points.canonical],
            "analyst": question.analyst,
        }
