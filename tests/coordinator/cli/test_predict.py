"""`coordinator predict`, through two real agents."""

import csv
import io
import json
import os
import pty
import subprocess
from contextlib import suppress
from unittest.mock import ANY

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.harness import command, environment
from tests.support.pair import NUMBER, Pair, schema_of

pytestmark = pytest.mark.slow

SCHEMA = schema_of({"values": ["low", "high"]}, x=NUMBER, settings={"id": "patient"})
ROWS = "patient,x,y\n1,0,low\n2,1,low\n", "patient,x,y\n1,10,high\n2,11,high\n"
SHARES = "share_low,share_low_low,share_low_high,share_high,share_high_low,share_high_high"
HEADER = f"patient,prediction,votes_low,votes_high,tie,complete,warnings,{SHARES}"
CASES = 600  # more than two batches
EXPECTED = [(f"{i:04}", "high" if i % 12 > 5 else "low") for i in range(CASES)]


def approx(number):
    return pytest.approx(number, abs=1e-4)


@pytest.fixture
def points(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text("Patient,x\n" + "".join(f"{i:04},{i % 12}\n" for i in range(CASES)))
    return path


@pytest.fixture
def predict(pair, points):
    pair.serve(SCHEMA, *ROWS)
    return lambda *flags, **options: pair.call("predict", "--points", points, "--k", 3, *flags, **options)


def predictions(records):
    return [(record["patient"], record["prediction"]) for record in records]


def from_csv(text, **options):
    return list(csv.DictReader(io.StringIO(text), **options))


def from_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def from_workbook(path):
    header, *rows = openpyxl.load_workbook(path).active.values
    return [dict(zip(header, row, strict=True)) for row in rows]


READERS = {
    "csv": lambda path: from_csv(path.read_text()),
    "tsv": lambda path: from_csv(path.read_text(), delimiter="\t"),
    "parquet": lambda path: pq.read_table(path).to_pylist(),
    "jsonl": lambda path: from_lines(path.read_text()),
    "xlsx": from_workbook,
}


def test_stdout_holds_the_results_and_nothing_else(predict):
    done = predict()
    assert done.stdout.startswith(f"{HEADER}\n0000,low,2,1,false,true,,0.6666666666666666,0.2076")
    assert done.stderr.startswith("Unadjusted: ") and done.stderr.count("\n") == 1
    assert predictions(from_csv(done.stdout)) == EXPECTED


def test_json_gives_each_row_a_single_query_s_answer(pair, predict):
    records = from_lines(predict("--json", "--where", "x>0", "--max-distance", 9, "--weights", "distance").stdout)
    assert [record.pop("patient") for record in records] == [case for case, _ in EXPECTED]
    for row in (0, 5, 299, 599):
        single = pair.ask([row % 12], 3, where="x>0", max_distance=9, weights="distance").to_dict()
        assert records[row] | {"cost": None} == single | {"cost": None}


@pytest.mark.parametrize("suffix", READERS)
def test_each_format_carries_the_caller_s_ids(predict, tmp_path, suffix):
    out = tmp_path / f"out.{suffix}"
    out.write_text("last week's")
    done = predict("--out", out)
    assert predictions(READERS[suffix](out)) == EXPECTED
    caveat, wrote = done.stderr.splitlines()
    assert not done.stdout and caveat.startswith("Unadjusted: ") and wrote == f"Wrote 600 rows to {out}."
    assert sorted(os.listdir(tmp_path)) == [out.name, "points.csv"]


@pytest.mark.parametrize(
    ("cases", "written"),
    [
        (pa.array([2**60 + 1, None]), [2**60 + 1, None]),
        (pa.array([2**64 - 1, 1], pa.uint64()), [str(2**64 - 1), "1"]),
    ],
)
def test_another_id_column_keeps_every_digit(predict, points, tmp_path, cases, written):
    pq.write_table(pa.table({"case": cases, "x": [0, 11]}), points)
    predict("--id-column", "case", "--out", tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet")["case"].to_pylist() == written


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        (NUMBER, {"prediction": 2.5, "prediction_low": approx(-16.5593), "prediction_high": approx(21.5593)}),
        ({}, {"prediction": "1", "votes": '{"1": 1, "4": 1}', "shares": '{"1": 0.5, "4": 0.5}', "intervals": ANY}),
    ],
)
def test_labels_without_declared_classes(pair, points, tmp_path, label, expected):
    pair.serve(schema_of(label, x=NUMBER), "x,y\n0,1\n", "x,y\n1,4\n")
    out = tmp_path / "out.parquet"
    done = pair.call("predict", "--points", points, "--k", 2, "--max-distance", 1, "--out", out)
    first, _, _, unmatched, *_ = pq.read_table(out).to_pylist()
    assert first == expected | {"tie": not label, "complete": True, "warnings": ""}
    assert (unmatched["prediction"], unmatched["warnings"]) == (None, "No row is in reach.")
    assert "Warning, for 450 of 600 rows: No row is in reach." in done.stderr


