"""Shares and intervals, one point at a time and in a batch's columns."""

import numpy as np
import pyarrow as pa
import pytest

from coordinator import Result, Results
from coordinator.batches import Batch
from coordinator.outcomes import kind_of
from coordinator.outcomes.category import from_noisy_votes
from fedknn.protocol import runs
from fedknn.schema import Schema
from tests.support.answers import table_from_rows

SCHEMA = Schema.from_tables(
    {
        "label": {"name": "state", "values": ["ill", "well", "unseen"]},
        "features": {"x": {"kind": "number"}},
        "outcomes": {"free": {}, "stay": {"kind": "number"}},
    }
)


def test_shares_are_those_of_the_votes_and_name_every_declared_class():
    result = Result.of(kind_of(SCHEMA.outcome("state")).estimate([1, 2, 4, 4], ["ill", "well", "well", "well"]))
    assert result.shares == result.to_dict()["shares"] == {"well": 0.75, "ill": 0.25, "unseen": 0}
    weighted = kind_of(SCHEMA.outcome("state"), "distance").estimate([1, 2, 4, 4], ["ill", "well", "well", "well"])
    assert weighted.shares == {"ill": 0.5, "well": 0.5, "unseen": 0}
    assert kind_of(SCHEMA.outcome("state")).estimate([], []).shares == {}
    assert Result.of(kind_of(SCHEMA.outcome("stay")).estimate([1], [2.0])).shares is None


def test_noisy_shares_are_chances_that_lie_in_their_intervals():
    assert from_noisy_votes({"a": 30, "b": 10, "c": -9}, 5).shares == {"a": 0.75, "b": 0.25, "c": 0}
    for counts in np.random.default_rng(0).integers(-30, 60, (300, 3)).tolist():
        estimate = from_noisy_votes(dict(zip("abc", counts, strict=True)), 4)
        assert sum(estimate.shares.values()) == pytest.approx(1)
        assert all(0 <= low <= estimate.shares[name] <= high <= 1 for name, (low, high) in estimate.intervals.items())


class Drawn(Batch):
    """Up to `most` neighbours for each of 40 points."""

    def __init__(self, kind, choices, most, seed):
        super().__init__(40)
        rng = np.random.default_rng(seed)
        self.kind = kind
        self.lengths = rng.integers(1, most + 1, 40)
        self.labels = rng.choice(choices, self.lengths.sum()).tolist()
        self.distances = runs.places(self.lengths) * 1.0

    def _result(self, position):
        labels = runs.split(self.labels, self.lengths)[position]
        return Result.of(self.kind.estimate(list(map(float, range(len(labels)))), labels))

    def _table(self):
        answers, risks = self.kind.estimates(self.lengths, self.distances, self.labels)
        risks = {name: pa.array(cells, from_pandas=True) for name, cells in risks.items()}
        return pa.table(answers | {"complete": [True] * 40, "warnings": [""] * 40} | risks)


@pytest.mark.parametrize(
    ("outcome", "batches"),
    [
        ("state", [(["well"], 9), (["ill", "well"], 9)]),
        ("free", [(["b", "c"], 3), (["a", "b", "b_low"], 3), (["c"], 1)]),
        ("stay", [([3.0], 1), ([0.1, 2.7, 1e30, -5.0], 30)]),
    ],
)
def test_a_batch_s_columns_equal_its_rows(outcome, batches):
    batches = [Drawn(kind_of(SCHEMA.outcome(outcome)), *batch, seed) for seed, batch in enumerate(batches)]
    batches[0].warn("Mind this.")
    results = Results(result for batch in batches for result in batch.pending())
    results._columns = [batch.table for batch in batches], list(results)
    table = results.to_arrow()
    assert list(table.to_pydict().items()) == list(table_from_rows(results).to_pydict().items())
    assert table.column_names[-1].endswith("_high")
