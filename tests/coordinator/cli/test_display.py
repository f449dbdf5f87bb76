"""A result as the terminal shows it."""

import pytest

from coordinator.cli import display
from coordinator.options import Options
from coordinator.results import Neighbor, Result
from fedknn.schema import Schema

SCHEMA = Schema.from_tables(
    {
        "label": {"name": "y"},
        "features": {"x": {"kind": "number"}},
        "outcomes": {"death": {"kind": "survival", "time": "t", "event": "died", "unit": "days"}},
    }
)


@pytest.mark.parametrize(
    ("conclusive", "headline", "prediction"),
    [
        (True, "y: the chance of “ill” is 93.8%.", "Prediction: ill"),
        (False, "y: there is no reliable estimate.", "Prediction: none (this noisy answer is not conclusive)"),
    ],
)
def test_only_conclusive_votes_name_a_class(conclusive, headline, prediction):
    result = Result("ill", {"ill": 30, "well": 2}, False, standard_error=9.0, conclusive=conclusive)
    first, detail, *rest = display.result(result, SCHEMA, Options(32)).splitlines()
    assert first == headline and "51% to 100%" in detail
    assert rest == ["", prediction, "Votes: ill 30, well 2 (noisy; standard error 9 each)"]


def test_the_table_of_a_curve_has_no_figure_after_the_last_follow_up():
    options = Options(2, outcome="death", at=(7.0, 30.0))
    kind = options.kind(SCHEMA)
    neighbors = [Neighbor("a", "north", 0.1, 5.0, True), Neighbor("b", "north", 0.2, 12.0, False)]
    result = Result.of(kind.estimate([0.1, 0.2], list(map(kind.label_of, neighbors))), neighbors=neighbors)
    rows = [line.split() for line in display.result(result, SCHEMA, options).splitlines()]
    assert ["30", "unknown", "unknown", "0"] in rows and ["7", "50.0%"] in [row[:2] for row in rows]
