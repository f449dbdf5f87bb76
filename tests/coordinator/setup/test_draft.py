import datetime
import tomllib

import numpy as np
import pytest

from coordinator.setup.draft import draft_schema
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import TableOptions
from site_agent.data.loading import load

ROWS = range(40)
BASE = {"age": [40, 61] * 20, "y": ["Ill", "Ill", "ill ", "well"] * 10}


@pytest.fixture
def draft(tmp_path):
    def drafted(table, label="y"):
        text, notices = draft_schema(from_memory(BASE | table) if isinstance(table, dict) else table, label)
        (tmp_path / "schema.toml").write_text(text, "utf-8")
        return Schema.load(tmp_path / "schema.toml"), text, notices

    return drafted


def test_kinds_and_scales(draft):
    columns = {
        "sex": ["f", "m"] * 20,
        "smoker": [True, False] * 20,
        "pain": [1, 2, 3, 4] * 10,
        "icd": ["001", "250.1"] * 20,
        "dose": ["0.001", "0.003", "NA", ""] * 10,
        "embedding": [[0, 0], [3, 4]] * 20,
        "printed": ["[0, 0]", "[3, 4]"] * 20,
    }
    schema, _, _ = draft(columns)
    assert [(f.name, f.kind, f.scale, f.size) for f in schema.features] == [
        ("age", "number", 21, 1),
        *((name, "category", 1, 1) for name in ("sex", "smoker", "pain", "icd")),
        ("dose", "number", 0.002, 1),
        ("embedding", "vector", 5, 2),
        ("printed", "vector", 5, 2),
    ]
    assert list(schema.label.values) == ["Ill", "well"]
    assert len(load(from_memory(BASE | columns), schema, {})) == 40


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("hospital_id", [77, 78] * 20, "identifier"),
        ("surname", ["Miller77"] * 40, "personal"),
        ("history", [f"came in with pain 77 for {i} days" for i in ROWS], "free text"),
        ("seen", ["1977-01-02", "3/4/1977"] * 20, "dates"),
        ("born", [datetime.date(1977, 1, 1)] * 40, "dates"),
        ("ragged", [[77], [77, 77]] * 20, "one length"),
        ("nested", [{"a": 77}] * 40, "neither numbers nor text"),
        ("void", ["?"] * 40, "empty"),
    ],
)
def test_a_column_that_is_no_feature_is_left_out_with_a_notice(draft, name, cells, reason):
    schema, text, (notice,) = draft({name: cells})
    assert [feature.name for feature in schema.features] == ["age"]
    assert schema.id is None
    assert name in notice
    assert reason in notice
    assert "77" not in text + notice


def test_no_rare_value_reaches_the_schema(draft):
    columns = {
        "ward": ["Oncology"] * 31 + ["ICU"] * 5 + ["Burns"] * 4,
        "crp": [">500"] + [f"{i}.25" for i in range(39)],
    }
    schema, text, notices = draft(columns | {"y": ["Kuru"] + ["well"] * 39})
    assert schema.feature("crp").kind == "number"
    assert schema.label.values is None and schema.feature("ward").usual == ("ICU", "Oncology")
    assert len(notices) == 3 and "Declare `values` for each category" in notices[-1]
    assert not any(cell in text + "".join(notices) for cell in ("Burns", ">500", "Kuru"))


def test_label_kinds(draft):
    assert draft({"y": [i / 2 for i in ROWS]})[0].label.kind == "number"
    assert draft({"y": list(ROWS)})[0].label.kind == "number"
    assert list(draft({"y": ["0.0", "1.0"] * 20})[0].label.values) == ["0", "1"]


def test_names_cannot_break_out_of_strings_or_comments(draft):
    names = ['a"b\\', "d.time", "größe", "x\n[label]", "\x1b[2J\x7f\x9b", "# = 1"]
    left_out = {"id\nmetric = 1 id": list(ROWS)}
    columns = dict.fromkeys(names, BASE["age"]) | left_out | {'"y"\n?': ['"\n\\', "b"] * 20}
    schema, text, notices = draft(columns, '"y"\n?')
    assert [feature.name for feature in schema.features] == ["age", "y", *names]
    assert list(schema.label.values) == ['"\n\\', "b"]
    assert all(line.isprintable() for line in [*text.split("\n"), *notices])


