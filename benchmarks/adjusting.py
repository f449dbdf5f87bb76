"""How true adjusted answers are, beside plain neighbours and regressions on the pooled rows.

Four real agents serve four fifths of a cohort, and are asked about the rest. Each fifth takes its turn, so that every
patient is predicted once. The cohorts are SUPPORT2 with 13 features, and the Rotterdam breast cancer patients of R's
survival package. The sickest are those to whom pooled logistic or Cox regression gives the highest risks.

Some columns are made up, so that their truth is known: an outcome that needs two features at once, a placebo for one in
five, and a treatment that lowers the log-odds of a made-up outcome by 0.5 and is more often given to the sicker. The
last two are drawn many times, and asked about for the first fifth alone.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from lifelines import CoxPHFitter, KaplanMeierFitter
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.groups import FEATURES
from benchmarks.timing import markdown_table
from coordinator import Federation
from tests.support import public
from tests.support.harness import Trial
from tests.support.sites import from_r

FOLDS = 5
SITES = 4
EFFECT = -0.5
METHODS = ("plain", "adjusted", "pooled")


class Cohort(NamedTuple):
    name: str
    table: pd.DataFrame
    """Besides the features, it has `died`, `amount`, and `time` with `event`."""
    features: list[str]
    pair: tuple[str, str]
    """The two features that the made-up outcome needs."""
    horizon: float


def support2() -> Cohort:
    rows = pd.read_csv(public.need(public.SUPPORT2)).reset_index(drop=True)
    table = rows[FEATURES].assign(died=rows.hospdead, amount=rows.slos, time=rows["d.time"], event=rows.death)
    return Cohort("SUPPORT2", table, FEATURES, ("age", "hrt"), 180)


def rotterdam(folder: Path) -> Cohort:
    """`died` is death within five years, for those followed so long, and `amount` the log of progesterone receptors."""
    rows = pd.read_csv(from_r("rotterdam", folder / "rotterdam.csv"))
    rows["size"] = rows["size"].map({"<=20": 0, "20-50": 1, ">50": 2})
    rows["er"] = np.log1p(rows.er)
    features = ["age", "meno", "size", "grade", "nodes", "er", "hormon", "chemo"]
    died = (rows.death == 1) & (rows.dtime <= 1825)
    table = rows[features].assign(died=died.astype(int), amount=np.log1p(rows.pgr), time=rows.dtime, event=rows.death)
    return Cohort("Rotterdam", table[died | (rows.dtime >= 1825)], features, ("age", "er"), 1825)


def standard(cohort: Cohort, rows: pd.DataFrame) -> pd.DataFrame:
    """A missing value counts as the mean."""
    everyone = cohort.table[cohort.features]
    return ((rows[cohort.features] - everyone.mean()) / everyone.std()).fillna(0)


def with_made_up_columns(cohort: Cohort, draws: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = cohort.table.sample(frac=1, random_state=0).reset_index(drop=True)
    scores = standard(cohort, table)
    log_odds = LogisticRegression().fit(scores, table.died).decision_function(scores)
    first, second = cohort.pair
    table["both"] = rng.binomial(1, expit(2.5 * scores[first] * scores[second] - 1))
    table["true_effect"] = expit(log_odds + EFFECT) - expit(log_odds)
    table["true_log_odds"] = log_odds
    for draw in range(draws):
        table[f"placebo{draw}"] = rng.binomial(1, 0.2, len(table))
        table[f"treated{draw}"] = rng.binomial(1, expit((log_odds - log_odds.mean()) / log_odds.std()))
        table[f"fate{draw}"] = rng.binomial(1, expit(log_odds + EFFECT * table[f"treated{draw}"]))
    return table


def schema_of(cohort: Cohort, draws: int) -> dict[str, Any]:
    """Scales are two standard deviations, as in a draft. No number has a range."""
    made_up = [f"{name}{draw}" for name in ("placebo", "treated", "fate") for draw in range(draws)]
    outcomes: dict[str, Any] = {name: {"values": [0, 1]} for name in ("both", *made_up)}
    outcomes["amount"] = {"kind": "number"}
    outcomes["survival"] = {"kind": "survival", "time": "time", "event": "event"}
    features = {name: {"kind": "number", "scale": float(2 * cohort.table[name].std())} for name in cohort.features}
    return {"label": {"name": "died", "values": [0, 1]}, "outcomes": outcomes, "features": features}


def predictions(federation: Federation, cohort: Cohort, served: pd.DataFrame, held: pd.DataFrame, k: int) -> Any:
    """By outcome and method, a number for each held-out patient."""
    points = held[cohort.features]
    columns = {"died": "share_1", "both": "share_1", "amount": "prediction", "survival": f"survival_{cohort.horizon}"}
    predicted = {}
    for outcome, column in columns.items():
        at = cohort.horizon if outcome == "survival" else None
        for method, model in (("plain", False), ("adjusted", federation.fit(outcome=outcome))):
            results = federation.query_many(points, k, outcome=outcome, at=at, adjust=model)
            predicted[outcome, method] = results.to_pandas()[column].to_numpy()

    ours, theirs = standard(cohort, served), standard(cohort, held)
    for outcome in ("died", "both"):
        predicted[outcome, "pooled"] = LogisticRegression().fit(ours, served[outcome]).predict_proba(theirs)[:, 1]
    predicted["amount", "pooled"] = LinearRegression().fit(ours, served.amount).predict(theirs)
    cox = CoxPHFitter().fit(ours.assign(time=served.time, event=served.event), "time", "event")
    predicted["survival", "pooled"] = cox.predict_survival_function(theirs, [cohort.horizon]).to_numpy()[0]
    return pd.DataFrame(predicted, held.index)


def observed_risk(rows: pd.DataFrame, horizon: float) -> float:
    return float(1 - KaplanMeierFitter().fit(rows.time, rows.event).predict(horizon))


def figures(cohort: Cohort, table: pd.DataFrame, predicted: pd.DataFrame, method: str) -> Iterator[tuple[str, str]]:
    """The calibration error is the mean gap between predicted and observed, over the tenths of the predictions."""
    risks = predicted["died", method]
    sickest = predicted["died", "pooled"].nlargest(len(table) // 50).index
    yield "Brier score", f"{np.mean((risks - table.died) ** 2):.4f}"
    yield "Brier score, two features at once", f"{np.mean((predicted['both', method] - table.both) ** 2):.4f}"
    yield "observed over expected", f"{table.died.mean() / risks.mean():.2f}"
    yield f"the sickest 2%, of whom {table.died[sickest].mean():.0%} died", f"{risks[sickest].mean():.0%}"

    risks = 1 - predicted["survival", method]
    sickest = predicted["survival", "pooled"].nsmallest(len(table) // 50).index
    tenths = table.groupby(pd.qcut(risks.rank(method="first"), 10), observed=True)
    gaps = [risks[rows.index].mean() - observed_risk(rows, cohort.horizon) for _, rows in tenths]
    yield "survival: observed over expected", f"{observed_risk(table, cohort.horizon) / risks.mean():.2f}"
    yield "survival: calibration error, in points", f"{100 * np.mean(np.abs(gaps)):.1f}"
    died = observed_risk(table.loc[sickest], cohort.horizon)
    yield f"survival: the sickest 2%, of whom {died:.0%} died", f"{risks[sickest].mean():.0%}"

    errors = table.amount - predicted["amount", method]
    gaps = errors.groupby(pd.qcut(predicted["amount", method].rank(method="first"), 10), observed=True).mean()
    yield "number: R²", f"{1 - np.mean(errors**2) / table.amount.var():.3f}"
    yield "number: observed over expected", f"{table.amount.mean() / predicted['amount', method].mean():.2f}"
    yield "number: calibration error, in its unit", f"{gaps.abs().mean():.2f}"


def comparisons(federation: Federation, cohort: Cohort, held: pd.DataFrame, k: int, draws: int) -> dict[str, list[str]]:
    """The placebo is asked about for the sickest 8%, and the treatment for as many patients picked at random."""
    sickest = held.nlargest(round(0.08 * len(held)), "true_log_odds")
    anyone = held[: len(sickest)]
    of_deaths = federation.fit()
    errors = defaultdict(list)
    for draw in range(draws):
        of_fates = federation.fit(outcome=f"fate{draw}")
        questions = {
            "a placebo, among the sickest": (sickest, 0, of_deaths, f"placebo{draw}"),
            "a known effect under confounding": (anyone, anyone.true_effect, of_fates, f"treated{draw}"),
        }
        for name, (points, truth, model, by) in questions.items():
            for method, adjust in (("plain", False), ("adjusted", model)):
                results = federation.query_many(points[cohort.features], k, outcome=model.outcome, by=by, adjust=adjust)
                columns = ["1_difference_1", "1_difference_1_low", "1_difference_1_high"]
                differences = results.to_pandas().set_index(points.index)[columns].astype(float)
                errors[name, method].append(differences.sub(truth, axis=0).dropna().to_numpy())

    lines = defaultdict(list)
    for (name, _), by_draw in errors.items():
        estimates, lows, highs = np.concatenate(by_draw).T
        standard_error = np.std([100 * of_draw[:, 0].mean() for of_draw in by_draw], ddof=1) / np.sqrt(draws)
        lines[f"{name}: mean error, in points"].append(f"{100 * estimates.mean():+.1f} ± {standard_error:.1f}")
        lines[f"{name}: intervals that hold the truth"].append(f"{np.mean((lows <= 0) & (highs >= 0)):.0%}")
        lines[f"{name}: comparable"].append(f"{len(estimates) / draws / len(sickest):.0%}")
    return lines


def seconds(federation: Federation, points: pd.DataFrame, k: int) -> dict[str, list[str]]:
    """The least of seven runs, for a table of all points' answers."""
    lines = {}
    for outcome, at in (("died", None), ("amount", None), ("survival", 365)):
        model = federation.fit(outcome=outcome)
        times = defaultdict(list)
        for adjust in (False, model) * 7:
            started = time.perf_counter()
            federation.query_many(points, k, outcome=outcome, at=at, adjust=adjust).to_arrow()
            times[bool(adjust)].append(time.perf_counter() - started)
        plain, adjusted = min(times[False]), min(times[True])
        lines[f"seconds for {len(points):,} points, {outcome}"] = [
            f"{plain:.2f}",
            f"{adjusted:.2f} ({adjusted / plain:.2f} times)",
        ]
    return lines


