"""Short, seeded versions of the fault run and the fuzzing in `make soak`."""

import random
from types import SimpleNamespace

import pytest

from benchmarks import faults
from fedknn.errors import FedknnError
from tests.support import clinic, fuzzing, oracle


@pytest.mark.slow
def test_random_faults_give_no_wrong_answer(tmp_path):
    outcomes, dealt = faults.run(tmp_path, answers=5000, seed=1, pace=3, seconds=120)
    assert dealt and [sum(outcomes[kind] for kind in faults.ANSWERS), outcomes["exact through the hub"]] == [5000, 500]
    assert not outcomes["wrong"] and not outcomes["hung"]


@pytest.mark.parametrize("hub", [False, True])
def test_the_soak_tells_a_right_batch_from_one_that_mixes_tables(hub):
    def answer(point, version):
        rows = [row for site in faults.SITES for row in faults.VERSIONS[site][version if site == "east" else 0]]
        nearest = oracle.neighbors(clinic.SCHEMA, rows, point, 10)
        neighbors = [SimpleNamespace(distance=d, label=row["outcome"], site=row["site"]) for d, row in nearest]
        votes, sites = clinic.pooled_votes(point, 10, rows), dict.fromkeys(faults.SITES, "ok")
        return SimpleNamespace(neighbors=neighbors, votes=votes, sites=sites, complete=True)

    points = clinic.points(20)
    assert faults.is_right([answer(point, 1) for point in points], points, 10, 4, hub=hub)
    assert not faults.is_right([answer(point, n < 10) for n, point in enumerate(points)], points, 10, 4, hub=hub)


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
