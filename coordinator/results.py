"""What a query returns. Attributes are named as in the JSON."""

import dataclasses
import operator
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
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

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        plain = {name: value for name, value in vars(self).items() if value is not None or name == "prediction"}
        if self.neighbors is not None:
            plain["neighbors"] = [_given(neighbor) for neighbor in self.neighbors]
        if self.survival is not None:
            plain["survival"] = [_given(point) for point in self.survival]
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


class Batch(ABC):
    """Many points' answers, kept in columns. A `Result` is filled in only when someone looks at it."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def result(self, position: int) -> Result: ...

    @abstractmethod
    def table(self) -> "pa.Table":
        """What `Results.to_arrow` would give for these alone."""

    def results(self) -> list[Result]:
        return [_Pending(self, position) for position in range(len(self))]


class _Pending(Result):
    """It turns into a plain `Result` at the first look. So the list that holds it is an ordinary one."""

    def __init__(self, batch: Batch, position: int) -> None:
        object.__setattr__(self, "_place", (batch, position))

    def __getattribute__(self, name: str) -> Any:
        with _FILLING:
            state = object.__getattribute__(self, "__dict__")
            if "_place" in state:
                batch, position = state["_place"]
                state.update(vars(batch.result(position)))
                del state["_place"]
                object.__setattr__(self, "__class__", Result)
        return getattr(self, name)


_FILLING = threading.RLock()


class Results(list[Result]):
    """One result for each point, in input order."""

    _asked: "tuple[pd.Index[Any], list[Result]] | None" = None
    """The index of the frame that held the points, and its rows' results, which outlast a sort of this list."""

    _columns: tuple[list[Batch], list[Result]] | None = None
    """The batches that these came from, and their results in the order in which they came."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def to_arrow(self) -> "pa.Table":
        """One row a point: prediction, `votes_CLASS`, survival at the times that all share, tie, complete, warnings."""
        import pyarrow as pa

        if not self:
            return pa.table({name: [] for name in ("prediction", "tie", "complete", "warnings")})
        if self._columns and len(self) == len(self._columns[1]) and all(map(operator.is_, self, self._columns[1])):
            tables = [batch.table() for batch in self._columns[0]]
            if all(each.schema == tables[0].schema for each in tables):
                return pa.concat_tables(tables)
        classes = sorted({name for result in self for name in result.votes})
        grids = {tuple(point.time for point in result.survival) for result in self if result.survival}
        times = grids.pop() if len(grids) == 1 else ()
        return pa.Table.from_pylist([summary(result.to_dict(), classes, times) for result in self])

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


def curve_columns(time: float) -> dict[str, str]:
    """A flat row's name for each figure of the curve at that time."""
    first = f"survival_{spell(time)}"
    return {"probability": first, **{name: f"{first}_{name}" for name in ("low", "high", "at_risk")}}


def summary(result: dict[str, Any], classes: list[str], times: Sequence[float] = ()) -> dict[str, Any]:
    """A result's JSON as one flat row."""
    row = {
        "prediction": result["prediction"],
        **{f"votes_{name}": result["votes"].get(name, 0) for name in classes},
    }
    curve = {point["time"]: point for point in result.get("survival", ())}
    row |= {column: curve.get(time, {}).get(name) for time in times for name, column in curve_columns(time).items()}
    row |= {name: result[name] for name in ("standard_error", "conclusive", "tie", "complete") if name in result}
    return row | {"warnings": " ".join(result["warnings"])}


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
