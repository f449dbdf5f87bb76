"""When a site counts as lacking a feature. A site and its asker go by the same rule."""

from fedknn.statistics.messages import MIN_CELL

_ONE_ROW_IN = 10


def lacks(present: int, rows: int, min_cell: int = MIN_CELL) -> bool:
    """Whether at most a tenth of the rows have it. That follows from what `describe` gives, and so tells no more.

    A count below `min_cell` is withheld there, so here it counts as `min_cell`, unless it is 0.
    """
    if rows < min_cell:
        return False
    return present == 0 or max(present, min_cell) * _ONE_ROW_IN <= rows
