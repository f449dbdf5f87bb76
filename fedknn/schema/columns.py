"""A schema's features and outcomes, and the tables of schema.toml that declare them."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal

from msgspec import Meta

from fedknn import limits
from fedknn.config import Code, Settings
from fedknn.schema.code_systems import SYSTEMS, CodeSystem, SystemName
from fedknn.schema.features import FORMS, Form
from fedknn.schema.marks import bare
from fedknn.schema.values import LETTERS, Numbers, Vocabulary, spell, token
from fedknn.text import fold, printable, some, suggestion

Kind = Literal["number", "category", "vector", "codes"]
OutcomeKind = Literal["category", "number", "survival"]
_Values = list[Code] | dict[str, list[Code] | Code] | None
_Text = Annotated[str, Meta(min_length=1, max_length=limits.MAX_TEXT_BYTES)] | None
_Length = Annotated[int, Meta(ge=1, le=limits.MAX_CODE_BYTES)]
EVENT = "event"
COMPETING = "competing"
CENSORED = "censored"
_USUAL_EVENT_CODES: _Values = {EVENT: [1, "true", "yes"], CENSORED: [0, "false", "no"]}


class ColumnTable(Settings, frozen=True, kw_only=True):
    values: _Values = None
    missing: tuple[Code, ...] = ()
    title: _Text = None
    unit: _Text = None
    range: tuple[float, float] | None = None


class LabelTable(ColumnTable, frozen=True, kw_only=True):
    name: str
    kind: Literal["category", "number"] = "category"


class FeatureTable(ColumnTable, frozen=True, kw_only=True):
    kind: Kind
    scale: Annotated[float, Meta(ge=limits.MIN_SCALE, le=limits.MAX_SCALE)] = 1.0
    size: Annotated[int, Meta(ge=1, le=limits.MAX_DIMENSIONS)] | None = None
    prefixes: Annotated[tuple[_Length, ...], Meta(max_length=limits.MAX_PREFIXES)] | None = None
    system: SystemName | None = None
    usual: tuple[Code, ...] = ()
    informative_missing: bool = False


class OutcomeTable(ColumnTable, frozen=True, kw_only=True):
    kind: OutcomeKind = "category"
    column: str | None = None
    time: str | None = None
    event: str | None = None


@dataclass(frozen=True)
class Column:
    """A feature, or a column that holds an outcome."""

    name: str
    kind: Kind
    scale: float = 1.0
    size: int = 1
    values: dict[str, tuple[str, ...]] | None = None
    """Each declared value's name, with the codes that spell it."""
    missing: tuple[str, ...] = ()
    title: str | None = None
    unit: str | None = None
    range: tuple[float, float] | None = None
    """The values that a query may have, ends included. A synopsis clips the rows to it."""
    prefixes: tuple[int, ...] = ()
    """Each code of a list also stands for its beginnings of these lengths."""
    usual: tuple[str, ...] = ()
    """The common values of a category that declares no `values`. They bear on no answer."""
    informative_missing: bool = False
    """Whether a synopsis or a model should take a missing value for a sign. Distances take no notice."""
    system_name: SystemName | None = None
    """Of a list of codes. Without one, any word is a code."""

    @property
    def system(self) -> CodeSystem | None:
        return SYSTEMS[self.system_name] if self.system_name else None

    @property
    def form(self) -> Form:
        return FORMS[self.kind]

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.values, self.missing)

    @cached_property
    def usual_tokens(self) -> frozenset[str]:
        return frozenset(token(bare(value)) for value in self.usual)

    def doubt(self, value: object) -> str | None:
        """The warning for a category, as `Vocabulary.read` gives it, that is not among the usual ones."""
        if not self.usual or not isinstance(value, str):
            return None
        if self.usual_tokens & {value, token(LETTERS.get(value, value))}:
            return None
        return printable(
            f"{self.name!r} is {value!r}, which is not one of its usual values ({some(self.usual)}), "
            f"so it may match no row.{suggestion(value, self.usual)}"
        )

    @cached_property
    def numbers(self) -> Numbers:
        return Numbers(self.missing)

    @property
    def meaning(self) -> list[object]:
        """All that bears on an answer."""
        values = {name: sorted(codes) for name, codes in (self.values or {}).items()}
        meaning = [fold(self.name), self.kind, self.scale, self.size, values, sorted(self.missing), *self.prefixes]
        return [*meaning, self.system_name] if self.system_name else meaning

    def to_table(self) -> dict[str, Any]:
        """The keys of schema.toml that it sets, apart from a feature's scale, size and usual values."""
        keys = ("kind", "values", "missing", "title", "unit", "range", "prefixes", "informative_missing")
        table = {name: value for name in keys if (value := getattr(self, name))}
        if self.system_name:  # no `prefixes` would mean the system's own
            return {"system": self.system_name, **table, "prefixes": self.prefixes}
        return table

    @property
    def range_in_words(self) -> str:
        return " to ".join(map(spell, self.range or ())) + (f" {self.unit}" if self.unit else "")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may come from another release, so its cached readers are made afresh."""
        vars(self).update({name: state[name] for name in state.keys() & self.__dataclass_fields__})


@dataclass(frozen=True)
class Outcome:
    """What a query asks of the neighbours."""

    name: str
    column: Column
    """The class, the number, or the time to the event or to censoring."""
    event: Column | None = None
    """For survival: a category whose values are EVENT, CENSORED and perhaps COMPETING."""
    declared: OutcomeKind | None = None

    @property
    def kind(self) -> str:
        """It names the module in `coordinator.outcomes` that answers. Sites go by the kinds of the columns."""
        return self.declared or ("survival" if self.event else self.column.kind)

    @property
    def competing(self) -> bool:
        """Whether it is survival that other events can end, after which the event can no longer happen."""
        return self.event is not None and COMPETING in (self.event.values or ())

    @property
    def columns(self) -> tuple[Column, ...]:
        return (self.column, self.event) if self.event else (self.column,)

    @property
    def values(self) -> dict[str, tuple[str, ...]] | None:
        return self.column.values

    def to_table(self) -> dict[str, Any]:
        table = self.column.to_table() | {"kind": self.kind}
        if self.event is None:
            return table | {"column": self.column.name}
        return table | {"time": self.column.name, "event": self.event.name, "values": self.event.values}

    @property
    def can_be_summed(self) -> bool:
        """Totals, models and synopses need every site to count the same classes."""
        return self.kind != "category" or bool(self.values)

    @property
    def why_not_private(self) -> str | None:
        """None if private votes can count it."""
        if self.kind != "category":
            kind = self.kind.replace("survival", "time")
            return f"Private votes count classes, and the label {self.name!r} is a {kind}"
        if not self.values:
            return f"Private votes need the label's `values` declared in the schema, for {self.name!r}"
        return None

    @property
    def title(self) -> str | None:
        return self.column.title

    @property
    def unit(self) -> str | None:
        return self.column.unit


def digest(parts: object) -> bytes:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).digest()[:16]


def feature(name: str, table: FeatureTable) -> Column:
    """Build a feature from its table. Like `outcome` and `column`, it raises ValueError for a bad table."""
    if ("size" in FORMS[table.kind].keys) != (table.size is not None):
        raise ValueError(f"{name}: a vector needs `size`, and no other kind takes it")
    if table.prefixes and "prefixes" not in FORMS[table.kind].keys:
        raise ValueError(f'{name}: only kind = "codes" takes `prefixes`')
    if table.system and "system" not in FORMS[table.kind].keys:
        raise ValueError(f'{name}: only kind = "codes" takes `system`')
    if table.usual and "usual" not in FORMS[table.kind].keys:
        raise ValueError(f"{name}: only a category takes `usual`")
    if table.informative_missing and table.kind == "codes":
        raise ValueError(f"{name}: a list of codes takes no `informative_missing`, since synopses leave it out")
    usual = _spellings(table.usual if table.values is None else ())
    prefixes = tuple(sorted(set(table.prefixes or ())))
    if table.system and table.prefixes is None:
        prefixes = SYSTEMS[table.system].prefixes
    plain = column(name, table.kind, table)
    return replace(
        plain,
        scale=table.scale,
        size=table.size or 1,
        prefixes=prefixes,
        usual=usual,
        informative_missing=table.informative_missing,
        system_name=table.system,
    )


def outcome(name: str, table: OutcomeTable) -> Outcome:
    if not 0 < len(name.encode()) <= limits.MAX_TEXT_BYTES:
        raise ValueError(f"an outcome needs a name of 1 to {limits.MAX_TEXT_BYTES} bytes")
    if table.kind != "survival":
        if table.time is not None or table.event is not None:
            raise ValueError(f'{name}: only kind = "survival" takes `time` and `event`')
        held: Kind = "category" if table.kind == "category" else "number"
        return Outcome(name, column(name if table.column is None else table.column, held, table), declared=table.kind)
    if table.time is None or table.event is None or table.column is not None or fold(table.time) == fold(table.event):
        raise ValueError(f"{name}: survival needs two columns, named by `time` and `event`, and takes no `column`")
    time = column(table.time, "number", ColumnTable(missing=table.missing, title=table.title, unit=table.unit))
    codes = ColumnTable(values=_event_codes(name, table.values), missing=table.missing)
    return Outcome(name, time, column(table.event, "category", codes))


def column(name: str, kind: Kind, table: ColumnTable) -> Column:
    if table.values is not None and "values" not in FORMS[kind].keys:
        raise ValueError(f"{name}: only a category takes `values`")
    if table.range is not None and ("range" not in FORMS[kind].keys or not table.range[0] <= table.range[1]):
        raise ValueError(f"{name}: `range` is [low, high], for a number or a vector")
    values: dict[str, tuple[str, ...]] | None = None
    if isinstance(table.values, list):
        values = {spell(code): (spell(code),) for code in table.values}
    elif table.values is not None:
        values = {key: _spellings(c if isinstance(c, list) else [c]) for key, c in table.values.items()}
    if values is not None and not (values and all(0 < len(v.encode()) <= limits.MAX_TEXT_BYTES for v in values)):
        raise ValueError(f"{name}: `values` needs names of 1 to {limits.MAX_TEXT_BYTES} bytes")
    missing = _spellings(table.missing)
    built = Column(name, kind, values=values, missing=missing, title=table.title, unit=table.unit, range=table.range)
    try:
        _ = built.vocabulary
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return built


def takes_usual_events(event: Column) -> bool:
    """Whether its outcome leaves it unsaid which code is the event."""
    return event.values == column(event.name, "category", ColumnTable(values=_USUAL_EVENT_CODES)).values


def _event_codes(name: str, values: _Values) -> _Values:
    """A survival outcome's codes under the keys EVENT, CENSORED and perhaps COMPETING.

    Of the event and censoring, only one need have its proper key: `censored = [1], dead = [2]` will do.
    """
    if values is None:
        return _USUAL_EVENT_CODES
    by_key = {fold(key): codes for key, codes in values.items()} if isinstance(values, dict) else {}
    if len(by_key) == len(values):
        if by_key.keys() == {EVENT, COMPETING}:
            by_key[CENSORED] = []  # everybody was followed to the end
        competing = {COMPETING: by_key.pop(COMPETING)} if len(by_key) == 3 and COMPETING in by_key else {}
        if len(by_key) == 2:
            (first, first_codes), (second, second_codes) = by_key.items()
            if first == EVENT or second == CENSORED:
                return {EVENT: first_codes, **competing, CENSORED: second_codes}
            if first == CENSORED or second == EVENT:
                return {EVENT: second_codes, **competing, CENSORED: first_codes}
    if len(values) > 2:
        example = "values = { event = [1], competing = [2, 3], censored = [0] }"
        raise ValueError(f"{name}: say which of the three kinds each code is, as in {example}")
    raise ValueError(f"{name}: say which code is which, as in values = {{ event = [2], censored = [1] }}")


def _spellings(codes: Sequence[Code]) -> tuple[str, ...]:
    return tuple(spell(code) for code in codes)
