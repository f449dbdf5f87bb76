"""Whether a synopsis is right for every draw of its noise, in cases that once went wrong for some draws.

Each case makes many synopses of one table in memory, with NumPy's noise at epsilon 1 and a share of 1, and counts those
that give the right answer.
"""

import argparse
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from fedknn.schema import Schema
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from site_agent.data import loading
from site_agent.exact.rows import MemoryRows
from tests.support import known_risks, public, simulated
from tests.support.harness import ROOT

EXAMPLE = ROOT / "examples/omop"
WITHOUT_ULCER = {
    "age": 40,
    "sex": "female",
    "diagnoses": 10,
    "peptic_ulcer": "no",
    "ulcerative_colitis": "no",
    "esophagitis": "no",
    "treatment": "celecoxib",
}
WITH_ULCER = WITHOUT_ULCER | {"peptic_ulcer": "yes"}


def omop():
    with tempfile.TemporaryDirectory() as folder:
        source = open_table(public.eunomia(Path(folder) / "omop"), TableOptions(query_file=EXAMPLE / "cohort.sql"))
    return MemoryRows(loading.load(source, Schema.load(EXAMPLE / "schema.toml"), {}))


def absent_feature(rows, seed):
    synopsis = simulated.synopsis(rows, seed)
    with_null = synopsis.query({"age": 60, "lactate": None, "ward": None})
    with_values = [synopsis.query({"age": 60, "lactate": lactate, "ward": "a"}) for lactate in (0, 30)]
    return {"a feature that no row has changes no answer": with_values == [with_null] * 2}


def what_moved_it(rows, seed):
    synopsis = simulated.synopsis(rows, seed)
    result = synopsis.query(WITH_ULCER)
    about = result.synopsis
    said_to_raise = about["higher_means"] == "more yes" and about["moved_by"]["peptic_ulcer"] > 0
    raises = result.shares["yes"] > synopsis.query(WITHOUT_ULCER).shares["yes"]
    return {"OMOP: an ulcer raises the risk of bleeding, and is said to": said_to_raise and raises}


def by_treatment(rows, seed):
    figures = {}
    for name, options in [
        ("bled", {}),
        ("at 30 and 90 days", {"outcome": "bleeding", "at": [30, 90]}),
        ("on the usual grid", {"outcome": "bleeding"}),
    ]:
        features = [feature for feature in WITH_ULCER if feature != "treatment"]
        synopsis = simulated.synopsis(rows, seed, by="treatment", features=features, **options)
        with_ulcer, without = synopsis.query_many([WITH_ULCER, WITHOUT_ULCER], by="treatment")
        few = with_ulcer.groups["diclofenac"]
        withheld = not (with_ulcer.comparable or few.survival or few.votes or with_ulcer.differences)
        figures[f"OMOP by treatment, {name}: with an ulcer, nothing is shown for diclofenac"] = withheld
        figures[f"OMOP by treatment, {name}: without one, the groups are comparable"] = without.comparable
    return figures


def absence_as_a_sign(rows, seed):
    untested, tested = simulated.synopsis(rows, seed).query_many([[60, None], [60, 4]])
    near_both = abs(untested.shares["dead"] - 0.05) < 0.02 and abs(tested.shares["dead"] - 0.8) < 0.04
    return {"absence as a sign gives 5% within 2 points, and 80% within 4": near_both}


def the_sickest(cohort, seed):
    rows, columns, risks = cohort
    sickest = np.argsort(risks)[-len(risks) // 100 :]
    answers = simulated.synopsis(rows, seed).query_many(pa.table(columns).take(sickest)).to_pandas()
    gap = abs(answers.share_dead.mean() - risks[sickest].mean())
    return {f"the sickest hundredth of 40,000 get their {risks[sickest].mean():.0%} within 8 points": gap < 0.08}


CASES = {  # each with what makes its table
    "absent": (absent_feature, known_risks.nobody_has_lactate),
    "moved": (what_moved_it, omop),
    "by": (by_treatment, omop),
    "sign": (absence_as_a_sign, known_risks.lactate_only_for_the_sick),
    "sickest": (the_sickest, partial(known_risks.heart_attacks, 40_000, 0)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    for name in arguments.only:
        case, make_table = CASES[name]
        table = make_table()
        counts = Counter()
        for seed in range(arguments.draws):
            counts.update({claim: int(holds) for claim, holds in case(table, seed).items()})
        for claim, count in counts.items():
            print(f"{claim}: {count} of {arguments.draws}", flush=True)


if __name__ == "__main__":
    main()
