"""Text files as people save them: the clean file's values, or a message that names the fix."""

import bz2
import gzip
import os
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.tables.cells.queries import read_column, read_labels, read_points
from fedknn.tables.errors import CellError
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions

SCHEMA = Schema.from_tables(
    {
        "label": {"name": "outcome"},
        "features": {"age": {"kind": "number"}, "dose": {"kind": "number"}, "cp": {"kind": "category"}},
    }
)
NAMES = ("age", "dose", "cp", "outcome")
HEADER = "age,dose,cp,outcome\n"
BODY = "63,1.5,1.0,gesund\n41,1234.25,4.0,erkältet\n50,,1.0,gesund\n"
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path):
    def opened(content, wanted=NAMES, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(tmp_path / name, TableOptions(**options), wanted)

    return opened


def assert_clean(source):
    points = read_points(source, SCHEMA)
    assert_array_equal(points.numbers, [[63, 1.5], [41, 1234.25], [50, np.nan]])
    assert points.categories == [("1",), ("4",), ("1",)]
    assert read_labels(source, SCHEMA) == ["gesund", "erkältet", "gesund"]


def doses(table, cells, delimiter=";", other="1", **options):
    quoted = [f'"{cell}"' for cell in cells]
    rows = [NAMES, *((f'"{other}"', cell, "a", "b") for cell in quoted)]
    source = table("\n".join(delimiter.join(row) for row in rows), **options)
    return read_points(source, SCHEMA).numbers[:, 1].tolist()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2 of utf-16": bz2.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "decimal commas and grouping": GERMAN.replace("1234", "1.234"),
    "grouping by spaces": GERMAN.replace("1234", "1\u202f234"),
    "grouping by commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "excel's hint": "sep=;\n" + GERMAN,
    "title": "Patients, by ward\n\n" + CLEAN,
    "padded title": "Patients;;;\nExported;2024;;\n;;;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "header in other case": " AGE , Dose,CP ,Outcome\n" + BODY,
    "padded cells": CLEAN.replace(",", " , "),
    "space before quotes": CLEAN.replace(",gesund", ', "gesund"'),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows only": HEADER + BODY.replace("\n", ",\n"),
    "trailing delimiter in the header only": HEADER.replace("\n", ",\n") + BODY,
    "repeated header": CLEAN.replace("50,", HEADER + "50,"),
    "row names": HEADER + "".join(f'"{i}",{row}\n' for i, row in enumerate(BODY.split(), 1)),
    "unnamed index": "," + HEADER + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
    "notes of several lines": "".join(f'{row},"x, ""y""\nz"\n' for row in CLEAN.split()),
}


