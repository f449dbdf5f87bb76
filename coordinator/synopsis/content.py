"""A synopsis's file. It is a stored format, and may come from a stranger, so everything in it is checked."""

from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from coordinator.model import fitting
from coordinator.model.sums import BandedScore, ModelSums, Number, RegressionSums, Size
from fedknn import text
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.sums.layout import Layout
from fedknn.sums.plan import Plan

FORMAT = 2
FIRST_FORMAT = 1
"""That of version 0.3.0, which a hub still writes for analysts who run it."""
MAX_BYTES = 2**24
"""Version 0.3.0 wrote the whole schema into the file, however large."""
MAX_SCHEMA_BYTES = 2**20
"""For a new file. With the largest sums that a plan can have, it stays far below MAX_BYTES."""

Words = Annotated[str, Meta(max_length=2000)]


class Stated(Struct, omit_defaults=True):
    """One site's guarantee. `epsilon` is for each record's life, and `synopsis_epsilon` for this synopsis alone."""

    epsilon: Size
    delta: Size
    synopsis_epsilon: Size
    honest: Annotated[int, Meta(ge=0, le=2**32)] = 0
    epsilon_if_all_collude: Size = 0.0


class Provenance(Struct):
    """Which sites a synopsis comes from, and with what noise. It is known before anything is spent."""

    guarantee: Annotated[dict[Words, Stated], Meta(min_length=1, max_length=1024)]
    noise: Annotated[float, Meta(ge=1e-6, le=1e12)]
    """The standard error that a count would have if it had the whole share to itself."""
    complete: bool = True
    warnings: Annotated[list[Words], Meta(max_length=6)] = []


class Content(Struct, kw_only=True, forbid_unknown_fields=True):
    fedknn_synopsis: int
    date: date
    schema: dict[str, Any]
    has_every_feature: bool = True
    """Whether `schema` lists all the features of the federation's."""
    plan: Plan
    provenance: Provenance = msgspec.field(name="terms")
    totals: tuple[Number, ...]
    score: BandedScore
    cells: tuple[Number, ...]
    regression: RegressionSums | msgspec.UnsetType = msgspec.UNSET
    """Format 1 lacks it."""

    @property
    def sums(self) -> ModelSums:
        return ModelSums(self.totals, self.score, self.cells, self.regression or None)

    def layout(self) -> tuple[Schema, Layout]:
        """Raises InputError if the parts do not fit together."""
        schema = Schema.from_tables(self.schema)
        layout = Layout(schema, self.plan.checked(schema))
        if not dict(fitting.ROUNDS).keys() <= dict(self.plan.rounds).keys():
            raise InputError("its plan lacks a round")
        if bool(self.regression) != (self.fedknn_synopsis > FIRST_FORMAT):
            raise InputError("its parts are not those of its format")
        self.sums.check(layout)
        return schema, layout


def new(schema: Schema, plan: Plan, provenance: Provenance, sums: ModelSums, file_format: int) -> Content:
    regression = sums.regression if file_format > FIRST_FORMAT else None
    return Content(
        fedknn_synopsis=file_format,
        **heading(schema, plan),
        provenance=provenance,
        totals=sums.totals,
        score=sums.score,
        cells=sums.cells,
        regression=regression or msgspec.UNSET,
    )


def heading(schema: Schema, plan: Plan) -> dict[str, Any]:
    """The fields of a new `Content` that come from the asker, and not from the sums."""
    tables = _planned_tables(schema, plan)
    return {
        "date": datetime.now(UTC).date(),
        "schema": tables,
        "has_every_feature": len(tables["features"]) == len(schema.features),
        "plan": replace(plan, analyst=""),
    }


def check_writable(schema: Schema, plan: Plan) -> None:
    """Raises InputError, before anything is paid, if a file with this plan would not open."""
    written = msgspec.json.encode(_planned_tables(schema, plan))
    if len(written) > MAX_SCHEMA_BYTES:
        raise InputError(
            f"A synopsis holds the schema's entries for its columns, and these take {len(written):,} bytes. The limit "
            f"is {MAX_SCHEMA_BYTES:,}, so choose fewer with --features. Nothing was spent.",
            option="features",
        )
    plan.checked(Schema.from_tables(msgspec.json.decode(written)))


def _planned_tables(schema: Schema, plan: Plan) -> dict[str, Any]:
    """The schema with only the plan's columns. It must have a label, so one that is not used keeps its name alone."""
    names = list(plan.features)
    if plan.by in schema.offsets:
        names.append(plan.by)
    if len(names) < len(schema.features):  # a point that is a sequence then follows the order of --features
        schema = replace(schema, features=tuple(map(schema.feature, names)))
    # A hub's schema may say more than its analyst asked for, and version 0.3.0 would refuse the key.
    features = [
        replace(feature, informative_missing=feature.name in plan.informative_missing) for feature in schema.features
    ]
    schema = replace(schema, features=tuple(features))
    if schema.label.name not in (plan.outcome, plan.by):
        schema = replace(schema, label=Column(schema.label.name, schema.label.kind))
    return schema.to_tables(plan.outcome, plan.by)


class _Marked(Struct):
    fedknn_synopsis: int


def decode(data: bytes, origin: str) -> Content:
    written = text.decode(data, origin)
    try:
        stated_format = msgspec.json.decode(written, type=_Marked).fedknn_synopsis
        if FIRST_FORMAT <= stated_format <= FORMAT:
            content = msgspec.json.decode(written, type=Content)
            content.layout()
            return content
    except (msgspec.DecodeError, InputError, RecursionError, UnicodeError) as error:
        cause = text.printable(str(error)[:200]).rstrip(".")
        raise InputError(f"{origin} is damaged, or is not a synopsis: {cause}. Get another copy.") from None
    raise InputError(f"{origin} has the format {stated_format}, which this fedknn does not know. Upgrade fedknn.")


def decode_provenance(data: bytes) -> Provenance:
    try:
        return msgspec.json.decode(data, type=Provenance)
    except msgspec.DecodeError as error:
        raise InputError(f"What the sites state would not fit in a synopsis: {error}. Nothing was spent.") from None
