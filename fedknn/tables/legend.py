"""What a workbook of results says about itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto


class Figure(Enum):
    """How a column's numbers are shown. The cells hold them in full."""

    PLAIN = auto()
    SHARE = auto()
    DIFFERENCE = auto()
    """Between two shares."""

    def number_format(self, value: float) -> str:
        """A small value gets more places, so that it does not read as zero."""
        if self is Figure.PLAIN:
            return "General" if value.is_integer() or abs(value) < 0.1 else "0.00"
        percent = "0.000%" if 0 < abs(value) < 0.001 else "0.0%"
        return percent if self is Figure.SHARE else f"+{percent};-{percent};{percent}"


@dataclass(frozen=True)
class Meaning:
    text: str
    figure: Figure = Figure.PLAIN


@dataclass(frozen=True)
class Legend:
    asked: Sequence[tuple[str, str]] = ()
    """Each term of the question, with its words."""
    meanings: Mapping[str, Meaning] = field(default_factory=dict)
    """By column."""

    def of(self, column: str) -> Meaning:
        return self.meanings.get(column, Meaning(""))
