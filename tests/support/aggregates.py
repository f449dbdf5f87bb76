"""Sites' aggregates without their processes or the network, but through the wire format. The benchmarks use it too."""

import numpy as np
import pyarrow as pa

from coordinator.statistics import description, tuning
from fedknn.schema import Schema
from fedknn.statistics import wire
from fedknn.statistics.messages import Wanted
from fedknn.tables.opening import from_memory
from site_agent.data import loading
from site_agent.statistics import release


def schema_for(frame, label="y", kind="category", **tables):
    """Text columns are categories. A number's scale is two standard deviations, as `init` drafts it."""
    taken = {label} | {v for o in tables.get("outcomes", {}).items() for v in (o[0], *map(str, o[1].values()))}
    features = {
        name: {"kind": "number", "scale": float(2 * column.std()) or 1.0}
        if column.dtype.kind in "fi"
        else {"kind": "category"}
        for name, column in frame.items()
        if name not in taken
    }
    return Schema.from_tables({"label": {"name": label, "kind": kind}, "features": features, **tables})


class Site:
    """Holds its rows in `parts`, as a cluster would."""

    def __init__(self, schema, frame, parts=1, min_cell=10):
        self.schema, self.min_cell = schema, min_cell
        pieces = [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), parts)]
        self.datasets = [
            loading.load(from_memory(pa.table(piece.reset_index(drop=True))), schema, {}) for piece in pieces
        ]

    def each_part(self, work):
        return list(map(work, self.datasets))

    def answer(self, outcome=None, products=False):
        allowed = tuple(each.name for each in self.schema.outcomes)
        request = Wanted((self.schema.outcome(outcome).name,), True) if products else Wanted(allowed)
        reply = wire.encode_reply(release.aggregates(self, request, allowed, self.min_cell))
        return wire.decode_reply(reply, request, self.schema)


def sites_of(schema, frames, **options):
    return {name: Site(schema, frame, **options) for name, frame in frames.items()}


def _combined(sites, outcome=None, products=False):
    schema = next(iter(sites.values())).schema
    answers = {name: site.answer(outcome, products) for name, site in sites.items()}
    return *description.combine(answers, Wanted((), products), schema, named=True), schema


def describe(sites):
    return description.Description.of(*_combined(sites))


def tune(sites, outcome=None):
    (described, _, schema), (crossed, *_) = _combined(sites), _combined(sites, outcome, products=True)
    return tuning.tune(described, crossed, schema, schema.outcome(outcome), schema.features)
