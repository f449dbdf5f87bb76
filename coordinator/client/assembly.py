"""A batch's results, from what selection found."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from coordinator.batches import Batch
from coordinator.client import similarity
from coordinator.options import Options
from coordinator.results import Cost, Neighbor, Result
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
        found: batch.Selections,
        points: Points,
        schema: Schema,
        options: Options,
        size: int,
        sites: dict[str, str],
    ) -> None:
        super().__init__(len(points))
        self._found, self._kind, self._bytes, self._sites = found, options.kind(schema), size, sites
        self._complete = all(state == "ok" for state in sites.values())
        self._explained = list(found) if options.explain else None
        self._starts, lengths, distances = runs.starts(found.lengths), found.lengths, found.keys.distances
        for count in np.unique(lengths[lengths < options.k]).tolist():
            few = f"Only {count} of the {options.k} neighbours asked for are" if count else "No row is"
            self.warn(f"{few} in reach.", lengths == count)
        shrink, _ = scales.stretch(options.scales, schema)
        self.warn(LONELY, similarity.lonely(distances, lengths, shrink, np.array(points.dimensions()), schema))
        self.warn(similarity.SHARED, similarity.share_patients(lengths, distances, found.owners, found.labels))

    def _result(self, position: int) -> Result:
        found, start = self._found, self._starts.item(position)
        own = slice(start, start + found.lengths.item(position))
        distances, labels = found.keys.distances[own].tolist(), self._kind.unified(found.labels[own])
        ids = found.keys.ids[own].tobytes().hex(" ", m.ID_BYTES).split()
        neighbors = list(map(Neighbor, ids, found.owners[own], distances, *self._kind.neighbor_fields(labels)))
        fields = self._kind.estimate(distances, labels)
        if self._explained:
            rounds = self._explained[position].rounds
            fields["rounds"] = [{site: _explain(each) for site, each in one.items()} for one in rounds]
        cost = Cost(*self._costs[position])
        return Result(**fields, neighbors=neighbors, complete=self._complete, sites=dict(self._sites), cost=cost)

    def _table(self) -> "pa.Table | None":
        import pyarrow as pa

        found = self._found
        columns = (
            self._kind.estimates(found.lengths, found.keys.distances, found.labels) if found.lengths.all() else None
        )
        if columns is None:
            return None
        return pa.table(
            columns | {"complete": pa.repeat(self._complete, len(self)), "warnings": pa.repeat("", len(self))}
        )

    @functools.cached_property
    def _costs(self) -> list[list[int]]:
        found = self._found
        exchanges, (share, odd) = found.exchanges(), divmod(self._bytes, len(self))
        sizes = share + (np.arange(len(self)) < odd)
        columns = ((exchanges > 0).sum(axis=0), 2 * exchanges.sum(axis=0), sizes, found.other_distances, found.lengths)
        return list(np.column_stack(columns).tolist())


def _explain(exchange: batch.Exchange) -> dict[str, Any]:
    match exchange:
        case Ask(_, (distance, _)), m.Answer(counted=count):
            return {"count_up_to": distance, "count": count}
        case Ask(ranks), m.Answer(size, keys):
            return {"ranks": list(ranks), "size": size, "distances": [distance for distance, _ in keys]}
    keys, labels = exchange[1]
    return {"winners": len(keys), "distances": [distance for distance, _ in keys], "labels": list(labels)}
