"""No value reaches a draft unless five patients have it."""

import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from coordinator.setup.draft import draft_schema
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import TableOptions

PATIENTS = np.repeat(np.arange(60), 6)  # six visits each


def visits(identifier="patient_id", **columns):
    base = {identifier: [f"P{n}" for n in PATIENTS], "age": 30.5 + PATIENTS, "y": np.where(PATIENTS % 2, "ill", "well")}
    return pd.DataFrame(base | columns)


def drafted(frame, *arguments, **settings):
    text, notices = draft_schema(from_memory(frame), "y", *arguments, **settings)
    return tomllib.loads(text), text, " ".join(notices)


def from_stata(tmp_path, frame, labels, **settings):
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_value_labels=labels)
    text, notices = draft_schema(open_table(tmp_path / "t.dta", TableOptions()), "y", **settings)
    return tomllib.loads(text), text + " ".join(notices)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("identifier", "exclude"), [("patient_id", []), ("patient_id", ["patient_id"]), ("chart_nr", []), ("surname", [])]
)
def test_visits_do_not_make_a_value_common(identifier, exclude, listed):
    ward = np.select([PATIENTS < 4, PATIENTS < 9], ["Burns", "ICU"], "General")
    frame = visits(identifier, ward=ward, y=np.where(PATIENTS < 4, "Kuru", "well"), visit_id=range(360))
    schema, text, notices = drafted(frame, [], exclude, listed=listed)
    assert schema["features"]["ward"] == {"kind": "category", "usual": ["General", "ICU"]}
    assert "Burns" not in text + notices and "Kuru" not in text + notices


def test_rows_without_an_id_count_as_one_patient():
    frame = visits(ward=np.where(PATIENTS < 9, "Burns", "General"))
    frame.loc[PATIENTS < 9, "patient_id"] = ""
    assert drafted(frame)[0]["features"]["ward"]["usual"] == ["General"]


def test_a_few_hospitals_are_not_taken_for_the_patients():
    schema, text, _ = drafted(visits(hospital_id=PATIENTS % 2))
    assert schema["label"]["values"] == ["ill", "well"] and "each row was counted" not in text
    assert "each row was counted" in drafted(visits().drop(columns="patient_id"))[1]


@pytest.mark.parametrize("listed", [False, True])
def test_value_labels_that_name_patients_stay_out(tmp_path, listed):
    names = {n: f"Miller{n}" for n in range(60)}
    frame = visits(who=PATIENTS, ward=np.minimum(PATIENTS // 29, 2), sex=PATIENTS % 2, y=PATIENTS % 2)
    labels = {
        "who": names,
        "ward": {0: "East", 1: "West", 2: "Miller's room"},
        "sex": {0: "f", 1: "m", 7: "Miller, who left the study"},
        "y": {0: "well", 1: "ill", 4711: "ill"},
    }
    schema, written = from_stata(tmp_path, frame, labels, listed=listed)
    assert "Miller" not in written and "4711" not in written
    assert schema["features"]["ward"]["usual"] == ["East", "West"]
    assert schema["features"]["sex"]["values"] == {"f": ["0"], "m": ["1"]}
    assert schema["label"]["values"] == {"ill": ["1"], "well": ["0"]}


@pytest.mark.parametrize("column", ["cost", "y"])
def test_four_patients_move_no_range_and_no_scale(column):
    def with_extreme(value, **settings):
        return drafted(visits(**{column: np.where(PATIENTS < 4, value, PATIENTS + 0.5)}), **settings)

    for listed in (False, True):
        assert with_extreme(7000.5, listed=listed)[1] == with_extreme(9e6, listed=listed)[1]
    for listed, expected in [(True, [0, 90]), (False, None)]:  # only a synopsis needs a range that refuses real rows
        schema, _, notices = with_extreme(9e6, listed=listed)
        table = schema["label"] if column == "y" else schema["features"][column]
        assert table.get("range") == expected and "far from the rest" in notices


def test_one_patient_moves_no_vector_s_scale():
    def scale(extreme):
        vectors = [[extreme, 0.0] if n == 0 else [float(n), 1.0] for n in PATIENTS]
        return drafted(visits(embedding=vectors))[0]["features"]["embedding"]["scale"]

    assert scale(1e4) == scale(1e7) == 34


def test_many_visits_of_few_patients_give_no_numbers():
    frame = visits().assign(patient_id=PATIENTS % 3)
    schema, _, notices = drafted(frame)
    assert schema["features"]["age"] == {"kind": "number"} and "choose its scale" in notices
