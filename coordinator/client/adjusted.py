"""A batch whose answers a model adjusts."""

from typing import TYPE_CHECKING

import numpy as np

from coordinator.batches import Batch
from coordinator.model.adjusting.adjuster import Adjuster, WinnerCells
from coordinator.options import Options
from coordinator.outcomes import Kind
from coordinator.results import Result
from coordinator.selection.batch import Selections
from fedknn.errors import ProtocolError
from fedknn.protocol import runs
from fedknn.schema import Schema
from fedknn.schema.points import Points

if TYPE_CHECKING:
    import pyarrow as pa


class AdjustedBatch(Batch):
    def __init__(self, plain: Batch, cells: WinnerCells, points: Points, schema: Schema, options: Options) -> None:
        """`plain` has the answers of the winners that `cells` counts. A point without any keeps its plain answer."""
        super().__init__(len(plain))
        assert options.adjust is not None
        self._plain = plain
        self._kind = options.kind(schema)
        self._has_winners = np.asarray(cells.bins.any(axis=(1, 2)))
        apart = bool(options.by or options.filters)
        self._adjustments = options.adjust.adjust(points, options.features, cells, apart=apart)
        for warning in options.adjust.warnings:
            self.warn(warning)

    def _result(self, position: int) -> Result:
        plain = self._plain.result(position)
        return self._adjustments.result(position, plain, self._kind) if self._has_winners[position] else plain

    def _table(self) -> "pa.Table | None":
        import pyarrow as pa

        table = self._plain.table()
        if table is None or not self._has_winners.all():
            return None
        for name, cells in self._adjustments.columns().items():
            if name in table.column_names:
                table = table.set_column(table.column_names.index(name), name, pa.array(cells, from_pandas=True))
        return table


def cells_of(winners: Selections, adjuster: Adjuster, kind: Kind) -> WinnerCells:
    """A cell for each winner."""
    unscored = np.isnan(winners.scores)
    if unscored.any():
        raise ProtocolError(f"Site {winners.owners[int(unscored.argmax())]} sent no scores, though it supports them.")
    bins = adjuster.shift.bins_of(winners.labels)
    if kind.weights != "uniform":
        bins = bins * _weights(winners, kind)[:, np.newaxis]
    shape = (len(winners.lengths), max(winners.lengths.max(), 1))
    cells = WinnerCells(np.zeros(shape), np.zeros((*shape, bins.shape[1])))
    is_winner = np.arange(shape[1]) < winners.lengths[:, np.newaxis]
    cells.scores[is_winner] = winners.scores
    cells.bins[is_winner] = bins
    return cells


def _weights(winners: Selections, kind: Kind) -> np.ndarray:
    """Each point's add up to the number of equal winners that would be as steady."""
    by_point = [np.zeros(0)]
    for distances in filter(None, runs.split(winners.keys.distances.tolist(), winners.lengths)):
        weights = np.array(kind.weights_at(distances))
        weights /= weights.max()
        by_point.append(weights * weights.sum() / (weights**2).sum())
    return np.concatenate(by_point)
