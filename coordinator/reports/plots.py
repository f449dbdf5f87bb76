"""Line plots as inline SVG. The legend is HTML, so that it can wrap."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from fedknn.text import printable

_WIDTH, _HEIGHT = 400, 290
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 384, 10, 246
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
        low, high = min(values), max(values)
        span = max(high - low, 1e-3 * abs(high), 1e-200) if high or low else 1.0
        unit = 10.0 ** math.floor(math.log10(span / 5))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * 5.001 >= span)
        first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
        return Axis(title, {i * step: f"{i * step:.6g}" for i in range(first - (first == last), last + 1)})

    def place(self, value: float, start: float, end: float) -> float:
        low, high = min(self.ticks), max(self.ticks)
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
    parts = _frame(x, y)
    if diagonal:
        parts.append(f'<path class="guide" d="M{_LEFT},{_BOTTOM}L{_RIGHT},{_TOP}"/>')
    strokes = [_stroke(line, index) for index, line in enumerate(lines)]
    for line, stroke in reversed(list(zip(lines, strokes, strict=True))):
        thinned = [*line.points[: -1 : len(line.points) // _MAX_VERTICES + 1], line.points[-1]]
        places = [f"{x.place(a, _LEFT, _RIGHT)},{y.place(b, _BOTTOM, _TOP)}" for a, b in thinned]
        parts.append(f"<g {stroke}>" + (f'<polyline points="{" ".join(places)}"/>' if joined else ""))
        if dots:
            parts.append(f'<path class="dots" d="{"".join(f"M{place}h0" for place in places)}"/>')
        for at, low, high in line.bars:
            top, bottom = y.place(high, _BOTTOM, _TOP), y.place(low, _BOTTOM, _TOP)
            parts.append(f'<path class="bar" d="M{x.place(at, _LEFT, _RIGHT)},{top}m-4,0h8m-4,0V{bottom}m-4,0h8"/>')
        parts.append("</g>")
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


def _frame(x: Axis, y: Axis) -> list[str]:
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
    if line.strong:
        return 'stroke="currentColor" stroke-width="2.5"'
    dashes = _DASHES[index // len(_COLORS) % len(_DASHES)]
    return f'stroke="{_COLORS[index % len(_COLORS)]}" stroke-width="1.5" stroke-dasharray="{dashes}"'
