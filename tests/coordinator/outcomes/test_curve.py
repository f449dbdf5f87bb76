"""The curve at its edges: times that differ by rounding, and stretches without a band."""

import pytest

from coordinator.client import hub_wire
from coordinator.outcomes import drawing
from coordinator.outcomes.curve import Curve
from coordinator.results import Result, Results
from fedknn.protocol.messages import FollowUp


def curve(times, events):
    return Curve([FollowUp(time, bool(event)) for time, event in zip(times, events, strict=True)])


@pytest.mark.parametrize("unit", [1, 1e9])
def test_times_made_by_subtraction_are_tied_as_in_survfit(unit):
    """R gives 4 at risk and 0.5 for survfit(Surv(c(4.1 - 3, 1.1, 1.1, 2), c(0, 1, 1, 0)) ~ 1)."""
    found = curve([(4.1 - 3) * unit, 1.1 * unit, 1.1 * unit, 2 * unit], [0, 1, 1, 0])
    assert [(step.probability, step.at_risk) for step in found.steps] == [(0.5, 4)]
    assert (found.at(1.1 * unit).probability, found.at(1.1 * unit).at_risk) == (0.5, 4)


def test_a_time_that_is_asked_for_is_tied_too_and_one_that_only_lies_close_is_not():
    found = curve([0.1 + 0.2, 0.300001, 1], [1, 1, 0])
    assert found.at(0.3).probability == pytest.approx(2 / 3) and len(found.steps) == 2


def test_there_is_no_band_before_the_first_event_or_at_zero():
    points = [curve([2, 3], [1, 1]).at(time) for time in (1, 2, 3)]
    assert [(point.low is None, point.high is None) for point in points] == [(True, True), (False, False), (True, True)]
    result = Result(2.0, {}, False, survival=points)
    shown = drawing.text(points, "days")
    assert shown.count("none") == 2 and shown.count("% to ") == 1
    assert Results([result]).to_arrow()["survival_1_low"].to_pylist() == [None]
    assert [hub_wire._decode_point(hub_wire._encode_point(point)) for point in points] == points