def study(cohort: Cohort, folder: Path, k: int, draws: int, parts: list[str]) -> None:
    table = with_made_up_columns(cohort, draws)
    lines: dict[str, list[str]] = defaultdict(list)
    later: dict[str, list[str]] = {}
    by_fold = []
    placeholders = {f"site{number}": pa.table(table) for number in range(SITES)}
    with Trial(folder / cohort.name, schema_of(cohort, draws), placeholders) as trial:
        for fold in range(FOLDS if "risks" in parts else 1):
            held = table[fold::FOLDS]
            served = table.drop(held.index)
            for number, site in enumerate(trial.sites.values()):
                site.hold(pa.table(served[number::SITES].reset_index(drop=True)))
                if fold:
                    assert site.reload(), site.log()
            if not fold:
                trial.start()
            with trial.open() as federation:
                if "risks" in parts:
                    by_fold.append(predictions(federation, cohort, served, held, k))
                if "groups" in parts and not fold:
                    later |= comparisons(federation, cohort, held, k, draws)
                if "time" in parts and not fold:
                    later |= seconds(federation, held[cohort.features][:1000], k)
    for method in METHODS if by_fold else ():
        for name, figure in figures(cohort, table, pd.concat(by_fold).sort_index(), method):
            lines[name].append(figure)
    rows = [[name, *cells, ""][:4] for name, cells in (lines | later).items()]
    print(markdown_table([f"{cohort.name}, {len(table):,} patients, k = {k}", *METHODS], rows), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--k", type=int, default=100)
    parser.add_argument("--draws", type=int, default=12)
    parser.add_argument("--cohorts", nargs="+", default=["support2", "rotterdam"], choices=["support2", "rotterdam"])
    parser.add_argument("--parts", nargs="+", default=["risks", "groups", "time"], choices=["risks", "groups", "time"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.cohorts:
            cohort = support2() if name == "support2" else rotterdam(Path(folder))
            study(cohort, Path(folder), arguments.k, arguments.draws, arguments.parts)


if __name__ == "__main__":
    main()
