"""Which group each row is in, when patients are compared by a category."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedknn.schema import groups
from site_agent.data.dataset import Dataset


def places(dataset: Dataset, by: str, names: Sequence[str] = ()) -> NDArray[np.float64]:
    """Each row's place among `names`, by default the sorted values of that feature or outcome. NaN if it has none."""
    grouped = groups.grouping(dataset.schema, by)
    if groups.is_feature(dataset.schema, grouped):
        row_codes = dataset.values[dataset.schema.offsets[grouped.name]]
        codes = dataset.codes[grouped.name]
    else:
        outcome = dataset.outcome(grouped.name)
        row_codes = outcome.values
        codes = {name: code for code, name in enumerate(outcome.classes)}
    row_places = np.full(len(dataset), np.nan)
    for place, name in enumerate(names or sorted(grouped.values or ())):
        row_places[row_codes == codes[name]] = place
    return row_places
