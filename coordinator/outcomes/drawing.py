"""A survival curve, drawn in plain text."""

import bisect
import math
from collections.abc import Sequence

from coordinator.estimates import CurvePoint
from coordinator.outcomes.curve import Curve
from fedknn.text import columns, printable

_WIDTH = 60
_HEIGHT = 10
_MOST_LISTED = 12


def text(points: Sequence[CurvePoint], unit: str | None, curve: Curve | None = None) -> str:
    """A plot, and a table of the points. With the neighbours' whole `curve`, the plot has its every step."""
    if curve is None:
        plot = _plot(points, points[-1].time, unit, between=False)
    else:
        end = curve.end if points == curve.steps else points[-1].time
        plot = _plot(curve.steps, end, unit, between=True)
    return f"{plot}\n\n{_table(points, unit)}"


def _table(points: Sequence[CurvePoint], unit: str | None) -> str:
    if not points:
        return "No neighbour had the event."
    stride = math.ceil(len(points) / _MOST_LISTED)
    listed = points[::-stride][::-1]  # counted from the end, so that the last is among them
    header = [unit or "time", "survival", "95% band", "at risk"]
    body = [[f"{point.time:g}", f"{point.probability:.1%}", _band(point), point.at_risk] for point in listed]
    table = columns([header, *body])
    if stride > 1:
        table += f"\n{len(listed)} of the {len(points)} steps; --json has all, and --at picks times."
    return table


def _band(point: CurvePoint) -> str:
    return "none" if point.low is None else f"{point.low:.1%} to {point.high:.1%}"


def _plot(points: Sequence[CurvePoint], end: float, unit: str | None, *, between: bool) -> str:
    """Without `between`, nothing is known of the curve but at those points."""
    points = [point for point in points if point.time <= end]
    point_columns = [round(point.time / (end or 1) * _WIDTH) for point in points]
    canvas = [[" "] * (_WIDTH + 1) for _ in range(_HEIGHT + 1)]
    for column in range(_WIDTH + 1) if between else {0, *point_columns}:
        passed = bisect.bisect_right(point_columns, column)
        point = points[passed - 1] if passed else CurvePoint(0, 1, None, None, 0)
        if point.low is not None and point.high is not None:
            for row in range(round(point.low * _HEIGHT), round(point.high * _HEIGHT) + 1):
                canvas[row][column] = "."
        canvas[round(point.probability * _HEIGHT)][column] = "#"
    lines = []
    for row in range(_HEIGHT, -1, -1):
        tick = f"{row / _HEIGHT:.0%}" if row % 5 == 0 else ""
        lines.append(f"{tick:>4} |{''.join(canvas[row])}".rstrip())
    last_tick = printable(f"{end:g} {unit or ''}".strip())
    return "\n".join([*lines, f"     +{'-' * (_WIDTH + 1)}", f"      0{last_tick:>{_WIDTH}}"])
