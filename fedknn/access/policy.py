"""What one caller may ask."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Annotated, Any

from msgspec import Meta

from fedknn.config import Settings
from fedknn.errors import RefusedError
from fedknn.names import Role
from fedknn.pki.certificates import plain_fingerprint
from fedknn.protocol.messages import Question
from fedknn.protocol.permissions import Permissions
from fedknn.schema import Outcome, Schema, scales
from fedknn.schema.filters import Filter, outcomes_in
from fedknn.schema.groups import groupings
from fedknn.text import fold

Count = Annotated[int, Meta(ge=0, le=2**62)]


class Refusal(RefusedError):
    """A refusal under one rule, which the audit log records by name."""

    def __init__(self, rule: str, reason: str, **facts: Any) -> None:
        super().__init__(f"{reason} (rule: {rule})", code=rule, **facts)


class Policy(Settings, frozen=True, kw_only=True):
    """The rules that a site's clients and a hub's analysts have in common."""

    max_k: Count = 1000
    queries_per_day: Count = 10_000
    filters: bool = False
    outcomes: tuple[str, ...] | None = None
    """What may be asked for. None is the label alone."""
    by: tuple[str, ...] = ()
    """The categories by which patients may be compared."""
    scales: bool = False
    statistics: bool = False
    adjust: bool = False
    """Allows the exact sums that a model is fitted to, and the winners' scores by which an answer is adjusted."""
    until: date | None = None
    """The last day of access, in UTC."""
    key_fingerprint: str | None = None
    old_key_fingerprint: str | None = None
    """The key that the caller is replacing. It is accepted too, up to and including `old_key_until`."""
    old_key_until: date | None = None
    tls_name: str | None = None
    """The DNS name in the caller's certificate, where another CA chose it."""

    def __post_init__(self) -> None:
        _check_fingerprint("key_fingerprint", self.key_fingerprint)
        _check_fingerprint("old_key_fingerprint", self.old_key_fingerprint)
        if (self.old_key_fingerprint is None) != (self.old_key_until is None):
            raise ValueError("old_key_fingerprint and old_key_until must be set together")

    def old_key_accepted(self, today: date) -> bool:
        return self.old_key_until is not None and today <= self.old_key_until

    def accepts_key(self, fingerprint: str, today: date) -> bool:
        if self.key_fingerprint is None or plain_fingerprint(self.key_fingerprint) == fingerprint:
            return True
        return self.old_key_accepted(today) and plain_fingerprint(self.old_key_fingerprint or "") == fingerprint

    @property
    def allowances(self) -> dict[str, int | None]:
        """The daily cap on each thing that is counted."""
        return {"queries": self.queries_per_day}

    def permissions(self, schema: Schema) -> Permissions:
        """These rules, as their caller is told them."""
        outcomes = tuple(outcome.name for outcome in schema.outcomes if self.allows_outcome(outcome, schema))
        by = tuple(grouping.name for grouping in groupings(schema) if fold(grouping.name) in map(fold, self.by))
        return Permissions(
            max_k=self.max_k,
            by=by,
            outcomes=outcomes,
            filters=self.filters,
            scales=self.scales,
            statistics=self.statistics,
            adjust=self.adjust,
        )

    def allows_role(self, role: Role) -> bool:
        return True

    def allows_outcome(self, outcome: Outcome, schema: Schema) -> bool:
        return fold(outcome.name) in map(fold, [schema.label.name] if self.outcomes is None else self.outcomes)

    def check_outcome(self, name: str, schema: Schema) -> None:
        if not self.allows_outcome(outcome := schema.outcome(name), schema):
            raise Refusal("outcomes", f"you may not ask for {outcome.name!r}. Retry once its administrator lists it")

    def check_by(self, name: str) -> None:
        if name and fold(name) not in map(fold, self.by):
            raise Refusal("by", f"you may not compare patients by {name!r}. Retry once its administrator lists it")

    def check_conditions(self, conditions: Sequence[Filter], schema: Schema) -> None:
        """A condition on an outcome tells what a group of that outcome would, so it needs the same rule."""
        if conditions and not self.filters:
            raise Refusal("filters", "filters are not allowed. Retry without them")
        for name in outcomes_in(conditions, schema):
            self.check_by(name)

    def check_statistics(self) -> None:
        if not self.statistics:
            raise Refusal("statistics", "statistics are not allowed. Retry once its administrator turns them on")

    def check_adjust(self) -> None:
        if not self.adjust:
            reason = "fitting a model and adjusting answers are not allowed. Retry once its administrator turns them on"
            raise Refusal("adjust", reason)

    def check(self, question: Question, k: int | None, schema: Schema) -> None:
        """`k` is None where the question has none."""
        if k is not None and k > self.max_k:
            reason = f"k is {k}, above the limit of {self.max_k}. Retry with a smaller k"
            raise Refusal("max_k", reason, maximum=self.max_k)
        self.check_conditions(question.filters, schema)
        self.check_outcome(question.outcome, schema)
        self.check_by(question.by)
        if question.scores:
            self.check_adjust()
        if not self.scales and scales.chosen(question.scales, schema):
            raise Refusal("scales", "scales of your own are not allowed. Retry without them")


def _check_fingerprint(rule: str, written: str | None) -> None:
    if written is not None and not re.fullmatch("[0-9a-f]{64}", plain_fingerprint(written)):
        raise ValueError(f"{rule} must be the 64 hex digits that `cert show` prints")
