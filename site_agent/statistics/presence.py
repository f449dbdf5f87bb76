"""How many rows have each feature."""

from collections import Counter

import numpy as np

from site_agent.data.dataset import Dataset


def count(dataset: Dataset) -> dict[str, int]:
    """For the features that statistics cover."""
    schema = dataset.schema
    return {
        feature.name: int(np.count_nonzero(~np.isnan(dataset.values[schema.offsets[feature.name]])))
        for feature in schema.summed
    }


def added(parts: list[dict[str, int]]) -> dict[str, int]:
    """The counts of a table's parts, as those of the whole."""
    whole = Counter[str]()
    for part in parts:
        whole.update(part)
    return dict(whole)
