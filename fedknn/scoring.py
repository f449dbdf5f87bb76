"""How a site is asked to score the neighbours of a point, so that the answer can be adjusted."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import msgspec
import numpy as np

from fedknn.errors import InputError
from fedknn.model import Score
from fedknn.schema import Schema
from fedknn.sums.layout import Layout
from fedknn.sums.scope import Scope
from fedknn.sums.vectors import Floats


@dataclass(frozen=True)
class Scoring:
    scope: Scope
    score: Score
    unused: tuple[str, ...] = ()
    """Features that the query leaves out. They are unknown, even where a missing value would be a sign."""

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def decode(encoded: str) -> "Scoring":
        try:
            return msgspec.json.decode(encoded, type=Scoring)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"the model's score is malformed: {str(error)[:200]}") from None

    def check(self, schema: Schema) -> None:
        """Raises InputError unless it can score any row of this schema. It needs no row."""
        self.scope.check(schema)
        self.score.check(Layout(schema, self.scope))

    def inputs(
        self,
        layout: Layout,
        values: Floats,
        codes: Mapping[str, Mapping[str, int]],
        offsets: Mapping[str, int] | None = None,
    ) -> Floats:
        """As `Layout.inputs`, with those of the unused features unknown."""
        inputs = layout.inputs(values, codes, np.full(values.shape[1], np.nan), offsets)
        for term in layout.terms:
            if term.variable.feature.name in self.unused:
                inputs[term.input] = np.nan
        return inputs
