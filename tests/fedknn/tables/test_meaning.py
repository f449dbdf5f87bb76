"""Tables that read without a fault and would still give the wrong study."""

import datetime
import gzip
import struct
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from coordinator.outcomes.curve import Curve
from coordinator.setup.draft import draft_schema
from fedknn.errors import InputError
from fedknn.schema import Schema, points
from fedknn.schema.patient_ids import patient_key
from fedknn.schema.values import widened
from fedknn.tables.cells.queries import read_events, read_points
from fedknn.tables.errors import CellError
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import ColumnMapping, TableOptions
from site_agent.data.check import report
from site_agent.data.loading import load
from tests.support.exports import NAMES, ROWS, csv_text, held, schema_of, without_workers, workbook
from tests.support.sites import loaded

WRITERS = [pyreadstat.write_sav, pyreadstat.write_dta]
AGES = {"age": {"kind": "number"}}


@pytest.fixture
def path(tmp_path):
    with without_workers():
        yield tmp_path / "export"


def opened(path, **options):
    return open_table(path, TableOptions(**options))


def survival(event="status", **more):
    death = {"kind": "survival", "time": "days", "event": event, **more}
    return Schema.from_tables({"label": {"name": "y"}, "outcomes": {"death": death}, "features": AGES})


def followed(event="status", **columns):
    return pd.DataFrame({"age": range(40), "y": "a", "days": range(40), event: [0] * 10 + [1] * 30} | columns)


def events(source, schema, **columns):
    return load(source, schema, columns).outcome("death").events.sum()


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("labels", [("died", "survived"), ("not censored", "censored"), ("kuollut", "elossa")])
def test_value_labels_that_do_not_make_1_the_event_need_values(path, write, labels):
    write(followed(), path, variable_value_labels={"status": dict(enumerate(labels))})
    with pytest.raises(InputError, match=r"value labels .* values = "):
        events(opened(path), survival())
    with pytest.raises(InputError, match="value labels"):
        read_events(opened(path), survival().outcome("death").event)
    assert events(opened(path), survival(values={"event": [0], "censored": [1]})) == 10
    assert events(opened(path), survival(), status=ColumnMapping(values={"0": 1, "1": 0})) == 10


@pytest.mark.parametrize("labels", [("alive", "dead"), ("No", "Yes"), ("none", "stroke"), ("", "relapse")])
def test_value_labels_that_agree_need_nothing(path, labels):
    pyreadstat.write_sav(followed(), path, variable_value_labels={"status": dict(enumerate(labels))})
    assert events(opened(path), survival()) == 30


@pytest.mark.parametrize("name", ["CNSR", "is_censored", "alive"])
def test_a_column_named_for_those_without_the_event_needs_values(name):
    with pytest.raises(InputError, match=r"its name .* values = "):
        events(from_memory(followed(name)), survival(name))
    assert events(from_memory(followed(name)), survival(name, values={"event": [0], "censored": [1]})) == 10
    assert events(from_memory(followed(name)), survival(name, values={"event": [1], "censored": [0]})) == 30


def test_check_warns_of_no_events_and_of_times_that_are_dates():
    def said(**columns):
        return report(load(from_memory(followed(**columns)), survival(), {}), "t")

    assert "no events" in said(status=0) and "no events" not in said()
    assert "look like dates" in said(days=[20210314, 20191201] * 20) and "look like dates" not in said()


def test_floats_of_32_bits_are_the_decimals_that_they_were_made_from():
    frame = pd.DataFrame({"age": [1.2, 0.1, 63.45], "days": [0.3, 0.6, 1.1], "status": 1.0, "y": 1.0})
    narrow, schema = frame.astype("f4"), survival()
    dataset = load(from_memory(narrow), schema, {})
    assert dataset.values[0].tolist() == frame.age.tolist()
    assert [step.time for step in Curve(dataset.outcome("death").labels(np.arange(3))).steps] == [0.3, 0.6, 1.1]
    array = narrow[["age"]].to_numpy()
    for found in (
        read_points(from_memory(narrow), schema),
        points.from_array(array, schema),
        points.from_rows(array, schema),
        points.from_rows([narrow.iloc[i] for i in range(3)], schema),
    ):
        assert found.numbers[:, 0].tolist() == frame.age.tolist()


def test_every_decimal_of_six_digits_comes_back_and_no_float_moves_to_another():
    rng = np.random.default_rng(0)
    typed = [
        float(f"{n}e{e}")
        for n, e in zip(rng.integers(-999_999, 999_999, 9999), rng.integers(-15, 1, 9999), strict=True)
    ]
    assert widened(np.array(typed, "f4")).tolist() == typed
    odd = np.append(rng.normal(size=9999), [0, np.nan, np.inf, 1e-44, 3e38, 123456792]).astype("f4")
    np.testing.assert_array_equal(widened(odd).astype("f4"), odd)
    assert widened(odd)[-1] == 123456792


