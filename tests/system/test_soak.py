"""Short, seeded versions of the fault run and the fuzzing in `make soak`."""

import random

import pytest

from benchmarks import faults
from fedknn.errors import FedknnError
from tests.support import fuzzing


@pytest.mark.slow
def test_random_faults_give_no_wrong_answer(tmp_path):
    outcomes, dealt = faults.run(tmp_path, queries=100, seed=1, pace=3)
    assert dealt and outcomes["exact and complete"] + outcomes["exact and marked incomplete"] >= 50
    assert not outcomes["wrong"] and not outcomes["hung"]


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
