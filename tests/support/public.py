"""The public data sets, which are not part of the project. CONTRIBUTING.md says where to put them."""

import csv
import os
import shutil
import tomllib
from pathlib import Path

from tests.support.harness import ROOT

FOLDER = Path(os.environ.get("PUBLIC_DATA", ROOT.parent / "shared" / "data"))

HEART_HEADER = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
HEART_FILES = {
    name: FOLDER / "heart" / f"processed.{file}.data"
    for name, file in [
        ("cleveland", "cleveland"),
        ("hungary", "hungarian"),
        ("switzerland", "switzerland"),
        ("va", "va"),
    ]
}
HEART_SCHEMA = tomllib.loads((ROOT / "examples/heart/schema.toml").read_text())
SUPPORT2 = FOLDER / "support2" / "support2.csv"


def need(path):
    if not path.exists():
        import pytest

        pytest.skip(f"the public data {path.name} is absent")
    return path


def eunomia(folder):
    """A copy of OMOP's tables in this new folder. Nobody dies in Eunomia, so an export may lack its empty `death`."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    shutil.copytree(need(FOLDER / "omop"), folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    nobody = pa.schema({"person_id": pa.int64(), "death_date": pa.date32()}).empty_table()
    pq.write_table(nobody, folder / "death.parquet")
    return folder


def heart_rows(hospital):
    """Read without the product's reader, in the form that the oracle takes."""
    rows = []
    for line in need(HEART_FILES[hospital]).read_text().split():
        row = {n: None if c == "?" else float(c) for n, c in zip(HEART_HEADER.split(","), line.split(","), strict=True)}
        row |= {name: row[name] or None for name in ("chol", "trestbps")}
        rows.append(row | {"num": "disease" if row["num"] else "healthy"})
    return rows


def support2_rows() -> list[dict[str, str]]:
    with need(SUPPORT2).open(newline="") as file:
        header, *lines = csv.reader(file)
    return [dict(zip(["id", *header], line, strict=True)) for line in lines]
