"""What an asker may request of a synopsis: a list of sums, each with its portion of the budget."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.sums.base import Sum
from fedknn.sums.kinds import kind_named
from fedknn.sums.scope import Scope

MAX_ROUNDS = 16
_LEAST_PORTION = 0.01


class Round(NamedTuple):
    kind: str
    portion: float
    """Its part of the synopsis's budget."""


FOUR_ROUNDS = (Round("totals", 0.12), Round("effects", 0.30), Round("products", 0.18), Round("cells", 0.40))
"""What a message or a file means if it names no rounds, as those of version 0.3.0 do not. It must never change."""


@dataclass(frozen=True, kw_only=True)
class Plan(Scope):
    """proto/fedknn/v1/site.proto explains each field."""

    share: float
    new_rows: bool = False
    analyst: str = ""
    rounds: tuple[Round, ...] = FOUR_ROUNDS

    def checked(self, schema: Schema) -> Self:
        if not 0 < self.share <= 1:
            raise InputError("The share must be above 0, and at most 1 for a record's whole budget.", option="share")
        if not self.features:
            raise InputError("A synopsis needs at least one feature. Codes do not count.", option="features")
        self.check(schema)
        self._check_rounds()
        return self

    def portion(self, kind: type[Sum]) -> float:
        """That of the last round of this kind."""
        return dict(self.rounds)[kind.name]

    def _check_rounds(self) -> None:
        if not 0 < len(self.rounds) <= MAX_ROUNDS:
            raise InputError(f"A synopsis takes 1 to {MAX_ROUNDS} rounds.")
        for planned in self.rounds:
            kind_named(planned.kind)
            if not _LEAST_PORTION <= planned.portion <= 1:
                raise InputError(f"A round's portion of the budget must be from {_LEAST_PORTION} to 1.")
        if math.fsum(planned.portion for planned in self.rounds) > 1:
            raise InputError("The rounds' portions add up to more than the synopsis pays for.")
