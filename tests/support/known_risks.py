"""Made-up tables on which a synopsis once went wrong for some draws of its noise."""

import numpy as np

from fedknn.schema import Schema
from tests.support import inprocess

LABEL = {"name": "fate", "values": ["well", "dead"]}
AGE = {"kind": "number", "scale": 30, "range": [0, 120]}
LACTATE = {"kind": "number", "scale": 4, "range": [0, 30]}


def _table(features, risks, columns, rng):
    fates = np.where(rng.random(len(risks)) < risks, "dead", "well")
    schema = Schema.from_tables({"id": "id", "label": LABEL, "features": features})
    return inprocess.table(schema, columns | {"id": np.arange(len(risks)), "fate": fates})


def nobody_has_lactate(rows=4000):
    """The risk goes by age, and is a half at 60."""
    rng = np.random.default_rng(0)
    age = rng.normal(60, 15, rows).clip(1, 119)
    columns = {"age": age, "lactate": np.full(rows, np.nan), "ward": np.full(rows, np.nan)}
    features = {"age": AGE, "lactate": LACTATE, "ward": {"kind": "category", "values": ["a", "b"]}}
    return _table(features, 1 / (1 + np.exp((60 - age) / 15)), columns, rng)


def lactate_only_for_the_sick(rows=4000, informative_missing=True):
    """Half are tested. Of those 80% die, and of the others 5%, whatever the result."""
    rng = np.random.default_rng(0)
    tested = rng.random(rows) < 0.5
    lactate = np.where(tested, rng.normal(4, 1.5, rows).clip(0, 30), np.nan)
    columns = {"age": rng.normal(60, 15, rows).clip(1, 119), "lactate": lactate}
    features = {"age": AGE, "lactate": LACTATE | {"informative_missing": informative_missing}}
    return _table(features, np.where(tested, 0.8, 0.05), columns, rng)


def heart_attacks(rows, seed):
    """The table, its columns and each patient's risk. Some 7% die, and most of the sickest hundredth do."""
    rng = np.random.default_rng(seed)
    age = rng.normal(61, 12, rows).clip(1, 119)
    pressure = rng.normal(129, 23, rows).clip(0, 280)
    killip = rng.choice(4, rows, p=[0.85, 0.125, 0.015, 0.01])
    log_odds = -3.5 + 0.08 * (age - 61) - 0.025 * (pressure - 129) + np.array([0, 1.0, 2.3, 3.8])[killip]
    risks = 1 / (1 + np.exp(-log_odds))
    columns = {"age": age, "pressure": pressure, "killip": killip + 1}
    features = {
        "age": AGE,
        "pressure": {"kind": "number", "scale": 46, "range": [0, 280]},
        "killip": {"kind": "category", "values": [1, 2, 3, 4]},
    }
    return _table(features, risks, columns, rng), columns, risks