@pytest.mark.parametrize("wanted", [NAMES, ()], ids=["wanted", "all"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_values(table, form, wanted):
    assert_clean(table(FORMS[form], wanted, name="export.data"))


def test_settings_settle_what_the_file_leaves_open(table):
    assert_clean(table(CLEAN.encode("mac-roman"), encoding="mac-roman"))
    assert_clean(table(CLEAN.replace(",", "~"), delimiter="~"))
    assert_clean(table(CLEAN.replace(",", "\t"), delimiter="tab"))
    assert_clean(table(BODY, header=NAMES))
    assert_clean(table(GERMAN.partition("\n")[2], header=NAMES))
    assert_clean(table(CLEAN.upper().partition("\n")[0] + "\n" + BODY, header=NAMES))


def test_a_header_one_name_short_needs_row_names_unless_the_rows_are_numbered(table):
    before = HEADER + "".join(f"{name},{row}\n" for name, row in zip("xyz", BODY.split(), strict=True))
    after = HEADER + BODY.replace("\n", ",x\n")
    numbered_with_id = "id,age\n1,63,5\n2,41,6\n"
    for content in (before, after, numbered_with_id):
        with pytest.raises(InputError, match=r"`row_names`.*--row-names"):
            table(content, ())
    assert_clean(table(before, row_names=True))
    assert_clean(table(after, row_names=False))


def test_a_pipe_can_be_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[CLEAN.encode()], daemon=True).start()
    assert_clean(open_table(tmp_path / "pipe", TableOptions()))


@pytest.mark.parametrize(
    ("cells", "keywords", "expected"),
    [
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1,234", "0,125"], {"delimiter": ","}, [1.234, 0.125]),
        (["1,234"], {"other": "0,5"}, [1.234]),
        (["1,234", "2.5"], {}, [1234, 2.5]),
        (["1,234", "1,234,567"], {"delimiter": ","}, [1234, 1234567]),
        (["1,234"], {"delimiter": ",", "other": "0.5"}, [1234]),
        (["1.234"], {"delimiter": ","}, [1.234]),
        (["1.234"], {"other": "0.5"}, [1.234]),
        (["1,234", "1.234"], {"decimal": ","}, [1.234, 1234]),
        (["1,234", "1.234"], {"decimal": "."}, [1234, 1.234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1,234"] * 1500 + ["2,5"], {}, [1.234] * 1500 + [2.5]),
        (["-1,5e2", "\N{MINUS SIGN},5", "1'234"], {}, [-150, -0.5, 1234]),
    ],
)
def test_evidence_or_the_setting_decides_what_a_mark_means(table, cells, keywords, expected):
    assert doses(table, cells, **keywords) == expected


@pytest.mark.parametrize(
    ("cells", "keywords"),
    [
        (["1,234"], {}),
        (["1,234"], {"delimiter": ","}),
        (["1,234"], {"other": "250.1"}),
        (["1,234", "2,5", "2.5"], {}),
        (["1.234"], {}),
        (["1.234", "2,5"], {}),
        (["1.234"], {"delimiter": "\t", "other": "0,5"}),
        (["1.234"] * 1500 + ["2,5"], {"delimiter": ","}),
        (["2.5"], {"decimal": ","}),
        (["2,5"], {"decimal": "."}),
    ],
)
def test_a_mark_in_doubt_names_the_setting(table, cells, keywords):
    with pytest.raises(CellError, match=r"row 1 \(line 2\), column 'dose'.*`decimal` \(--decimal\)") as caught:
        doses(table, cells, **keywords)
    assert caught.value.cell == cells[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BODY, {}, r"no header.*--header"),
        ("a,b,c,d\ne,f,g,h\n", {}, r"no column 'age'.*--header"),
        ("", {}, "is empty"),
        ("Alter,Dosis,Schmerz,Befund\n" + BODY, {"header": NAMES}, "header of its own"),
        ("dose,age,cp,outcome\n" + BODY, {"header": NAMES}, "header of its own"),
        (BODY, {"header": (*NAMES, "more")}, "rows of 4 fields.*names 5 columns"),
        (BODY, {"header": NAMES[:3]}, "rows of 4 fields, but 3 column names"),
        (CLEAN + "1,2,3\n", {}, r"row 4 \(line 5\) has 3 fields"),
        (CLEAN + "1,2,5,3,\n", {}, r"row 4 \(line 5\) has 5 fields"),
        (CLEAN.replace("erk", '"erk'), {}, "line 3: a quote is not closed"),
        (CLEAN.replace("gesund", '"gesund'), {}, "line 2: a quote is not closed"),
        (CLEAN.replace("gesund", '"'), {}, "line 2: a quote is not closed"),
        ("age,age,dose,cp\n1,2,3,4\n", {}, "2 columns named 'age'"),
        (CLEAN.replace("dose", "doze"), {}, "no column 'dose'. Did you mean 'doze'"),
        (CLEAN.replace(",", "~"), {}, "--delimiter"),
        (CLEAN, {"delimiter": "ab"}, "one character"),
        (CLEAN, {"encoding": "klingon"}, "no known `encoding`"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "not utf-8 text"),
        (CLEAN.encode() + BODY.encode("cp1252"), {}, "partly UTF-8.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "no format that fedknn reads"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_explained_without_its_cells(table, content, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read_points(table(content, **options), SCHEMA)
    assert not any(cell in str(caught.value) for cell in ("gesund", "1234.25"))


def test_an_absent_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv: No such file"):
        open_table(tmp_path / "absent.csv", TableOptions())


def test_a_long_file_keeps_its_order_and_row_numbers(table):
    content = HEADER + "".join(f"{i},0,a,b\n" for i in range(70_000))
    assert_array_equal(read_points(table(content), SCHEMA).numbers[:, 0], np.arange(70_000))
    with pytest.raises(CellError, match=r"row 70001 \(line 70003\), column 'age'"):
        read_points(table(content + "\nx,0,a,b\n"), SCHEMA)


def test_the_callers_identifiers_are_kept_exactly(table):
    source = table("id,age\n001,1\n1,2\n 250.10,3\nNA,4\n,5\n", ["id"])
    assert read_column(source, "ID") == ["001", "1", " 250.10", "NA", None]


@pytest.mark.parametrize(
    ("word", "encoding"), [("здоров", "cp1251"), ("υγιής", "cp1253"), ("健康正常", "gbk"), ("けんこう", "shift_jis")]
)
def test_another_alphabet_is_not_taken_for_windows_1252(table, word, encoding):
    content = f"{HEADER}1,1,1,a\n1,1,1,{word}\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 3.*--encoding"):
        table(content)
    assert read_labels(table(content, encoding=encoding), SCHEMA) == ["a", word]


def test_western_words_full_of_accents_need_no_setting(table):
    words = ["Hämeenkyrö jäääänet", "«\xa0état grave\xa0»", "informações", "Größe"]
    content = HEADER + "".join(f"1,1,1,{word}\n" for word in words)
    assert read_labels(table(content.encode("cp1252")), SCHEMA) == words


@pytest.mark.parametrize("rows_above", [0, 1, 70_000])
@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.slow
def test_a_cell_that_is_too_long_is_named(tmp_path, rows_above, quote):
    above = "age,y\n" + "63,a\n" * (rows_above - 1) if rows_above else ""
    (tmp_path / "t.csv").write_text(f"{above}63,{quote}{'x' * (2**24 + 1)}{quote}\n")
    with pytest.raises(InputError, match=f"line {rows_above + 1} has a cell of over 16,777,216 characters"):
        open_table(tmp_path / "t.csv", TableOptions(), ["age", "y"])


@pytest.mark.parametrize(("rows_above", "delimiter"), [(0, ","), (0, "\t"), (1, ","), (70_000, ",")])
def test_too_many_columns_are_refused(tmp_path, rows_above, delimiter):
    (tmp_path / "t.csv").write_text("age,y\n" * rows_above + f"a{delimiter}" * 1_000_000 + "a\n")
    with pytest.raises(InputError, match=f"line {rows_above + 1} has over 1,000,000 columns"):
        open_table(tmp_path / "t.csv", TableOptions(), ["age", "y"])
