"""Short, seeded versions of the fault run and the fuzzing in `make soak`."""

import random
from types import SimpleNamespace

import pytest

from benchmarks import faults, pooled_answers
from benchmarks.pooled_answers import SITES, VERSIONS, Asked
from coordinator.client.flights import FlightSizes
from fedknn import limits
from fedknn.errors import FedknnError
from tests.support import clinic, fuzzing, oracle


@pytest.mark.slow
def test_random_faults_give_no_wrong_answer(tmp_path, monkeypatch):
    learn = FlightSizes.learn
    # Batches are small, and flights grow as if the machine were idle. So a short table has several in flight.
    monkeypatch.setattr(limits, "MAX_BATCH_POINTS", 50)
    monkeypatch.setattr(faults, "DELAY", 0)
    monkeypatch.setattr(FlightSizes, "learn", lambda sizes, points, _: learn(sizes, points, 1e-4))
    outcomes, dealt = faults.run(tmp_path, table_count=8, table_rows=250, seed=1, pace=8, seconds=120)
    assert dealt and outcomes["flights of several batches"]
    assert [outcomes[kind] for kind in ("answers", "through the hub", "totals", "adjusted")] == [2000, 1000, 1000, 1000]
    assert not any(outcomes[kind] for kind in faults.MUST_NOT_HAPPEN), outcomes


@pytest.mark.parametrize("hub", [False, True])
def test_the_soak_tells_a_right_batch_from_one_that_mixes_tables(hub):
    def answer(point, version):
        rows = [row for site in SITES for row in VERSIONS[site][version if site == "east" else 0]]
        nearest = oracle.neighbors(clinic.SCHEMA, rows, point, 10)
        neighbors = [SimpleNamespace(distance=d, label=row["outcome"], site=row["site"]) for d, row in nearest]
        votes, sites = clinic.pooled_votes(point, 10, rows), dict.fromkeys(SITES, "ok")
        return SimpleNamespace(neighbors=neighbors, votes=votes, sites=sites, complete=True)

    points = clinic.points(20)
    assert pooled_answers.is_right([answer(point, 1) for point in points], points, Asked(10, hub=hub))
    assert not pooled_answers.is_right(
        [answer(point, n < 10) for n, point in enumerate(points)], points, Asked(10, hub=hub)
    )


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(len(data) + 1)
        new = rng.choice([rng.randbytes(1), rng.randbytes(1), b"", b"\xff\x7f", data[start : start + 9] * 2])
        data[start : start + rng.choice([len(new), len(new), 1])] = new
    return bytes(data)


@pytest.mark.parametrize("name", ["requests", "replies", "hub_messages", "query_json", "query_tables"])
def test_damaged_input_is_read_or_refused(name):
    target, rng, refused = getattr(fuzzing, name), random.Random(0), 0
    for seed in fuzzing.seeds()[target]:
        target(seed)
        for _ in range(150):
            try:
                target(mutated(seed, rng))
            except FedknnError:
                refused += 1
    assert refused
