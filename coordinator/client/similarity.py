"""Whether even the nearest neighbour is unlike the point, by the schema's own scales."""

from collections.abc import Sequence

from fedknn.schema import Schema

_FAR_GAP = 1.5  # in every feature: three standard deviations, where a scale is two
_CHANCE = 1e-3


def is_lonely(distances: Sequence[float], shrink: float, dimensions: int, schema: Schema) -> bool:
    """`distances` ascend, and rest on that many dimensions. Times `shrink`, they are at most the schema's own."""
    if not distances:
        return False
    nearest = distances[0] * shrink
    if schema.metric == "cosine":
        return nearest >= 1
    if schema.metric == "hamming":
        return nearest >= dimensions
    if nearest <= _FAR_GAP * max(schema.missing_cost, 1) * dimensions ** (1 / schema.power):
        return False
    if any(feature.scale != 1 for feature in schema.numeric):
        return True
    # With no scale set, 1 may be a tiny step. Then the neighbours must also be bunched as if seen from afar, which
    # those strewn evenly around the point would be with this probability.
    return bool((1 - (distances[0] / distances[-1]) ** dimensions) ** (len(distances) - 1) < _CHANCE)
