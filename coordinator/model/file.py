"""A fitted model's file. It is a stored format, and a hub gets it from analysts, so everything in it is checked."""

from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from coordinator.model.sums import BandedScore, ModelSums, Noise, Number, RegressionSums, Size
from fedknn import text
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.sums.layout import Layout
from fedknn.sums.scope import Scope

FORMAT = 1
MAX_BYTES = 2**24
NOT_FOR_PUBLISHING = (
    "Not for publishing. This model holds exact sums over patients, with no noise and no small count withheld. "
    "Keep it among those who may ask the sites. To publish a model, make a synopsis."
)

Words = Annotated[str, Meta(max_length=2000)]


class ModelFile(Struct, kw_only=True, forbid_unknown_fields=True):
    """A synopsis takes this form too while it adjusts answers. Only then is there any `noise`."""

    fedknn_model: int = FORMAT
    notice: Words = NOT_FOR_PUBLISHING
    date: date
    schema: dict[str, Any]
    scope: Scope
    features: tuple[str, ...]
    """Those that a query uses by default. Some, such as lists of codes, may have no part in the score."""
    masked: bool = False
    """Whether each site's part of the sums was hidden from the asker."""
    warnings: Annotated[tuple[Words, ...], Meta(max_length=32)] = ()
    """What every answer that it adjusts must say."""
    noise: tuple[Size, Size, Size, Size] = (0.0, 0.0, 0.0, 0.0)
    totals: tuple[Number, ...]
    score: BandedScore
    cells: tuple[Number, ...]
    regression: RegressionSums | None

    @property
    def sums(self) -> ModelSums:
        return ModelSums(self.totals, self.score, self.cells, self.regression)

    @property
    def errors(self) -> Noise:
        return Noise(*self.noise)

    def layout(self) -> tuple[Schema, Layout]:
        """Under its own schema. Raises InputError if the parts do not fit together."""
        schema = Schema.from_tables(self.schema)
        self.scope.check(schema)
        layout = Layout(schema, self.scope)
        self.sums.check(layout)
        return schema, layout

    def encode(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


def new(schema: Schema, scope: Scope, features: tuple[str, ...], sums: ModelSums, *, masked: bool) -> ModelFile:
    scored = replace(schema, features=tuple(map(schema.feature, scope.features)))
    return ModelFile(
        date=datetime.now(UTC).date(),
        schema=scored.to_tables(scope.outcome),
        scope=scope,
        features=features,
        masked=masked,
        **sums._asdict(),
    )


class _Marked(Struct):
    fedknn_model: int


def decode(data: bytes, origin: str) -> ModelFile:
    written = text.decode(data, origin)
    try:
        stated_format = msgspec.json.decode(written, type=_Marked).fedknn_model
        if stated_format == FORMAT:
            model = msgspec.json.decode(written, type=ModelFile)
            model.layout()
            return model
    except (msgspec.DecodeError, InputError, RecursionError, UnicodeError) as error:
        cause = text.printable(str(error)[:200]).rstrip(".")
        raise InputError(
            f"{origin} is damaged, or is not a model: {cause}. `coordinator fit` makes one.", option="adjust"
        ) from None
    raise InputError(
        f"{origin} has the format {stated_format}, which this fedknn does not know. Upgrade fedknn.", option="adjust"
    )
