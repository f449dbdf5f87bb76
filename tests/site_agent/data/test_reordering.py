"""`check` finds a query whose result depends on the order of its input."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.pair import call
from tests.support.sites import PRIVACY, site_config

pytest.importorskip("duckdb", reason="the extra 'sql' is not installed")

SCHEMA = {
    "id": "patient",
    "label": {"name": "y", "values": ["a", "b"]},
    "features": {"chol": {"kind": "number"}, "sex": {"kind": "category"}},
}
JOIN = "FROM patients JOIN ({}) USING (patient)"
FAULTY = [
    JOIN.format("SELECT patient, arg_max(chol, taken) AS chol FROM labs GROUP BY patient"),
    JOIN.format("SELECT DISTINCT patient, first_value(chol) OVER (PARTITION BY patient ORDER BY taken) chol FROM labs"),
    JOIN.format("SELECT DISTINCT ON (patient) patient, chol FROM labs ORDER BY patient, taken"),
    "FROM patients p ASOF JOIN labs l ON p.patient = l.patient AND p.seen >= l.taken SELECT p.*, chol",
]
MANUAL = re.search(r'(?s)query = """(.*?)"""', (Path(__file__).parents[3] / "docs/sources.md").read_text())[1]
SOUND = [MANUAL, JOIN.format("SELECT patient, avg(chol) AS chol FROM labs GROUP BY patient")]


def check(folder, query, ending="parquet", status=0, **tables):
    """Over 50 patients, each of whom had three tests on one day."""
    patients = pd.DataFrame({"patient": range(50), "seen": 2, "sex": ["f", "m"] * 25, "y": ["a", "b"] * 25})
    labs = pd.DataFrame({"patient": [*range(50)] * 3, "taken": 1, "chol": np.random.default_rng(0).normal(5, 1, 150)})
    for name, frame in [("patients", patients), ("labs", labs)]:
        getattr(frame, f"to_{ending}")(folder / f"{name}.{ending}", index=False)
    site_config(folder, SCHEMA, {"path": ".", "query": query, "per_patient": "one"}, **tables)
    return call("site-agent", "check", cwd=folder, status=status)


@pytest.mark.parametrize("query", FAULTY)
def test_a_tie_left_to_the_engine_is_a_warning_and_under_privacy_an_error(tmp_path, query):
    (tmp_path / "csv").mkdir()
    assert re.search(r"backwards changes 'chol' in \d+ rows\.", check(tmp_path / "csv", query, "csv").stdout)
    refused = check(tmp_path, query, status=2, privacy=PRIVACY)
    assert "backwards changes 'chol'" in refused.stdout and "guarantee does not hold" in refused.stderr


@pytest.mark.parametrize("query", SOUND)
def test_the_manuals_query_and_a_sum_of_floats_pass(tmp_path, query):
    assert "No warnings." in check(tmp_path, query, privacy=PRIVACY).stdout
