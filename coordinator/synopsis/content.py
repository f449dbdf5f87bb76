"""A synopsis's file. It is a stored format, and may come from a stranger, so everything in it is checked."""

from datetime import date
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from fedknn import text
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.synopsis.layout import Layout, check_parameters, sum_length
from fedknn.synopsis.plan import CELLS, MAX_CELLS, TOTALS, Parameters, Plan

FORMAT = 1
MAX_BYTES = 2**20

Number = Annotated[float, Meta(ge=-1e12, le=1e12)]
Size = Annotated[float, Meta(ge=0, le=1e12)]
Words = Annotated[str, Meta(max_length=2000)]


class Stated(Struct, omit_defaults=True):
    """One site's guarantee. `epsilon` is for each record's life, and `synopsis_epsilon` for this synopsis alone."""

    epsilon: Size
    delta: Size
    synopsis_epsilon: Size
    honest: Annotated[int, Meta(ge=0, le=2**32)] = 0
    epsilon_if_all_collude: Size = 0.0


class Terms(Struct):
    guarantee: Annotated[dict[Words, Stated], Meta(min_length=1, max_length=1024)]
    noise: Annotated[float, Meta(ge=1e-6, le=1e12)]
    """The standard error that a count would have if it had the whole share to itself."""
    complete: bool = True
    warnings: Annotated[list[Words], Meta(max_length=6)] = []


class Score(Struct):
    """Its unit is about its standard deviation among the patients."""

    centres: tuple[Number, ...]
    units: tuple[Number, ...]
    terms: tuple[int, ...]
    weights: tuple[Number, ...]
    edges: Annotated[tuple[Number, ...], Meta(min_length=2, max_length=MAX_CELLS - 1)]
    effects: dict[str, Size]
    """For each feature, the standard deviation of its part of the score, less what noise would give."""

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.centres, self.units, self.terms, weights=self.weights, edges=self.edges)


class Content(Struct):
    fedknn_synopsis: int
    date: date
    schema: dict[str, Any]
    plan: Plan
    terms: Terms
    totals: tuple[Number, ...]
    score: Score
    cells: tuple[Number, ...]

    def layout(self) -> tuple[Schema, Layout]:
        """Raises InputError if the parts do not fit together."""
        schema = Schema.from_tables(self.schema)
        layout, given = Layout(schema, self.plan.checked(schema)), self.score.parameters
        check_parameters(layout, CELLS, given)
        sizes = [sum_length(layout, number, given) for number in (TOTALS, CELLS)]
        scored = {layout.owners[layout.terms[term][0]].feature.name for term in given.terms}
        if sizes != [len(self.totals), len(self.cells)] or not scored == set(self.score.effects) == set(
            self.plan.features
        ):
            raise InputError("its parts have the wrong sizes")
        return schema, layout


class _Marked(Struct):
    fedknn_synopsis: int


def decode(data: bytes, origin: str) -> Content:
    written = text.decode(data, origin)
    try:
        stated = msgspec.json.decode(written, type=_Marked).fedknn_synopsis
        content = msgspec.json.decode(written, type=Content) if stated == FORMAT else None
        if content:
            content.layout()
            return content
    except (msgspec.DecodeError, InputError, RecursionError, UnicodeError) as error:
        cause = text.printable(str(error)[:200]).rstrip(".")
        raise InputError(f"{origin} is damaged, or is not a synopsis: {cause}. Get another copy.") from None
    raise InputError(f"{origin} has the format {stated}, which this fedknn does not know. Upgrade fedknn.")


def decode_terms(data: bytes) -> Terms:
    try:
        return msgspec.json.decode(data, type=Terms)
    except msgspec.DecodeError as error:
        raise InputError(f"The reply cannot be read: {error}.") from None
