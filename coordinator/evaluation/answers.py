"""What the federation, or one site, said of each point at each k."""

import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from coordinator.estimates import CategoryEstimate
from coordinator.options import Options
from coordinator.outcomes import Kind
from coordinator.outcomes.scores import Forecast
from coordinator.results import Neighbor, Result
from fedknn.protocol.messages import FollowUp, Label
from fedknn.schema import Outcome
from fedknn.schema.values import first_spelling


class Spellings:
    """One spelling for each class across all points and sites: the first one seen."""

    def __init__(self, outcome: Outcome) -> None:
        self._declared = outcome.values is not None
        self._first: dict[str, str] = {}

    def __call__(self, name: str) -> str:
        return name if self._declared else first_spelling(name, self._first)


@dataclass
class Disclosed:
    """What reached the asker. The sites, for their part, saw each point's features."""

    queries: int = 0
    labels: dict[str, int] = field(default_factory=dict)
    """By site. Each came with its distance and an ID."""
    other_distances: int = 0
    bytes: int = 0


class Collected:
    """The answers of one run, kept in the form in which they are scored."""

    def __init__(self, sites: Sequence[str], kind: Kind, spelling: Spellings) -> None:
        self.estimates: dict[int, list[Forecast | None]] = {}
        """By k, then by point. None where no row was in reach."""
        self.disclosed = Disclosed(labels=dict.fromkeys(sites, 0))
        self.warnings: Counter[str] = Counter()
        self._kind = kind
        self._spelling = spelling
        self._nearest: list[list[tuple[float, Label]]] = []
        """For each point, the distance and label of its nearest row, and of any that tie with it."""
        self._reaches: list[float] = []
        """For each point that has neighbours, the distance of the farthest."""

    @property
    def answered(self) -> list[bool]:
        """For each point, whether it has an answer at every k."""
        return [all(point) for point in zip(*self.estimates.values(), strict=True)]

    def add(self, result: Result, options: Options, ks: Sequence[int]) -> None:
        """A result with neighbours serves every smaller k, which takes the nearest of them.

        An adjusted one serves only its own k, since its estimate does not follow from the neighbours alone.
        """
        self.warnings.update(result.warnings)
        if result.synopsis is None:
            self.disclosed.queries += 1
        if result.cost is not None:
            self.disclosed.other_distances += result.cost.other_distances
            self.disclosed.bytes += result.cost.bytes
        self._keep(options.k, result)
        if result.neighbors is None:
            return
        for neighbor in result.neighbors:
            self.disclosed.labels[neighbor.site] += 1
        if options.k != ks[-1]:
            return
        distances = [neighbor.distance for neighbor in result.neighbors]
        labels = [self._label(neighbor) for neighbor in result.neighbors]
        if not options.adjust:
            for k in ks[:-1]:
                self._keep(k, Result.of(self._kind.estimate(distances[:k], labels[:k])))
        self._nearest.append([pair for pair in zip(distances, labels, strict=True) if pair[0] == distances[0]])
        if distances:
            self._reaches.append(distances[-1])

    def matches(self, truth: Sequence[Label]) -> int | None:
        """How many points have a row with their label at distance zero, give or take a float32 export's rounding."""
        if not self._reaches:
            return None
        zero = max(1e-12, 1e-5 * statistics.median(self._reaches))
        count = 0
        for nearest, true in zip(self._nearest, truth, strict=True):
            if any(distance <= zero and _same(label, true) for distance, label in nearest):
                count += 1
        return count

    def _label(self, neighbor: Neighbor) -> Label:
        label: Label = self._kind.label_of(neighbor)
        return self._spelling(label) if isinstance(label, str) else label

    def _keep(self, k: int, result: Result) -> None:
        estimate = self._kind.estimate_in(result)
        shares = estimate.shares if isinstance(estimate, CategoryEstimate) else {}
        forecast = Forecast(
            self._spelling(result.prediction) if isinstance(result.prediction, str) else result.prediction,
            {self._spelling(name): share for name, share in shares.items() if share or name in result.votes},
            {point.time: point.spared for point in result.survival or ()},
        )
        answered = forecast.curve or forecast.prediction is not None
        self.estimates.setdefault(k, []).append(forecast if answered else None)


def _same(label: Label, true: Label) -> bool:
    """Whether two outcomes are equal, give or take the rounding of a number."""
    if isinstance(label, FollowUp) and isinstance(true, FollowUp):
        return (label.event, label.competing) == (true.event, true.competing) and _same(label.time, true.time)
    if not (isinstance(label, float) and isinstance(true, float)):
        return label == true
    return abs(label - true) <= 1e-6 * abs(true)
