"""What a query returns. Attributes are named as in the JSON."""

import dataclasses
import operator
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fedknn.errors import InputError
from fedknn.protocol.messages import PrivateUse
from fedknn.protocol.permissions import Permissions
from fedknn.schema.values import spell

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# Results pickled by version 0.2.0 look for CurvePoint there.
sys.modules.setdefault("coordinator.selection.survival", sys.modules[__name__])


@dataclass(frozen=True)
class Neighbor:
    id: str
    site: str
    distance: float
    label: str | float
    """For survival, the time for which the patient was followed."""
    event: bool | None = None
    """For survival, whether that time ended in the event."""


@dataclass(frozen=True)
class CurvePoint:
    time: float
    probability: float
    """That the event has not happened by `time`, inclusive."""
    low: float | None
    high: float | None
    """The 95% band. Greenwood's formula gives none before the first event, or once the curve has reached 0."""
    at_risk: int
    """The neighbours who were followed to `time` at least."""


@dataclass(frozen=True)
class Cost:
    """One point's part in the attempt that succeeded. A batch's bytes are shared evenly among its points."""

    round_trips: int
    messages: int
    bytes: int
    other_distances: int
    labels: int


@dataclass(frozen=True, repr=False)
class Result:
    """An attribute that the mode does not give is None, and is left out of `to_dict`."""

    prediction: str | float | None
    """None when no row is in reach, or when survival does not fall to a half."""
    votes: dict[str, int | float]
    tie: bool
    neighbors: list[Neighbor] | None = None
    complete: bool = True
    sites: dict[str, str] | None = None
    cost: Cost | None = None
    leader: str | None = None
    standard_error: float | None = None
    conclusive: bool | None = None
    privacy: dict[str, dict[str, float]] | None = None
    rounds: list[dict[str, dict[str, Any]]] | None = None
    warnings: list[str] = field(default_factory=list)
    intervals: dict[str, list[float]] | None = None
    interval: list[float] | None = None
    survival: list[CurvePoint] | None = None
    may_have_retired: bool | None = None
    """For private votes, whether earlier questions could have used up the votes of records near the point."""

    synopsis: dict[str, Any] | None = None
    """For an answer from a synopsis: the patient's score, which values moved it, and what "similar" means."""
    by: str | None = None
    groups: "dict[str, Result] | None" = None
    """With `by`, each group's own result. There is then no `prediction` here."""
    differences: list[dict[str, Any]] | None = None
    comparable: bool | None = None
    caveat: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        plain = {name: value for name, value in vars(self).items() if value is not None or name == "prediction"}
        if self.neighbors is not None:
            plain["neighbors"] = [_given(neighbor) for neighbor in self.neighbors]
        if self.survival is not None:
            plain["survival"] = [dict(vars(point)) for point in self.survival]
        if self.groups is not None:
            plain["groups"] = {name: each.to_dict() for name, each in self.groups.items()}
        if self.cost is not None:
            plain["cost"] = dataclasses.asdict(self.cost)
        return plain

    def to_arrow(self) -> "pa.Table":
        """The neighbours, one a row."""
        import pyarrow as pa

        if self.neighbors is None:
            raise InputError("This result has no neighbours. Its votes are in `votes`.")
        names = ["id", "site", "distance", "label"] + (["event"] if self.survival is not None else [])
        return pa.table({name: [getattr(neighbor, name) for neighbor in self.neighbors] for name in names})

    def to_pandas(self) -> "pd.DataFrame":
        """The neighbours, one a row."""
        return self.to_arrow().to_pandas()

    def __repr__(self) -> str:
        parts = [f"prediction={self.prediction!r}"]
        if self.groups is not None:
            parts = [f"by={self.by!r}", f"comparable={self.comparable}", f"groups={self.groups!r}"]
        parts += [f"votes={self.votes!r}"] if self.votes else []
        parts += [] if self.survival is None else [f"survival=<{len(self.survival)} times>"]
        parts += ["tie=True"] if self.tie else []
        parts += [] if self.complete else ["complete=False"]
        parts += [] if self.standard_error is None else [f"standard_error={self.standard_error:.3g}"]
        parts += [] if self.leader is None else [f"leader={self.leader!r}"]
        if self.neighbors is not None:
            reach = f" within {self.neighbors[-1].distance:.3g}" if self.neighbors else ""
            parts.append(f"neighbors=<{len(self.neighbors)}{reach}>")
        parts += [f"warnings={self.warnings!r}"] if self.warnings else []
        return f"Result({', '.join(parts)})"


def _given(record: object) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if value is not None}


