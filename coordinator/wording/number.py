"""A number in words: the mean, and how widely single patients differed."""

import math
from collections.abc import Mapping
from typing import Any

from coordinator.outcomes import phrases
from coordinator.outcomes.base import Compared
from coordinator.results import Adjusted, Result
from coordinator.wording.base import Finding, Passage, Wording


class NumberWording(Wording):
    def passages(self, result: Result) -> list[Passage]:
        if result.conclusive is False:
            return self.unreliable()
        (figure,) = self.kind.compared(result)
        measure = "mean expected for this patient" if result.extra(Adjusted) else "mean"
        mean = self.mark(measure, figure, result)
        if mean.interval:
            detail = f"The mean's 95% interval is {self.span(*mean.interval)}."
        elif result.interval:
            detail = "These patients are too few for a useful interval."
        else:
            detail = "It comes without an interval."
        detail += f" {self.basis(result)}."
        values = [float(neighbor.label) for neighbor in result.neighbors or ()]
        if len(values) > 1:
            detail += f" Single patients ranged from {self.span(min(values), max(values))}."
        amount = self.amount(figure.value)
        return [Passage([Finding(self.headed(f"the {measure} is {amount}"), detail, (amount,))], [mean])]

    def measure(self, about: Mapping[str, Any]) -> str:
        return "the mean"

    def score_measure(self, higher_means: str) -> str:
        return f"the expected {phrases.title(self.outcome)}"

    def amount(self, value: float) -> str:
        return phrases.with_unit(phrases.rounded(value), self.outcome)

    def span(self, low: float, high: float) -> str:
        return phrases.with_unit(f"{phrases.rounded(low)} to {phrases.rounded(high)}", self.outcome)

    def gap(self, size: float) -> tuple[str, str]:
        amount, _, unit = self.amount(size).partition(" ")
        return amount, unit

    def interval(self, figure: Compared, result: Result) -> tuple[float, float] | None:
        """Cut to the values that the outcome can have. None if it has no width, or only it goes below zero."""
        if figure.low is None or figure.high is None or figure.low == figure.high:
            return None
        declared = self.outcome.column.range
        if not declared and figure.low < 0 and self._is_unsigned(figure, result):
            return None
        least, most = declared or (-math.inf, math.inf)
        # A site's rows may lie outside the range, and so may their mean.
        return max(figure.low, min(least, figure.value)), min(figure.high, max(most, figure.value))

    def _is_unsigned(self, figure: Compared, result: Result) -> bool:
        if result.neighbors:
            return all(float(neighbor.label) >= 0 for neighbor in result.neighbors)
        return figure.value >= 0 and phrases.is_duration(self.outcome.unit)
