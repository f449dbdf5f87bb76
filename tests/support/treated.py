"""Made-up patients, of whom the sicker are more often treated, and the treatment helps by a known amount."""

import numpy as np
import pandas as pd

SCHEMA = {
    "id": "patient",
    "label": {"name": "fate", "values": ["well", "ill"]},
    "outcomes": {
        "stay": {"kind": "number", "range": [0, 40], "unit": "days"},
        "death": {"kind": "survival", "time": "days", "event": "dead"},
        "given": {"kind": "category", "column": "arm_again", "values": ["none", "drug"]},
    },
    "features": {
        "severity": {"kind": "number", "scale": 2, "range": [-4, 4]},
        "age": {"kind": "number", "scale": 2, "range": [-4, 4]},
        "arm": {"kind": "category", "values": ["none", "drug"]},
    },
}
FEWER_ILL, SHORTER_STAY, HAZARD_RATIO = -0.1, -2.0, 0.7
POINT = {"severity": 0.0, "age": 0.0}


def survival(severity, treated, time):
    return np.exp(-time / 300 * np.exp(severity / 2) * HAZARD_RATIO**treated)


def patients(count, seed=0, chance=lambda severity: 1 / (1 + np.exp(-1.2 * severity))):
    """`chance` is that of being treated."""
    rng = np.random.default_rng(seed)
    severity, age = rng.normal(size=(2, count)).clip(-3, 3)
    treated = rng.random(count) < chance(severity)
    life = rng.exponential(-1 / np.log(survival(severity, treated, 1)))
    followed, arm = rng.uniform(200, 900, count), np.where(treated, "drug", "none")
    ill = rng.random(count) < 0.55 + 0.14 * severity + FEWER_ILL * treated
    columns = {"patient": [f"p{seed}-{number}" for number in range(count)], "severity": severity, "age": age}
    columns |= {"arm": arm, "arm_again": arm, "fate": np.where(ill, "ill", "well")}
    columns |= {"stay": 20 + 3 * severity + SHORTER_STAY * treated + rng.normal(0, 3, count)}
    return pd.DataFrame(columns | {"days": np.minimum(life, followed), "dead": 1 * (life <= followed)})
