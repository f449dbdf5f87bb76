"""A survival curve, drawn in plain text."""

import bisect
import math
from collections.abc import Mapping, Sequence

from coordinator.estimates import CurvePoint
from coordinator.outcomes.curve import Curve
from fedknn.text import columns, printable

_WIDTH = 60
_HEIGHT = 10
_MOST_LISTED = 12

_Level = tuple[float, float | None, float | None]
"""A chance, and the ends of its band."""


def text(points: Sequence[CurvePoint], unit: str | None, curve: Curve | None = None, *, competing: bool = False) -> str:
    """A plot, and a table of the points. With the neighbours' whole `curve`, the plot has its every step.

    With `competing` events the plot is of the incidence, and otherwise of survival.
    """
    if curve is None:
        plotted = points
        end = points[-1].time
    else:
        plotted = curve.steps
        end = curve.end if points == curve.steps else points[-1].time
        if curve.at(curve.end).probability:
            end = min(end, curve.end)
    levels: dict[float, _Level] = {0.0: (0.0 if competing else 1.0, None, None)}
    levels |= {
        point.time: point.risk if competing else (point.probability, point.low, point.high)
        for point in plotted
        if point.time <= end and point.is_known
    }
    plot = _plot(levels, end, unit, between=curve is not None)
    if competing:
        plot = f"Incidence of the event, allowing for competing events:\n{plot}"
    return f"{plot}\n\n{_table(points, unit, competing=competing)}"


def _table(points: Sequence[CurvePoint], unit: str | None, *, competing: bool) -> str:
    if not points:
        return "No neighbour had any event." if competing else "No neighbour had the event."
    stride = math.ceil(len(points) / _MOST_LISTED)
    listed = points[::-stride][::-1]  # counted from the end, so that the last is among them
    figures = ["incidence", "95% band", "free of all events"] if competing else ["survival"]
    lines: list[list[object]] = [[unit or "time", *figures, "95% band", "at risk"]]
    for point in listed:
        incidence = _cells(*point.risk) if competing else []
        cells = [*incidence, *_cells(point.probability, point.low, point.high)]
        lines.append([f"{point.time:g}", *(cells if point.is_known else ["unknown"] * len(cells)), point.at_risk])
    table = columns(lines)
    if stride > 1:
        table += f"\n{len(listed)} of the {len(points)} steps; --json has all, and --at picks times."
    return table


def _cells(chance: float, low: float | None, high: float | None) -> list[str]:
    return [f"{chance:.1%}", "none" if low is None else f"{low:.1%} to {high:.1%}"]


def _plot(levels: Mapping[float, _Level], end: float, unit: str | None, *, between: bool) -> str:
    """`levels` are by time, from 0. Without `between`, nothing is known of the curve but at those times."""
    level_columns = [round(time / (end or 1) * _WIDTH) for time in levels]
    in_order = list(levels.values())
    canvas = [[" "] * (_WIDTH + 1) for _ in range(_HEIGHT + 1)]
    for column in range(_WIDTH + 1) if between else level_columns:
        chance, low, high = in_order[bisect.bisect_right(level_columns, column) - 1]
        if low is not None and high is not None:
            for row in range(round(low * _HEIGHT), round(high * _HEIGHT) + 1):
                canvas[row][column] = "."
        canvas[round(chance * _HEIGHT)][column] = "#"
    lines = []
    for row in range(_HEIGHT, -1, -1):
        tick = f"{row / _HEIGHT:.0%}" if row % 5 == 0 else ""
        lines.append(f"{tick:>4} |{''.join(canvas[row])}".rstrip())
    last_tick = printable(f"{end:g} {unit or ''}".strip())
    return "\n".join([*lines, f"     +{'-' * (_WIDTH + 1)}", f"      0{last_tick:>{_WIDTH}}"])