class Results(list[Result]):
    """One result for each point, in input order."""

    _asked: "tuple[pd.Index[Any], list[Result]] | None" = None
    """The index of the frame that held the points, and its rows' results, which outlast a sort of this list."""

    _columns: "tuple[list[Callable[[], pa.Table | None]], list[Result]] | None" = None
    """What gives the table of each batch that these came from, and their results in the order in which they came."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def to_arrow(self) -> "pa.Table":
        """One row a point: prediction, `votes_CLASS`, survival at the times that all share, tie, complete, warnings."""
        import pyarrow as pa

        if not self:
            return pa.table({name: [] for name in ("prediction", "tie", "complete", "warnings")})
        if self._columns and len(self) == len(self._columns[1]) and all(map(operator.is_, self, self._columns[1])):
            tables = [table() for table in self._columns[0]]
            if all(each is not None for each in tables):
                return _joined(tables)
        answers = [each for result in self for each in (result.groups or {"": result}).values()]
        classes = sorted({name for result in answers for name in result.votes})
        grids = {tuple(point.time for point in result.survival) for result in answers if result.survival}
        times = grids.pop() if len(grids) == 1 else ()
        rows = [summary(result.to_dict(), classes, times) for result in self]
        names = dict.fromkeys(name for row in rows for name in row) if self[0].groups else rows[0]
        return pa.table({name: [row.get(name) for row in rows] for name in names})

    def to_pandas(self) -> "pd.DataFrame":
        """As `to_arrow`, with the index of the frame that was asked about, so that rows line up with it."""
        frame = self.to_arrow().to_pandas()
        if self._asked is not None:
            index, results = self._asked
            positions = {id(result): position for position, result in enumerate(results)}
            if all(id(result) in positions for result in self):
                frame.index = index.take([positions[id(result)] for result in self])
        return frame

    def __repr__(self) -> str:
        shown = [repr(result) for result in self[:10]] + ([f"... {len(self) - 10} more"] if len(self) > 10 else [])
        return "Results([" + ",\n         ".join(shown) + "])"


def _joined(tables: "list[pa.Table]") -> "pa.Table":
    """A class may have votes in some batches only."""
    import pyarrow as pa

    whole = pa.concat_tables(tables, promote_options="default")
    votes = sorted(name for name in whole.column_names if name.startswith("votes_"))
    first, *rest = (name for name in whole.column_names if name not in votes)
    return pa.table(
        {name: whole[name].fill_null(0) if name in votes else whole[name] for name in (first, *votes, *rest)}
    )


def curve_columns(time: float) -> dict[str, str]:
    """A flat row's name for each figure of the curve at that time."""
    first = f"survival_{spell(time)}"
    return {"probability": first, **{name: f"{first}_{name}" for name in ("low", "high", "at_risk")}}


def summary(result: dict[str, Any], classes: list[str], times: Sequence[float] = ()) -> dict[str, Any]:
    """A result's JSON as one flat row."""
    if "groups" in result:
        return _side_by_side(result, classes, times)
    row = {
        "prediction": result["prediction"],
        **{f"votes_{name}": result["votes"].get(name, 0) for name in classes},
    }
    curve = {point["time"]: point for point in result.get("survival", ())}
    row |= {column: curve.get(time, {}).get(name) for time in times for name, column in curve_columns(time).items()}
    row |= {name: result[name] for name in ("standard_error", "conclusive", "tie", "complete") if name in result}
    return row | {"warnings": " ".join(result["warnings"])}


def difference_columns(difference: dict[str, Any]) -> dict[str, str]:
    """A flat row's name for each figure of a difference."""
    about = [spell(difference[name]) for name in ("class", "time") if name in difference]
    first = "_".join([f"{difference['group']}_difference", *about])
    return {"estimate": first, "low": f"{first}_low", "high": f"{first}_high"}


def _side_by_side(result: dict[str, Any], classes: list[str], times: Sequence[float]) -> dict[str, Any]:
    """A table has no headline, so its differences are empty where the groups are not comparable."""
    row = {"comparable": result["comparable"]}
    for name, own in result["groups"].items():
        flat = summary(own, classes, times)
        row |= {f"{name}_{column}": flat[column] for column in flat if column not in ("complete", "warnings")}
    for each in result["differences"]:
        row |= {
            column: each[name] if result["comparable"] else None for name, column in difference_columns(each).items()
        }
    return row | {"complete": result["complete"], "warnings": " ".join([*result["warnings"], result["caveat"]])}


@dataclass(frozen=True)
class Status:
    """How one site, or for an analyst one hub, stands."""

    name: str
    address: str | None
    state: str
    """ok, down, refused, expired certificate, revoked certificate, untrusted certificate, different schema, busy,
    failing or misbehaving."""
    detail: str = ""
    latency_ms: float | None = None
    access: str | None = None
    version: str | None = None
    certificate_expires: str | None = None
    supports: tuple[str, ...] | None = None
    """What its version can do."""
    private: PrivateUse | None = None
    """None if it serves no private votes, or is too old to say. A hub gives its own use of its most used site."""
    permissions: Permissions | None = None
    """What you may ask, and what is left of today's allowances. None if it is too old to say."""
