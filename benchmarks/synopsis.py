"""How well a synopsis ranks patients, how true its risks are, and how long it takes to make and to read.

SUPPORT2's patients are dealt at random to real agents, at epsilon 1, delta 1e-6 and a share of 1. The other patients
are the points. Ranges are the columns' whole spans, and scales are two standard deviations.

For `accuracy`, exact is k = 51 on the pooled rows. If interpret-core is installed, its differentially private EBM is
fitted to the pooled rows beside them.

For `risks`, the reference is a logistic regression on the pooled rows, with the features that are known. Tenths, and
the sickest 2%, go by its risks. The three known features are drawn afresh, five times in each deal. The known own risk
is that of a regression on all patients, from which a made-up outcome is drawn in each deal.
"""

import argparse
import importlib.util
import itertools
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import tomli_w
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.timing import markdown_table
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
TEN = [*FIVE, "meanbp", "hrt", "resp", "crea", "num.co"]
MANY = SUPPORT2_FEATURES.split(",")
DEATH = {"outcome": "dying", "at": [180]}
IDS = itertools.count()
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
    age = (table.age - table.age.mean()) / table.age.std()
    rng = np.random.default_rng(0)
    u_shaped = age**2 - 1.5 + table.sps / 30 + rng.logistic(size=len(table)) > 0.8
    return table.assign(u=1 * u_shaped, made_up=0)


def schema_for(table):
    def column(name):
        if table[name].dtype.kind not in "fi":
            return {"kind": "category", "values": sorted(table[name].dropna().unique())}
        return {"kind": "number", "range": [float(table[name].min()), float(table[name].max())]}

    features = {name: column(name) for name in dict.fromkeys(FIVE + MANY)}
    for name, keys in features.items():
        keys |= {"scale": float(2 * table[name].std())} if "range" in keys else {}
    dying = {"kind": "survival", "time": "d.time", "event": "death"}
    outcomes = {"dying": dying, "u": {"values": [0, 1]}, "made_up": {"values": [0, 1]}, "slos": column("slos")}
    return {"id": "id", "label": {"name": "hospdead", "values": [0, 1]}, "outcomes": outcomes, "features": features}


def predicted(answers, options):
    """From results or estimates."""
    if "at" in options:
        return np.array([1 - answer.survival[0].probability for answer in answers])
    if options.get("outcome") == "slos":
        return np.array([answer.prediction for answer in answers])
    return np.array([answer.shares["1"] for answer in answers])


def exact(schema, rows, points, features, options):
    outcome = schema.outcome(options.get("outcome"))
    asked = read_points(from_memory(pa.table(points)), schema, tuple(map(schema.feature, features)))
    pooled = inprocess.table(schema, rows.assign(id=range(len(rows))))
    nearest = pooled.shortlists(Question(asked, outcome=outcome.name), 51, np.inf, b"")
    kind = kind_of(outcome, at=tuple(options.get("at", ())))
    ends = nearest.sizes.cumsum()[:-1]
    by_point = zip(np.split(nearest.keys.distances, ends), np.split(nearest.labels, ends), strict=True)
    return predicted([kind.estimate(distances.tolist(), labels.tolist()) for distances, labels in by_point], options)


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


def scores(points, predictions, options):
    if options.get("outcome") == "slos":
        return {"R²": r2_score(points.slos, predictions)}
    truth = (
        (points["d.time"] <= 180) & (points.death == 1)
        if "at" in options
        else points[options.get("outcome", "hospdead")]
    )
    return {"accuracy": 100 * np.mean((predictions > 0.5) == truth), "AUC": roc_auc_score(truth, predictions)}


def regression(rows, points, features):
    model = make_pipeline(SimpleImputer(), StandardScaler(), LogisticRegression(C=1e6))
    return model.fit(rows[features], rows.hospdead).predict_proba(points[features])[:, 1]


def worst_tenth(shares, reference):
    tenths = np.array_split(np.argsort(reference, kind="stable"), 10)
    return 100 * max(abs(shares[tenth].mean() - reference[tenth].mean()) for tenth in tenths)


def serving(folder, schema, sites, shared):
    create = partial(trial.create, private=trial.Private(1, shared))
    empty = {f"site{number}": [] for number in range(sites)}
    return Trial(folder, tomli_w.dumps(schema), empty, create=create)


def deal(running, rows):
    """Under new ids, so that each deal has whole budgets."""
    rows = rows.assign(id=list(itertools.islice(IDS, len(rows))))
    parts = np.array_split(np.arange(len(rows)), len(running.sites))
    for site, part in zip(running.sites.values(), parts, strict=True):
        site.hold(pa.table(rows.iloc[part].reset_index(drop=True)))
    if not all(site.process for site in running.sites.values()):
        running.start()
    else:
        for site in running.sites.values():
            assert site.reload()
            confirm_other_patients(site)


