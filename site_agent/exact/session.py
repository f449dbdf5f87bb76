"""A site's state for one batch, and what it will disclose from it. No I/O."""

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints
from site_agent.exact.shortlists import Shortlists

_NOT_A_PREFIX = "labels are given only for a prefix of the list that this stream was shown"


@dataclass
class Disclosure:
    """What one reply gives away."""

    distances: int
    """Rows whose distance is new to the caller, and counts, each of which brackets a distance."""
    labels: int = 0
    lengths: int = 0
    """The lists whose length is new."""
    winners: Mapping[str, object] = field(default_factory=dict)
    """The rows whose label leaves, as the log names them."""
    others: Mapping[str, object] = field(default_factory=dict)
    """The rows whose distance is new, and leaves without a label."""


class Session:
    """A request is first priced, then answered. Only pricing can refuse, and it reads only what has been disclosed."""

    _lists: Shortlists

    def __init__(self, points: int, k: int) -> None:
        self._k = k
        self._sizes = np.full(points, -1)
        """The length of each point's list once it has been told, and -1 until then."""
        self._shown = np.zeros((points, k), bool)
        self._claimed = np.zeros(points, bool)

    def start(self, lists: Shortlists) -> None:
        self._lists = lists

    def price_probes(self, request: m.Probes) -> int:
        """The most distances that the reply could disclose."""
        check_points(request.points, len(self._sizes))
        if self._claimed[request.points].any():
            raise InputError("selection for a point is over once its labels are claimed")
        points = request.points.repeat(request.lengths)
        ranks = request.ranks
        if ((ranks < 1) | (ranks > self._k)).any() or not _ascends(points * self._k + ranks):
            raise InputError("ranks must ascend from 1 to k")
        if not all(distance >= 0 and len(row_id) == m.ID_BYTES for distance, row_id in request.pivots.values()):
            raise InputError("the key to count up to is malformed")
        told = self._sizes[points]
        new = ((told < 0) | (ranks <= told)) & ~self._shown[points, ranks - 1]
        return int(np.count_nonzero(new)) + len(request.pivots)

    def probe(self, request: m.Probes) -> tuple[m.Answers, Disclosure]:
        """Give each list's length, the keys at those ranks that it has, and the counts up to the pivots."""
        lists = self._lists
        sizes = lists.sizes[request.points]
        new_lengths = int(np.count_nonzero(self._sizes[request.points] < 0))
        self._sizes[request.points] = sizes

        probe_of_rank = runs.owners(request.lengths)
        in_list = request.ranks <= sizes[probe_of_rank]
        points = request.points[probe_of_rank[in_list]]
        places = request.ranks[in_list] - 1
        positions = lists.starts[points] + places
        new = ~self._shown[points, places]
        self._shown[points, places] = True

        counted = {at: self._count(request.points[at], pivot) for at, pivot in request.pivots.items()}
        keys_per_probe = np.bincount(probe_of_rank[in_list], minlength=len(sizes))
        answers = m.Answers(sizes, keys_per_probe, lists.keys[positions], counted)
        others = lists.for_log(points[new], positions[new], with_ids=False)
        return answers, Disclosure(int(np.count_nonzero(new)) + len(counted), lengths=new_lengths, others=others)

    def price_claims(self, request: m.Claims) -> tuple[int, int]:
        """The distances and the labels that the reply will disclose."""
        check_points(request.points, len(self._sizes))
        if self._claimed[request.points].any():
            raise Refusal("labels", "labels are given once for each point")
        # If a claim could go beyond what this stream was told, whether it is refused would tell something new.
        if (request.counts > self._sizes[request.points]).any():
            raise Refusal("labels", _NOT_A_PREFIX)
        for at, named in request.named.items():
            point = request.points[at]
            shown = self._lists.starts[point] + np.flatnonzero(self._shown[point, : request.counts[at]])
            if not set(self._lists.keys.ids[shown].tolist()).issuperset(named):
                raise Refusal("labels", _NOT_A_PREFIX)
        return self._unshown(request), int(request.counts.sum())

    def claim(self, request: m.Claims) -> tuple[m.Labels, Disclosure]:
        self._claimed[request.points] = True
        lists = self._lists
        points = request.points.repeat(request.counts)
        positions = lists.starts[points] + runs.places(request.counts)
        scores = () if lists.scores is None else lists.scores[positions].tolist()
        labels = m.Labels(request.counts, lists.keys[positions], lists.labels[positions].tolist(), scores)
        winners = lists.for_log(points, positions, with_ids=True)
        return labels, Disclosure(self._unshown(request), labels=len(positions), winners=winners)

    def _unshown(self, request: m.Claims) -> int:
        """How many of the claimed rows have not had their distance disclosed."""
        shown = self._shown[request.points.repeat(request.counts), runs.places(request.counts)]
        return int(np.count_nonzero(~shown))

    def _count(self, point: int, pivot: m.Key) -> int:
        """How many keys in the point's list are at or below the pivot."""
        keys = self._lists.keys
        start = int(self._lists.starts[point])
        rows = range(start, start + self._lists.sizes[point])
        return bisect.bisect_right(rows, pivot, key=lambda at: (keys.distances.item(at), keys.ids[at].tobytes()))


def check_points(points: Sequence[int] | Ints, batch: int) -> None:
    if not (len(points) and points[-1] < batch and _ascends(np.asarray(points))):
        raise InputError("a request must name points of the batch, in ascending order")


def _ascends(values: Ints) -> bool:
    return bool((values[1:] > values[:-1]).all())
