"""An asker is told when earlier questions could have retired records, and that tells nothing about the rows."""

import json

import pytest

from fedknn.protocol import supports
from tests.site_agent.private.test_votes import SHARP, crowd, point, private_trial
from tests.support.pair import call


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    tables = {"north": crowd(0.0, 50) + crowd(1.0, 80, "well")}
    privacy = SHARP | {"votes_per_record": 4}
    with private_trial(tmp_path_factory.mktemp("retiring"), tables, privacy, hubs=["hub"], analysts=["ana"]) as trial:
        yield trial.start()


def use(trial, analyst=None):
    (status,) = json.loads(call("coordinator", "status", "--json", cwd=trial.home(analyst)).stdout)
    assert status["supports"] == list(supports.ALL)
    return status["private"]


def test_status_counts_each_clients_questions(trial):
    assert use(trial) == {"questions": 0, "votes_per_record": 4, "share": 4, "left": 4}
    with trial.open() as federation:
        federation.query_many([point(0.0)] * 3, 1000, private=True, radii=[0.5, 2])
    assert use(trial) == {"questions": 3, "votes_per_record": 4, "share": 4, "left": 1}
    assert use(trial, "ana") == {"questions": 0, "votes_per_record": 4, "share": 4, "left": 1}
