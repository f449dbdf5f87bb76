"""Whether `--by` finds an effect where there is none, how well it recovers a known one, and when it gives up.

The placebo is a mark that one in five of SUPPORT2's patients gets at random, anew in each draw. Four real agents serve
7,000 of them. The points are the sickest 8% of the others, by a logistic regression on the served rows.

For the known effect, two real agents serve made-up patients, of whom the sicker are more often treated. Each deal has
new patients and new points. A synopsis is made at epsilon 1 with the whole budget. The tests' `treated.py` has the
formulas.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.linear_model import LogisticRegression

from benchmarks.timing import markdown_table
from coordinator.outcomes import comparison, kind_of
from coordinator.results import Result
from coordinator.setup.listing import ANALYST_CAPS
from tests.support import public, treated
from tests.support.harness import Trial
from tests.support.sites import confirm_other_patients

FEATURES = ["age", "scoma", "sps", "aps", "avtisst", "meanbp", "wblc", "hrt", "resp", "temp", "crea", "sod", "num.co"]
SERVED = 7000
SICKEST = 0.08
ROWS = 3500
POINTS = 40
K = 50
CHANCES = {  # of being treated, by severity
    "confounded": lambda severity: 1 / (1 + np.exp(-1.2 * severity)),
    "at random, one in two": lambda severity: 0.5,
    "at random, one in five": lambda severity: 0.2,
    "never below severity 0": lambda severity: 0.5 * (severity > 0),
}


def truth(outcome: str, severity: float) -> float:
    if outcome == "death":
        return treated.survival(severity, 1, 365) - treated.survival(severity, 0, 365)
    return treated.FEWER_ILL if outcome == "fate" else treated.SHORTER_STAY


def placebo(draws: int, k: int) -> None:
    table = pd.read_csv(public.need(public.SUPPORT2)).reset_index(drop=True)[[*FEATURES, "hospdead"]]
    table = table.sample(frac=1, random_state=0).assign(id=range(len(table)))
    marks = [f"mark{draw}" for draw in range(draws)]
    for draw, mark in enumerate(marks):
        table[mark] = np.where(np.random.default_rng(draw).random(len(table)) < 0.2, "new", "old")
    served = table[:SERVED]
    standard = ((table[FEATURES] - served[FEATURES].mean()) / served[FEATURES].std()).fillna(0)
    risks = LogisticRegression().fit(standard[:SERVED], served.hospdead).decision_function(standard[SERVED:])
    points = table[SERVED:][risks >= np.quantile(risks, 1 - SICKEST)][FEATURES]
    schema = {
        "id": "id",
        "label": {"name": "hospdead", "values": {"survived": [0], "died": [1]}},
        "outcomes": {mark: {"values": ["old", "new"]} for mark in marks},
        "features": {name: {"kind": "number", "scale": float(2 * served[name].std())} for name in FEATURES},
    }
    tables = {f"site{number}": pa.table(served[number::4].reset_index(drop=True)) for number in range(4)}
    answers = defaultdict(list)
    with (
        tempfile.TemporaryDirectory() as folder,
        Trial(Path(folder), schema, tables, hubs=["main"], analysts=["ana"]) as trial,
    ):
        trial.allow(queries_per_day=10**9)
        trial["main"].edit(lambda hub: hub["analysts"]["ana"].update(ANALYST_CAPS, queries_per_day=10**9))
        with trial.start().open() as coordinator, trial.open("ana") as analyst:
            for mark in marks:
                direct = coordinator.query_many(points, k, by=mark)
                answers["one reach"].append(direct)
                answers["one reach, for an analyst as admitted"].append(analyst.query_many(points, k, by=mark))
                answers["the k nearest of each group"].append([by_equal_k(result, k, trial) for result in direct])
    print(f"A placebo, for {len(points)} points at k = {k}, over {draws} draws")
    heading = ["groups", "patients", "difference in deaths", "its standard error", "significant", "interval's width"]
    rows = [[name, *placebo_figures(by_draw)] for name, by_draw in answers.items()]
    print(markdown_table([*heading, "not comparable"], rows))
    costs = [[group.cost for group in result.groups.values()] for draw in answers["one reach"] for result in draw]
    trips = np.mean([max(cost.round_trips for cost in of_point) for of_point in costs])
    others = np.mean([sum(cost.other_distances for cost in of_point) for of_point in costs])
    print(f"A point took {trips:.1f} round trips, and {others:.0f} distances besides its patients'.")


def by_equal_k(result: Result, k: int, trial: Trial) -> Result:
    """What version 0.3.0 would have found, from the same neighbours."""
    kind = kind_of(trial.schema.label)
    groups = {}
    for name, group in result.groups.items():
        nearest = group.neighbors[:k]
        estimate = kind.estimate([row.distance for row in nearest], [row.label for row in nearest])
        groups[name] = Result.of(estimate)
    return comparison.compare(result.by, groups, kind, [])


def placebo_figures(by_draw: list[list[Result]]) -> list[str]:
    def deaths(results: list[Result]) -> list[dict]:
        return [row for result in results for row in result.differences if row["class"] == "died"]

    results = [result for draw in by_draw for result in draw]
    means = [np.mean([row["estimate"] for row in deaths(draw)]) for draw in by_draw]
    patients = np.mean([[sum(group.votes.values()) for group in result.groups.values()] for result in results], axis=0)
    return [
        " and ".join(f"{count:.0f}" for count in patients),
        f"{100 * np.mean(means):+.1f}",
        f"{100 * np.std(means, ddof=1) / np.sqrt(len(means)):.1f}",
        f"{np.mean([row['low'] > 0 or row['high'] < 0 for row in deaths(results)]):.1%}",
        f"{100 * np.mean([row['high'] - row['low'] for row in deaths(results)]):.0f}",
        f"{np.mean([not result.comparable for result in results]):.1%}",
    ]


def known_effect(deals: int) -> None:
    errors = defaultdict(list)
    covered = defaultdict(list)
    flagged = defaultdict(list)
    tables = {name: pa.table(treated.patients(ROWS)) for name in "ab"}
    with tempfile.TemporaryDirectory() as folder, Trial(Path(folder), treated.SCHEMA, tables) as trial:
        for site in trial.sites.values():
            site.edit(lambda settings: settings.update(privacy={"epsilon": 1.0, "delta": 1e-6}))
        trial.allow(queries_per_day=10**9, synopsis_share=1)
        with trial.start().open() as federation:
            seeds = iter(range(1, 10**6))
            for _ in range(deals):
                for name, chance in CHANCES.items():
                    for site in trial.sites.values():
                        site.hold(pa.table(treated.patients(ROWS, next(seeds), chance)))
                        assert site.reload()
                        confirm_other_patients(site)
                    points = treated.patients(POINTS, next(seeds))
                    points = points[points.severity < -0.5] if name.startswith("never") else points
                    synopsis = federation.synopsis(share=1, by="arm", new_rows=True)
                    asked = [("synopsis", synopsis, "fate"), ("exact", federation, "fate")]
                    if name == "confounded":
                        asked += [("exact", federation, "stay"), ("exact", federation, "death")]
                    for mode, asker, outcome in asked:
                        results = asker.query_many(
                            points, K, by="arm", outcome=outcome, at=365 if outcome == "death" else None
                        )
                        flagged[name, mode] += [not result.comparable for result in results]
                        for result, severity in zip(results, points.severity, strict=True):
                            if name == "confounded" and result.comparable:
                                difference = result.differences[0]
                                true = truth(outcome, severity)
                                errors[mode, outcome].append((difference["estimate"], true))
                                covered[mode, outcome].append(difference["low"] <= true <= difference["high"])
    crude = treated.patients(10**6).assign(ill=lambda rows: rows.fate == "ill").groupby("arm")[["ill", "stay"]].mean()
    print(f"Crude differences: {(crude.loc['drug'] - crude.loc['none']).round(3).to_dict()}")
    rows = [[*key, *np.mean(errors[key], axis=0).round(3), f"{np.mean(flags):.1%}"] for key, flags in covered.items()]
    print(markdown_table(["answer", "outcome", "mean difference", "truth", "covered"], rows))
    print(
        markdown_table(
            ["treated", "answer", "not comparable"], [[*key, f"{np.mean(flags):.1%}"] for key, flags in flagged.items()]
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=12, help="of the placebo; 0 leaves it out")
    parser.add_argument("--k", type=int, default=100, help="for the placebo")
    parser.add_argument("--deals", type=int, default=20, help="for the known effect; 0 leaves it out")
    arguments = parser.parse_args()
    if arguments.draws:
        placebo(arguments.draws, arguments.k)
    if arguments.deals:
        known_effect(arguments.deals)


if __name__ == "__main__":
    main()
