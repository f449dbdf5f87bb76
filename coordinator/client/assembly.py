"""A point's `Result`, from what selection found."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from coordinator.client import similarity
from coordinator.options import Options
from coordinator.outcomes import Kind
from coordinator.results import Cost, Neighbor, Result
from coordinator.selection import batch
from coordinator.selection.view import Ask
from fedknn.protocol import messages as m
from fedknn.protocol import runs
from fedknn.schema import Schema, scales
from fedknn.schema.points import Points

LONELY = "Nobody is similar: even the nearest patient is far away by the schema's scales. Check the point's units."


def exact(found: batch.Selections, points: Points, schema: Schema, options: Options, size: int) -> list[Result]:
    """`size` is the batch's bytes."""
    kind, (shrink, _) = options.kind(schema), scales.stretch(options.scales, schema)
    every = found.keys.distances.tolist()
    labels = [kind.unified(own) for own in runs.split(found.labels, found.lengths)]
    neighbors = runs.split(_neighbors(found, [label for own in labels for label in own], kind), found.lengths)
    results: list[dict[str, Any]] = []
    for distances, own, near, cost, dimensions in zip(
        runs.split(every, found.lengths), labels, neighbors, _costs(found, size), points.dimensions(), strict=True
    ):
        fields, warnings = kind.estimate(distances, own), []
        if len(own) < options.k:
            few = f"Only {len(own)} of the {options.k} neighbours asked for are" if own else "No row is"
            warnings.append(f"{few} in reach.")
        if similarity.is_lonely(distances, shrink, dimensions, schema):
            warnings.append(LONELY)
        warnings += fields.get("warnings", ())
        results.append(fields | {"neighbors": near, "cost": cost, "warnings": warnings})
    for fields, selection in zip(results, found, strict=True) if options.explain else ():
        fields["rounds"] = [{site: _explain(each) for site, each in one.items()} for one in selection.rounds]
    return [Result(**fields) for fields in results]


def _neighbors(found: batch.Selections, labels: list[Any], kind: Kind) -> list[Neighbor]:
    ids = found.keys.ids.tobytes().hex(" ", m.ID_BYTES).split()
    return list(map(Neighbor, ids, found.owners, found.keys.distances.tolist(), *kind.neighbor_fields(labels)))


def _costs(found: batch.Selections, size: int) -> Iterator[Cost]:
    exchanges, (share, odd) = found.exchanges(), divmod(size, len(found.lengths))
    sizes = share + (np.arange(len(found.lengths)) < odd)
    columns = ((exchanges > 0).sum(axis=0), 2 * exchanges.sum(axis=0), sizes, found.other_distances, found.lengths)
    return map(Cost, *(column.tolist() for column in columns))


def _explain(exchange: batch.Exchange) -> dict[str, Any]:
    match exchange:
        case Ask(_, (distance, _)), m.Answer(counted=count):
            return {"count_up_to": distance, "count": count}
        case Ask(ranks), m.Answer(size, keys):
            return {"ranks": list(ranks), "size": size, "distances": [distance for distance, _ in keys]}
    keys, labels = exchange[1]
    return {"winners": len(keys), "distances": [distance for distance, _ in keys], "labels": list(labels)}
