"""Every search method, forced on small tables, against the oracle and against measuring every row."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

from fedknn.schema import Schema
from site_agent.search import compiling, ranking, scan, sizes
from site_agent.search import index as index_module
from site_agent.search.distance import Space, distances
from site_agent.search.index import Index
from site_agent.search.kdorder import kd_order
from site_agent.search.neighbors import Neighbors
from site_agent.search.norm import Norm
from site_agent.search.workers import share
from tests.support import oracle

METHODS = ["scan", "blocks"]
QUERIES = 18  # enough for a matrix product, and two of them leave features out
METRICS = {
    "euclidean": {},
    "manhattan": {"metric": "manhattan"},
    "chebyshev": {"metric": "chebyshev"},
    "p=1.5": {"metric": "minkowski", "p": 1.5},
    "p=3": {"metric": "minkowski", "p": 3},
    "p=11": {"metric": "minkowski", "p": 11},
    "p=100": {"metric": "minkowski", "p": 100},
    "hamming": {"metric": "hamming"},
    "cosine": {"metric": "cosine"},
}
# Each turns standard normal values, shaped (dimensions, points), into a kind of data.
SHAPES = {
    "normal": lambda x, rng: x,
    "offset": lambda x, rng: 1e9 + (x * 50).round(),
    "millionfold": lambda x, rng: x * 1e6 ** rng.integers(-1, 2, (len(x), 1)),
    "tied": lambda x, rng: x.round() / 10,
    "tied but for float64's last digits": lambda x, rng: x.round() / 10 + x * 1e-12,
    "clusters finer than float32": lambda x, rng: x + 1e7 * rng.integers(-2, 3, x.shape[1]),
    "outliers": lambda x, rng: np.where(rng.random(x.shape) < 0.05, np.sign(x) * 1e100, x),
    "long tails": lambda x, rng: np.exp(4 * x),
    "on the grid's midpoints": lambda x, rng: ((x * 100).round() + 0.5).clip(-127, 127),
    "duplicates": lambda x, rng: x[:, rng.integers(9, size=x.shape[1])],
    "any magnitude": lambda x, rng: x * 10.0 ** rng.integers(-60, 99, x.shape[1]),
    "tiny": lambda x, rng: x * 1e-70,
}


class Table:
    """Random rows and queries, as the product's arrays and as the oracle's dicts."""

    def __init__(self, rng, metric, shape, rows, holes):
        numbers = int(rng.choice([1, 2, 3, 5, 17]))
        categories = int(rng.integers(4)) if holes and metric != "cosine" else 0
        scales = rng.choice([[1, 1], [0.3, 7], [1e-50, 1e50]][rng.integers(3)], numbers + categories)
        features = {
            f"f{j}": {"kind": "number" if j < numbers else "category", "scale": float(scale)}
            for j, scale in enumerate(scales)
        }
        self.schema = METRICS[metric] | {"label": {"name": "y"}, "features": features}
        self.schema["missing_cost"] = float(rng.choice([0, 0.1, 1, 1e50]))
        self.space = Space.of(Schema.from_tables(self.schema))
        points = SHAPES[shape](rng.normal(size=(numbers, rows + QUERIES)), rng)
        points = np.vstack([points, rng.integers(3, size=(categories, rows + QUERIES))])
        self.values, self.queries = points[:, :rows].copy(), points[:, rows:].T.copy()
        self.queries[0] = self.values[:, 0]
        self.queries[1, numbers:] = -1
        self.queries[5:7][rng.random((2, len(points))) < 0.5] = np.nan
        if holes:
            self.values[rng.random(self.values.shape) < 0.2] = np.nan
        self.values.flags.writeable = False
        self.indexes = [Index(self.space, self.values, method=m) for m in METHODS]

    def record(self, point):
        return {f"f{j}": None if np.isnan(x) else x for j, x in enumerate(point.tolist())}


def some_shapes(rng):
    return rng.choice(list(SHAPES), 7, replace=False)


def space_of(dimensions, metric="euclidean", missing_cost=1.0):
    return Space(metric, None, missing_cost, np.ones(dimensions), dimensions)


def by_measuring_all(space, values, query, k, allowed=None, radius=np.inf):
    found = distances(space, values, query[:, None])
    keep = np.isfinite(found) & (found <= radius) & (True if allowed is None else allowed)
    if keep.sum() > k:
        keep &= found <= np.sort(found[keep])[k - 1]
    return np.flatnonzero(keep), found[keep]


def found_by(index, *arguments, **options):
    """Rows and distances, query by query."""
    return chain.from_iterable(map(Neighbors.each, index.nearest(*arguments, **options)))


def assert_same(answers, expected):
    for (rows, found), (expected_rows, expected_found) in zip(answers, expected, strict=True):
        order = rows.argsort()
        assert rows.dtype == np.int64
        assert np.array_equal(rows[order], expected_rows)
        assert np.array_equal(found[order], expected_found)


def assert_exact(index, space, values, queries, k, allowed=None, radius=np.inf):
    expected = [by_measuring_all(space, values, query, k, allowed, radius) for query in queries]
    assert_same(found_by(index, queries, k, allowed, radius), expected)


@pytest.fixture
def measured(monkeypatch):
    """How many rows each call of `distances` by an index was given."""
    counts = []

    def counting(space, columns, points):
        counts.append(columns.shape[1])
        return distances(space, columns, points)

    monkeypatch.setattr(ranking, "distances", counting)
    return counts


@pytest.fixture(autouse=True)
def pruning():
    assert compiling.wait()
    from site_agent.search import pruning

    return pruning


@pytest.fixture
def scanned(monkeypatch):
    """How many queries each scan was given."""
    counts = []

    def counting(table, request, queries, **options):
        counts.append(len(queries))
        return scan.scan(table, request, queries, **options)

    monkeypatch.setattr(index_module, "scan", counting)
    return counts


@pytest.fixture(params=["usual", "swept and cramped"])
def budgets(request, monkeypatch, pruning):
    """The second sends a small table through all the splitting that a huge one meets, and through every sweep."""
    if request.param != "usual":
        cramped = {"SCAN_VALUES": 0, "PLAIN_VALUES": 0, "SHARED_VALUES": 0, "FEW_TIES": 2, "MANY_TIES": 100}
        cramped |= dict.fromkeys(["NARROW", "BLOCK_VALUES", "STRETCH_VALUES", "MAX_CANDIDATES"], 4096)
        for name, size in cramped.items():
            monkeypatch.setattr(sizes, name, size)
        kernel = pruning.search

        def never_finishing(table, points, found, scratch, sweep):
            kernel(table, points, found, scratch, sweep)
            found.unfinished[:] = found.radii != pruning.GAVE_UP

        monkeypatch.setattr(pruning, "search", never_finishing)
    return request.param


@pytest.mark.parametrize("holes", [False, True], ids=["complete", "mixed"])
@pytest.mark.parametrize("metric", METRICS)
def test_every_method_agrees_with_the_oracle(metric, holes):
    rng = np.random.default_rng([0, holes, *metric.encode()])
    # The oracle's cosine cancels near 0; elsewhere only the order of its sums differs.
    tolerance = {"rel": 1e-12, "abs": 1e-14 if metric == "cosine" else 0}
    for shape in SHAPES:
        table = Table(rng, metric, shape, 200, holes)
        allowed = rng.random(200) < 0.8
        records = [table.record(row) for row in table.values.T]
        pool = [record for record, keep in zip(records, allowed, strict=True) if keep]
        queries = [table.record(query) for query in table.queries[:7]]
        expected = [[d for d, _ in oracle.neighbors(table.schema, pool, query, 5)] for query in queries]
        for each in table.indexes:
            answers = found_by(each, table.queries[:7], 5, allowed)
            for query, nearest, (rows, found) in zip(queries, expected, answers, strict=True):
                assert sorted(found)[:5] == pytest.approx(nearest, **tolerance), (shape, each.method)
                own = [oracle.distance(table.schema, records[row], query) for row in rows[:10]]
                assert found[:10].tolist() == pytest.approx(own, **tolerance), (shape, each.method)


@pytest.mark.parametrize("holes", [False, True], ids=["complete", "mixed"])
@pytest.mark.parametrize("metric", METRICS)
def test_every_method_gives_the_bits_of_measuring_every_row(metric, holes, budgets):
    rng = np.random.default_rng([holes, *f"{metric} {budgets}".encode()])
    for shape in some_shapes(rng):
        table = Table(rng, metric, shape, int(rng.integers(300, 700)), holes)
        space, values, queries = table.space, table.values, table.queries
        rows = values.shape[1]
        # A radius that some row lies on exactly.
        edge = np.sort(distances(space, values, queries[2, :, None]))[20]
        for k, allowed, radius in [
            (int(rng.choice([1, 3, 10])), None, np.inf),
            (int(rng.choice([70, rows - 1, rows, 100_000])), None, edge if rng.random() < 0.5 else np.inf),
            (4, rng.random(rows) < rng.choice([0.01, 0.5]), edge if rng.random() < 0.5 else np.inf),
        ]:
            expected = [by_measuring_all(space, values, query, k, allowed, radius) for query in queries]
            for each in table.indexes:
                assert_same(found_by(each, queries, k, allowed, radius), expected)
                assert_same(found_by(each, queries[3:4], k, allowed, radius), expected[3:4])
        inside = by_measuring_all(space, values, queries[2], rows, radius=edge)
        assert_same(
            [next(found_by(each, queries[2:3], 10**9, None, edge)) for each in table.indexes],
            [inside] * len(table.indexes),
        )


@pytest.mark.parametrize("metric", METRICS)
def test_no_bound_rules_out_a_row_that_lies_exactly_on_the_radius(metric, budgets, scanned):
    """With one row allowed there are no ties and little to measure, so blocks never hand over to the scan."""
    rng = np.random.default_rng([2, *f"{metric} {budgets}".encode()])
    for shape in some_shapes(rng):
        table = Table(rng, metric, shape, 300, holes=rng.random() < 0.5)
        for query in table.queries[:7]:
            found = distances(table.space, table.values, query[:, None])
            for row in found.argsort()[[0, rng.integers(300)]]:
                expected = [([row], [found[row]]) if np.isfinite(found[row]) else ([], [])] * 16
                asked = np.tile(query, (16, 1)), 1, np.arange(300) == row, found[row]
                scanned.clear()
                assert_same(found_by(table.indexes[1], *asked), expected)
                assert not scanned


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev"])
def test_rows_that_tie_on_the_faces_of_other_blocks_are_found(metric, budgets):
    values = np.mgrid[:64, :64].reshape(2, -1) * 0.1 + 1e6
    queries = np.random.default_rng(12).choice([15.5, 16, 31, 31.5, 32, 47.5, -3], (20, 2)) * 0.1 + 1e6
    for k in (1, 2, 5):
        assert_exact(Index(space_of(2, metric), values, method="blocks"), space_of(2, metric), values, queries, k)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
@pytest.mark.parametrize("dimensions", [1, 33, 400])
def test_a_row_whose_every_code_is_rounded_away_from_the_query_is_found(metric, dimensions, budgets):
    """It takes up nearly the whole of the 8-bit error."""
    values = np.tile(np.linspace(0, 254, 128), (dimensions, 1))
    values[:, 50] = 100.5001
    space, queries = space_of(dimensions, metric), np.full((16, dimensions), 99.9)
    radius = distances(space, values, queries[:1].T)[50]
    answers = found_by(Index(space, values, method="blocks"), queries, 1, None, radius)
    assert_same(answers, [([50], [radius])] * 16)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine"])
@pytest.mark.parametrize("method", METHODS)
def test_rounding_that_builds_up_over_the_most_dimensions_loses_no_tie(metric, method):
    rng = np.random.default_rng(3)
    row = rng.choice([0.1, 0.7, -1.3], 8192)
    values = np.array([rng.permutation(row) for _ in range(70)] + [np.zeros(8192)] * 71).T.copy()
    space, allowed = space_of(8192, metric), np.arange(141) < 70
    queries = np.full((1, 8192), float(metric == "cosine"))
    assert_exact(Index(space, values, method=method), space, values, queries, 30, allowed)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "hamming"])
@pytest.mark.parametrize("method", METHODS)
def test_gaps_that_underflow_float64_still_tie(metric, method, budgets):
    values = np.random.default_rng(4).normal(size=(2, 300)) * 1e-300
    space = Space(metric, None, 1.0, np.full(2, 1e50), 2)
    [(rows, found)] = found_by(Index(space, values, method=method), np.zeros((1, 2)), 1)
    assert (len(rows), found.max()) == (300, 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batch", [1, 500])
def test_small_gaps_on_a_huge_offset_are_exact(method, batch):
    values = 1e9 + np.array([[139.0, 0, 5, *range(140, 1000)]])
    answers = found_by(Index(space_of(1), values, method=method), np.full((batch, 1), 1e9), 3)
    assert_same(answers, [([0, 1, 2], [139, 0, 5])] * batch)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [0, 1, 127, 128, 129, 4097])
def test_only_rows_that_exist_and_are_allowed_are_returned(method, rows):
    index = Index(space_of(2), np.zeros((2, rows)), method=method)
    queries = np.array([[3.0, 4.0]])
    for k in (1, 100_000):
        assert_same(found_by(index, queries, k), [(np.arange(rows), np.full(rows, 5))])
        assert_same(found_by(index, queries, k, np.zeros(rows, dtype=bool)), [([], [])])
        assert_same(found_by(index, queries, k, max_distance=4.9), [([], [])])
        assert_same(found_by(index, queries * np.nan, k), [([], [])])
        assert_same(found_by(index, queries, k, max_distance=-1), [([], [])])
    assert list(found_by(index, queries[:0], 1)) == []


@pytest.mark.parametrize("method", METHODS)
def test_rows_that_share_no_feature_do_not_crowd_out_those_that_do(method):
    values = np.array([[np.nan] * 500 + [1, 2], [2.0] * 502])
    index = Index(space_of(2, missing_cost=0), values, method=method)
    assert_same(found_by(index, np.array([[0, np.nan]]), 2), [([500, 501], [1, 2])])


@pytest.mark.parametrize(
    ("dimensions", "rows", "method"), [(3, 2000, "scan"), (3, 70_001, "blocks"), (20, 20_001, "blocks")]
)
def test_the_chosen_method_is_exact_from_several_threads_at_once(dimensions, rows, method):
    rng = np.random.default_rng(5)
    space, values = space_of(dimensions), rng.normal(size=(dimensions, rows))
    index = Index(space, values, threads=3)
    assert index.method == method
    queries = rng.normal(size=(9, dimensions))
    requests = [(10, None), (1000, None), (40_000, None), (10, values[0] > 2)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda request: assert_exact(index, space, values, queries, *request), requests))


@pytest.mark.parametrize(("method", "dimensions"), [("scan", 16), ("blocks", 3), ("blocks", 16)])
def test_few_rows_are_measured_despite_an_offset_and_an_outlier(method, dimensions, measured, scanned):
    rng = np.random.default_rng(6)
    values, queries = 1e9 + rng.normal(size=(dimensions, 50_000)), 1e9 + rng.normal(size=(20, dimensions))
    values[0, 0] = 1e100
    assert_exact(Index(space_of(dimensions), values, method=method), space_of(dimensions), values, queries, 10)
    assert 0 < sum(measured) < 20 * 100
    assert bool(scanned) == (method == "scan")


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "cosine"])
def test_own_features_scales_and_filters_stay_on_the_fast_path(metric, measured, scanned):
    rng = np.random.default_rng(13)
    values, queries = rng.normal(size=(8, 30_000)), rng.normal(size=(20, 8))
    space, allowed, scales = space_of(8, metric), values[0] > 1, None
    if metric != "cosine":
        values[6:], queries[:, 6:] = values[6:].round(), queries[:, 6:].round()
        values[rng.random(values.shape) < 0.05], queries[:, 1] = np.nan, np.nan
        space, scales = replace(space, numeric=6), np.array([0.2, 1, 1, 5, 1, 1, 9, 9])
    asked = space if scales is None else replace(space, scales=scales)
    expected = [by_measuring_all(asked, values, query, 10, allowed) for query in queries]
    assert_same(found_by(Index(space, values), queries, 10, allowed, scales=scales), expected)
    assert (not scanned) and sum(measured) < 2 * sum(len(rows) for rows, _ in expected)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine"])
@pytest.mark.parametrize("points", [1, 16])
def test_a_radius_alone_scores_every_row_wherever_the_point_lies_and_whoever_is_allowed(metric, points, monkeypatch):
    """Private votes ask this way, and their work must not tell which rows are near."""
    rng = np.random.default_rng(14)
    values, stretches = rng.normal(size=(4, 70_000)), []
    searched = Index(space_of(4, metric), values)
    assert searched.method == "blocks"
    for kind in (scan.CompiledScores, scan.ProductScores):

        def recording(self, values, start, stop, scores=kind.scores):
            stretches.append((start, stop))
            return scores(self, values, start, stop)

        monkeypatch.setattr(kind, "scores", recording)
    seen = set()
    for centre, share_allowed in [(0.1, 1), (50, 1), (0.1, 0.01)]:
        stretches.clear()
        queries, allowed = np.full((points, 4), centre), rng.random(70_000) < share_allowed
        assert_exact(searched, space_of(4, metric), values, queries, sys.maxsize, allowed, 0.1)
        assert sum(stop - start for start, stop in stretches) == 70_000
        seen.add(tuple(sorted(stretches)))
    assert len(seen) == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_on_identical_rows_holds_one_answer_at_a_time(method):
    index = Index(space_of(2), np.ones((2, 100_000)), method=method)
    parts = index.nearest(np.random.default_rng(7).random((256, 2)), 10)
    assert [np.diff(part.offsets).tolist() for part in parts] == [[100_000]] * 256


@pytest.mark.parametrize("method", METHODS)
def test_a_repeated_row_is_measured_once_and_not_confused_with_its_near_twin(method, measured):
    rng = np.random.default_rng(9)
    values = rng.integers(2, size=(2, 40_000)) / 3
    values[0, ::401] += rng.normal(size=100) * 1e-13
    queries = np.array([[0.1, 0], [0.3, 0.5]])
    assert_exact(Index(space_of(2), values, method=method), space_of(2), values, queries, 50)
    assert 0 < sum(measured) < 1000


def test_kd_order_is_a_permutation_with_small_leaves():
    values = np.random.default_rng(8).random((2, 140_001)) * [[1], [1e6]] - 0.5
    norm = Norm.of(replace(space_of(2), scales=np.array([1, 1e6])))
    order = kd_order(lambda dimensions, rows: values[dimensions, rows], 140_001, norm, 64, 2)
    assert np.array_equal(np.sort(order), np.arange(140_001))
    sides = np.ptp(values[:, order[:128_000]].reshape(2, -1, 64), axis=2) / [[1], [1e6]]
    assert np.median(sides.max(axis=0)) < 2 * (64 / 140_001) ** 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((1, 2)), 0), "at least 1"),
        ((np.zeros((1, 3)), 1), "2 dimensions"),
        ((np.zeros((1, 2)), 1, np.ones(4, dtype=bool)), "5 rows"),
    ],
)
def test_misshapen_arguments_never_reach_a_kernel(arguments, message):
    with pytest.raises(ValueError, match=message):
        Index(space_of(2), np.zeros((2, 5)), method="blocks").nearest(*arguments)


def test_rows_too_faint_to_have_a_sure_direction_are_scanned():
    values = np.random.default_rng(15).normal(size=(3, 300)) * np.resize([1, 1e-200, 0], 300)
    searched = Index(space_of(3, "cosine"), values, method="blocks")
    assert searched.method == "scan"
    assert_exact(searched, space_of(3, "cosine"), values, values.T[:20], 3)


def test_no_kind_of_array_sends_a_query_to_the_compiler(pruning):
    values = np.asfortranarray(np.random.default_rng(16).normal(size=(3, 600)))
    queries, allowed = values[:, :20:2].T.astype(np.float32), np.ones(1200, dtype=bool)[::2]
    queries.flags.writeable = allowed.flags.writeable = False
    searched = Index(Space("minkowski", 1, 1, np.ones(6, dtype=int)[::2], np.int32(3)), values, method="blocks")
    for k in (np.int32(3), 1000):
        assert len(Neighbors.join(searched.nearest(queries, k, allowed, 2)).offsets) == 11
    from site_agent.search.kernels.norms import score_stretch

    assert len(pruning.search.signatures) == len(score_stretch.signatures) == 1


def test_a_failure_in_shared_work_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        share(lambda start, stop: 1 / (start - 30), 100, 10, threads=2)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("extreme", [False, True])
def test_a_query_s_own_scales_replace_the_schema_s(metric, extreme, budgets):
    rng = np.random.default_rng([10, *metric.encode()])
    table = Table(rng, metric, "tied", 300, holes=extreme)
    scales = rng.choice([[0.01, 1, 30], [1e-50, 1, 1e50]][extreme], len(table.values))
    if metric == "cosine":
        scales[1:2] = np.inf
    space, allowed = replace(table.space, scales=scales), rng.random(300) < 0.8
    expected = [by_measuring_all(space, table.values, query, 5, allowed) for query in table.queries]
    for each in table.indexes:
        assert_same(found_by(each, table.queries, 5, allowed, scales=scales), expected)


@pytest.mark.parametrize(
    ("metric", "draw"),
    [
        ("euclidean", lambda rng, shape: rng.pareto(0.7, shape)),
        ("manhattan", lambda rng, shape: np.where(rng.random(shape) < 0.01, 9999, rng.normal(size=shape))),
        ("euclidean", lambda rng, shape: 1.0 * (rng.random(shape) < 0.1)),
        ("chebyshev", lambda rng, shape: 1.0 * rng.integers(4, size=shape)),
        ("hamming", lambda rng, shape: 1.0 * rng.integers(100, size=shape)),
    ],
    ids=["heavy tails", "stray values", "ties at zero", "ties further out", "hamming"],
)
def test_remote_rows_and_ties_leave_the_kernels_few_rows_to_measure(metric, draw, pruning, scanned, monkeypatch):
    rng, kernel, counts = np.random.default_rng(5), pruning.search, []

    def counting(table, points, found, *others):
        kernel(table, points, found, *others)
        counts.append(found.counts[:, 2].sum())

    monkeypatch.setattr(pruning, "search", counting)
    space, values, queries = space_of(10, metric), draw(rng, (10, 30_000)), draw(rng, (20, 10))
    assert_exact(Index(space, values, threads=1), space, values, queries, 5)
    assert not scanned and 0 < sum(counts) < 20 * 800
