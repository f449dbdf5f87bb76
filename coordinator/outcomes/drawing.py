"""A survival curve, drawn in plain text."""

import bisect
from collections.abc import Sequence

from coordinator.outcomes.curve import Curve
from coordinator.results import CurvePoint, Result
from fedknn.protocol.messages import FollowUp
from fedknn.text import columns, printable

_WIDTH, _HEIGHT = 60, 10
_LISTED = 12


def text(found: Result, unit: str | None) -> str:
    points = found.survival or []
    if found.neighbors:  # they give every step, whichever times were asked for
        patients = [FollowUp(float(each.label), bool(each.event)) for each in found.neighbors]
        steps = Curve(patients).steps
        drawn = _drawing(steps, max(each.time for each in patients) if points == steps else points[-1].time, unit)
    else:
        drawn = _drawing(points, points[-1].time, unit, between=False)
    step = -(-len(points) // _LISTED) or 1
    listed = points[::-step][::-1]
    rows = [[f"{p.time:g}", f"{p.probability:.1%}", _band(p), p.at_risk] for p in listed]
    table = (
        columns([[unit or "time", "survival", "95% band", "at risk"], *rows]) if rows else "No neighbour had the event."
    )
    rest = f"\n{len(listed)} of the {len(points)} steps; --json has all, and --at picks times." if step > 1 else ""
    return f"{drawn}\n\n{table}{rest}"


def _band(point: CurvePoint) -> str:
    return "none" if point.low is None else f"{point.low:.1%} to {point.high:.1%}"


def _drawing(points: Sequence[CurvePoint], end: float, unit: str | None, *, between: bool = True) -> str:
    """Without `between`, nothing is known of the curve but at those points."""
    points = [point for point in points if point.time <= end]
    places = [round(point.time / (end or 1) * _WIDTH) for point in points]
    grid = [[" "] * (_WIDTH + 1) for _ in range(_HEIGHT + 1)]
    for column in range(_WIDTH + 1) if between else {0, *places}:
        passed = bisect.bisect_right(places, column)
        point = points[passed - 1] if passed else CurvePoint(0, 1, None, None, 0)
        if point.low is not None and point.high is not None:
            for row in range(round(point.low * _HEIGHT), round(point.high * _HEIGHT) + 1):
                grid[row][column] = "."
        grid[round(point.probability * _HEIGHT)][column] = "#"
    lines = [
        f"{f'{row / _HEIGHT:.0%}' if row % 5 == 0 else '':>4} |{''.join(grid[row])}".rstrip()
        for row in range(_HEIGHT, -1, -1)
    ]
    last = printable(f"{end:g} {unit or ''}".strip())
    return "\n".join([*lines, f"     +{'-' * (_WIDTH + 1)}", f"      0{last:>{_WIDTH}}"])
