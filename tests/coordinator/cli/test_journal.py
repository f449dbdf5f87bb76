"""What an interrupted `predict --out` leaves, and when a later run may go on from it."""

import csv
import shutil

import pytest

from coordinator.remote import RemoteEngine
from fedknn.errors import UnavailableError
from tests.support.disk import full_disk
from tests.support.harness import ROOT

STORED = ROOT / "tests/stored"
HEADER = "patient,x,z,y,days,later\n"
# Not the rows that the releases asked about, so that a row which is asked again shows.
ROWS = f"{HEADER}1,0,0,high,7,50\n", f"{HEADER}2,11,0,high,7,50\n"
FLAGS = {
    "label": "--k 1 --where x>=0 --where z<5 --max-distance 9 --weights distance",
    "stay": "--k 1 --outcome stay --features x --scale x=2",
}
SCHEMA = (STORED / "predict-7cbcf59/schema.toml").read_text()


@pytest.fixture
def predict(pair, tmp_path):
    def run(name, schema=SCHEMA, *flags, **options):
        pair.serve(schema, *ROWS, outcomes=["y", "stay"] if "stay" in schema else ["y"])
        files = "--points", STORED / "predict-7cbcf59/points.csv", "--out", tmp_path / f"{name}.csv"
        return pair.call("predict", *files, *FLAGS[name].split(), *flags, **options)

    return run


def predictions(path):
    return [row["prediction"] for row in csv.DictReader(path.read_text().splitlines())]


@pytest.mark.parametrize(
    ("release", "name", "expected"),
    [
        ("0752b39", "label", ["low", "high", "high", "high"]),
        ("7cbcf59", "label", ["low", "high", "high", "high"]),
        ("7cbcf59", "stay", ["2.0", "11.0", "7.0", "7.0"]),
    ],
)
def test_a_run_that_a_release_began_is_finished(predict, tmp_path, release, name, expected):
    stored = STORED / f"predict-{release}"
    shutil.copy(stored / f"{name}.csv.partial", tmp_path)
    schema = (stored / "schema.toml").read_text()
    assert "other points or options" in predict(name, schema, "--k", 2, status=2).stderr
    done = predict(name, schema)
    assert "Resuming after the 2 rows" in done.stderr
    assert ("did not record how the schema defined 'stay'" in done.stderr) == (name == "stay")
    assert predictions(tmp_path / f"{name}.csv") == expected


def test_rows_from_two_definitions_of_an_outcome_are_never_mixed(predict, tmp_path, monkeypatch):
    every = RemoteEngine.batches

    def first_row(self, points, options, whole):
        yield from every(self, points[:1], options)
        raise UnavailableError("The site went down.")

    with monkeypatch.context() as patch:
        patch.setattr(RemoteEngine, "batches", first_row)
        predict("stay", status=4)
    assert "another schema" in predict("stay", SCHEMA.replace('"days"', '"later"'), status=2).stderr
    retitled = predict("stay", SCHEMA + 'title = "Length of stay"\n', "--strategy", "gather", "--timeout", 20)
    assert "Resuming after the 1 rows" in retitled.stderr and "Warning" not in retitled.stderr
    assert predictions(tmp_path / "stay.csv") == ["7.0"] * 4


@pytest.mark.parametrize("room", [30, 600], ids=["within the header", "within a row"])
def test_a_full_disk_is_exit_status_1_and_the_next_run_finishes(predict, pair, tmp_path, monkeypatch, room):
    predict("stay")
    (tmp_path / "stay.csv").unlink()
    monkeypatch.setattr(
        pair, "serve", lambda *_, **__: None
    )  # the same schema and rows, which it could not write again
    with full_disk(room):
        failed = predict("stay", status=1)
    assert "stay.csv.partial: File too large. Check the disk's free space." in failed.stderr
    predict("stay")
    assert predictions(tmp_path / "stay.csv") == ["7.0"] * 4
