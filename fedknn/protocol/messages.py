"""The protocol's messages as plain values. proto/fedknn/v1/site.proto explains each field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
from fedknn.schema.filters import Filter
from fedknn.schema.points import Points
from fedknn.schema.scales import Scales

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


@dataclass(frozen=True)
class Question:
    points: Points
    filters: tuple[Filter, ...] = ()
    analyst: str = ""
    retry_token: bytes = b""
    outcome: str = ""
    """Empty for the label."""
    scales: Scales = ()
    own_noise: bool = False
    """For private votes: the sites are not invited to share the noise."""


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


class SignedKey(NamedTuple):
    signer: bytes
    terms: bytes
    key: bytes
    share: float
    signature: bytes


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


@dataclass(frozen=True)
class MaskedVotes:
    counts: Sequence[int]


PrivateRequest = OpenPrivate | Shell
PrivateReply = Guarantee | Offer | NoisyVotes | MaskedVotes
Request = Open | Probes | Claims | PrivateRequest
Reply = Answers | Labels | PrivateReply
