"""Made-up patients whose risk is known, with an outcome of each kind, for the tests of synopses."""

import numpy as np
import pandas as pd

SCHEMA = {
    "id": "patient",
    "label": {"name": "fate", "values": {"well": [0], "ill": [1]}},
    "outcomes": {
        "stay": {"kind": "number", "range": [0, 40], "unit": "days"},
        "death": {"kind": "survival", "time": "days", "event": "dead"},
        "grade": {"values": ["low", "mid", "high"]},
    },
    "features": {
        "age": {"kind": "number", "scale": 30, "range": [0, 120]},
        "noise": {"kind": "number", "scale": 2, "range": [-9, 9]},
        "scan": {"kind": "vector", "size": 2, "scale": 2, "range": [-9, 9]},
        "smoker": {"kind": "category", "values": ["yes", "no"]},
    },
}
OLD = {"age": 80, "noise": 0, "scan": [0, 0], "smoker": "yes"}
YOUNG = OLD | {"age": 40, "smoker": "no"}


def risk(age, smoker):
    return 1 / (1 + np.exp(-((np.asarray(age) - 65) / 12 + 1.0 * (np.asarray(smoker) == "yes") - 0.5)))


def patients(count, seed=0):
    rng = np.random.default_rng(seed)
    age, smoker = rng.normal(60, 15, count).clip(1, 119), rng.choice(["yes", "no"], count)
    chance = risk(age, smoker)
    life, followed = rng.exponential(200 / chance), rng.uniform(100, 900, count)
    return pd.DataFrame(
        {
            "patient": [f"p{seed}-{number}" for number in range(count)],
            "age": age,
            "noise": np.where(rng.random(count) < 0.1, np.nan, rng.normal(size=count)),
            "scan": list(rng.normal(size=(count, 2))),
            "smoker": smoker,
            "fate": 1 * (rng.random(count) < chance),
            "stay": 5 + 20 * chance + rng.normal(0, 2, count),
            "days": np.minimum(life, followed),
            "dead": 1 * (life <= followed),
            "grade": np.array(["low", "mid", "high"])[rng.binomial(2, chance)],
        }
    )
