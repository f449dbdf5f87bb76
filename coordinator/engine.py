"""The inside of a `Federation` or a `Synopsis`.

Those two classes are public, and each name on them is a promise. The commands, the page, the estimators and a study
need more than users do, so they work with the engine, which `asker.engine_of` gives them.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from coordinator.batches import Batch
from coordinator.client.unfinished import Unfinished
from coordinator.options import Options
from coordinator.results import Result, Status
from fedknn.errors import InputError
from fedknn.protocol.permissions import Permissions
from fedknn.schema import Schema, points
from fedknn.schema.points import Points


class Engine(ABC):
    schema: Schema
    role: Literal["coordinator", "analyst", "synopsis"]
    member_names: Sequence[str]
    """The sites or hubs that answer. A synopsis goes by the digest of its content."""
    folder: Path | None = None
    """Where the answers of a run that stopped early are kept."""
    usual_k: int | None = None
    """The k that a study scores by default, if the outcome's usual ones do not apply."""

    def options(self, k: int, keywords: Mapping[str, Any]) -> Options:
        """Check a query's keywords against the schema, and against what this engine can answer."""
        return Options.of(self.schema, k, keywords)

    @abstractmethod
    def batches(self, points: Points, options: Options, *, whole: bool = False) -> Iterator[Batch]:
        """Answer the points in order. `whole` is for a caller who wants all the answers or none."""

    def results(self, points: Points, options: Options) -> Iterator[list[Result]]:
        return map(list, self.batches(points, options))

    def status(self) -> list[Status]:
        """How the members stand, as this engine's own queries would find them."""
        return []

    def fixed_permissions(self) -> Permissions | None:
        """What may be asked, if the engine knows that by itself. Otherwise the members say it in their status."""
        return None

    def check_ready(self, options: Options) -> None:  # noqa: B027
        """Raise the error that a query would meet because too few members are up."""

    def caveat(self, options: Options) -> str:
        """One line on what such answers are, and how to get better ones. It is empty if there is nothing to say."""
        return ""

    def unfinished(self) -> Unfinished:
        return Unfinished(self.folder, self.schema, self.member_names)

    def points(self, rows: Any, options: Options, *, allow_blank: bool = False) -> Points:
        """Read and check the rows that a program passed in. `allow_blank` admits some without any value."""
        if isinstance(rows, Points):
            return rows
        features = options.used(self.schema)
        if hasattr(rows, "columns") or hasattr(rows, "__arrow_c_stream__"):
            from fedknn.tables.cells.queries import read_points
            from fedknn.tables.opening import from_memory

            return read_points(from_memory(rows), self.schema, features, allow_blank=allow_blank)
        if isinstance(rows, str | os.PathLike):
            raise InputError("query_many takes several rows, not a file's name. Read the file first.")
        if isinstance(rows, Mapping | bytes) or not isinstance(rows, Iterable) or getattr(rows, "ndim", 2) == 0:
            raise InputError("query_many takes several rows. For one point, use query.")
        if isinstance(rows, np.ndarray) and not options.features:
            numeric_points = points.from_array(rows, self.schema)
            if numeric_points is not None:
                return numeric_points
        return points.from_rows(rows, self.schema, used=features, allow_blank=allow_blank)
