"""A site's rows in memory: the schema's columns and nothing else."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fedknn.schema import Schema
from fedknn.schema.points import Points
from fedknn.tables.cells.codes import CodeLists
from site_agent.data.outcomes import OutcomeValues

if TYPE_CHECKING:
    import pyarrow as pa

UNKNOWN_CATEGORY = -1.0


@dataclass(frozen=True, eq=False)
class Dataset:
    schema: Schema
    values: NDArray[np.float64]
    """Shape (dimensions, rows), laid out by `schema.offsets`. Not scaled; categories are codes; NaN is missing."""
    codes: dict[str, dict[str, int]]
    """For each category feature, the code of each category as `Vocabulary.read` gives it. One may have several
    names, of which the first is its own."""
    outcomes: dict[str, OutcomeValues]
    """By name, the label first."""
    source_rows: NDArray[np.uint32]
    """Each row's position in the source table, from 0, counting the rows that were left out."""
    patients: "pa.Array | pa.ChunkedArray | None"
    """Each row's `id`, as trimmed text or as an integer; null where missing. None without an `id`."""
    left_out: dict[str, int]
    """How many source rows are not served, by reason."""
    notices: list[str] = field(default_factory=list)
    """What the reader interpreted or left out."""
    lists: dict[str, CodeLists] = field(default_factory=dict)
    """For each feature of `schema.coded`, the lists. `values` holds each row's position among them."""

    def __len__(self) -> int:
        return len(self.source_rows)

    def outcome(self, name: str = "") -> OutcomeValues:
        """By default the label."""
        return self.outcomes[name or self.schema.label.name]

    def encode(self, points: Points) -> NDArray[np.float64]:
        """Query points in the layout of `values`, one row a point. Of a list, it says only whether it is given."""
        tables = [self.codes.get(feature.name, {}) for feature in self.schema.categorical]
        codes = [
            [np.nan if (c := row[j]) is None else table.get(c, UNKNOWN_CATEGORY) for row in points.categories]
            for j, table in enumerate(tables)
        ]
        return np.column_stack([points.numbers, *codes])