@pytest.mark.parametrize("write", WRITERS)
def test_grades_that_are_stored_one_lower_than_their_labels(path, write):
    frame = pd.DataFrame({"age": [0, 1, 2, 3], "ward": "a", "y": "b"})
    write(frame, path, variable_value_labels={"age": {code: str(code + 1) for code in range(4)}})
    for read in (lambda: held(path), lambda: read_points(opened(path), schema_of())):
        with pytest.raises(InputError, match="'age' stores codes whose value labels are other numbers"):
            read()
    mapping = ColumnMapping(values={str(code): code + 1 for code in range(4)})
    assert [row[0] for row in held(path, columns={"age": mapping})[0]] == [1, 2, 3, 4]
    write(frame, path, variable_value_labels={"age": {0: "none", 1: "1.0"}})
    assert [row[0] for row in held(path)[0]] == [0, 1, 2, 3]


def test_points_with_value_labels_follow_the_schema_or_are_refused(path):
    frame = pd.DataFrame({"age": [1, 2] * 5, "ward": [1, 2] * 5, "y": "a"})
    pyreadstat.write_sav(frame, path, variable_value_labels={"ward": {1: "East", 2: "West"}})

    def wards(**settings):
        return read_points(opened(path), schema_of(ward={"kind": "category", **settings})).categories[:2]

    with pytest.raises(InputError, match="which of the two the sites hold"):
        wards()
    assert (wards(usual=[1]), wards(usual=["East"])) == ([("1",), ("2",)], [("east",), ("west",)])
    drafted = tomllib.loads(draft_schema(opened(path), "y")[0])
    assert drafted["features"]["ward"]["values"] == {"East": ["1"], "West": ["2"]}


def test_usual_values_warn_and_change_nothing_else():
    schema = schema_of(ward={"kind": "category", "usual": ["Coma", "Cancer", 1]})
    asked = points.from_rows([[1, ward] for ward in ("coma ", "Comma", None, "yes", True, "t")], schema)
    found = dict(points.doubts(asked, (), schema))
    assert found.keys() == {1, 3} and "Did you mean 'Coma'?" in found[1] and "(Coma, Cancer, 1)" in found[3]
    assert schema.fingerprint == schema_of().fingerprint and schema.to_tables("y") == schema_of().to_tables("y")
    with pytest.raises(InputError, match="only a category takes `usual`"):
        schema_of(age={"kind": "number", "usual": [1]})


@pytest.mark.parametrize("declared", [{}, {"values": ["intensive\N{NO-BREAK SPACE}care"]}])
def test_inner_spaces_make_no_new_category_and_no_new_budget(declared):
    wards = ["intensive care", "intensive\N{NO-BREAK SPACE}care", "Intensive  care"]
    schema = schema_of(ward={"kind": "category", **declared})
    dataset = load(from_memory({"age": [1] * 3, "ward": wards, "y": wards}), schema, {})
    asked = dataset.encode(points.from_rows([[1, ward] for ward in wards], schema))
    assert dataset.values[1].tolist() == asked[:, 1].tolist() == [0] * 3 and len(dataset.outcome().classes) == 1
    assert patient_key("A  1") == "a  1"


@pytest.mark.parametrize("encoding", [None, "latin-1", "utf-8"])
@pytest.mark.parametrize("version", [13, 14, "sav"])
@pytest.mark.parametrize("stored", ["gériatrie à".encode(), "gériatrie à  ".encode("latin-1")])
def test_text_in_statistics_files_survives_a_stray_byte(path, version, stored, encoding):
    frame = pd.DataFrame({"age": [1], "ward": "gériatrie à", "y": [1], "unused": 1})
    about = {"column_labels": ["", "", "", "QQQ"], "variable_value_labels": {"y": {1: "décès"}}}
    if version == "sav":
        pyreadstat.write_sav(frame, path, **about)
    else:
        pyreadstat.write_dta(frame, path, version=version, **about)
    path.write_bytes(path.read_bytes().replace(b"QQQ", b"Q\xe9Q").replace("gériatrie à".encode(), stored))
    assert held(path, encoding=encoding)[0] == [(1, "gériatrie à", "décès")]