def test_an_id_column_that_is_spelled_otherwise_is_pointed_out(predict, points):
    points.write_text("patient no,x\n1,0\n")
    done = predict()
    assert done.stdout.startswith("prediction,") and "Did you mean 'patient no'? Give --id-column" in done.stderr


def test_a_table_without_rows_gives_the_header_and_a_warning(predict, points, tmp_path):
    points.write_text("patient,x\n")
    done = predict()
    assert done.stdout == f"{HEADER}\n" and "no rows" in done.stderr
    assert predict("--json").stdout == ""
    predict("--out", tmp_path / "out.parquet")
    assert list(pd.read_parquet(tmp_path / "out.parquet")) == HEADER.split(",")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "out.txt"], "End its name in one of"),
        (["--out", "absent/out.csv"], "Check its folder"),
        (["--id-column", "case"], "no column 'case'"),
        (["--from-row", 601], "has 600 rows"),
    ],
)
def test_a_bad_flag_is_explained_before_anything_is_sent(pair, predict, flags, message):
    pair.serve(SCHEMA, *ROWS, queries_per_day=0)
    assert message in predict(*flags, status=2).stderr


def test_the_points_are_never_overwritten(predict, points):
    before = points.read_text()
    assert "would overwrite" in predict("--out", points, status=2).stderr
    assert points.read_text() == before


def test_a_bad_last_row_is_named_before_anything_is_sent(pair, predict, points, tmp_path):
    pair.serve(SCHEMA, *ROWS, queries_per_day=0)
    predict(status=3)
    points.write_text(points.read_text() + "0600,ten\n")
    done = predict("--out", tmp_path / "out.csv", status=2)
    assert "points.csv, row 601 (line 602), column 'x': the cell is not a number" in done.stderr
    assert os.listdir(tmp_path) == ["points.csv"]


def test_a_terminal_shows_progress_while_points_come_from_stdin(pair, predict, points):
    terminal, device = pty.openpty()
    with (
        points.open() as stdin,
        (points.parent / "out").open("w") as stdout,
        subprocess.Popen(
            command("coordinator", "predict", "--points", "-", "--k", 3),
            cwd=pair.folder,
            env=environment(TERM="xterm"),
            stdin=stdin,
            stdout=stdout,
            stderr=device,
        ) as process,
    ):
        os.close(device)
        shown = b""
        with suppress(OSError), open(terminal, "rb", buffering=0) as screen:  # Linux ends a terminal with an error
            while part := screen.read(4096):
                shown += part
    assert process.returncode == 0 and b"Asking" in shown and b"600/600" in shown
    assert predictions(from_csv((points.parent / "out").read_text())) == EXPECTED


def test_a_failed_run_keeps_its_finished_rows_and_resumes(tmp_path, points):
    """Daily allowances end each run midway, and leave no room to ask for a row twice."""
    out, partial = tmp_path / "out.csv", tmp_path / "out.csv.partial"
    out.write_text("last week's")
    with Pair(tmp_path / "fresh").start() as pair:

        def predict(allowance, *flags, **options):
            pair.serve(SCHEMA, *ROWS)
            pair["north"].edit(lambda site: site["clients"]["coordinator"].update(queries_per_day=allowance))
            assert pair["north"].reload()
            return pair.call("predict", "--points", points, "--k", 3, *flags, **options)

        assert "300 finished rows are kept" in predict(300, "--out", out, status=3).stderr
        assert out.read_text() == "last week's"
        assert "other points or options" in predict(CASES, "--out", out, "--k", 1, status=2).stderr
        with partial.open("a") as file:
            file.write('{"patient": "0300", "predic')  # as a crash leaves it
        assert "Resuming after the 300 rows" in predict(CASES, "--out", out).stderr
        assert predictions(from_csv(out.read_text())) == EXPECTED and not partial.exists()

        first = predict(CASES + 300, status=3)
        assert "go on with --from-row 301" in first.stderr
        rest = predict(2 * CASES, "--from-row", 301)
        assert predictions(from_csv(first.stdout) + from_csv(rest.stdout)) == EXPECTED
