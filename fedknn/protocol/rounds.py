"""The rounds of an exact query. Each message holds a whole batch as arrays, and can be made or read point by point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol import runs
from fedknn.protocol.runs import Ints

ID_BYTES = 16

Key = tuple[float, bytes]
"""A row's distance and random ID. Rows are ordered by it, so no two tie."""


class FollowUp(NamedTuple):
    time: float
    event: bool
    """Whether that time ended in the event."""
    competing: bool = False
    """Whether it ended in another event, after which this one cannot happen. With neither, the patient was censored."""


Label = str | float | FollowUp


@dataclass(frozen=True, eq=False)
class Keys:
    distances: NDArray[np.float64]
    ids: NDArray[np.void]

    @staticmethod
    def of(keys: Sequence[Key]) -> "Keys":
        return Keys.from_wire([distance for distance, _ in keys], b"".join([row_id for _, row_id in keys]))

    @staticmethod
    def from_wire(distances: Sequence[float], ids: bytes) -> "Keys":
        return Keys(np.array(distances, np.float64), np.frombuffer(ids, f"V{ID_BYTES}"))

    @staticmethod
    def join(parts: Sequence["Keys"]) -> "Keys":
        return Keys(np.concatenate([part.distances for part in parts]), np.concatenate([part.ids for part in parts]))

    def __len__(self) -> int:
        return len(self.distances)

    def __getitem__(self, chosen: Ints | NDArray[np.bool_] | slice) -> "Keys":
        return Keys(self.distances[chosen], self.ids[chosen])

    def tolist(self) -> list[Key]:
        return list(zip(self.distances.tolist(), self.ids.tolist(), strict=True))

    def words(self) -> NDArray[np.uint64]:
        """Each ID as two numbers that order it, of shape (2, keys)."""
        return np.ascontiguousarray(self.ids).view(">u8").astype(np.uint64).reshape(-1, 2).T

    def order(self, points: Ints) -> Ints:
        """The positions that sort these by point, and then by key."""
        order = np.argsort(self.distances)
        order = order[np.argsort(points[order].astype(np.uint16), kind="stable")]  # for 16 bits this is a radix sort
        distances = self.distances[order]
        owners = points[order]
        tied = (distances[1:] == distances[:-1]) & (owners[1:] == owners[:-1])
        if tied.any():
            high, low = self.words()
            return np.lexsort((low, high, self.distances, points))
        return order


class Probe(NamedTuple):
    point: int
    ranks: Sequence[int]
    count_up_to: Key | None = None


class Answer(NamedTuple):
    size: int
    keys: Sequence[Key]
    counted: int | None = None


class Claim(NamedTuple):
    point: int
    winners: int
    ids: Sequence[bytes] = ()


class Winners(NamedTuple):
    keys: Sequence[Key]
    labels: Sequence[Label]


@dataclass(frozen=True, eq=False)
class Probes:
    points: Ints
    lengths: Ints
    ranks: Ints
    pivots: Mapping[int, Key] = field(default_factory=dict)
    """The keys to count up to, by position in `points`."""

    @staticmethod
    def of(probes: Sequence[Probe]) -> "Probes":
        return Probes(
            runs.ints([probe.point for probe in probes]),
            runs.ints([len(probe.ranks) for probe in probes]),
            runs.ints([rank for probe in probes for rank in probe.ranks]),
            {at: probe.count_up_to for at, probe in enumerate(probes) if probe.count_up_to is not None},
        )

    @property
    def probes(self) -> list[Probe]:
        pairs = zip(self.points.tolist(), runs.split(self.ranks.tolist(), self.lengths), strict=True)
        return [Probe(point, ranks, self.pivots.get(at)) for at, (point, ranks) in enumerate(pairs)]


@dataclass(frozen=True, eq=False)
class Answers:
    sizes: Ints
    lengths: Ints
    keys: Keys
    counted: Mapping[int, int] = field(default_factory=dict)
    """By position, as `Probes.pivots`."""
    packed: bool = False
    """Whether it came packed, which shows that the site can be asked so."""

    @staticmethod
    def of(answers: Sequence[Answer]) -> "Answers":
        sizes = runs.ints([answer.size for answer in answers])
        lengths, keys = _end_to_end([answer.keys for answer in answers])
        counted = {at: answer.counted for at, answer in enumerate(answers) if answer.counted is not None}
        return Answers(sizes, lengths, keys, counted)

    @property
    def answers(self) -> list[Answer]:
        pairs = zip(self.sizes.tolist(), runs.split(self.keys.tolist(), self.lengths), strict=True)
        return [Answer(size, keys, self.counted.get(at)) for at, (size, keys) in enumerate(pairs)]


@dataclass(frozen=True, eq=False)
class Claims:
    points: Ints
    counts: Ints
    named: Mapping[int, Sequence[bytes]] = field(default_factory=dict)
    """Winners' IDs, by position in `points`. They are optional, and a site checks any that are given."""

    @staticmethod
    def of(claims: Sequence[Claim]) -> "Claims":
        points = runs.ints([claim.point for claim in claims])
        counts = runs.ints([claim.winners for claim in claims])
        named = {at: claim.ids for at, claim in enumerate(claims) if claim.ids}
        return Claims(points, counts, named)

    @property
    def claims(self) -> list[Claim]:
        pairs = zip(self.points.tolist(), self.counts.tolist(), strict=True)
        return [Claim(point, count, self.named.get(at, ())) for at, (point, count) in enumerate(pairs)]


@dataclass(frozen=True, eq=False)
class Labels:
    lengths: Ints
    keys: Keys
    labels: Sequence[Label]
    scores: Sequence[float] = ()
    """One for each label, if they were asked for."""

    @staticmethod
    def of(winners: Sequence[Winners]) -> "Labels":
        lengths, keys = _end_to_end([of_point.keys for of_point in winners])
        labels = [label for of_point in winners for label in of_point.labels]
        return Labels(lengths, keys, labels)

    @property
    def winners(self) -> list[Winners]:
        return list(map(Winners, runs.split(self.keys.tolist(), self.lengths), runs.split(self.labels, self.lengths)))


def _end_to_end(lists: Sequence[Sequence[Key]]) -> tuple[Ints, Keys]:
    """The length of each list, and the keys of all of them in one."""
    return runs.ints(map(len, lists)), Keys.of([key for keys in lists for key in keys])
