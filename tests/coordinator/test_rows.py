"""A flat row's survival figures, where the curve has no band or nobody was followed."""

from dataclasses import asdict

import pytest

from coordinator import rows
from coordinator.estimates import CurvePoint, IncidencePoint, SurvivalEstimate
from coordinator.results import Result


def answer(*points):
    return Result.of(SurvivalEstimate(None, list(points))).to_dict()


def test_an_incidence_is_empty_where_nobody_was_followed():
    followed = IncidencePoint(30.0, 0.6, 0.4, 0.8, 5, 0.3, 0.1, 0.5)
    beyond = IncidencePoint(**asdict(followed) | {"time": 90.0, "at_risk": 0})
    row = rows.flat_row(answer(followed, beyond), rows.Shape(times=(30.0, 90.0), incidence=True))
    assert [row[f"incidence_30{end}"] for end in ("", "_low", "_high")] == [0.3, 0.1, 0.5]
    assert [row[f"incidence_90{end}"] for end in ("", "_low", "_high")] == [None] * 3
    assert row["survival_90"] == 0.6  # as released


def test_a_figure_is_a_mere_repeat_unless_all_had_the_event():
    lost = answer(CurvePoint(30.0, 0.6, 0.4, 0.8, 5), CurvePoint(90.0, 0.6, 0.4, 0.8, 0))
    all_died = answer(CurvePoint(90.0, 0.0, None, None, 0))
    repeats = ["survival_90", "survival_90_low", "survival_90_high"]
    assert rows.beyond_follow_up(lost) == repeats
    assert rows.beyond_follow_up({"groups": {"a": all_died, "b": lost}}) == [f"b_{column}" for column in repeats]


def test_a_risk_of_zero_has_the_interval_of_the_patients_still_followed():
    spared = CurvePoint(30.0, 1.0, None, None, 20)
    row = rows.flat_row(answer(spared), rows.Shape(times=(30.0,)))
    assert [row[f"risk_30{end}"] for end in ("", "_low", "_high")] == [0, 0, pytest.approx(0.1611, abs=1e-4)]
    assert row["survival_30_low"] is None  # as released

    only_competing = IncidencePoint(30.0, 0.8, 0.6, 0.9, 20, 0.0, None, None)
    row = rows.flat_row(answer(only_competing), rows.Shape(times=(30.0,), incidence=True))
    assert [row[f"incidence_30{end}"] for end in ("", "_low", "_high")] == [0, 0, pytest.approx(0.1611, abs=1e-4)]