def test_a_sample_with_decimal_commas(draft, tmp_path):
    (tmp_path / "s.csv").write_text("Title\n\ndose;y\n" + "0,5;0,0\n1,5;1,0\n" * 10)
    schema, _, _ = draft(open_table(tmp_path / "s.csv", TableOptions()), "Y")
    assert (schema.features[0].scale, list(schema.label.values)) == (1, ["0", "1"])


def test_a_large_sorted_sample_is_judged_as_a_whole(draft):
    schema, _, _ = draft(from_memory({"x": np.repeat([0.5, 10.5], 50_000), "y": np.repeat([0, 1], 50_000)}))
    assert (schema.features[0].scale, list(schema.label.values)) == (10, ["0", "1"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [1], "outcome": ["a"]}, "Did you mean 'outcome'"),
        ({"x": [], "outcom": []}, "no rows"),
        ({"x": [1], "outcom": ["NA"]}, "is empty"),
        ({"id": [1], "outcom": ["a"]}, "no column that can be a feature"),
    ],
)
def test_a_sample_that_gives_no_schema(columns, message):
    with pytest.raises(InputError, match=message):
        draft_schema(from_memory(columns), "outcom")


def test_a_row_of_totals_does_not_widen_the_scales(draft):
    with_totals = {"age": [*BASE["age"], sum(BASE["age"])], "y": [*BASE["y"], ""]}
    assert draft(with_totals)[1] == draft({})[1]


@pytest.mark.parametrize("form", ["<{}", "({})", "{}-"])
def test_numbers_with_limits_or_a_ledger_s_signs_are_no_identifiers(draft, form):
    schema, _, notices = draft({"level": [str(row / 4) if row % 3 else form.format(row) for row in ROWS]})
    assert schema.feature("level").kind == "number"
    assert notices == [
        "Check 'level': some cells are not numbers; sites must correct them or list them under `missing`."
    ]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("patient_nbr", [1000 + 37 * (i // 2) % 101 for i in ROWS]),
        ("PATNO", [7 * i % 41 for i in ROWS]),
        ("chart", [100_003 + 7919 * i % 5003 for i in ROWS]),
        ("PatientID", [77, 78] * 20),
        ("counter", [77 + i for i in ROWS]),
        ("number", [7_700_000 + 13 * i for i in ROWS]),
        ("code", [f"P77{i}" for i in ROWS]),
    ],
)
def test_numbered_patients_are_the_id_and_no_feature(draft, name, cells):
    schema, text, notices = draft({name: cells})
    assert (schema.id, [each.name for each in schema.features]) == (name, ["age"])
    assert any("repeats" in each for each in notices) == (len(set(cells)) < 40)
    assert "77" not in text + "".join(notices)


def test_the_patient_is_the_id_before_the_visit_even_among_chosen_features():
    source = from_memory({"visit_id": list(ROWS), "person_id": [i // 4 for i in ROWS]} | BASE)
    text, notices = draft_schema(source, "y", ["age"])
    assert tomllib.loads(text)["id"] == "person_id"
    assert "40 rows belong to 10 patients" in notices[-1] and "per_patient" in notices[-1]
    assert "id" not in tomllib.loads(draft_schema(source, "y", exclude=["visit_id,person_id"])[0])


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("gender_concept_id", [8507, 8532] * 20, ("category", ())),
        ("history", [f"I{10 + i}.9; E78.5" if i % 3 else "J45" for i in ROWS], ("codes", (1, 3))),
        ("history", [["I50.9", "E11"], [], None, ["K21"]] * 10, ("codes", (1, 3))),
        ("drugs", ["RX101|RX2", "RX77"] * 20, ("codes", ())),
        ("conditions", ["192671;4027663", "[]", "30753", "81893;30753"] * 10, ("codes", ())),
        ("dx", ["I50.9", "E78.5"] * 20, ("category", ())),
        ("stage", ["stage 1", "stage 2"] * 20, ("category", ())),
        ("dx", ["250,1", "401,9"] * 20, ("category", ())),
    ],
)
def test_lists_of_codes_and_concepts(draft, name, cells, expected):
    schema, _, _ = draft({name: cells})
    assert (schema.feature(name).kind, schema.feature(name).prefixes) == expected
    assert len(load(from_memory(BASE | {name: cells}), schema, {})) == 40


@pytest.mark.parametrize("label", ["y", "dead"])
def test_a_survival_outcome_keeps_its_columns_out_of_the_features(label):
    columns = BASE | {"days": [7.5 * i for i in ROWS], "dead": [1, 0, 0, 0] * 10}
    text, notices = draft_schema(from_memory(columns), label, survival=["days", "dead"])
    schema = Schema.from_tables(tomllib.loads(text))
    assert not {"days", "dead"} & {each.name for each in schema.features} and "Fill in" not in "".join(notices)
    assert load(from_memory(columns), schema, {}).outcome("survival").events.sum() == 10


@pytest.mark.parametrize(("event", "cells"), [("status", [1, 2] * 20), ("CNSR", [0, 1] * 20)])
def test_events_in_doubt_are_left_for_the_user_to_declare(event, cells):
    columns = BASE | {"days": [7.5 * i for i in ROWS], event: cells}
    text, notices = draft_schema(from_memory(columns), "y", survival=["days", event])
    assert "Fill in `values` under [outcomes.survival]" in notices[0]
    with pytest.raises(InputError, match=r"which is which|which code is which"):
        load(from_memory(columns), Schema.from_tables(tomllib.loads(text)), {})


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("diag_1", [428, 250.83, 414, 786] * 10, "category"),
        ("PrimaryDx", [4280, 25000, 4019, 486] * 10, "category"),
        ("reason", ["428"] * 20 + ["250.01"] * 19 + ["V45"], "category"),
        ("reason", ["250.00", "401.9"] * 20, "category"),
        ("age_at_diagnosis", [51, 62, 73, 44] * 10, "number"),
        ("chol", ["250.1", "199", "301.25", "180"] * 10, "number"),
        ("platelets", [150_000 + 1000 * (7 * i % 41) for i in ROWS], "number"),
    ],
)
def test_diagnosis_codes_are_no_quantities(draft, name, cells, kind):
    assert draft({name: cells})[0].feature(name).kind == kind


