"""A declared system reads a code in all its spellings, and refuses whatever else a list holds."""

import random
import tomllib

import pandas as pd
import pyarrow as pa
import pytest

from coordinator.setup.draft import draft_schema
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import questions
from fedknn.schema import Schema, points
from fedknn.schema.code_systems import SYSTEMS
from fedknn.tables.cells.queries import read_points
from fedknn.tables.errors import CellError
from fedknn.tables.opening import from_memory
from site_agent.data import check, loading
from tests.support.sites import loaded


def tables_of(system, **keys):
    declared = {"system": system} if system else {}
    return {"label": {"name": "y"}, "features": {"dx": {"kind": "codes", **declared, **keys}, "x": {"kind": "number"}}}


def schema_of(system, **keys):
    return Schema.from_tables(tables_of(system, **keys))


def in_point(cell, schema):
    return points.from_rows([{"dx": cell, "x": 1}], schema).categories[0][0]


def in_table(cells, schema):
    table = pd.DataFrame({"dx": pd.Series(cells, dtype=object), "x": 1})
    return [text for (text,) in read_points(from_memory(table), schema).categories]


def at_site(cells, system):
    table = pa.table({"dx": cells, "x": range(len(cells)), "y": ["a"] * len(cells)})
    return loading.load(from_memory(table), schema_of(system), {})


def served(folder, system, cells, columns=None, **data):
    (folder / "t.csv").write_text("x,dx,y\n" + "".join(f"{n},{cell},a\n" for n, cell in enumerate(cells)))
    dataset = loaded(folder, tables_of(system), {"path": "t.csv", **data}, columns=columns or {})
    return dataset.lists["dx"].texts()


