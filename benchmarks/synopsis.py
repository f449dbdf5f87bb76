"""How well a synopsis predicts, against exact neighbours, and how long it takes to make and to read.

SUPPORT2's patients are dealt at random to real agents, at epsilon 1, delta 1e-6 and a share of 1. The other patients
are
the points. Ranges are the columns' whole spans, scales are two standard deviations, and exact is k = 51 on the pooled
rows. If interpret-core is installed, its differentially private EBM is fitted to the pooled rows beside them.
"""

import argparse
import importlib.util
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import tomli_w
from sklearn.metrics import r2_score, roc_auc_score

from benchmarks.tuning import SUPPORT2_FEATURES
from coordinator.asker import engine_of
from coordinator.outcomes import kind_of
from coordinator.setup import trial
from fedknn.protocol.messages import Question
from fedknn.tables.cells.queries import read_points
from fedknn.tables.opening import from_memory
from tests.support import inprocess, public
from tests.support.harness import Trial
from tests.support.sites import confirm_other_patients

FIVE = ["age", "scoma", "sps", "aps", "avtisst"]
MANY = SUPPORT2_FEATURES.split(",")
DEATH = {"outcome": "dying", "at": [180]}
CASES = {  # sites, whether they share the noise, rows, features, options
    "five features": (4, True, 7000, FIVE, {}),
    "five features, 700 rows": (4, True, 700, FIVE, {}),
    "28 features": (4, True, 7000, MANY, {}),
    "death by 180 days": (4, True, 7000, FIVE, DEATH),
    "a U-shape": (4, True, 7000, FIVE, {"outcome": "u"}),
    "length of stay": (4, True, 7000, [*FIVE, "dzgroup", "hday"], {"outcome": "slos"}),
    "16 sites, own noise": (16, False, 7000, FIVE, {}),
}


def patients():
    table = pd.read_csv(public.need(public.SUPPORT2)).reset_index(drop=True)
    age, rng = (table.age - table.age.mean()) / table.age.std(), np.random.default_rng(0)
    return table.assign(u=1 * (age**2 - 1.5 + table.sps / 30 + rng.logistic(size=len(table)) > 0.8))


def schema_for(table):
    def column(name):
        if table[name].dtype.kind not in "fi":
            return {"kind": "category", "values": sorted(table[name].dropna().unique())}
        return {"kind": "number", "range": [float(table[name].min()), float(table[name].max())]}

    features = {name: column(name) for name in dict.fromkeys(FIVE + MANY)}
    for name, keys in features.items():
        keys |= {"scale": float(2 * table[name].std())} if "range" in keys else {}
    dying = {"kind": "survival", "time": "d.time", "event": "death"}
    outcomes = {"dying": dying, "u": {"values": [0, 1]}, "slos": column("slos")}
    return {"id": "id", "label": {"name": "hospdead", "values": [0, 1]}, "outcomes": outcomes, "features": features}


def risks(fields, options):
    """From results as dicts."""
    if "at" in options:
        return np.array([1 - each["survival"][0].probability for each in fields])
    if options.get("outcome") == "slos":
        return np.array([each["prediction"] for each in fields])
    return np.array([each["votes"].get("1", 0) / max(sum(each["votes"].values()), 1) for each in fields])


def exact(schema, rows, points, features, options):
    outcome = schema.outcome(options.get("outcome"))
    asked = read_points(from_memory(pa.table(points)), schema, tuple(map(schema.feature, features)))
    found = inprocess.table(schema, rows.assign(id=range(len(rows)))).shortlists(
        Question(asked, outcome=outcome.name), 51, np.inf, b""
    )
    kind, ends = kind_of(outcome, at=tuple(options.get("at", ()))), found.sizes.cumsum()[:-1]
    return risks(
        [
            vars(kind.estimate(d.tolist(), own.tolist()))
            for d, own in zip(*(np.split(each, ends) for each in (found.keys.distances, found.labels)), strict=True)
        ],
        options,
    )


def ebm(table, rows, points, features):
    from interpret.privacy import DPExplainableBoostingClassifier

    numbers = [name for name in features if table[name].dtype.kind in "fi"]
    fill = table[numbers].median().to_dict() | dict.fromkeys(set(features) - set(numbers), "unknown")
    kinds = ["continuous" if name in numbers else "nominal" for name in features]
    bounds = {name: (table[name].min(), table[name].max()) for name in numbers}
    with warnings.catch_warnings(action="ignore"):
        model = DPExplainableBoostingClassifier(
            feature_types=kinds, privacy_bounds=bounds, epsilon=1, delta=1e-6, n_jobs=1
        )
        model.fit(rows[features].fillna(fill), rows.hospdead)
    return model.predict_proba(points[features].fillna(fill))[:, 1]


