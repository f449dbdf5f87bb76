"""The protocol's messages as plain values. proto/fedknn/v1/site.proto explains each field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from fedknn.protocol import totals
from fedknn.protocol.rounds import (
    ID_BYTES,
    Answer,
    Answers,
    Claim,
    Claims,
    FollowUp,
    Key,
    Keys,
    Label,
    Labels,
    Probe,
    Probes,
    Winners,
)
from fedknn.schema import Schema
from fedknn.schema.filters import Filter
from fedknn.schema.points import Points
from fedknn.schema.scales import Scales
from fedknn.sums.base import Sum
from fedknn.sums.cohort import Cohort
from fedknn.sums.plan import Plan
from fedknn.sums.scope import Scope

__all__ = [
    "ID_BYTES",
    "Answer",
    "Answers",
    "Claim",
    "Claims",
    "FollowUp",
    "Key",
    "Keys",
    "Label",
    "Labels",
    "Probe",
    "Probes",
    "Winners",
]


class Original(NamedTuple):
    """What a question was under its caller's schema, before it was laid out by that of the member who answers."""

    schema: Schema
    points: Points
    scales: Scales
    keeps_ids: bool
    """Whether IDs may be made from these points, and so stay what they were before the member's schema grew."""


@dataclass(frozen=True)
class Question:
    """A batch of points, and the options that decide what a site does with them.

    A field that is added here, to `Options` and to the .proto under one name is an option. It is sent, relayed by
    hubs, logged, signed under shared noise and listed among what a member supports, with no further code.
    """

    points: Points
    filters: tuple[Filter, ...] = ()
    analyst: str = ""
    retry_token: bytes = b""
    outcome: str = ""
    """Empty for the label."""
    scales: Scales = ()
    by: str = ""
    group: str = ""
    """Only the rows whose `by` has this value answer."""
    scores: str = ""
    """An encoded `Scoring`, if each winner's score is wanted."""
    own_noise: bool = False
    """For private votes: the sites are not invited to share the noise."""
    original: Original | None = None
    """None if the caller has the member's own schema. It is never sent."""

    @property
    def points_for_ids(self) -> Points:
        return self.original.points if self.original and self.original.keeps_ids else self.points

    def as_asked(self, held: Schema) -> tuple[Schema, "Question"]:
        """The caller's schema, and the question under it. These are the same at every member that it reaches."""
        if self.original is None:
            return held, self
        return self.original.schema, replace(
            self, points=self.original.points, scales=self.original.scales, original=None
        )

    def options(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        return {name: value for name in OPTION_NAMES if (value := getattr(self, name)) != getattr(Question, name)}


_NOT_OPTIONS = ("points", "analyst", "retry_token", "own_noise", "original")
OPTION_NAMES = tuple(field.name for field in fields(Question) if field.name not in _NOT_OPTIONS)


@dataclass(frozen=True)
class Open:
    question: Question
    k: int
    probes: Probes
    max_distance: float = math.inf
    packed: bool = False
    """Asks for packed replies."""


@dataclass(frozen=True)
class OpenPrivate:
    question: Question
    radii: Sequence[float]
    roster: Sequence[str] = ()
    """All the sites that are asked, as an invitation to share the noise."""
    unsafe_masks: bool = False
    """Whether the invitation is version 0.2.0's, which is declined."""


class SignedKey(NamedTuple):
    signer: bytes
    digest: bytes
    key: bytes
    share: float
    signature: bytes
    epoch: bytes = b""


@dataclass(frozen=True)
class Shell:
    points: Sequence[int]
    keys: Sequence[SignedKey] = ()


@dataclass(frozen=True)
class Guarantee:
    epsilon: float
    delta: float
    sigma: float
    honest: int = 0
    epsilon_if_all_collude: float = 0.0
    synopsis_epsilon: float = 0.0
    may_leave_out: bool = False
    paid_with: tuple[str, ...] = ()
    paid_noise: bytes = b""


@dataclass(frozen=True)
class Offer:
    guarantee: Guarantee
    key: SignedKey | None
    declined: str = ""


@dataclass(frozen=True)
class PrivateUse:
    """How far a client has drawn on a site's private votes."""

    questions: int
    """The points that it has asked about, ever."""
    votes_per_record: int
    share: int
    """How many of each record's votes it may take."""
    left: int
    """How many more questions it can ask before a record may have retired, given what all clients have asked."""


@dataclass(frozen=True)
class NoisyVotes:
    counts: Sequence[int]
    may_have_retired: Sequence[bool] = ()


@dataclass(frozen=True)
class MaskedVotes:
    counts: Sequence[int]
    may_have_retired: Sequence[bool] = ()


@dataclass(frozen=True)
class OpenSynopsis:
    plan: Plan
    roster: Sequence[str] = ()
    token: bytes = b""
    asked: Schema | None = None
    """Once it has been received: the caller's schema, by which the sums are laid out."""


@dataclass(frozen=True)
class Sums:
    asked: Sum
    keys: Sequence[SignedKey] = ()


@dataclass(frozen=True)
class OpenSums:
    analyst: str = ""
    roster: Sequence[str] = ()
    of_cohorts: bool = False


@dataclass(frozen=True)
class KeyOffer:
    key: SignedKey | None
    declined: str = ""


@dataclass(frozen=True)
class ExactSum:
    scope: Scope
    asked: Sum
    keys: Sequence[SignedKey] = ()
    schema: Schema | None = None
    """Once it has been received: the caller's schema, by which the sum is laid out."""


@dataclass(frozen=True)
class CohortSum:
    cohort: Cohort
    keys: Sequence[SignedKey] = ()
    schema: Schema | None = None
    """Once it has been received, as are the rest: the caller's schema, by which the sum is laid out."""
    shared_outcomes: tuple[str, ...] = ()
    """Those of the cohort's outcomes that both schemas declare alike."""
    digest: bytes = b""
    """Of all that bears on the sum, so that masks cancel only between sites that were asked the same."""


@dataclass(frozen=True)
class Counts:
    counts: Sequence[int]
    """Modulo 2^64."""


ExactSumRequest = OpenSums | ExactSum | CohortSum
ExactSumReply = KeyOffer | Counts
PrivateRequest = OpenPrivate | Shell | OpenSynopsis | Sums
PrivateReply = Guarantee | Offer | NoisyVotes | MaskedVotes
Request = Open | Probes | Claims | PrivateRequest | ExactSumRequest | totals.Request
Reply = Answers | Labels | PrivateReply | ExactSumReply | totals.Reply
