import csv
import gc
import io
import json
import tempfile

import openpyxl
import pyarrow.parquet as pq
import pytest

from fedknn import files
from fedknn.errors import FedknnError, InputError, UnavailableError
from fedknn.tables import writing
from fedknn.tables.writing import check_output, write_csv, write_table
from tests.support.disk import full_disk

TYPES = {"id": str, "votes": int, "distance": float, "tie": bool}
ROWS = [
    {"id": "001", "votes": 7, "distance": -0.25, "tie": True},
    {"id": 'é,"\n', "votes": None, "distance": None, "tie": False},
]
SUFFIXES = [".csv", ".tsv", ".parquet", ".jsonl", ".xlsx"]


def read_back(path):
    """The rows as lists, header first."""
    if path.suffix == ".xlsx":
        return [list(row) for row in openpyxl.load_workbook(path).active.values]
    if path.suffix in (".csv", ".tsv"):
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t"))
    parquet = path.suffix == ".parquet"
    rows = pq.read_table(path).to_pylist() if parquet else list(map(json.loads, path.read_text().splitlines()))
    return [list(rows[0]), *(list(row.values()) for row in rows)]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_cells_keep_their_values(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    check_output(path)
    assert not list(tmp_path.iterdir())
    write_table(path, list(TYPES), iter(ROWS), TYPES)
    expected = [list(row.values()) for row in ROWS]
    if suffix in (".csv", ".tsv"):
        expected = [["001", "7", "-0.25", "true"], ['é,"\n', "", "", "false"]]
    assert read_back(path) == [list(TYPES), *expected]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, suffix, monkeypatch):
    def rows():
        yield from ROWS
        raise UnavailableError("down")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    path = tmp_path / f"out{suffix}"
    path.write_text("old")
    with pytest.raises(UnavailableError):
        write_table(path, list(TYPES), rows(), TYPES)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".jsonl"])
def test_rows_are_written_as_they_come(tmp_path, suffix):
    def rows():
        yield from ({"votes": i} for i in range(20_000))
        assert sum(file.stat().st_size for file in tmp_path.iterdir()) > 20_000

    write_table(tmp_path / f"out{suffix}", ["votes"], rows(), TYPES)
    assert [int(row[0]) for row in read_back(tmp_path / f"out{suffix}")[1:]] == list(range(20_000))


def test_a_replaced_file_stays_as_private_as_it_was(tmp_path):
    (tmp_path / "out.csv").touch(0o600)
    write_table(tmp_path / "out.csv", ["id"], [], TYPES)
    assert (tmp_path / "out.csv").stat().st_mode & 0o777 == 0o600


def test_parquet_without_rows_keeps_its_types(tmp_path):
    write_table(tmp_path / "out.parquet", list(TYPES), [], TYPES)
    assert list(map(str, pq.read_schema(tmp_path / "out.parquet").types)) == [
        "string",
        "int64",
        "double",
        "bool",
    ]


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-1+1", "'-1+1"),
        ("\r=1", "\\r=1"),
        ("\x1b[31mx\x9b", "\\x1b[31mx\\x9b"),
        ("[red]x[/red]", "[red]x[/red]"),
        ("-1", "-1"),
        ("+", "+"),
    ],
)
def test_foreign_text_stays_text_in_csv(text, written):
    stream = io.StringIO()
    write_csv(stream, [text], [{text: text}, {text: -2}])
    assert stream.getvalue() == f"{written}\n{written}\n-2\n"


def test_foreign_text_stays_text_in_a_workbook(tmp_path):
    cells = ["=1+1", "#N/A", "\x1b[2J", -2, 2**60 + 1]
    write_table(tmp_path / "out.xlsx", ["=A1"], [{"=A1": cell} for cell in cells], {})
    (column,) = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [cell.value for cell in column] == ["=A1", "=1+1", "#N/A", "\\x1b[2J", -2, str(2**60 + 1)]
    assert "".join(cell.data_type for cell in column) == "ssssns"


def test_more_rows_than_a_sheet_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_SHEET_ROWS", 2)
    with pytest.raises(InputError, match="Write CSV or Parquet"):
        write_table(tmp_path / "out.xlsx", list(TYPES), ROWS, TYPES)


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.txt", r"\.csv, \.tsv"), ("absent/out.csv", "Cannot write"), ("a.csv", "folder")],
)
def test_a_path_that_cannot_be_written_is_refused_up_front(tmp_path, name, message):
    (tmp_path / "a.csv").mkdir()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)


def test_columns_need_different_names(tmp_path):
    with pytest.raises(InputError, match="two columns named 'tie'"):
        write_table(tmp_path / "out.jsonl", ["tie", "tie"], [], TYPES)


@pytest.mark.parametrize("separator", ";,|\t")
@pytest.mark.parametrize("text", ["a;=1+1;", "a,@SUM(1),", "a|+1+1", "a\t=1", 'a;"=1+1', "a\n=1+1", "a; -1+1"])
def test_no_formula_appears_whatever_a_spreadsheet_splits_on(text, separator):
    stream = io.StringIO()
    write_csv(stream, ["time", "filters"], [{"time": "now", "filters": text}])

    def formulas(written):
        cells = [cell.strip(' "') for line in written.splitlines() for cell in line.split(separator)]
        return [cell for cell in cells if cell.startswith(tuple("=+-@"))]

    assert formulas(stream.getvalue()) == []
    assert formulas(text) or separator not in text


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("copies", [1, 2000], ids=["at the end", "midway"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_full_disk_is_the_system_s_failure_and_leaves_nothing(tmp_path, monkeypatch, suffix, copies):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with full_disk(20):
        with pytest.raises(FedknnError, match="free space") as failure:
            write_table(tmp_path / f"out{suffix}", list(TYPES), ROWS * copies, TYPES)
        status = failure.value.exit_status
        del failure
        gc.collect(1)  # whatever was left open complains now
    assert status == 1 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("write", [files.create, files.replace])
def test_a_full_disk_leaves_no_half_of_a_small_file(tmp_path, write):
    with full_disk(2), pytest.raises(FedknnError, match="free space") as failure:
        write(tmp_path / "scales.toml", "age = 20")
    assert failure.value.exit_status == 1 and not list(tmp_path.iterdir())
