"""One module for each kind of outcome. It turns neighbours into an answer, and says how that is shown and scored."""

from coordinator.outcomes.base import Kind
from coordinator.outcomes.category import Category
from coordinator.outcomes.number import Number
from coordinator.outcomes.survival import Survival
from fedknn.schema import Outcome

__all__ = ["Kind", "kind_of"]

_KINDS: dict[str, type[Kind]] = {"category": Category, "number": Number, "survival": Survival}


def kind_of(outcome: Outcome, weights: str = "uniform", at: tuple[float, ...] = ()) -> Kind:
    """Raises InputError if those options do not suit the outcome."""
    return _KINDS[outcome.kind](outcome, weights, at)
