"""What a query returns. Attributes are named as in the JSON.

A `Result` is flat, because programs read it so. Its fields are closed: an answer that has more to say adds an `Extra`.
"""

import dataclasses
import operator
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self, TypeVar

import msgspec

from coordinator import rows
from coordinator.estimates import (
    CategoryEstimate,
    CurvePoint,
    Estimate,
    IncidencePoint,
    NumberEstimate,
    SurvivalEstimate,
)
from fedknn.errors import InputError
from fedknn.protocol.messages import PrivateUse
from fedknn.protocol.permissions import Permissions

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# Results pickled by version 0.2.0 look for CurvePoint there, and those of 0.3.0 here.
sys.modules.setdefault("coordinator.selection.survival", sys.modules[__name__])

_FILLING = threading.RLock()
_RESULTS_IN_A_REPR = 10


@dataclass(frozen=True)
class Neighbor:
    id: str
    site: str
    distance: float
    label: str | float
    """For survival, the time for which the patient was followed."""
    event: bool | None = None
    """For survival, whether that time ended in the event."""

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class CompetingNeighbor(Neighbor):
    """For an outcome with competing events."""

    competing: bool = False
    """Whether its time ended in a competing event. With neither that nor `event`, it was censored."""


@dataclass(frozen=True)
class Cost:
    """One point's part in the attempt that succeeded. A batch's bytes are shared evenly among its points."""

    round_trips: int
    messages: int
    bytes: int
    other_distances: int
    labels: int


@dataclass(frozen=True)
class Extra:
    """Something that only some answers say. Derive a frozen dataclass from it, and put one in a result's `extras`.

    Each of its fields is then an attribute of the result and a key of its JSON. Other results give None for it.
    """

    def to_dict(self) -> dict[str, Any]:
        plain: dict[str, Any] = msgspec.to_builtins(self)
        return plain

    def lines(self) -> list[str]:
        """What a terminal shows of it, under the estimate."""
        return []


@dataclass(frozen=True)
class Shares(Extra):
    shares: dict[str, float]


@dataclass(frozen=True)
class Adjusted(Extra):
    adjusted: bool
    adjustment: str
    """The neighbours' own answer and the adjusted one, in words."""

    def lines(self) -> list[str]:
        return [f"Adjusted: {self.adjustment}"]


AnExtra = TypeVar("AnExtra", bound=Extra)


class _Deferrable:
    """A result keeps its fields in slots, which a deferred one leaves empty until the first look."""

    __slots__ = ("__weakref__", "_work_out")

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """So that `vars` works as it does without slots."""
        return dict(zip(_FIELD_NAMES, _field_values(self), strict=True))


