"""`--by` on real studies: a randomised trial, two confounded cohorts, and the OMOP example."""

import json
import tomllib

import numpy as np
import pytest
from lifelines import KaplanMeierFitter

from tests.support import public, trials
from tests.support.harness import ROOT, Trial

pytestmark = pytest.mark.slow

ASKED = {"by": "arm", "outcome": "survival", "at": trials.FIVE_YEARS}


def test_the_mean_difference_in_a_trial_is_near_the_trial_s_own(tmp_path):
    trial, rows = trials.colon(tmp_path)
    with trial, trial.start().open() as federation:
        results = federation.query_many(rows[::3], 50, **ASKED)
    alive = {
        arm: KaplanMeierFitter().fit(own.time, own.event).predict(trials.FIVE_YEARS) for arm, own in rows.groupby("arm")
    }
    for place, arm in enumerate(["Lev", "Lev+5FU"]):
        mean = np.mean([each.differences[place]["estimate"] for each in results])
        print(f"{arm}: {mean:.3f}, and in the trial {alive[arm] - alive['Obs']:.3f}")
        assert mean == pytest.approx(alive[arm] - alive["Obs"], abs=0.04)
    assert np.mean([each.comparable for each in results]) > 0.9


def test_a_node_negative_woman_has_no_comparable_treated_patients(tmp_path):
    trial, _ = trials.breast(tmp_path)
    with trial, trial.start().open() as federation:
        for k in (20, 50, 100):
            result = federation.query(trials.NODE_NEGATIVE, k, **ASKED)
            assert not result.comparable and "“hormones” are much less like" in result.warnings[0]


def test_the_omop_example_compares_its_drugs_exactly_and_from_a_synopsis(tmp_path):
    pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")
    example = ROOT / "examples/omop"
    schema, point = tomllib.loads((example / "schema.toml").read_text()), json.loads((example / "q.json").read_text())
    with Trial(tmp_path / "trial", schema, {"north": public.eunomia(tmp_path / "omop")}) as trial:
        trial["north"].edit(lambda site: site["data"].update(query_file=str(example / "cohort.sql")))
        trial["north"].edit(lambda site: site.update(privacy={"epsilon": 8.0, "delta": 1e-6}))
        trial.allow(synopsis_share=1)
        with trial.start().open() as federation:
            exact = federation.query(point, 100, by="treatment")
            assert not federation.query(point | {"peptic_ulcer": "yes"}, 100, by="treatment").comparable
            private = federation.synopsis(share=1, by="treatment").query(point, by="treatment")
    for result in (exact, private):
        bled = next(each for each in result.differences if each["class"] == "yes")
        assert result.comparable and (bled["group"], bled["against"]) == ("diclofenac", "celecoxib")
        assert bled["estimate"] == pytest.approx(0.141 - 0.095, abs=0.12)  # among all who had no ulcer
