"""schema.toml, and through it what all configuration files share."""

import pytest

from fedknn.errors import InputError
from fedknn.schema import Schema

TEXT = """\
metric = "euclidean"
[label]
name = "Größe"
[features]
age = { kind = "number", scale = 20 }
sex = { kind = "category", values = { female = [0], male = [1] } }
"""


@pytest.fixture
def load(tmp_path):
    def loaded(content):
        (tmp_path / "schema.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return Schema.load(tmp_path / "schema.toml")

    return loaded


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(load, encoding):
    assert load(TEXT.replace("\n", "\r\n").encode(encoding)) == load(TEXT)


def test_another_alphabet_s_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load(TEXT.replace("Größe", "диагноз").encode("cp1251"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"euclidean"', '"L2"', 'metric: Unknown choice \'L2\'. Choose from .*"cosine", "euclidean"'),
        ('"number"', '"float"', 'features.age.kind: .*Choose from "category", "codes", "number", "vector"'),
        ("scale", "scal", "features.age: Unknown key `scal`. Did you mean 'scale'"),
        ("metric", "colour", "Unknown key `colour`. See docs/data.md"),
        ("20", '"20"', "features.age.scale: .*without quotes"),
        ("20", "0", "features.age.scale: Expected"),
        ("name =", "name =\xa0", "line 3.*no-break space"),
        ('"Größe"', "\u201eGröße\u201c", "line 3.*quotation mark"),
        ('name = "Größe"', "", "label: Missing key `name`"),
        ("Größe", "AGE", "'AGE' appears twice"),
        ("euclidean", "minkowski", "needs `p`"),
        ("euclidean", "cosine", "'sex' is a category"),
        ('"number"', '"vector"', "needs `size`"),
        ("[1]", "[0]", "belongs to two values"),
    ],
)
def test_a_mistake_is_named_with_its_fix(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("[label]", 'id = "mrn"  # ours\n[label]', True),
        ("scale = 20", "scale = 20.0", True),
        ("scale = 20", "scale = 21", False),
        ("scale = 20", "scale = 20, missing = [0]", False),
        ("[1]", "[2]", False),
        ("euclidean", "manhattan", False),
    ],
)
def test_the_fingerprint_covers_what_changes_an_answer(load, old, new, same):
    assert (load(TEXT.replace(old, new)).fingerprint == load(TEXT).fingerprint) == same
