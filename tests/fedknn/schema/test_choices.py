import pytest

from fedknn.errors import InputError
from fedknn.schema.choices import read_scales


def test_a_name_with_a_dot_needs_no_quotes(tmp_path):
    (tmp_path / "scales.toml").write_text('num.co = 2\n"d.time" = 30\n')
    assert read_scales(tmp_path / "scales.toml") == {"num.co": 2, "d.time": 30}


def test_two_scales_for_one_feature(tmp_path):
    (tmp_path / "scales.toml").write_text("age = 10\nAge = 1\n")
    with pytest.raises(InputError, match="'Age' two scales"):
        read_scales(tmp_path / "scales.toml")
