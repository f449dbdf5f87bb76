"""Made-up patients who may relapse, or die first. Their true chance of a relapse by any time is known."""

import numpy as np
import pandas as pd

RELAPSE = {
    "kind": "survival",
    "time": "days",
    "event": "status",
    "unit": "days",
    "values": {"event": [1], "competing": [2], "censored": [0]},
}
SCHEMA = {
    "id": "patient",
    "label": {"name": "arm_known", "values": [1]},
    "outcomes": {"relapse": RELAPSE},
    "features": {
        "size": {"kind": "number", "range": [0, 1]},
        "arm": {"kind": "category", "values": ["usual", "new"]},
    },
}
_DEATHS = 1 / 300  # a day


def _relapses(size):
    return (0.3 + 3 * size) / 1000


def incidence(size, days):
    both = _relapses(size) + _DEATHS
    return _relapses(size) / both * (1 - np.exp(-both * days))


def patients(count, seed):
    """Times are whole days, so some are tied. The arm has no effect."""
    rng = np.random.default_rng(seed)
    size = rng.random(count)
    censoring = rng.uniform(0, 2500, count)
    times = np.array([censoring, rng.exponential(1 / _relapses(size)), rng.exponential(1 / _DEATHS, count)])
    return pd.DataFrame(
        {
            "patient": [f"{seed}-{row}" for row in range(count)],
            "size": size,
            "arm": rng.choice(["usual", "new"], count),
            "arm_known": 1,
            "days": np.ceil(times.min(axis=0)),
            "status": times.argmin(axis=0),
        }
    )
