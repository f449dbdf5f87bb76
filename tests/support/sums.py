"""Parameters for the tests of sums."""

from dataclasses import fields

from fedknn.sums.cells import Cells
from fedknn.sums.effects import Effects
from fedknn.sums.products import Products
from fedknn.sums.terms import every_term
from fedknn.sums.totals import Totals


def four_sums(layout, **changes):
    """Totals, effects, products and cells, each with those of the `changes` that it takes."""
    parameters = {
        "centres": (0.0,) * layout.input_count,
        "units": (0.2,) * layout.input_count,
        "terms": every_term(layout),
        "targets": (1.0,) * layout.bins.count,
        "weights": (1.0,) * len(layout.terms),
        "edges": (0.0,),
    } | changes
    return [
        kind(**{field.name: parameters[field.name] for field in fields(kind) if field.name in parameters})
        for kind in (Totals, Effects, Products, Cells)
    ]
