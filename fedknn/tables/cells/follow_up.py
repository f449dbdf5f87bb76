"""Checks that survival times are there however follow-up ended.

Registries often keep the days to death in one column, and the days to last contact in another. Either alone leaves out
one kind of patient, and gives a curve on which everybody dies, or nobody.
"""

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.tables.base import Cells
from fedknn.text import counted

Mask = NDArray[np.bool_]

_LEAST_ROWS = 2
_CURE = (
    "If the days to death are in one column and the days to last contact in another, make one column of the two, as "
    "coalesce(days_to_death, days_to_last_contact) does in a query"
)


def check_times(times: Cells, has_time: Mask, *, ended: Mask, censored: Mask) -> None:
    """It is an error if one kind of row never has a time and the other does. If it mostly has none, it is a notice."""
    for kind, rows, others in (("censored", censored, ended), ("not censored", ended, censored)):
        count = int(np.count_nonzero(rows))
        lacking = int(np.count_nonzero(rows & ~has_time))
        others_have_times = 2 * np.count_nonzero(others & has_time) > np.count_nonzero(others)
        if not others_have_times or 2 * lacking <= count:
            continue
        if lacking == count >= _LEAST_ROWS:
            raise InputError(
                f"{times.source.origin}, column {times.name!r} has no time in any row that is {kind}, so the curves "
                f"would leave out all those patients. {_CURE}."
            )
        times.source.notices.cells(
            lacking, times.name, f"missing among {counted(count, 'row')} {kind}, which biases the curves. {_CURE}"
        )
