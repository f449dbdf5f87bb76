"""A result as the terminal shows it."""

import pytest

from coordinator.cli import display
from coordinator.outcomes import kind_of
from coordinator.results import Result
from fedknn.schema import Column, Outcome

ILL = "Chance of y = ill: 93.8% (95% interval 51% to 100%)"
WELL = "Chance of y = well: 6.2% (95% interval 0% to 49%)"


@pytest.mark.parametrize(
    ("conclusive", "headline"),
    [
        (True, [ILL, WELL, "Prediction: ill"]),
        (False, ["Prediction: none (this noisy answer is not conclusive)"]),
    ],
)
def test_only_conclusive_votes_name_a_class(conclusive, headline):
    result = Result("ill", {"ill": 30, "well": 2}, False, standard_error=9.0, conclusive=conclusive)
    lines = display.result(result, kind_of(Outcome("y", Column("y", "category")))).splitlines()
    assert lines == [*headline, "Votes: ill 30, well 2 (noisy; standard error 9 each)"]