def split(table, size, seed):
    """The rows and the points."""
    order = table.sample(frac=1, random_state=seed).reset_index(drop=True)
    return order[:size], order[7000:].reset_index(drop=True)


def fresh_synopsis(running, federation, rows, **options):
    deal(running, rows)
    with warnings.catch_warnings(action="ignore"):  # that earlier records may be left out, and they are gone
        return federation.synopsis(share=1, new_rows=True, **options)


def accuracy(folder, deals):
    table = patients()
    for sites, shared in dict.fromkeys(case[:2] for case in CASES.values()):
        with serving(folder / str(sites), schema_for(table), sites, shared) as running, running.open() as federation:
            for name, case in CASES.items():
                if case[:2] != (sites, shared):
                    continue
                runs = [compared(running, federation, table, case, seed) for seed in range(deals)]
                for way in runs[0]:
                    means = pd.DataFrame([run[way] for run in runs]).mean()
                    figures = ", ".join(f"{figure} {mean:.4f}" for figure, mean in means.items())
                    print(f"{name}, {way}: {figures}", flush=True)


def compared(running, federation, table, case, seed):
    """One deal's figures, for each way of predicting."""
    _, shared, size, features, options = case
    rows, points = split(table, size, seed)
    synopsis = fresh_synopsis(running, federation, rows, features=features, **options)
    ways = {
        "synopsis": predicted(synopsis.query_many(points), options),
        "exact": exact(running.schema, rows, points, features, options),
    }
    if shared and not options and importlib.util.find_spec("interpret"):
        ways["EBM"] = ebm(table, rows, points, features)
    return {way: scores(points, predictions, options) for way, predictions in ways.items()}


def risks(folder, deals):
    table = patients()
    table["own_risk"] = regression(table, table, TEN)
    with serving(folder / "risks", schema_for(table), 4, True) as running, running.open() as federation:
        means = {}
        for size in (7000, 700):
            runs = [risk_figures(running, federation, table, size, seed) for seed in range(deals)]
            means[f"{size:,} rows"] = pd.DataFrame(runs).mean().round(1)
    print(markdown_table(["in points or per cent", *means], pd.DataFrame(means).reset_index().to_numpy().tolist()))


def risk_figures(running, federation, table, size, seed):
    rng = np.random.default_rng(seed)
    rows, points = split(table, size, seed)
    rows = rows.assign(made_up=1 * (rng.random(size) < rows.own_risk))

    synopsis = fresh_synopsis(running, federation, rows, features=TEN)
    shares = synopsis.query_many(points).to_pandas().share_1.to_numpy()
    reference = regression(rows, points, TEN)
    sickest = np.argsort(reference)[-len(points) // 50 :]
    with_three = []
    for _ in range(5):
        known = rng.choice(TEN, 3, replace=False).tolist()
        asked = points.dropna(subset=known, how="all")
        from_three = synopsis.query_many(asked, features=known).to_pandas().share_1.to_numpy()
        with_three.append(worst_tenth(from_three, regression(rows, asked, known)))

    answers = fresh_synopsis(running, federation, rows, features=TEN, outcome="made_up").query_many(points).to_pandas()
    return {
        "worst tenth, from pooled regression": worst_tenth(shares, reference),
        "the same, with 3 of 10 values known": np.mean(with_three),
        "the sickest 2%, from their true rate": 100 * abs(shares[sickest].mean() - points.hospdead[sickest].mean()),
        "intervals that hold a known own risk": 100
        * points.own_risk.between(answers.share_1_low, answers.share_1_high).mean(),
        "their width": 100 * (answers.share_1_high - answers.share_1_low).mean(),
    }


def speed(folder):
    table = patients()
    rows = table[[*dict.fromkeys(FIVE + MANY), "hospdead", "d.time", "death", "u", "made_up", "slos"]].sample(
        10**6, replace=True, random_state=0
    )
    with serving(folder / "speed", schema_for(table), 4, True) as running, running.open() as federation:
        deal(running, rows)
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
    parser.add_argument("--only", choices=["accuracy", "risks", "speed"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.only in (None, "accuracy"):
            accuracy(Path(scratch), arguments.deals)
        if arguments.only in (None, "risks"):
            risks(Path(scratch), arguments.deals)
        if arguments.only in (None, "speed"):
            speed(Path(scratch))
