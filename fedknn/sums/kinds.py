"""The kinds of sum. One that is listed here can stand in a plan, travels, and is among what a member supports."""

from fedknn.errors import InputError
from fedknn.sums.base import Sum
from fedknn.sums.cells import Cells
from fedknn.sums.effects import Effects
from fedknn.sums.products import Products
from fedknn.sums.totals import Totals

KINDS: list[type[Sum]] = [
    Totals,
    Effects,
    Products,
    Cells,
]


def kind_named(name: str) -> type[Sum]:
    for kind in KINDS:
        if kind.name == name:
            return kind
    raise InputError(f"This version knows no sum of the kind {name!r:.60}. Upgrade fedknn.")
