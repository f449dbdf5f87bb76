"""The tables that one site's search is measured on. Points are shaped (dimensions, count)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedknn.schema import Metric
from site_agent.search.distance import Floats, Space
from tests.support import public

BATCH = 256

_SUPPORT2_NUMBERS = "age num.co scoma hday meanbp wblc hrt resp temp pafi alb bili crea sod ph glucose bun urine adlsc"
_SUPPORT2_CATEGORIES = "sex dzgroup race income diabetes dementia ca"

Draw = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True, eq=False)
class Sample:
    space: Space
    values: Floats
    queries: Floats
    """Shape (BATCH, dimensions). They are drawn like the rows, and are not among them."""


def independent(columns: int) -> Draw:
    return lambda rng, count: rng.standard_normal((columns, count))


def lognormal(columns: int) -> Draw:
    return lambda rng, count: rng.lognormal(0, 2, (columns, count))


def flags(columns: int) -> Draw:
    return lambda rng, count: 1.0 * rng.integers(2, size=(columns, count))


def clusters(columns: int, centres: int = 2000, spread: float = 10) -> Draw:
    def draw(rng: np.random.Generator, count: int) -> Floats:
        middles = spread * rng.standard_normal((columns, centres))
        return middles.take(rng.integers(centres, size=count), axis=1) + rng.standard_normal((columns, count))

    return draw


def factors(columns: int, hidden: int, noise: float = 0.05) -> Draw:
    def draw(rng: np.random.Generator, count: int) -> Floats:
        signal = rng.standard_normal((columns, hidden)) @ rng.standard_normal((hidden, count))
        return signal + noise * rng.standard_normal((columns, count))

    return draw


def numbers(draw: Draw, rows: int, metric: Metric = "euclidean") -> Sample:
    points = draw(np.random.default_rng(0), BATCH + rows)
    return _held_out(Space(metric, None, 1.0, np.ones(len(points)), len(points)), points)


def mixed(rows: int, numeric: int, categories: int, missing: float) -> Sample:
    """Each category has four values. Only the rows have values missing."""
    rng = np.random.default_rng(0)
    points = np.vstack([rng.standard_normal((numeric, BATCH + rows)), rng.integers(4, size=(categories, BATCH + rows))])
    sample = _held_out(Space("euclidean", None, 1.0, np.ones(len(points)), numeric), points)
    sample.values[rng.random(sample.values.shape) < missing] = np.nan
    return sample


def support2() -> Sample:
    """What is known of a patient on entering the study. Each number's scale is its standard deviation."""
    patients = public.support2_rows()
    columns = [[float(row[name].strip() or "nan") for row in patients] for name in _SUPPORT2_NUMBERS.split()]
    scales = np.nanstd(columns, axis=1)
    for name in _SUPPORT2_CATEGORIES.split():
        cells = np.array([row[name].strip() for row in patients])
        columns.append(np.where(cells == "", np.nan, np.unique(cells, return_inverse=True)[1]))
    space = Space("euclidean", None, 1.0, np.append(scales, np.ones(len(columns) - len(scales))), len(scales))
    return _held_out(space, np.random.default_rng(0).permutation(np.array(columns), axis=1))


def _held_out(space: Space, points: Floats) -> Sample:
    return Sample(space, np.ascontiguousarray(points[:, BATCH:]), points[:, :BATCH].T.copy())