def scores(points, found, options):
    if options.get("outcome") == "slos":
        return {"R²": r2_score(points.slos, found)}
    truth = (
        (points["d.time"] <= 180) & (points.death == 1)
        if "at" in options
        else points[options.get("outcome", "hospdead")]
    )
    return {"accuracy": 100 * np.mean((found > 0.5) == truth), "AUC": roc_auc_score(truth, found)}


def serving(folder, schema, sites, shared):
    create = partial(trial.create, private=trial.Private(1, shared))
    empty = {f"site{number}": [] for number in range(sites)}
    return Trial(folder, tomli_w.dumps(schema), empty, create=create)


def deal(running, rows, first_id):
    """Under new ids, so that each deal has whole budgets."""
    rows = rows.assign(id=np.arange(len(rows)) + first_id)
    for site, own in zip(running.sites.values(), np.array_split(np.arange(len(rows)), len(running.sites)), strict=True):
        site.hold(pa.table(rows.iloc[own].reset_index(drop=True)))
    if not all(site.process for site in running.sites.values()):
        running.start()
    else:
        for site in running.sites.values():
            assert site.reload()
            confirm_other_patients(site)


def accuracy(folder, deals):
    table, found, used = patients(), defaultdict(list), 0
    for setup in dict.fromkeys(case[:2] for case in CASES.values()):
        with serving(folder / str(setup[0]), schema_for(table), *setup) as running, running.open() as federation:
            for name, (_, _, size, features, options) in ((n, c) for n, c in CASES.items() if c[:2] == setup):
                gaps = []
                for seed in range(deals):
                    order = table.sample(frac=1, random_state=seed).reset_index(drop=True)
                    rows, points = order[:size], order[7000:].reset_index(drop=True)
                    deal(running, rows, used := used + 10_000)
                    made = federation.synopsis(share=1, features=features, new_rows=True, **options)
                    ways = {"synopsis": risks(map(vars, made.query_many(points)), options)}
                    ways["exact"] = exact(running.schema, rows, points, features, options)
                    if not options and setup[1] and importlib.util.find_spec("interpret"):
                        ways["EBM"] = ebm(table, rows, points, features)
                    for way, predicted in ways.items():
                        found[name, way].append(scores(points, predicted, options))
                    tenths = np.array_split(np.argsort(ways["synopsis"], kind="stable"), 10)
                    gaps.append([ways["synopsis"][each].mean() - points.hospdead[each].mean() for each in tenths])
                for (case, way), runs in found.items():
                    figures = ", ".join(f"{key} {value:.3f}" for key, value in pd.DataFrame(runs).mean().items())
                    print(*([f"{case}, {way}: {figures}\n"] if case == name else []), end="", flush=True)
                if not options:
                    worst, usual = np.abs(np.mean(gaps, axis=0)).max(), np.abs(gaps).mean()
                    print(f"  deciles' gaps: worst mean {100 * worst:.1f}, mean |gap| {100 * usual:.1f}")


def speed(folder):
    table = patients()
    rows = table[[*dict.fromkeys(FIVE + MANY), "hospdead", "d.time", "death", "u", "slos"]].sample(
        10**6, replace=True, random_state=0
    )
    with serving(folder / "speed", schema_for(table), 4, True) as running, running.open() as federation:
        deal(running, rows, 0)
        for features in (FIVE, MANY):
            started = time.perf_counter()
            made = federation.synopsis(share=0.5, features=features)
            middle = time.perf_counter()
            answered = made.query_many(pa.table(rows[features].reset_index(drop=True))).to_arrow()
            print(f"{len(features)} features: 1M rows summarised in {middle - started:.1f} s,", end=" ")
            print(f"{len(answered):,} points in {time.perf_counter() - middle:.1f} s;", end=" ")
            print(f"{len(engine_of(made).encoded()):,} bytes")
        print(running["site0"].run("privacy").stdout.splitlines()[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--deals", type=int, default=10)
    parser.add_argument("--only", choices=["accuracy", "speed"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.only != "speed":
            accuracy(Path(scratch), arguments.deals)
        if arguments.only != "accuracy":
            speed(Path(scratch))
