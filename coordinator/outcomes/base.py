"""What every kind of outcome can do. The rest of the coordinator calls these methods, and never asks which it has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from coordinator import rows
from coordinator.estimates import Estimate
from coordinator.outcomes.scores import Forecast, Scorer
from coordinator.results import Neighbor, Result
from fedknn.errors import InputError
from fedknn.protocol.runs import Ints
from fedknn.schema import Outcome, Schema
from fedknn.sums.vectors import Floats

if TYPE_CHECKING:
    from fedknn.tables.base import Source

_EXACT_MATCH = 1e-200  # a distance below this counts as zero


class Compared(NamedTuple):
    """A figure of an answer that can be set against the same figure of another, with its 95% interval if it has one."""

    about: dict[str, Any]
    """The `class` or the `time` that it is for. An incidence also has `figure`, which tells it from survival."""
    value: float
    low: float | None = None
    high: float | None = None


class Columns(NamedTuple):
    """A whole batch's estimates, under the names that `coordinator.rows` gives them."""

    answers: dict[str, NDArray[Any]]
    risks: dict[str, Floats]
    """NaN where a point has none."""


class Kind(ABC):
    """One outcome, with the options that bear on its answers. A label is one patient's outcome, as a site sends it."""

    usual_ks: tuple[int, ...] = (1, 5, 15, 51)
    """What `evaluate` compares by default."""
    larger_ks: tuple[int, ...] = ()
    """What it goes on to, if the usual ones hold too few events."""

    def __init__(self, outcome: Outcome, weights: str, at: tuple[float, ...]) -> None:
        self.outcome = outcome
        self.weights = weights
        self.at = at
        self.check_options()

    def check_options(self) -> None:
        if self.at:
            raise InputError(
                f"--at gives times on a survival curve, and {self.outcome.name!r} is a {self.outcome.kind}.",
                option="at",
            )

    # From neighbours

    @abstractmethod
    def fits(self, label: object) -> bool:
        """Whether an honest site could have sent this label."""

    def unified(self, labels: Sequence[Any]) -> list[Any]:
        """One point's labels, with those that mean the same made equal."""
        return list(labels)

    def neighbors(
        self, ids: Sequence[str], sites: Sequence[str], distances: Sequence[float], labels: list[Any]
    ) -> list[Neighbor]:
        return list(map(Neighbor, ids, sites, distances, labels))

    def label_of(self, neighbor: Neighbor) -> Any:
        """The label that `neighbors` was given for this one."""
        return neighbor.label

    def plain_label(self, label: Any) -> Any:
        """A label as `--explain` shows it."""
        return label

    def weights_at(self, distances: Sequence[float]) -> Sequence[float]:
        """How much each neighbour counts. They come nearest first."""
        if self.weights == "uniform":
            return [1] * len(distances)
        if distances[0] < _EXACT_MATCH:  # exact matches alone count, as in scikit-learn
            return [float(distance < _EXACT_MATCH) for distance in distances]
        return [1 / distance for distance in distances]

    @abstractmethod
    def estimate(self, distances: Sequence[float], labels: list[Any]) -> Estimate:
        """The answer that these neighbours give. They come nearest first, and there may be none."""

    def estimates(self, lengths: Ints, distances: Floats, labels: list[Any]) -> Columns | None:
        """`estimate` for a whole batch, or None if that is no quicker than one by one.

        Each point has `lengths` neighbours, at least one, and they lie end to end.
        """
        return None

    @abstractmethod
    def estimate_in(self, result: Result) -> Estimate:
        """The estimate that a result holds. Its warnings stay with the result."""

    # Through a hub

    def usual_times(self) -> tuple[float, ...]:
        """The times that a hub or a synopsis uses unless it is given others."""
        return ()

    def for_analyst(self, result: Result, *, intervals: bool) -> Result:
        """A hub's result, less what would show one patient. `intervals` is the analyst's rule of that name."""
        return result

    def from_hub(self, result: Result) -> Result:
        """What a hub sent, with the fields that follow from it."""
        return result.with_estimate(self.estimate_in(result))

    # Between groups

    def subjects(self) -> list[dict[str, Any]]:
        """What each of the figures of `compared` is about, as far as that is known before asking."""
        return [{}]

    @abstractmethod
    def compared(self, result: Result) -> list[Compared]:
        """The figures by which groups of patients are compared."""

    # In tables and terminals

    @abstractmethod
    def shape(self) -> rows.Shape:
        """What a table of answers has columns for, as far as that is known before asking."""

    def columns(self) -> dict[str, type]:
        """The columns that an answer has in a table of results, with their types."""
        return {"prediction": float}

    def risk_columns(self) -> dict[str, type]:
        """The further columns that hold its risks and their intervals."""
        return {}

    def leading_columns(self) -> dict[str, type]:
        """Those that come first in a table for people to read."""
        return self.risk_columns()

    @abstractmethod
    def text(self, result: Result) -> list[str]:
        """For a terminal: what follows "Prediction:", and then any further lines."""

    def drawing(self, result: Result) -> str:
        """A block of text to show under those lines, if there is one."""
        return ""

    def with_unit(self, value: str | float | None) -> str:
        if value is None or not self.outcome.unit:
            return spelled(value)
        return f"{spelled(value)} {self.outcome.unit}"

    # In an evaluation

    def read_truth(self, source: "Source", schema: Schema) -> list[Any]:
        """The true labels of the points that `evaluate` is given. None where one is missing."""
        from fedknn.tables.cells.queries import read_labels

        return read_labels(source, schema, self.outcome.column)

    def times_to_score(self, truth: Sequence[Any]) -> tuple[float, ...]:
        """What `evaluate` takes for `at` if it is not given."""
        return ()

    def event_rate(self, truth: Sequence[Any]) -> float:
        """The share of these labels that are events. The rarer they are, the more neighbours a risk needs."""
        return 1.0

    @abstractmethod
    def scorer(self, truth: Sequence[Any], forecasts: Sequence[Forecast]) -> Scorer:
        """`forecasts` are those of every k."""


def spelled(value: str | float | None) -> str:
    if value is None:
        return "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def percent(chance: float) -> str:
    """With a decimal near either end, so that a small risk does not read as none."""
    if 0 < chance < 0.001:
        return "under 0.1%"
    if 0.999 < chance < 1:
        return "over 99.9%"
    near_an_end = 0 < min(chance, 1 - chance) < 0.095
    return f"{chance:.1%}" if near_an_end else f"{chance:.0%}"
