"""A draft leaves out what is known only afterwards, and REDCap's bookkeeping."""

import tomllib

import numpy as np

from coordinator.setup.draft import draft_schema
from fedknn.tables.opening import from_memory

RNG = np.random.default_rng(3)
ROWS = 400
DAYS = RNG.integers(1, 900, ROWS)
ENDED = RNG.integers(0, 2, ROWS)
BASE = {"age": RNG.integers(30, 90, ROWS), "y": RNG.choice(["a", "b"], ROWS), "days": DAYS, "ended": ENDED}


def drafted(columns, **settings):
    text, notices = draft_schema(from_memory(BASE | columns), "y", survival=["days", "ended"], **settings)
    return list(tomllib.loads(text)["features"]), " ".join(notices)


def test_copies_of_the_follow_up_are_left_out_whatever_their_names():
    columns = {
        "t2": np.round(DAYS / 30.4, 1),
        "t3": np.minimum(DAYS, RNG.integers(1, 400, ROWS)),
        "s2": np.where(ENDED, "gone", "here"),
        "weight": np.round(RNG.normal(80, 10, ROWS) - DAYS / 100, 1),
    }
    features, notices = drafted(columns)
    assert features == ["age", "weight"]
    assert "Left out 't3': it repeats the follow-up time" in notices
    assert drafted(columns, only=["age,t2"])[0] == ["age", "t2"]


def test_names_that_speak_of_afterwards_are_left_out_but_a_history_is_kept():
    late = ["discharge_to", "LengthOfStay", "readmitted30", "death_1y", "fu_months"]
    early = ["family_history_death", "prior_readmissions", "glucose", "loss_of_taste"]
    assert drafted({name: RNG.integers(0, 2, ROWS) for name in late + early})[0] == ["age", *early]


def test_redcap_s_bookkeeping_is_left_out_but_a_complete_vaccination_elsewhere_is_kept():
    export = {
        "redcap_data_access_group": RNG.choice(["north", "south"], ROWS),
        "baseline_complete": RNG.choice([0, 2], ROWS),
        "labs_complete": RNG.choice([0, 1], ROWS),
    }
    assert drafted(export)[0] == ["age"]
    assert drafted({"vaccination_complete": RNG.choice([0, 1], ROWS)})[0] == ["age", "vaccination_complete"]
