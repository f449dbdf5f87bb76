"""Searches that involve lists of codes equal the plain oracle, whichever way they go."""

import math
import random

import numpy as np
import pyarrow as pa
import pytest

from fedknn.protocol.messages import Question
from fedknn.schema import Schema, points
from fedknn.tables.opening import from_memory
from site_agent.data import loading
from site_agent.exact.rows import MemoryRows
from site_agent.search import compiling, index, scan, sizes
from tests.support import oracle

METRICS = [{"metric": name} for name in ("euclidean", "manhattan", "chebyshev", "hamming")]
METRICS += [{"metric": "minkowski", "p": p} for p in (1.5, 3, 7)]


def case(draw, metric):
    """A schema, and a way to draw its rows. Some codes are common and most are rare."""
    others = {"age": {"kind": "number"}, "ward": {"kind": "category"}, "rx": {"kind": "codes"}}
    features = {name: dict(table) for name, table in others.items() if draw.random() < 0.6}
    features["dx"] = {"kind": "codes", "prefixes": draw.choice([[], [1], [1, 3], [3, 9]])}
    features = dict(draw.sample(list(features.items()), len(features)))
    for table in features.values():
        table["scale"] = draw.choice([1, 1, 0.03, 40])
    cost, holes = draw.choice([0, 0.2, 1, 5]), draw.choice([0, 0.2])

    def code():
        rare = f"{draw.choice('EIJ')}{draw.randrange(10, 40)}{draw.choice(['', '.1', '9'])}"
        return draw.choice([rare, rare.lower(), "I50.9", "I50", "e"])

    def value(kind):
        if kind == "codes":
            return [code() for _ in range(draw.choice([0, 1, 2, 5]))]
        return draw.randrange(5) / 4 if kind == "number" else draw.choice("abc")

    def row():
        return {name: None if draw.random() < holes else value(table["kind"]) for name, table in features.items()}

    return {**metric, "missing_cost": cost, "label": {"name": "row"}, "features": features}, row


def served(tables, rows):
    table = pa.Table.from_pylist([each | {"row": None if n % 7 == 3 else "x"} for n, each in enumerate(rows)])
    return MemoryRows(loading.load(from_memory(table), Schema.from_tables(tables), {}))


@pytest.fixture(params=["plain", "numpy", "compiled"])
def way(request, monkeypatch):
    """Small tables take the paths of large ones."""
    if request.param != "plain":
        for module, name, size in ((sizes, "SCAN_VALUES", 0), (sizes, "PLAIN_VALUES", 0), (index, "_OVERLAPS", 700)):
            monkeypatch.setattr(module, name, size)
        monkeypatch.setattr(scan, "_GAP_SCORES", 128)
        monkeypatch.setattr(scan, "_SHORT_TABLE", 0)
        if request.param == "compiled":
            assert compiling.wait()
        else:
            monkeypatch.setattr(compiling, "start", lambda: False)


@pytest.mark.parametrize("metric", METRICS, ids=str)
def test_neighbours_and_shells_equal_the_oracle(way, metric):
    for seed in range(6):
        draw = random.Random(f"{metric}{seed}")
        tables, row = case(draw, metric)
        rows = [row() for _ in range(150)]
        asked = [each for each in (*rows[:2], *(row() for _ in range(5))) if any(v is not None for v in each.values())]
        site, k = served(tables, rows), draw.choice([1, 5, 200])
        scales = tuple(draw.choice([0.5, 3]) for _ in tables["features"]) if seed % 2 else ()
        for table, scale in zip(tables["features"].values(), scales, strict=False):
            table["scale"] = scale
        question = Question(points.from_rows(asked, site.schema), scales=scales)
        found = site.shortlists(question, k, math.inf, bytes(32))
        shells = site.shells(question, 0.01234, 1.01234, np.ones(len(site), bool))
        for point, start, size, shell in zip(asked, found.starts, found.sizes, shells, strict=True):
            due = {n: oracle.distance(tables, each, point) for n, each in enumerate(rows) if n % 7 != 3}
            due = {n: distance for n, distance in due.items() if distance is not None}
            distances = pytest.approx(found.keys.distances[start : start + size].tolist(), rel=1e-12)
            assert sorted(due.values())[:k] == distances
            assert [due[n] for n in found.rows[start : start + size]] == distances
            assert set(site.dataset.source_rows[shell]) == {n for n, d in due.items() if 0.01234 < d <= 1.01234}


def test_the_gap_is_the_jaccard_distance_of_codes_and_prefixes():
    tables = {"label": {"name": "row"}, "features": {"dx": {"kind": "codes", "prefixes": [1, 3], "scale": 2}}}
    long = [f"I{n:03}" for n in range(1000)]  # with more members than a byte can count
    site = served(tables, [{"dx": codes} for codes in (["I509"], ["I50.1"], ["I50.9", "E78.5"], None, [], long)])
    question = Question(points.from_rows([{"dx": "i50.9"}, {"dx": []}, {"dx": long}], site.schema))
    found = site.shortlists(question, 3, math.inf, bytes(32))
    assert found.keys.distances[:7].tolist() == [0, 2 / 4 / 2, 3 / 6 / 2, 0, 1 / 2, 1 / 2, 0]
