"""Awkward tables give figures and scales, or a clear error."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from coordinator.statistics import report, terminal
from fedknn.errors import InputError
from tests.support.aggregates import describe, schema_for, sites_of, tune


def awkward(rng, rows):
    x = rng.normal(size=rows)
    makers = [
        lambda: x * 10.0 ** rng.choice([-30, 0, 40]),
        lambda: np.full(rows, rng.choice([0.0, 7.0])),
        lambda: 1.0 * rng.poisson(rng.choice([0.02, 0.5, 9]), rows),
        lambda: np.where(x > rng.normal(), "high", "low"),
        lambda: rng.geometric(rng.choice([0.01, 0.6]), rows).astype(str),
        lambda: np.arange(rows).astype(str),
    ]
    frame = pd.DataFrame({f"c{i}": makers[rng.integers(len(makers))]() for i in range(5)})
    frame = frame.assign(y=makers[rng.choice([0, 2, 3, 3, 4])]())
    return frame.mask(rng.random(frame.shape) < rng.choice([0, 0, 0.01, 0.6, 0.97], frame.shape[1]))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(10))
def test_nothing_breaks_and_no_count_is_small(seed):
    rng = np.random.default_rng(seed)
    frame, least = awkward(rng, 700), int(rng.choice([1, 10, 40]))
    schema = schema_for(frame, kind="number" if frame.y.dtype.kind == "f" else "category")
    sites = sites_of(schema, {"a": frame[:4], "b": frame[4:100], "c": frame[100:]}, min_cell=least, parts=2)
    found = describe(sites)
    json.dumps(found.to_dict(), allow_nan=False)
    assert "all sites" in terminal.described(found, "y") and "nan" not in report.page(found, schema)
    for figures in (each for site in found.sites.values() for each in (site["label"], *site["features"].values())):
        counts = list(figures.get("counts", {}).values())
        rest = [figures["present"] - sum(counts)] if counts else []
        assert not any(0 < count < least for count in (*counts, *rest, figures["present"] or 0))
    try:
        tuned = tune(sites)
    except InputError as error:
        assert "No site gave cross-products" in str(error)
    else:
        json.dumps(tuned.to_dict(), allow_nan=False)
        assert any(map(math.isfinite, tuned.scales.values())) and min(tuned.scales.values()) > 0
