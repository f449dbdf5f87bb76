"""How well `--by` recovers a known effect, and how often it finds the groups not comparable.

Made-up patients, of whom the sicker are more often treated, are served by two real agents. Each deal has new patients
and new points. A synopsis is made at epsilon 1 with the whole budget. The tests' `treated.py` has the formulas.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.timing import markdown_table
from tests.support import treated
from tests.support.harness import Trial

ROWS, POINTS, K = 3500, 40, 50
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--deals", type=int, default=20)
    deals, errors, covered, flagged = parser.parse_args().deals, defaultdict(list), defaultdict(list), defaultdict(list)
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
                    points = treated.patients(POINTS, next(seeds))
                    points = points[points.severity < -0.5] if name.startswith("never") else points
                    made = federation.synopsis(share=1, by="arm", new_rows=True)
                    asked = [("synopsis", made, "fate"), ("exact", federation, "fate")]
                    asked += [("exact", federation, each) for each in ("stay", "death")] * (name == "confounded")
                    for mode, asker, outcome in asked:
                        results = asker.query_many(
                            points, K, by="arm", outcome=outcome, at=365 if outcome == "death" else None
                        )
                        flagged[name, mode] += [not each.comparable for each in results]
                        for result, severity in zip(results, points.severity, strict=True):
                            if name == "confounded" and result.comparable:
                                found, true = result.differences[0], truth(outcome, severity)
                                errors[mode, outcome].append((found["estimate"], true))
                                covered[mode, outcome].append(found["low"] <= true <= found["high"])
    crude = treated.patients(10**6).assign(ill=lambda rows: rows.fate == "ill").groupby("arm")[["ill", "stay"]].mean()
    print(f"Crude differences: {(crude.loc['drug'] - crude.loc['none']).round(3).to_dict()}")
    rows = [[*key, *np.mean(errors[key], axis=0).round(3), f"{np.mean(own):.1%}"] for key, own in covered.items()]
    print(markdown_table(["answer", "outcome", "mean difference", "truth", "covered"], rows))
    print(
        markdown_table(
            ["treated", "answer", "not comparable"], [[*key, f"{np.mean(own):.1%}"] for key, own in flagged.items()]
        )
    )


if __name__ == "__main__":
    main()