@pytest.mark.parametrize("name", ["ptt", "pth", "patient_weight", "weight_mid", "diag_bp", "procedure_duration"])
def test_a_measurement_is_neither_an_identifier_nor_a_code(draft, name):
    assert draft({name: [20 + 7 * i % 31 for i in ROWS]})[0].feature(name).kind == "number"


def test_identifiers_and_codes_under_other_names(draft):
    drawn = np.random.default_rng(0).choice(150, 40, replace=False).tolist()
    schema, _, _ = draft({"ipp": drawn, "Hauptdiagnose": [401.9, 428] * 20})
    assert [(f.name, f.kind) for f in schema.features] == [("age", "number"), ("Hauptdiagnose", "category")]


def test_a_feature_that_gives_the_label_away_earns_a_warning(draft):
    random = np.random.default_rng(0)
    dead = random.random(400) < 0.4
    columns = {
        "y": dead,
        "age": random.normal(60 + 8 * dead, 10),
        "days": random.exponential(np.where(dead, 10, 900)),
        "cause": [f"c{i % 3}" if each else "" for i, each in enumerate(dead)],
        "died_here": dead & (random.random(400) < 0.6),
        "ward": random.choice(list("abcdefghijklmnop"), 400),
    }
    assert [n.split("'")[1] for n in draft(columns)[2] if "suspiciously" in n] == ["days", "cause", "died_here"]


def test_features_can_be_chosen_or_excluded():
    source = from_memory(BASE | {"a,b": [1.5] * 40, "row": list(ROWS), "dose": [2.5] * 40})

    def features(only=(), exclude=()):
        return list(tomllib.loads(draft_schema(source, "y", only, exclude)[0])["features"])

    assert features(["ROW, age", "a,b"]) == ["age", "a,b", "row"]
    assert features(exclude=["age,dose"]) == ["a,b"]
    with pytest.raises(InputError, match="Did you mean 'dose'"):
        features(exclude=["doze"])
    with pytest.raises(InputError, match="is the label"):
        features(["y"])
