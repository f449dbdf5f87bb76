"""The messages of totals, and their limits. proto/fedknn/v1/site.proto explains each field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fedknn import limits
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.sums.tallies import ScoreTally, Tally, tally_of

if TYPE_CHECKING:
    from fedknn.protocol.messages import Question, SignedKey

FEWEST_SITES = 3
MOST_SITES = 128
BANDS = 32
"""Into how many bands the first round of counts divides all distances."""
REACHES = (0.125, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 32.0, 64.0, math.inf)
"""The fixed scale on which an asker is told how far the winners reach."""

_RELAYED_BYTES = limits.MAX_REQUEST_BYTES * 3 // 4  # the rest is room for keys


@dataclass(frozen=True)
class OpenTotals:
    question: "Question"
    k: int
    roster: Sequence[str]
    at: tuple[float, ...] = ()
    group_limit: int = 0

    def tallies(self, schema: Schema) -> list[Tally]:
        """That of the outcome, and then that of the scores if the question has any."""
        of_outcome = tally_of(schema.outcome(self.question.outcome), self.at)
        return [of_outcome, ScoreTally()] if self.question.scores else [of_outcome]

    def groups(self, schema: Schema) -> list[str]:
        """In the order of the totals. Without `by` there is one, with no name."""
        return sorted(group_names(schema, self.question.by)) or [""]

    @property
    def longest_list(self) -> int:
        """The most rows that a site may list for one point and group."""
        return self.group_limit + 1 if self.question.by else self.k

    @property
    def count_bytes(self) -> int:
        """The width of a count, which must hold the sum over all sites."""
        return 2 if len(self.roster) * self.longest_list < 2**16 else 4

    @property
    def most_counts(self) -> int:
        """How many counts a site may send in one round, given that each site is sent those of all."""
        return _RELAYED_BYTES // (len(self.roster) * self.count_bytes)

    def width(self, schema: Schema) -> int:
        """What a site holds for each point, in rows. Totals that take more room than the rows count in their place."""
        size = sum(tally.size for tally in self.tallies(schema))
        return len(self.groups(schema)) * max(self.longest_list, size // 64)

    def most_points(self, schema: Schema) -> int:
        by_memory = limits.MAX_BATCH_CANDIDATES // self.width(schema)
        by_messages = self.most_counts // (BANDS * len(self.groups(schema)))
        return max(min(by_memory, by_messages), 1)


@dataclass(frozen=True)
class Relay:
    keys: Sequence["SignedKey"] = ()
    sealed: Sequence[bytes] = ()


@dataclass(frozen=True)
class TotalsOffer:
    key: "SignedKey"


@dataclass(frozen=True)
class SealedCounts:
    sealed: bytes


@dataclass(frozen=True)
class Pooled:
    """What the sites have worked out together, and all say alike."""

    patients: tuple[int, ...]
    reaches: tuple[int, ...]
    unlike: tuple[bool, ...]


@dataclass(frozen=True)
class MaskedTotals:
    masked: bytes
    pooled: Pooled


Request = OpenTotals | Relay
Reply = TotalsOffer | SealedCounts | MaskedTotals