@dataclass(frozen=True, repr=False, slots=True)
class Result(_Deferrable):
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

    extras: tuple[Extra, ...] = field(default=(), kw_only=True)
    """What else this answer says, at most one of each type."""

    @classmethod
    def of(cls, estimate: Estimate, *, extras: tuple[Extra, ...] = (), **circumstances: Any) -> Self:
        """A result with this estimate. `circumstances` are other fields, such as `neighbors` and `complete`."""
        if isinstance(estimate, CategoryEstimate):
            extras = (Shares(estimate.shares), *extras)
        return cls(**_fields_of(estimate), warnings=list(estimate.warnings), extras=extras, **circumstances)

    def with_estimate(self, estimate: Estimate) -> Self:
        """A copy with another estimate of the same kind, whose warnings are added to those it has."""
        warnings = self.warnings + [warning for warning in estimate.warnings if warning not in self.warnings]
        result = dataclasses.replace(self, **_fields_of(estimate), warnings=warnings)
        return result.with_extra(Shares(estimate.shares)) if isinstance(estimate, CategoryEstimate) else result

    def with_extra(self, extra: Extra) -> Self:
        """A copy that has this extra, in place of any of its type."""
        others = [other for other in self.extras if type(other) is not type(extra)]
        return dataclasses.replace(self, extras=(*others, extra))

    def extra(self, wanted: type[AnExtra]) -> AnExtra | None:
        return next((extra for extra in self.extras if isinstance(extra, wanted)), None)

    @property
    def shares(self) -> dict[str, float] | None:
        """For a category, each class's estimated chance."""
        extra = self.extra(Shares)
        return extra.shares if extra else None

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        plain = {name: value for name, value in vars(self).items() if value is not None or name == "prediction"}
        for extra in plain.pop("extras"):
            plain |= extra.to_dict()
        if self.neighbors is not None:
            plain["neighbors"] = [neighbor.to_dict() for neighbor in self.neighbors]
        if self.survival is not None:
            plain["survival"] = [dict(vars(point)) for point in self.survival]
        if self.groups is not None:
            plain["groups"] = {name: group.to_dict() for name, group in self.groups.items()}
        if self.cost is not None:
            plain["cost"] = dict(vars(self.cost))
        return plain

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> Self:
        """The reverse of `to_dict`. Raises msgspec.ValidationError for anything else."""
        result = msgspec.convert(plain | {"extras": ()}, cls)
        extra_types = dict.fromkeys(extra_type for name, extra_type in _extra_types().items() if name in plain)
        extras = tuple(msgspec.convert(plain, extra_type) for extra_type in extra_types)
        groups = result.groups and {name: Result.from_dict(group) for name, group in plain["groups"].items()}
        survival = result.survival
        if survival and "incidence" in plain["survival"][0]:
            survival = list(msgspec.convert(plain["survival"], list[IncidencePoint]))
        neighbors = result.neighbors
        if neighbors and "competing" in plain["neighbors"][0]:
            neighbors = list(msgspec.convert(plain["neighbors"], list[CompetingNeighbor]))
        return dataclasses.replace(result, neighbors=neighbors, survival=survival, groups=groups, extras=extras)

    def to_arrow(self) -> "pa.Table":
        """The neighbours, one a row."""
        import pyarrow as pa

        if self.neighbors is None:
            raise InputError("This result has no neighbours. Its votes are in `votes`.")
        names = ["id", "site", "distance", "label"]
        if self.survival is not None:
            names.append("event")
        if self.neighbors and isinstance(self.neighbors[0], CompetingNeighbor):
            names.append("competing")
        return pa.table({name: [getattr(neighbor, name) for neighbor in self.neighbors] for name in names})

    def to_pandas(self) -> "pd.DataFrame":
        """The neighbours, one a row."""
        return self.to_arrow().to_pandas()

    def __repr__(self) -> str:
        if self.groups is None:
            parts = [f"prediction={self.prediction!r}"]
        else:
            parts = [f"by={self.by!r}", f"comparable={self.comparable}", f"groups={self.groups!r}"]
        if self.votes:
            parts.append(f"votes={self.votes!r}")
        if self.survival is not None:
            parts.append(f"survival=<{len(self.survival)} times>")
        if self.tie:
            parts.append("tie=True")
        if not self.complete:
            parts.append("complete=False")
        if self.standard_error is not None:
            parts.append(f"standard_error={self.standard_error:.3g}")
        if self.leader is not None:
            parts.append(f"leader={self.leader!r}")
        if self.neighbors is not None:
            reach = f" within {self.neighbors[-1].distance:.3g}" if self.neighbors else ""
            parts.append(f"neighbors=<{len(self.neighbors)}{reach}>")
        if self.warnings:
            parts.append(f"warnings={self.warnings!r}")
        return f"Result({', '.join(parts)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an older release lacks the newer fields, which then take their defaults."""
        Result.__init__(self, **state)

    if not TYPE_CHECKING:  # a type checker would take any misspelt attribute for one of these

        def __getattr__(self, name: str) -> Any:
            """Python calls this for what it cannot find: a field of a deferred result, or of an extra."""
            if name in _FIELD_NAMES:
                _fill(self)
                return object.__getattribute__(self, name)
            if extra_type := _extra_types().get(name):
                extra = self.extra(extra_type)
                return getattr(extra, name) if extra else None
            raise AttributeError(f"'Result' object has no attribute {name!r}", name=name, obj=self)


_FIELD_NAMES = tuple(result_field.name for result_field in dataclasses.fields(Result))
_field_values = operator.attrgetter(*_FIELD_NAMES)


def deferred(work_out: Callable[[int], Result], position: int) -> Result:
    """A result that takes its fields from `work_out(position)` when one of them is first looked at."""
    result = object.__new__(Result)
    object.__setattr__(result, "_work_out", (work_out, position))
    return result


def _fill(result: Result) -> None:
    with _FILLING:
        if not (waiting := getattr(result, "_work_out", None)):
            return  # another thread was first
        work_out, position = waiting
        for name, value in zip(_FIELD_NAMES, _field_values(work_out(position)), strict=True):
            object.__setattr__(result, name, value)
        object.__delattr__(result, "_work_out")


def json_keys() -> set[str]:
    """All the keys that a result's JSON can have."""
    return {*_FIELD_NAMES, *_extra_types()} - {"extras"}


def json_schemas(ref_template: str) -> dict[str, Any]:
    """The JSON Schema of a result, under `Result`, and those of its parts."""
    wider: dict[type, str] = {IncidencePoint: "CurvePoint", CompetingNeighbor: "Neighbor"}
    wider |= dict.fromkeys(Extra.__subclasses__(), "Result")
    _, schemas = msgspec.json.schema_components([Result, *wider], ref_template=ref_template)
    for part, whole in wider.items():  # their fields stand beside the others, in those answers that have them
        schemas[whole]["properties"] |= schemas.pop(part.__name__)["properties"]
    del schemas["Result"]["properties"]["extras"], schemas["Extra"]
    return schemas


