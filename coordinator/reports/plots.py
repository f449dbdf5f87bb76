"""Line plots as inline SVG. The legend is HTML, so that it can wrap."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from fedknn.text import printable

_WIDTH = 400
_HEIGHT = 290
# The edges of the area that the lines are drawn in.
_LEFT = 62
_RIGHT = 384
_TOP = 10
_BOTTOM = 246
_COLORS = ("#e69f00", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#7f7f7f")  # Okabe and Ito's, mostly
_DASHES = ("none", "6 3", "2 3")
_MAX_VERTICES = 400
_LETTERS_ACROSS = 56


class Line(NamedTuple):
    name: str
    points: Sequence[tuple[float, float]]
    bars: Sequence[tuple[float, float, float]] = ()
    """x, and the interval's ends."""
    strong: bool = False


class Axis(NamedTuple):
    title: str
    ticks: Mapping[float, str]
    """The first and the last are the axis's ends."""

    @staticmethod
    def over(title: str, values: Sequence[float]) -> "Axis":
        """Round ticks that cover the values."""
        low = min(values)
        high = max(values)
        span = max(high - low, 1e-3 * abs(high), 1e-200) if high or low else 1.0
        unit = 10.0 ** math.floor(math.log10(span / 5))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * 5.001 >= span)
        first = math.floor(low / step + 1e-9)
        last = math.ceil(high / step - 1e-9)
        if first == last:
            first -= 1
        return Axis(title, {i * step: f"{i * step:.6g}" for i in range(first, last + 1)})

    def place(self, value: float, start: float, end: float) -> float:
        """Where the value is drawn, if the axis runs from `start` to `end`."""
        low = min(self.ticks)
        high = max(self.ticks)
        return round(start + (value - low) / (high - low) * (end - start), 1)


def plot(
    caption: str,
    lines: Sequence[Line],
    x: Axis,
    y: Axis,
    *,
    dots: bool = True,
    joined: bool = True,
    diagonal: bool = False,
) -> str:
    """A figure with its caption and legend. `diagonal` adds a guide from corner to corner."""
    parts = _frame(x, y)
    if diagonal:
        parts.append(f'<path class="guide" d="M{_LEFT},{_BOTTOM}L{_RIGHT},{_TOP}"/>')
    strokes = [_stroke(line, index) for index, line in enumerate(lines)]
    for line, stroke in reversed(list(zip(lines, strokes, strict=True))):
        parts.append(f"<g {stroke}>{_marks(line, x, y, dots=dots, joined=joined)}</g>")
    legend = "".join(
        f'<li><svg viewBox="0 0 22 8"><path {stroke} d="M0,4h22"/></svg>{inert(line.name)}</li>'
        for line, stroke in zip(lines, strokes, strict=True)
    )
    return (
        f'<figure><figcaption>{inert(caption)}</figcaption>\n<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{inert(caption)}">{"".join(parts)}</svg>\n<ul class="legend">{legend}</ul></figure>'
    )


def inert(text: str) -> str:
    """Text that is shown as it is, whatever markup or control characters it holds."""
    return escape(printable(text))


def _marks(line: Line, x: Axis, y: Axis, *, dots: bool, joined: bool) -> str:
    """One line's vertices, dots and bars. A long line is thinned, and keeps its last point."""
    stride = len(line.points) // _MAX_VERTICES + 1
    thinned = [*line.points[:-1:stride], line.points[-1]]
    places = [f"{x.place(across, _LEFT, _RIGHT)},{y.place(up, _BOTTOM, _TOP)}" for across, up in thinned]
    marks = []
    if joined:
        marks.append(f'<polyline points="{" ".join(places)}"/>')
    if dots:
        moves = "".join(f"M{place}h0" for place in places)
        marks.append(f'<path class="dots" d="{moves}"/>')
    for across, low, high in line.bars:
        top = y.place(high, _BOTTOM, _TOP)
        bottom = y.place(low, _BOTTOM, _TOP)
        marks.append(f'<path class="bar" d="M{x.place(across, _LEFT, _RIGHT)},{top}m-4,0h8m-4,0V{bottom}m-4,0h8"/>')
    return "".join(marks)


def _frame(x: Axis, y: Axis) -> list[str]:
    """The grid, and each axis's ticks and title. Names that crowd the x axis are slanted."""
    parts = []
    for value, name in y.ticks.items():
        at = y.place(value, _BOTTOM, _TOP)
        parts.append(f'<path class="grid" d="M{_LEFT},{at}H{_RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{at + 4}" style="text-anchor:end">{name}</text>')
    crowded = len(x.ticks) * max(map(len, x.ticks.values())) > _LETTERS_ACROSS and not x.title
    for value, name in x.ticks.items():
        at = x.place(value, _LEFT, _RIGHT)
        slanted = f'transform="translate({at + 4},{_BOTTOM + 10})rotate(-25)" style="text-anchor:end"'
        place = slanted if crowded else f'x="{at}" y="{_BOTTOM + 18}"'
        parts.append(f"<text {place}>{inert(name)}</text>")
    return [
        *parts,
        f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}">{inert(x.title)}</text>',
        f'<text transform="translate(12,{(_TOP + _BOTTOM) / 2})rotate(-90)">{inert(y.title)}</text>',
    ]


def _stroke(line: Line, index: int) -> str:
    """The attributes that tell a line from the others: a colour, and dashes once the colours run out."""
    if line.strong:
        return 'stroke="currentColor" stroke-width="2.5"'
    dashes = _DASHES[index // len(_COLORS) % len(_DASHES)]
    return f'stroke="{_COLORS[index % len(_COLORS)]}" stroke-width="1.5" stroke-dasharray="{dashes}"'
