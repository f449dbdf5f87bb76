"""A batch's results, from the neighbours that selection found."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from coordinator.batches import Batch
from coordinator.client import similarity
from coordinator.options import Options
from coordinator.outcomes import Kind
from coordinator.results import Cost, Result
from coordinator.selection import batch
from coordinator.selection.view import Ask
from fedknn.protocol import messages as m
from fedknn.protocol import runs
from fedknn.schema import Schema, scales
from fedknn.schema.points import Points

if TYPE_CHECKING:
    import pyarrow as pa

LONELY = "Nobody is similar: even the nearest patient is far away by the schema's scales. Check the point's units."


class Exact(Batch):
    """`size` is the batch's bytes, and `sites` each site's state."""

    def __init__(
        self,
        winners: batch.Selections,
        points: Points,
        schema: Schema,
        options: Options,
        size: int,
        sites: dict[str, str],
    ) -> None:
        super().__init__(len(points))
        self._winners = winners
        self._starts = runs.starts(winners.lengths)
        self._kind = options.kind(schema)
        self._bytes = size
        self._sites = sites
        self._complete = all(state == "ok" for state in sites.values())
        self._explained = list(winners) if options.explain else None
        self._add_warnings(points, schema, options)

    def _add_warnings(self, points: Points, schema: Schema, options: Options) -> None:
        winners = self._winners
        lengths = winners.lengths
        distances = winners.keys.distances
        for count in np.unique(lengths[lengths < options.k]).tolist():
            too_few = f"Only {count} of the {options.k} neighbours asked for are" if count else "No row is"
            self.warn(f"{too_few} in reach.", lengths == count)
        shrink, _ = scales.stretch(options.scales, schema)
        self.warn(LONELY, similarity.lonely(distances, lengths, shrink, np.array(points.dimensions()), schema))
        self.warn(similarity.SHARED, similarity.share_patients(lengths, distances, winners.owners, winners.labels))

    def _result(self, position: int) -> Result:
        winners = self._winners
        start = self._starts.item(position)
        span = slice(start, start + winners.lengths.item(position))
        ids = winners.keys.ids[span].tobytes().hex(" ", m.ID_BYTES).split()
        distances = winners.keys.distances[span].tolist()
        labels = self._kind.unified(winners.labels[span])
        return Result.of(
            self._kind.estimate(distances, labels),
            neighbors=self._kind.neighbors(ids, winners.owners[span], distances, labels),
            complete=self._complete,
            sites=dict(self._sites),
            cost=Cost(*self._costs[position]),
            rounds=self._rounds(position),
        )

    def _rounds(self, position: int) -> list[dict[str, dict[str, Any]]] | None:
        """For `--explain`: what each site was asked about this point in each round, and what it disclosed."""
        if not self._explained:
            return None
        rounds = self._explained[position].rounds
        return [{site: _explain(exchange, self._kind) for site, exchange in exchanges.items()} for exchanges in rounds]

    def _table(self) -> "pa.Table | None":
        import pyarrow as pa

        winners = self._winners
        if not winners.lengths.all():
            return None
        columns = self._kind.estimates(winners.lengths, winners.keys.distances, winners.labels)
        if columns is None:
            return None
        flags = {"complete": pa.repeat(self._complete, len(self)), "warnings": pa.repeat("", len(self))}
        risks = {name: pa.array(cells, from_pandas=True) for name, cells in columns.risks.items()}  # NaN becomes null
        return pa.table(columns.answers | flags | risks)

    @functools.cached_property
    def _costs(self) -> list[list[int]]:
        """For each point, the fields of its `Cost`."""
        exchanges = self._winners.exchanges()
        round_trips = (exchanges > 0).sum(axis=0)
        messages = 2 * exchanges.sum(axis=0)
        bytes_a_point, left_over = divmod(self._bytes, len(self))
        sizes = bytes_a_point + (np.arange(len(self)) < left_over)
        columns = (round_trips, messages, sizes, self._winners.other_distances, self._winners.lengths)
        return list(np.column_stack(columns).tolist())


def _explain(exchange: batch.Exchange, kind: Kind) -> dict[str, Any]:
    match exchange:
        case Ask(_, (distance, _)), m.Answer(counted=count):
            return {"count_up_to": distance, "count": count}
        case Ask(ranks), m.Answer(size, keys):
            return {"ranks": list(ranks), "size": size, "distances": [distance for distance, _ in keys]}
    keys, labels = exchange[1]
    distances = [distance for distance, _ in keys]
    return {"winners": len(keys), "distances": distances, "labels": list(map(kind.plain_label, labels))}
