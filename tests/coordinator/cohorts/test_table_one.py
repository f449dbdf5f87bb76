"""The cells of a Table 1."""

import pytest

from coordinator.statistics.terminal import mean_and_sd


@pytest.mark.parametrize(
    ("figures", "cell"),
    [
        ({"mean": 62.6512, "sd": 15.59}, "62.65 (15.6)"),
        ({"mean": 60123.4, "sd": 102345.0}, "60120 (102000)"),
        ({"mean": 60123.4, "sd": 102345.0, "mean_error": 812.0, "sd_error": 2345.0}, "60120 ± 810 (102000 ± 2300)"),
    ],
)
def test_a_mean_is_written_without_an_exponent(figures, cell):
    assert mean_and_sd(figures) == cell
