"""A table to count and describe, and what pandas makes of it."""

import numpy as np
import pandas as pd
import pytest

from coordinator.cohorts.job import CohortJob, cohort_of
from coordinator.options import Options

SCHEMA = {
    "label": {"name": "death", "values": ["no", "yes"]},
    "outcomes": {
        "tx": {"kind": "category", "values": ["new", "old"]},
        "survival": {"kind": "survival", "time": "days", "event": "ended"},
    },
    "features": {
        "age": {"kind": "number"},
        "crp": {"kind": "number"},
        "stage": {"kind": "category", "values": ["I", "II", "III", "IV"]},
        "ward": {"kind": "category"},
    },
}
WHERE = ["age>=60", "stage in III,IV", "tx=new"]
MIN_CELL = 10


def draw(seed, size):
    rng = np.random.default_rng(seed)
    age = rng.normal(58 + 3 * seed, 11, size).round()
    return pd.DataFrame(
        {
            "age": age,
            "crp": np.where(rng.random(size) < 0.2, np.nan, rng.lognormal(1, 1.5, size)),
            "stage": rng.choice(["I", "II", "III", "IV"], size),
            "ward": rng.choice(["a", "=1+1", "<b>c"], size),
            "death": rng.choice(["no", "yes"], size, p=[0.7, 0.3]),
            "tx": np.where(age + rng.normal(0, 25, size) > 70, "new", "old"),
            "days": rng.exponential(400, size).round() + 1,
            "ended": rng.integers(2, size=size),
        }
    )


def steps(rows):
    """All rows, and those left after each of WHERE."""
    old = rows[rows.age >= 60]
    advanced = old[old.stage.isin(["III", "IV"])]
    return [rows, old, advanced, advanced[advanced.tx == "new"]]


def count_job(schema, where=()):
    options = Options.of(schema, 1, {"where": where})
    return CohortJob(cohort_of(schema, options, ()), options, stepwise=True)


def check_count(counted, pooled):
    assert [step["condition"] for step in counted["steps"]] == WHERE
    assert counted["rows"] == len(steps(pooled)[-1])
    for step, rows in zip([counted["all"], *counted["steps"]], steps(pooled), strict=True):
        assert step["rows"] == len(rows)
        assert step["label"]["counts"] == rows.death.value_counts().to_dict()
        assert step["outcomes"]["survival"]["counts"]["event"] == rows.ended.sum()


def check_table_one(described, pooled, sites):
    """For the first two of WHERE, by tx."""
    cohort = steps(pooled)[2]
    groups = dict(list(cohort.groupby("tx")))
    for table, rows in [(described, cohort), *((described["groups"][name], groups[name]) for name in groups)]:
        assert table["rows"] == len(rows)
        assert table["features"]["stage"]["counts"] == rows.stage.value_counts().to_dict()
        assert table["label"]["counts"] == rows.death.value_counts().to_dict()
        check_number(table["features"]["age"], rows.age, sites)
        check_number(table["features"]["crp"], rows.crp, sites)
        check_number(table["outcomes"]["survival"], rows.days, sites)
    new, old = groups["new"], groups["old"]
    differences = described["standardised_differences"]
    due = abs(new.age.mean() - old.age.mean()) / np.sqrt((new.age.var() + old.age.var()) / 2)
    assert differences["age"] == pytest.approx(due, abs=0.03)
    one, other = ((rows.stage == "IV").mean() for rows in (new, old))
    due = abs(one - other) / np.sqrt((one * (1 - one) + other * (1 - other)) / 2)
    assert differences["stage"] == pytest.approx(due, abs=0.001)


def check_number(figures, column, sites):
    """Within the rounding that docs/statistics.md states."""
    values = np.sort(column.dropna().to_numpy())
    assert figures["present"] == len(values)
    rounding = 5 * sites * values.std() / len(values)
    assert figures["mean"] == pytest.approx(values.mean(), abs=rounding)
    assert figures["sd"] == pytest.approx(values.std(ddof=1), abs=2 * rounding)
    assert figures["rank_error"] == sites * (MIN_CELL - 1)
    lower, upper = figures["quartiles"]
    assert figures["rounded_to"] <= (upper - lower) / 8
    for share, given in ((0.25, lower), (0.5, figures["median"]), (0.75, upper)):
        off = figures["rank_error"] / (len(values) - 1)
        least, most = np.quantile(values, [max(share - off, 0), min(share + off, 1)])
        assert least - figures["rounded_to"] / 2 <= given <= most + figures["rounded_to"] / 2
