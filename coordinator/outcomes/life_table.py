"""Survival from counts by step of a grid of times, such as a synopsis holds.

The counts are called bins. Each step has two, its events and then its censorings, and a last bin holds those who were
followed beyond the grid. Those who are censored in a step count as half at risk in it.
"""

import math
from collections.abc import Sequence

import numpy as np

from coordinator.estimates import CurvePoint
from coordinator.outcomes import intervals
from coordinator.outcomes.figures import Floats

_COARSE = 0.04  # a step's share of events times its share of censorings, past which their order within it matters
_FEWEST_AT_RISK = 5


def curve(grid: Sequence[float], bins: Floats, noise: float) -> list[CurvePoint]:
    """A point for each time of the grid. `noise` is each bin's standard error.

    From the first step in which too few are at risk, the curve only repeats itself, with nobody at risk.
    """
    chances = _chances(bins)
    margins = _margins(bins, noise)
    exposed = _at_risk(bins)
    patients = max(float(bins.sum()), 1)
    points: list[CurvePoint] = []
    for step, time in enumerate(grid):
        last = points[-1] if points else CurvePoint(0, 1, 1, 1, at_risk=1)
        from_here = bins[2 * step :]
        if not last.at_risk or exposed[step] < max(3 * noise * math.sqrt(len(from_here)), _FEWEST_AT_RISK):
            points.append(CurvePoint(time, last.probability, 0.0, last.high, at_risk=0))
            continue
        chance = float(min(max(chances[step], 0), last.probability))
        low, high = intervals.wilson(chance * patients, patients)
        low = max(min(low, chances[step] - margins[step]), 0)
        high = min(max(high, chances[step] + margins[step]), 1)
        points.append(CurvePoint(time, chance, float(low), float(high), at_risk=max(round(from_here[2:].sum()), 1)))
    return points


def is_coarse(bins: Floats, step: int, noise: float) -> bool:
    """Whether so many were censored in this step, beside its events, that the curve may be too high from there."""
    from_here = bins[2 * step :]
    events, censored = from_here[:2]
    return bool(censored > 3 * noise and events * censored > _COARSE * from_here.sum() ** 2)


def log_rank_scores(bins: Floats) -> Floats:
    """For each bin, the event less the hazard that its patients went through. Their mean over the patients is 0."""
    counts = np.maximum(bins, 1)
    hazards = counts[:-1:2] / _at_risk(counts)
    cumulative = hazards.cumsum()
    by_step = np.column_stack([1 - cumulative, hazards / 2 - cumulative])
    scores = np.append(by_step.ravel(), -cumulative[-1])
    centred: Floats = scores - scores @ counts / counts.sum()
    return centred


def _at_risk(bins: Floats) -> Floats:
    """How many were at risk in each step."""
    entered = bins[::-1].cumsum()[::-1][:-1:2]
    at_risk: Floats = np.maximum(entered - bins[1::2] / 2, 1)
    return at_risk


def _chances(bins: Floats) -> Floats:
    """Survival at the end of each step. Noise can take it above 1, or upward: clipping each step would bias it down."""
    hazards = np.clip(bins[:-1:2] / _at_risk(bins), -1, 1)
    return np.cumprod(1 - hazards, dtype=np.float64)


def _margins(bins: Floats, noise: float) -> Floats:
    """Half the width of each step's 95% interval, by the delta method."""
    variances = np.maximum(bins, 0) + noise**2
    slopes = np.array([_chances(bins + nudge / 2) - _chances(bins - nudge / 2) for nudge in np.eye(len(bins))])
    margins: Floats = intervals.Z * np.sqrt(variances @ slopes**2)
    return margins
