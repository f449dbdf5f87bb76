"""When a grid is too coarse for the losses to follow-up."""

import numpy as np
import pytest

from coordinator.outcomes.life_table import coarse_steps


@pytest.mark.parametrize(
    ("events", "lost", "staying", "is_coarse"),
    [
        (30, 58, 12, True),  # a risk of 42% by halves, and 51% at steady rates
        (20, 25, 55, False),  # 22.9% and 23.3%
        (0, 100, 0, False),
        (100, 0, 0, False),
        (0, 0, 0, False),
    ],
)
def test_a_step_is_coarse_only_if_the_order_within_it_moves_the_risk(events, lost, staying, is_coarse):
    assert coarse_steps(np.array([events, lost, staying], float), 1).tolist() == [is_coarse]


def test_competing_events_count_and_each_line_of_shares_stands_alone():
    late_losses = [0.1, 0.1, 0.0, 0.12, 0.12, 0.46, 0.1]
    no_losses = [0.1, 0.1, 0.0, 0.12, 0.12, 0.0, 0.56]
    assert coarse_steps(np.array([late_losses, no_losses]), 2).tolist() == [[False, True], [False, False]]