def test_another_code_page_and_a_name_with_an_accent(path):
    pyreadstat.write_dta(pd.DataFrame({"age": [1], "ward": "XXX", "y": "a"}), path, version=13)
    path.write_bytes(path.read_bytes().replace(b"XXX", "дом".encode("cp1251")))
    assert held(path, encoding="cp1251")[0] == [(1, "дом", "a")]
    for encoding, message in [("ascii", "is not ascii"), ("klingon", "not the name of an encoding")]:
        with pytest.raises(InputError, match=message):
            held(path, encoding=encoding)
    pyreadstat.write_sav(pd.DataFrame({"âge_à_l_entrée": [1], "ward": "é" * 300, "y": "a"}), path)
    source = opened(path)
    assert source.names[0] == "âge_à_l_entrée" and source.arrays(1)[0].to_pylist() == ["é" * 300]


def test_an_spss_file_with_impossible_dates_loads_and_drafts(path):
    frame = pd.DataFrame(ROWS, columns=NAMES).assign(seen=[1e13, 0] + [13e9] * 6)
    ranges = {"seen": [{"lo": -1e300, "hi": 0}]}
    pyreadstat.write_sav(frame, path, variable_format={"seen": "DATE11"}, missing_ranges=ranges)
    path.write_bytes(path.read_bytes().replace(struct.pack("d", -1e300), bytes.fromhex("feffffffffffefff")))  # LO
    assert held(path)[0] == ROWS
    assert "'seen': it holds dates" in "".join(draft_schema(opened(path), "y")[1])


@pytest.mark.parametrize("write", [*WRITERS, pyreadstat.write_xport, pyreadstat.write_por])
def test_dates_in_statistics_files_are_dates(path, write):
    given = {"DAY": [datetime.date(1931, 3, 14), None], "AT": [datetime.datetime(2021, 3, 14, 9, 30), None]}
    write(pd.DataFrame(given | {"CLOCK": datetime.time(9, 30)}), path)
    day, at, clock = (pa.chunked_array(opened(path).arrays(i)) for i in range(3))
    assert {"DAY": day.to_pylist(), "AT": at.to_pylist()} == given and pa.types.is_temporal(clock.type)


def test_a_code_without_a_label_in_a_sas_format_may_lie_in_a_range(path):
    """Of a range, the parser gives one end alone. So this catalog, which lacks a code, reads as such a one would."""
    for sample in Path(__file__).with_name("samples").glob("*.gz"):
        content = gzip.decompress(sample.read_bytes())
        if "sas7bcat" in sample.name:
            content = content.replace(struct.pack(">d", -2), struct.pack(">d", -7))
        (path.parent / sample.stem).write_bytes(content)
    with pytest.raises(InputError, match=r"has no label of its own.*1-4.*`values`"):
        held(path.parent / "trial.sas7bdat")
    rows, _ = held(path.parent / "trial.sas7bdat", schema_of({"values": {"ill": [1, 2]}}))
    assert {row[2] for row in rows} == {"ill"}


@pytest.mark.parametrize("data", [{}, {"per_patient": "one"}, {"per_patient": "all"}])
def test_a_redcap_export_with_labs_on_repeating_rows(tmp_path, data):
    text = "record_id,redcap_repeat_instrument,redcap_repeat_instance,age,crea,y\n1,,,63,,a\n1,labs,1,,1.2,\n"
    (tmp_path / "t.csv").write_text(text)
    schema = {"id": "record_id", "label": {"name": "y"}, "features": AGES | {"crea": {"kind": "number"}}}
    with pytest.raises(InputError, match="repeating instrument"):
        loaded(tmp_path, schema, {"path": "t.csv", **data})
    assert len(loaded(tmp_path, schema | {"features": AGES}, {"path": "t.csv"})) == 1
    assert "repeating instrument" in "".join(draft_schema(opened(tmp_path / "t.csv"), "y")[1])


def test_one_message_lists_every_spelling_that_is_no_number(path):
    path.write_text(csv_text([NAMES, *ROWS, *((age, "east", "ill") for age in ("<5", "NA", "< 5", "<5", ">300"))]))
    with pytest.raises(CellError, match=r"row 9.*one of 3 such spellings") as caught:
        held(path)
    assert "'<5', '< 5', '>300'" in caught.value.in_full() and "300" not in str(caught.value).replace(str(path), "")


@pytest.mark.parametrize("write", [lambda path, rows: path.write_text(csv_text(rows)), workbook])
def test_the_guesses_about_rows_can_be_turned_off(path, write):
    write(path, [NAMES, ("years", "text", "text"), *ROWS, (sum(row[0] for row in ROWS), "Total", "ill")])
    assert (opened(path).rows, opened(path, guess_rows=False).rows) == (8, 10)
    with pytest.raises(InputError, match="guess_rows = false"):
        opened(path).isolate_rows()
    opened(path, guess_rows=False).isolate_rows()
