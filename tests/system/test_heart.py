"""Four agent processes on the four unmodified UCI heart files, against pooled brute force."""

import json

import numpy as np
import pytest

from tests.support import oracle, public
from tests.support.harness import ROOT, Trial

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def patients():
    return [row | {"site": name} for name in public.HEART_FILES for row in public.heart_rows(name)]


@pytest.fixture(scope="module")
def pooled(patients):
    """Brute force in NumPy, since the oracle would take half a minute. The oracle checks a sample."""
    squares = np.zeros((len(patients), len(patients)))
    for name, feature in public.HEART_SCHEMA["features"].items():
        column = np.array([row[name] for row in patients], dtype=float)
        gaps = np.abs(column - column[:, None]) / feature.get("scale", 1)
        gaps = np.where(np.isnan(column), 1, gaps > 0 if feature["kind"] == "category" else gaps)
        squares += np.where(np.isnan(column[:, None]), 0, gaps**2)
    nearest = [[(float(row[i]), patients[i]) for i in row.argsort()[:130]] for row in np.sqrt(squares)]
    for query, found in list(zip(patients, nearest, strict=True))[::23]:
        expected = oracle.neighbors(public.HEART_SCHEMA, patients, query, 130)
        assert [d for d, _ in found] == pytest.approx([d for d, _ in expected], rel=1e-12)
    return nearest


@pytest.fixture(scope="module")
def trial(tmp_path_factory, patients):
    with Trial(tmp_path_factory.mktemp("heart"), public.HEART_SCHEMA, public.HEART_FILES) as trial:
        for site in trial.sites.values():
            site.command += ["--header", public.HEART_HEADER]
        yield trial.start()


@pytest.mark.parametrize("k", [1, 15, 100])
def test_every_patient_gets_the_pooled_answer_under_every_strategy(trial, patients, pooled, k):
    with trial.open() as federation:
        answers = [federation.query_many(patients, k, strategy=name) for name in ("ranks", "paper", "gather")]
    assert len(patients) == 920
    for expected, first, *others in zip(pooled, *answers, strict=True):
        oracle.assert_neighbors(first.neighbors, expected, k, "num")
        assert all(other.neighbors == first.neighbors and other.prediction == first.prediction for other in others)


def test_the_example_query_prints_the_contract_s_json(trial):
    result = json.loads(trial.run("query", "--point", ROOT / "examples/heart/q.json", "--k", 10, "--json").stdout)
    assert result["votes"][result["prediction"]] >= 5 and sum(result["votes"].values()) == 10
    assert result["complete"] is True and result["sites"] == dict.fromkeys(public.HEART_FILES, "ok")
    assert [list(each) for each in result["neighbors"]] == [["id", "site", "distance", "label"]] * 10
    assert list(result["cost"]) == ["round_trips", "messages", "bytes", "other_distances", "labels"]
