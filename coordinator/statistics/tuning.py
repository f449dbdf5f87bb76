"""Scales under which each feature weighs by its effect on an outcome."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import tomli_w

from coordinator.statistics import effects
from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Column, Outcome, Schema
from fedknn.statistics.messages import ROWS_PER_SUM, Aggregates, Products, Summary

_STANDARD_ERRORS = 3
_MARGIN = 1.5  # sums understate what they do see: a class is no line, and a curve is no parabola


@dataclass(frozen=True)
class Tuning:
    outcome: str
    rows: int
    scales: dict[str, float]
    """For `scales=`. Infinity drops a feature."""
    effects: dict[str, float | None]
    reasons: dict[str, str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The tuning as `--json` prints it, where a dropped feature's scale is null."""
        return vars(self) | {"scales": {name: None if math.isinf(s) else s for name, s in self.scales.items()}}

    def to_toml(self) -> str:
        return f"# From `coordinator tune`, on {self.rows:,} rows. inf drops a feature.\n{tomli_w.dumps(self.scales)}"


def tune(
    described: Aggregates, crossed: Aggregates, schema: Schema, outcome: Outcome, used: Sequence[Column]
) -> Tuning:
    """Scales for the features in `used`, from the pooled summaries (`described`) and cross-products (`crossed`)."""
    if not (crossed.products and crossed.rows):
        raise InputError(
            f"No site gave cross-products for {outcome.name!r}. A site needs {ROWS_PER_SUM} rows for each category "
            f"and {2 * ROWS_PER_SUM} for each number, enough rows of each class, and no earlier outcome that differs "
            "from this one by only a few rows. Sites that set `adjust = true` can be tuned with fewer rows."
        )
    coded = [feature for feature in used if feature in schema.coded]
    names = [feature.name for feature in used if feature not in schema.coded]
    model = effects.estimate(crossed.products, crossed.rows, outcome, names)
    summaries = {name: described.features.get(name, Summary()) for name in names}
    warnings = list(dict.fromkeys(crossed.warnings + described.warnings))  # another unit spoils a scale
    unseen = _unseen(crossed.products, crossed.rows, schema, outcome)
    tuned = from_effects(model.effects, summaries, described.rows or 0, schema, outcome, warnings, unseen)
    for feature in coded:
        tuned.scales[feature.name] = feature.scale
        tuned.reasons[feature.name] = "a list of codes keeps its scale"
    return replace(tuned, rows=crossed.rows)


def from_effects(
    by_feature: dict[str, effects.Effect],
    summaries: dict[str, Summary],
    rows: int,
    schema: Schema,
    outcome: Outcome,
    warnings: list[str],
    unseen: str | None = None,
) -> Tuning:
    """Scales under which each feature's usual gap, squared, is in proportion to its effect.

    `summaries` are those of the features in use. `unseen` is a reason to keep the schema's scales instead.
    """
    used = list(map(schema.feature, summaries))
    gaps = {feature.name: _usual_gap(feature, summaries[feature.name]) for feature in used}
    weights = {name: effect.size for name, effect in by_feature.items() if effect.size and gaps[name]}
    scales = {feature.name: math.inf for feature in schema.features}
    reasons = dict.fromkeys(scales, "not chosen")
    if weights and not unseen:
        unknown = [name for name, gap in gaps.items() if gap and name not in by_feature]
        weights |= dict.fromkeys(unknown, statistics.median(weights.values()))
        unit = _unit(weights, summaries, rows, schema)
        scales |= {name: _rounded(gaps[name] / math.sqrt(unit * weight)) for name, weight in weights.items()}
        reasons |= {name: _reason(by_feature.get(name), gap) for name, gap in gaps.items()}
    else:
        warnings.append(unseen or f"No feature shows an effect on {outcome.name!r}, so the schema's scales are kept.")
        scales |= {feature.name: feature.scale for feature in used}
        reasons |= dict.fromkeys(gaps, "the schema's scale")
    if schema.metric == "hamming":
        warnings.append("Under hamming scales have no effect, so only the dropped features matter.")
    sizes = {name: by_feature[name].size if name in by_feature else None for name in scales}
    return Tuning(outcome.name, rows, scales, sizes, reasons, warnings)


def _unseen(products: Products, rows: int, schema: Schema, outcome: Outcome) -> str | None:
    """A warning if the sites' plain k-NN explains clearly more than the sums do, both from all the features."""
    if (plain := products.baseline) is None:
        return None
    seen = effects.estimate(products, rows, outcome, [feature.name for feature in schema.summed]).explained
    if plain.explained - _STANDARD_ERRORS * plain.error <= _MARGIN * seen:
        return None
    return (
        f"Neighbours under the schema's scales explain {plain.explained:.0%} of the variance of {outcome.name!r}, and "
        f"the sums only {seen:.0%}. There is a pattern that the sums cannot see, so the schema's scales are kept."
    )


def _usual_gap(feature: Column, summary: Summary) -> float:
    """The root mean square of the gap between two rows, at a scale of 1. Zero if it is not known."""
    if feature.kind != "category":
        return math.sqrt(2) * math.hypot(*summary.sd)
    if not summary.counts:
        return 0.0
    return math.sqrt(max(1 - sum((count / (summary.present or 1)) ** 2 for count in summary.counts.values()), 0))


def _unit(weights: dict[str, float], summaries: dict[str, Summary], rows: int, schema: Schema) -> float:
    """The factor that all weights share.

    A missing value costs the same at any scale, so this sets that cost to 1.4 usual gaps of the most incomplete
    features. With nothing missing, the heaviest features get about the two standard deviations that `init` gives.
    """
    lacking = {name: max(rows - (summaries[name].present or 0), 0) for name in weights}
    if not (any(lacking.values()) and schema.missing_cost):
        return 0.5 / max(weights.values())
    return 0.5 * schema.missing_cost**2 / statistics.fmean(weights.values(), list(lacking.values()))


def _rounded(scale: float) -> float:
    return min(max(float(f"{scale:.3g}"), limits.MIN_SCALE), limits.MAX_SCALE)


def _reason(effect: effects.Effect | None, gap: float) -> str:
    if not gap:
        return "dropped: constant, absent or withheld at every site"
    if effect is None:
        return "its effect was withheld, so it has the median weight"
    if not effect.size:
        return "dropped: its effect could be chance"
    return "a curve" if effect.curved > effect.straight else "a steady effect"
