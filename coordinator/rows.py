"""A result's JSON as one flat row of a table, and the names of that table's columns.

Programs may count on the places of the columns up to `warnings`, so the risks and their intervals come after it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from coordinator.estimates import CurvePoint, IncidencePoint, shares_of
from coordinator.intervals import with_band
from fedknn.schema.values import spell

Row = dict[str, Any]

MEAN_COLUMNS = ("prediction_low", "prediction_high")
_FLAGS = ("standard_error", "conclusive", "tie", "complete")


@dataclass(frozen=True)
class Shape:
    """What the rows of one table have columns for."""

    voted: Sequence[str] = ()
    """The classes whose votes are shown."""
    classes: Sequence[str] = ()
    """The classes whose shares are shown."""
    times: Sequence[float] = ()
    """The times at which survival is shown."""
    incidence: bool = False
    """Whether the incidence is shown at those times too."""
    mean: bool = False
    """Whether a mean's interval is shown."""


def flat_row(result: dict[str, Any], shape: Shape) -> Row:
    if "groups" in result:
        return _side_by_side(result, shape)
    return _answer_cells(result, shape) | {"warnings": " ".join(result["warnings"])} | _risk_cells(result, shape)


def beyond_follow_up(result: dict[str, Any]) -> list[str]:
    """The columns in which `flat_row` only repeats an earlier survival figure, since programs count on a number."""
    answers = {f"{name}_": group for name, group in result["groups"].items()} if "groups" in result else {"": result}
    return [
        prefix + column
        for prefix, answer in answers.items()
        for point in answer.get("survival", ())
        if point["probability"] and not point["at_risk"]
        for figure, column in curve_columns(point["time"]).items()
        if figure != "at_risk"
    ]


def share_columns(classes: Sequence[str]) -> dict[str, tuple[str, str]]:
    """For each column, its class and whether it holds the `share`, the `low` end or the `high` end."""
    columns = {}
    for name in classes:
        # With a further mark, the share of `very_low` is not taken for the low end of `very`.
        stem = f"share_{name}_" if name.rstrip("_").endswith(("_low", "_high")) else f"share_{name}"
        columns[stem] = (name, "share")
        columns[f"{stem}_low"] = (name, "low")
        columns[f"{stem}_high"] = (name, "high")
    return columns


def curve_columns(time: float) -> dict[str, str]:
    """The column for each figure of the survival curve at that time."""
    stem = f"survival_{spell(time)}"
    return {"probability": stem, "low": f"{stem}_low", "high": f"{stem}_high", "at_risk": f"{stem}_at_risk"}


def incidence_columns(time: float) -> dict[str, str]:
    """The column for the incidence at that time, and for each end of its band."""
    stem = f"incidence_{spell(time)}"
    return {"incidence": stem, "incidence_low": f"{stem}_low", "incidence_high": f"{stem}_high"}


def risk_columns(time: float) -> tuple[str, str, str]:
    """Without competing events: the columns for the risk by that time, and for the low and high ends of its band."""
    stem = f"risk_{spell(time)}"
    return stem, f"{stem}_low", f"{stem}_high"


def difference_columns(difference: dict[str, Any]) -> dict[str, str]:
    """The column for each figure of a difference between two groups."""
    subject = [spell(difference[key]) for key in ("class", "figure", "time") if key in difference]
    stem = "_".join([f"{difference['group']}_difference", *subject])
    return {"estimate": stem, "low": f"{stem}_low", "high": f"{stem}_high"}


def _answer_cells(result: dict[str, Any], shape: Shape) -> Row:
    row = {"prediction": result["prediction"]}
    for name in shape.voted:
        row[f"votes_{name}"] = result["votes"].get(name, 0)
    row |= _curve_cells(result, shape.times)
    return row | {flag: result[flag] for flag in _FLAGS if flag in result}


def _risk_cells(result: dict[str, Any], shape: Shape) -> Row:
    row: Row = {}
    shares = result.get("shares") or shares_of(result["votes"])  # a run that 0.3.0 began has only votes
    intervals = result.get("intervals", {})
    for column, (name, figure) in share_columns(shape.classes).items():
        if figure == "share":
            row[column] = shares.get(name, 0.0) if shares else None
        else:
            low, high = intervals.get(name, (None, None))
            row[column] = low if figure == "low" else high
    curve = {point["time"]: point for point in result.get("survival", ())}
    for time in shape.times:
        columns = incidence_columns(time).values() if shape.incidence else risk_columns(time)
        row.update(zip(columns, _risk_at(curve.get(time), shape), strict=True))
    if shape.mean:
        row.update(zip(MEAN_COLUMNS, result.get("interval", (None, None)), strict=True))
    return row


def _risk_at(figures: dict[str, Any] | None, shape: Shape) -> tuple[float | None, float | None, float | None]:
    """There is none at a time to which nobody was followed, unless all had had the event by then."""
    if figures is None:
        return None, None, None
    point = IncidencePoint(**figures) if shape.incidence else CurvePoint(**figures)
    if not point.is_known:
        return None, None, None
    return with_band(*point.risk, point.at_risk) if point.probability else point.risk


def _curve_cells(result: dict[str, Any], times: Sequence[float]) -> Row:
    curve = {point["time"]: point for point in result.get("survival", ())}
    return {column: curve.get(time, {}).get(figure) for time in times for figure, column in curve_columns(time).items()}


def _side_by_side(result: dict[str, Any], shape: Shape) -> Row:
    """A table has no headline, so its differences are empty where the groups are not comparable."""
    row = {"comparable": result["comparable"]}
    for name, group in result["groups"].items():
        for column, cell in _answer_cells(group, shape).items():
            if column != "complete":
                row[f"{name}_{column}"] = cell
    for difference in result["differences"]:
        for figure, column in difference_columns(difference).items():
            row[column] = difference[figure] if result["comparable"] else None
    row["complete"] = result["complete"]
    row["warnings"] = " ".join([*result["warnings"], result["caveat"]])
    for name, group in result["groups"].items():
        for column, cell in _risk_cells(group, shape).items():
            row[f"{name}_{column}"] = cell
    if "same_reach" in result:  # a synopsis has no neighbours to count
        row |= {f"{name}_patients": group.get("patients") for name, group in result["groups"].items()}
    row["against"] = next(iter(result["groups"]))
    verdicts = [group["conclusive"] for group in result["groups"].values() if "conclusive" in group]
    if verdicts:
        row["conclusive"] = all(verdicts)
    return row
