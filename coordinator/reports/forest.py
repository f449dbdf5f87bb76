"""Forest plots, for a report and for a terminal: a row for each estimate, with its interval, all on one axis."""

from collections.abc import Sequence
from typing import NamedTuple

from coordinator.reports.plots import Axis, inert
from fedknn.text import columns

_WIDTH = 400
_LEFT = 120
_RIGHT = 384
_ROW_HEIGHT = 22
_LETTERS_IN_A_NAME = 16
_LETTERS_ACROSS = 45


class Row(NamedTuple):
    name: str
    value: float
    low: float
    high: float
    """An estimate without an interval has its value at both ends."""


class Forest(NamedTuple):
    title: str
    rows: Sequence[Row]
    guide: float
    """Where a line runs down through all rows."""

    @property
    def axis(self) -> Axis:
        ends = [end for row in self.rows for end in (row.low, row.high)]
        return Axis.over(self.title, [self.guide, *ends])

    def svg(self) -> str:
        """A figure with its caption. A long name is cut short, and is whole in its tooltip."""
        axis = self.axis
        bottom = _ROW_HEIGHT * len(self.rows) + 6
        parts = []
        for value, name in axis.ticks.items():
            across = axis.place(value, _LEFT, _RIGHT)
            parts.append(f'<path class="grid" d="M{across},0V{bottom}"/>')
            parts.append(f'<text x="{across}" y="{bottom + 16}">{name}</text>')
        parts.append(f'<path class="guide" d="M{axis.place(self.guide, _LEFT, _RIGHT)},0V{bottom}"/>')
        for position, row in enumerate(self.rows):
            down = _ROW_HEIGHT * position + 14
            value, low, high = (axis.place(end, _LEFT, _RIGHT) for end in (row.value, row.low, row.high))
            name = row.name if len(row.name) <= _LETTERS_IN_A_NAME else f"{row.name[: _LETTERS_IN_A_NAME - 1]}…"
            parts.append(
                f"<g><title>{inert(row.name)}</title>"
                f'<text x="{_LEFT - 8}" y="{down + 4}" style="text-anchor:end">{inert(name)}</text>'
                f'<path class="bar" stroke="currentColor" d="M{low},{down}H{high}"/>'
                f'<path class="dots" stroke="currentColor" d="M{value},{down}h0"/></g>'
            )
        return (
            f'<figure><figcaption>{inert(self.title)}</figcaption>\n<svg viewBox="0 0 {_WIDTH} {bottom + 24}" '
            f'role="img" aria-label="{inert(self.title)}">{"".join(parts)}</svg></figure>'
        )

    def text(self) -> str:
        """Each interval is a run of dashes, with an o at its estimate."""
        axis = self.axis

        def letter_at(value: float) -> int:
            return round(axis.place(value, 0, _LETTERS_ACROSS - 1))

        lines = []
        for row in self.rows:
            letters = [" "] * _LETTERS_ACROSS
            for position in range(letter_at(row.low), letter_at(row.high) + 1):
                letters[position] = "-"
            letters[letter_at(self.guide)] = "|"
            letters[letter_at(row.value)] = "o"
            lines.append([row.name, "".join(letters)])
        first, *_, last = axis.ticks.values()
        lines.append(["", first + last.rjust(_LETTERS_ACROSS - len(first))])
        return f"{self.title}, with a line at {self.guide:.3g}:\n{columns(lines)}"