READ = {
    "icd10": {
        "[I10]": ["I10X", "I10.-", "i10", "I10.X", "I10-", "I10."],
        "[E113]": ["E11.3†", "E11.3+", "E11.3-", "E11.3 †"],
        "[H360]": ["H36.0*"],
        "[U071]": ["U07.1!"],
        "[I1090]": ["I10.90 G", '["I10.90 G"]'],
        "[I1090,M171]": ["I10.90 G M17.1 G R", "I10.90 G;M17.1 GL"],
        "[C4A0,S72001A,W19XXXA]": ["W19.XXXA S72.001A c4a.0"],
        "[I509]": ["I50.9;None", "-;I509", ["I50.9", None]],
        "[]": ["[]", []],
        None: ["None", "-", "NA", "", None],
    },
    "icd9": {
        "[0389,25000,4280,486]": ["428.0;486;250.00;038.9", "4280 486 25000 0389"],
        "[E8859,V4581]": ["v45.81,E885.9"],
    },
    "atc": {"[C10A,C10AA05]": ["c10aa05;C10A"]},
    "loinc": {"[2160-0,718-7]": ["718-7;2160-0"]},
    "snomed": {"[44054006]": ["44054006.0", 44054006, [44054006.0]], "[900000000000207008]": [900000000000207008]},
    "omop": {"[201826]": ["201826.0", 201826.0, "0;201826", [0, 201826], "201826,0"], "[]": ["0", 0, "0.0"]},
    "read": {"[XE0UH,XE0Uh]": ["XE0Uh;XE0UH"], "[G58]": ["G58..", "G58", "G58..00"], "[.G58,G580]": [".G58. G580.11"]},
}  # fmt: skip
REFUSED = {
    "icd10": ["I50.9 - Heart failure", "I50.9 A", "I50.9 V", "G", "428.0", "C10AA05", "I50-I52", "I50,9", "I5"],
    "icd9": ["38.9", "4019.0", "I50.9", "428,0", 428, 428.0, [486]],
    "atc": ["C10 AA05", "I50.9", "atorvastatin"],
    "loinc": ["21600", "Jul-45"],
    "snomed": ["44054007", "201826", "9.00000000000207e+17", "900000000000207000", 9.00000000000207e17],
    "omop": ["3.6e+07", "3,6E+07", "201826.5", "0201826", "-1"],
    "read": ["Heart failure", "13710.0", "G5.8.", ".....", "G58..0", 1371],
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_spelling_is_read_alike_in_points_and_tables(system):
    schema = schema_of(system)
    pairs = [(cell, expected) for expected, cells in READ[system].items() for cell in cells]
    for cell, expected in pairs:
        assert (in_point(cell, schema), in_table([cell], schema)) == (expected, [expected]), cell
        if expected:
            schema.feature("dx").form.check_sent(expected)
            assert in_point(expected, schema) == expected
    assert in_table([cell for cell, _ in pairs], schema) == [expected for _, expected in pairs]


@pytest.mark.parametrize("system", SYSTEMS)
def test_what_does_not_fit_is_refused_in_both(system):
    for cell in REFUSED[system]:
        with pytest.raises(InputError, match=r"'dx' .*(looks like|as text)"):
            in_point(cell, schema_of(system))
        with pytest.raises(CellError, match=r"row 2, column 'dx'.*(looks like|as text)"):
            in_table([None, cell], schema_of(system))


def test_points_and_tables_agree_on_any_text():
    draw = random.Random(0)
    pieces = [*'.;,- \t[]"*X0G', "I50", "428", "XE0Uh", "None", "44054006"]

    def outcome(read, cell, schema):
        try:
            return read(cell, schema)
        except InputError:
            return ["refused"] if read is in_table else "refused"

    for schema in map(schema_of, ["icd10", "icd9", "omop", "read"]):
        for _ in range(40):
            cell = "".join(draw.choices(pieces, k=draw.randrange(5)))
            assert outcome(in_table, [cell], schema) == [outcome(in_point, cell, schema)], repr(cell)


def test_a_column_that_pandas_wrote_with_a_gap(tmp_path):
    assert served(tmp_path, "omop", ["201826.0", ""]) == ["[201826]", None]


AGGREGATED = "SELECT x, y, string_agg({}, ';' ORDER BY dx) AS dx FROM t GROUP BY ALL ORDER BY x"


@pytest.mark.parametrize("query", ["SELECT * FROM t", AGGREGATED.format("dx"), AGGREGATED.format("CAST(dx AS text)")])
@pytest.mark.parametrize(
    ("system", "cells", "expected"),
    [
        ("icd9", ["428.0", "486", "250.00"], ["[4280]", "[486]", "[25000]"]),
        ("icd9", ["428.0", "401.9", ""], ["[4280]", "[4019]", None]),
        ("icd9", ["4280", "486"], ["[4280]", "[486]"]),
        ("omop", ["201826.0", ""], ["[201826]", None]),
    ],
)
def test_codes_pass_through_a_query_unchanged(tmp_path, query, system, cells, expected):
    pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")
    assert served(tmp_path, system, cells) == expected
    assert served(tmp_path, system, cells, path=".", query=query) == expected


def test_a_query_neither_hides_a_rounded_concept_nor_changes_a_column_of_doubles(tmp_path):
    pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")
    for query in ("SELECT * FROM t", AGGREGATED.format("dx")):
        with pytest.raises(CellError, match=r"row 2.*no OMOP code"):
            served(tmp_path, "omop", ["201826", "3.6e+07"], path=".", query=query)
    (tmp_path / "t.csv").unlink()
    pd.DataFrame({"x": [1, 1, 2], "dx": [201826, 320128, None], "y": "a"}).to_parquet(tmp_path / "t.parquet")
    dataset = loaded(tmp_path, tables_of("omop"), {"path": ".", "query": AGGREGATED.format("dx")})
    assert dataset.lists["dx"].texts() == ["[201826,320128]", None]


def test_a_message_has_the_row_the_cure_and_for_the_site_alone_every_misfit(tmp_path):
    with pytest.raises(
        CellError, match=r"row 2 \(line 3\).*no OMOP code.*`values` or `missing` in \[columns.dx\]"
    ) as one:
        served(tmp_path, "omop", ["201826", "3.6e+07", "4329847"])
    assert "3.6e+07" in one.value.in_full() and "3.6e" not in str(one.value)
    assert served(tmp_path, "omop", ["201826", "3.6e+07"], {"dx": {"missing": ["3.6e+07"]}}) == ["[201826]", None]
    with pytest.raises(CellError, match="one of 2 such spellings") as several:
        served(tmp_path, "icd10", ["I10", "I50.9 - Heart failure", "HF;I10", "HF"])
    assert "'I50.9 - Heart failure', 'HF'" in several.value.in_full()
    with pytest.raises(InputError, match="has 'Heart', which is no ICD-10 code"):
        in_point("I50.9 - Heart failure", schema_of("icd10"))


def test_a_type_too_narrow_for_a_code_is_refused():
    with pytest.raises(CellError, match=r"row 2.*may be rounded"):
        at_site(pa.array([201826.0, 36684827.0], pa.float32()), "omop")


def test_missing_codes_follow_the_system():
    assert in_table(["XE0Uh", "XE0UH"], schema_of("read", missing=["XE0UH"])) == ["[XE0Uh]", None]
    schema = schema_of("icd10", missing=["R69", "not coded", -1])
    cells = ["R69X", "I10;Not coded", "NOT CODED", -1]
    assert in_table(cells, schema) == [in_point(cell, schema) for cell in cells] == [None, "[I10]", None, None]


def test_a_system_brings_its_prefixes_and_survives_the_journey():
    for keys, prefixes in [({}, (1, 3)), ({"prefixes": []}, ()), ({"prefixes": [3]}, (3,))]:
        schema = schema_of("icd10", **keys)
        assert schema.feature("dx").prefixes == prefixes
        assert Schema.from_tables(schema.to_tables()) == schema
    with pytest.raises(InputError, match=r'features\.dx\.system: Unknown choice.*"icd10"'):
        schema_of("ICD-10")
    with pytest.raises(InputError, match="takes `system`"):
        schema_of("icd10", kind="category")


def test_only_a_system_changes_the_fingerprint_and_the_reading():
    plain = schema_of(None, prefixes=[1, 3])
    assert plain.fingerprint.hex() == "5186b0f24f5b95e31278d9e36e3c0e14"  # as 0.3.0 gives it
    assert in_point("I10X 201826.0 None -", plain) == "[-,2018260,I10X,NONE]"
    assert len({plain.fingerprint, *(schema_of(name, prefixes=[1, 3]).fingerprint for name in SYSTEMS)}) == 8


@pytest.mark.parametrize(("asked", "held"), [("icd10", None), (None, "icd10"), ("icd10", "read")])
def test_members_that_differ_in_the_system_answer_no_question_that_uses_it(asked, held):
    def answer(dx):
        question = m.Question(points.from_rows([{"dx": dx, "x": 1}], schema_of(asked)))
        return questions.decode_question(questions.encode_question(question, schema_of(asked)), schema_of(held), 1)

    with pytest.raises(InputError, match="`system` of the feature 'dx'"):
        answer("I10")
    assert answer(None).points.categories == [(None,)]


def test_a_site_maps_its_own_codes(tmp_path):
    values = {"HF": "I50.9", "heart attack": "i21", "428.0": "I50.0", "17": "E11.3;H36.0", "NA": "E87.1", "well": "[]"}
    cells = ["HF;I10X", "heart  attack|HF", "428.0 17", "NA", "well", "I50"]
    columns = {"dx": {"values": values | {"I50": "I50.9"}}}
    expected = ["[I10,I509]", "[I21,I509]", "[E113,H360,I500]", "[E871]", "[]", "[I509]"]
    assert served(tmp_path, "icd10", cells, columns) == expected
    assert served(tmp_path, "icd10", ["i50.x"], columns) == ["[I509]"]
    with pytest.raises(CellError, match="no ICD-10 code"):
        served(tmp_path, "icd10", ["428"], columns)
    for values, words in [({"HF": "heart"}, "no ICD-10 code"), ({"HF": 428.0}, "in quotes"), ({"a,b": "I10"}, "split")]:
        with pytest.raises(InputError, match=rf"\[columns.dx\].*{words}"):
            served(tmp_path, "icd10", ["I10"], {"dx": {"values": values}})


def test_a_site_maps_them_from_a_file(tmp_path):
    def mapped(text, cells=("XE0Uh", "XE0UH", "038.9"), **more):
        (tmp_path / "map.csv").write_text(text)
        return served(tmp_path, "icd10", cells, {"dx": {"values_file": "map.csv", **more}})

    text = "Code;name;Value\nXE0Uh;one;I21.9\nXE0UH;two;E11.3\nXE0UH;two;H36.0\n038.9;sepsis;A41.9\n99;unknown;\n"
    assert mapped(text) == ["[I219]", "[E113,H360]", "[A419]"]
    assert mapped(text, ["99", "038.9"], values={"038.9": "A40"}) == [None, "[A40]"]
    for bad, words in [
        ("XE0Uh,I21.9\nXE0UH,I10\n", "needs a header"),
        ("code,value\nXE0Uh,I21.9\nXE0UH,heart\n", r"map\.csv, row 2.*no ICD-10 code"),
        ("code,value\nXE0Uh,I21.9\n,I10\n", r"map\.csv, row 2.*is empty"),
        ("code,value\n", "no rows"),
    ]:
        with pytest.raises(InputError, match=words):
            mapped(bad)
    pd.DataFrame({"code": [250.10], "value": ["E11"]}).to_parquet(tmp_path / "map.parquet")
    with pytest.raises(InputError, match=r"map\.parquet.*decimal number"):
        served(tmp_path, "icd10", ["250.10"], {"dx": {"values_file": "map.parquet"}})


def test_a_file_maps_categories_and_numbers_too(tmp_path):
    (tmp_path / "t.csv").write_text("x,dx,y\n<1,I10,k\n2,I10,g\n")
    (tmp_path / "x.csv").write_text("code;value\n<1;0,5\n")
    (tmp_path / "y.csv").write_text("code,value\nk,ill\ng,well\nk,ill\n")
    settings = (tmp_path, tables_of("icd10"), {"path": "t.csv"})
    columns = {name: {"values_file": f"{name}.csv"} for name in "xy"}
    dataset = loaded(*settings, columns=columns)
    assert (dataset.values[0].tolist(), dataset.outcome().classes) == ([0.5, 2], ("ill", "well"))
    (tmp_path / "y.csv").write_text("code,value\nk,ill\nk,well\n")
    with pytest.raises(InputError, match=r"y\.csv, row 2.*another value"):
        loaded(*settings, columns=columns)


@pytest.mark.parametrize(
    ("cells", "system", "damage"),
    [
        (["I50.9;E78.5", "J18;C10"], "icd10", None),
        (["I10X;E78.5", "I10;J18"], "icd10", "I10X as I10X and not I10"),
        (["I50.9 - Heart failure", "I10;E78.5"], "icd10", "takes 3 other words for codes"),
        (["428.0;486", "250.00;V45.81"], "icd9", None),
        (["C10AA05;N02BE01", "B01AC06"], "atc", None),
        (["2160-0;718-7", "2345-7"], "loinc", None),
        (["44054006;38341003", "73211009"], "snomed", None),
        (["201826.0;4329847.0", "320128.0"], "omop", "201826.0 as 2018260 and not 201826"),
        (["201826;4329847", "320128;3.6e+07"], "omop", "'3.6e+07'"),
        (["XE0Uh;XE0UH", "G58..;H33.."], "read", "XE0Uh as XE0UH"),
    ],
)
def test_check_and_the_draft_say_which_system_it_looks_like(cells, system, damage):
    report = check.report(at_site(cells, None), "t")
    assert f'look like {SYSTEMS[system].title} (system = "{system}")' in report
    assert damage in report if damage else "dx:" not in report

    text, notices = draft_schema(from_memory({"codes": cells * 10, "y": ["a", "b"] * 10}), "y")
    (notice,) = [notice for notice in notices if f'system = "{system}"' in notice]
    assert ("without which" in notice) == bool(damage)
    assert "system" not in tomllib.loads(text)["features"]["codes"]
    assert not any(word in text for cell in cells for word in cell.split(";"))


def test_nothing_is_said_of_local_codes_or_of_a_declared_system():
    for dataset in (at_site(["RX101;RX2", "1;2"], None), at_site(["I10X", "I50.9"], "icd10")):
        assert "system" not in check.report(dataset, "t")