def _extra_types() -> dict[str, type[Extra]]:
    """For each attribute that an extra gives a result, the type of that extra."""
    return {name: extra_type for extra_type in Extra.__subclasses__() for name in extra_type.__dataclass_fields__}


def _fields_of(estimate: Estimate) -> dict[str, Any]:
    """Where each part of an estimate stands among the fields of a `Result`."""
    fields: dict[str, Any] = {
        "prediction": estimate.prediction,
        "votes": {},
        "tie": False,
        "standard_error": estimate.standard_error,
        "conclusive": estimate.conclusive,
    }
    match estimate:
        case CategoryEstimate():
            fields.update(votes=estimate.votes, tie=estimate.tie, intervals=estimate.intervals)
        case NumberEstimate():
            fields.update(interval=estimate.interval)
        case SurvivalEstimate():
            fields.update(survival=estimate.survival)
    return fields


class Results(list[Result]):
    """One result for each point, in input order."""

    _asked: "tuple[pd.Index[Any], list[Result]] | None" = None
    """The index of the frame that held the points, and its rows' results, which outlast a sort of this list."""

    _columns: "tuple[list[Callable[[], pa.Table | None]], list[Result]] | None" = None
    """What gives the table of each batch that these came from, and their results in the order in which they came."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def to_arrow(self) -> "pa.Table":
        """One row a point: the prediction, votes, shares and intervals, and survival at the times that all share."""
        import pyarrow as pa

        if not self:
            return pa.table({name: [] for name in ("prediction", "tie", "complete", "warnings")})
        if tables := self._tables_of_batches():
            return joined_tables(tables)
        shape = self._shape()
        flat_rows = [rows.flat_row(result.to_dict(), shape) for result in self]
        # A point may lack a figure that another has, so the fullest row gives the order.
        names = dict.fromkeys(name for row in (max(flat_rows, key=len), *flat_rows) for name in row)
        return pa.table({name: [row.get(name) for row in flat_rows] for name in names})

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
        lines = [repr(result) for result in self[:_RESULTS_IN_A_REPR]]
        if len(self) > _RESULTS_IN_A_REPR:
            lines.append(f"... {len(self) - _RESULTS_IN_A_REPR} more")
        return "Results([" + ",\n         ".join(lines) + "])"

    def _tables_of_batches(self) -> "list[pa.Table] | None":
        """None if the list has been changed since the batches came, or if one of them has no table."""
        if self._columns is None:
            return None
        table_makers, as_they_came = self._columns
        if len(self) != len(as_they_came) or not all(map(operator.is_, self, as_they_came)):
            return None
        tables = [make_table() for make_table in table_makers]
        return None if any(table is None for table in tables) else tables

    def _shape(self) -> rows.Shape:
        answers: list[Result] = []
        for result in self:
            answers += result.groups.values() if result.groups else [result]
        grids = {tuple(point.time for point in answer.survival) for answer in answers if answer.survival}
        return rows.Shape(
            voted=sorted({name for answer in answers for name in answer.votes}),
            classes=sorted({name for answer in answers for name in answer.shares or ()}),
            times=grids.pop() if len(grids) == 1 else (),
            incidence=any(isinstance(answer.survival[0], IncidencePoint) for answer in answers if answer.survival),
            mean=any(answer.interval for answer in answers),
        )


def joined_tables(tables: "list[pa.Table]") -> "pa.Table":
    """A class may have votes in some batches only. If it is undeclared, the other batches lack its share too."""
    import pyarrow as pa

    whole = pa.concat_tables(tables, promote_options="default")
    if all(table.column_names == whole.column_names for table in tables):
        return whole
    votes = sorted(name for name in whole.column_names if name.startswith("votes_"))
    first, *rest = (name for name in whole.column_names if name not in votes)
    columns = {first: whole[first]}
    columns |= {name: whole[name].fill_null(0) for name in votes}
    columns |= {name: whole[name] for name in rest}
    if votes and any(name not in table.column_names for table in tables for name in rest):
        classes = [name.removeprefix("votes_") for name in votes]
        for name, (_, figure) in rows.share_columns(classes).items():
            column = columns.pop(name)  # and put back last, so that the classes come in order
            columns[name] = column.fill_null(0.0) if figure == "share" else column
    return pa.table(columns)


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
    lacks: tuple[str, ...] = ()
    """If you may ask for statistics: the features that few or none of a site's rows have. A hub gives those that some
    of its sites lack, and others do not."""
