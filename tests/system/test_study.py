"""One schema and many questions, over real sites and a hub."""

import csv
import io
import json
import math
import random
import struct
from contextlib import ExitStack

import numpy as np
import pytest

from coordinator import InputError, RefusedError
from coordinator.client import hub_wire
from coordinator.client.assembly import LONELY
from coordinator.options import Options
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from tests.support import oracle, raw, study
from tests.support.harness import Trial
from tests.support.pair import CATEGORY, NUMBER, call, schema_of
from tests.support.relay import Relay
from tests.support.study import POINT

pytestmark = pytest.mark.slow

TABLES = {site: study.rows(site) for site in ("north", "south", "east")}
POOLED = list(TABLES.values())
SHARP = {"epsilon": 100.0, "delta": 0.01, "votes_per_record": 2, "max_radius": 4.0}  # too little noise to move a count
TIMED = schema_of(settings={"outcomes": {"death": {"kind": "survival", "time": "t", "event": "e"}}}, x=NUMBER)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """bob has the rules of the first release."""
    folder = tmp_path_factory.mktemp("study")
    with Trial(folder, study.SCHEMA, TABLES, hubs=["main"], analysts=["ana", "bob"]) as trial:
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy=SHARP))
        trial["main"].edit(lambda hub: hub["analysts"].update(bob={}))
        (folder / "q.json").write_text(json.dumps(POINT))
        yield trial.start()


@pytest.fixture(scope="module")
def federation(trial):
    with trial.open() as federation:
        yield federation


def command(trial, *arguments, analyst=None, **options):
    return call("coordinator", *arguments, cwd=trial.home(analyst), **options)


def fitted(times, events):
    from lifelines import KaplanMeierFitter

    return KaplanMeierFitter().fit(times, events)


def assert_curve(result, times, events, at=None):
    expected = fitted(times, events)
    band, wanted = expected.confidence_interval_, at or sorted({t for t, e in zip(times, events, strict=True) if e})
    assert [point.time for point in result.survival] == wanted
    for point in result.survival:
        due = [expected.predict(point.time), *band.asof(point.time), sum(time >= point.time for time in times)]
        due[1:3] = due[1:3] if 0 < due[0] < 1 else [None, None]
        assert [point.probability, point.low, point.high, point.at_risk] == pytest.approx(due, abs=1e-12)


def median(times, events):
    """lifelines' own can pass over an exact half, since it sums logarithms."""
    curve = fitted(times, events).survival_function_.iloc[:, 0]
    return next((time for time, probability in curve.items() if probability <= 0.5 + 1e-12), None)


@pytest.mark.parametrize("at", [None, [0, 17, 100, 170, 999]])
@pytest.mark.parametrize("k", [1, 2, 9, 40, 500])
def test_curve_band_and_median_equal_lifelines_on_the_pooled_neighbours(federation, k, at):
    for point in (study.point(random.Random(seed)) for seed in range(3)):
        result = federation.query(point, k, outcome="death", at=at)
        times, events = zip(
            *((row["days"], row["dead"]) for _, row in study.nearest(POOLED, point, k, "death")), strict=True
        )
        assert_curve(result, times, events, at)
        assert result.prediction == median(times, events)


@pytest.mark.parametrize(
    ("patients", "expected"),
    [
        ([(5, 0), (7, 0), (9, 0)], None),
        ([(5, 1)], 5),
        ([(5, 0)], None),
        ([(5, 1), (5, 0), (5, 1), (5, 1)], 5),
        ([(0, 1), (3, 0), (4, 1)], 4),
        ([(day, 1) for day in range(1, 11)], 5),
    ],
    ids=["all censored", "one event", "one censored", "all tied", "at time zero", "an exact half"],
)
def test_curves_at_the_edges(pair, patients, expected):
    lines = [f"{x},a,{time},{event}" for x, (time, event) in enumerate(patients)]
    tables = ["\n".join(["x,y,t,e", "99,a,,", *lines[turn::2]]) for turn in range(2)]
    pair.serve(TIMED, *tables, outcomes=["y", "death"])
    for at in (None, [4, 5, 6]):
        result = pair.ask([0], 20, outcome="death", at=at)
        assert_curve(result, *zip(*patients, strict=True), at)
        assert result.prediction == expected
    assert pair.call("query", "--point", "[0]", "--outcome", "death").stdout.count("#") > 60


def test_answers_under_random_outcomes_features_and_scales_equal_pooled_search(federation):
    rng = random.Random(0)
    for _ in range(60):
        names = rng.sample(["age", "scan"], 1) + rng.sample(["dose", "ward"], rng.randrange(3))
        point = {name: value for name, value in study.point(rng).items() if name in names}
        scales = {name: 10 ** rng.uniform(-2, 2) for name in study.SCHEMA["features"] if rng.random() < 0.6}
        k, outcome, strategy = rng.choice([1, 7, 30]), rng.choice([*study.COLUMNS]), rng.choice(["ranks", "paper"])
        result = federation.query(point, k, outcome=outcome, features=names, scales=scales, strategy=strategy)
        study.assert_exact(result, POOLED, point, k, outcome, scales=scales)


@pytest.mark.parametrize("metric", ["manhattan", "chebyshev", "cosine"])
def test_features_and_scales_under_other_metrics(pair, metric):
    rng, names = random.Random(metric), ("a", "b", "c")
    rows = [{name: rng.gauss(0, 1) for name in names} | {"y": rng.choice("pq")} for _ in range(60)]
    pair.serve(
        schema_of(settings={"metric": metric}, **dict.fromkeys(names, NUMBER)), rows[:30], rows[30:], scales=True
    )
    narrow = {"metric": metric, "features": {"a": NUMBER | {"scale": 3}, "c": NUMBER}}
    expected = oracle.neighbors(narrow, rows, {"a": 0.5, "c": -1}, 9)
    for point in ({"a": 0.5, "c": -1}, [-1, 0.5], [0.5, 77, -1]):
        oracle.assert_neighbors(pair.ask(point, 7, features="c,a", scales={"a": 3}).neighbors, expected, 7, "y")


def test_scales_from_flags_and_a_file_and_their_entry_in_the_log(trial):
    (trial.folder / "scales.toml").write_text("age = 99\ndose = 0.5\nscan = inf\n")
    point = {name: POINT[name] for name in ("age", "dose", "ward")}
    flags = ("--scales", "scales.toml", "--scale", "AGE=5", "--outcome", "stay", "--json")
    found = json.loads(command(trial, "query", "--point", json.dumps(point), *flags).stdout)["neighbors"]
    expected = study.nearest(POOLED, point, 10, "stay", {"age": 5, "dose": 0.5})
    assert [each["label"] for each in found] == [row["stay"] for _, row in expected]
    logged = call("site-agent", "audit", "show", "--json", cwd=trial["north"].folder).stdout.splitlines()[-1]
    assert json.loads(logged).items() >= {"outcome": "stay", "scales": {"age": 5, "dose": 0.5}}.items()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--outcome", "cost"], "Choose from outcome, stay, sent, death"),
        (["--at", "90"], "'outcome' is a category"),
        (["--outcome", "death", "--at", "-1"], "times of zero or more"),
        (["--outcome", "death", "--at", "nan"], "times of zero or more"),
        (["--outcome", "death", "--weights", "distance"], "counts every neighbour alike"),
        (["--outcome", "death", "--private"], "Private votes count classes"),
        (["--features", "agee"], "Did you mean 'age'"),
        (["--features", ""], "uses no feature"),
        (["--scale", "age"], "NAME=VALUE"),
        (["--scale", "age=0"], "scale of 'age'"),
        (["--scale", "age=nan"], "scale of 'age'"),
        (["--scales", "q.json"], "not valid TOML"),
        (["--point", json.dumps(POINT | {"age": 700})], "'age' is 700, outside its range of 0 to 120 years"),
    ],
)
def test_a_question_that_makes_no_sense_exits_with_2(trial, flags, words):
    point = [] if "--point" in flags else ["--point", "q.json"]
    assert words in command(trial, "query", *point, *flags, status=2).stderr


def test_every_way_of_giving_points_checks_the_range(trial, federation):
    import pyarrow as pa

    rows = [{"age": 50}, {"age": -1}]
    for given in (rows, pa.Table.from_pylist(rows), np.array([[50], [-1]])):
        with pytest.raises(InputError, match=r"row 2: 'age' is -1, outside"):
            federation.query_many(given, features=["age"])
    assert federation.query(POINT | {"age": 700}, features=["dose"]).complete


def test_predict_gives_the_curve_as_columns(trial, federation):
    (trial.folder / "points.csv").write_text("age\n40\n80\n")
    flags = ("--features", "age", "--outcome", "death", "--k", 30, "--at", "180")
    rows = list(csv.DictReader(io.StringIO(command(trial, "predict", "--points", "points.csv", *flags).stdout)))
    results = federation.query_many([[40], [80]], 30, features=["age"], outcome="death", at=180)
    expected = [result.survival[0].low for result in results]
    assert [float(row["survival_180_low"]) for row in rows] == expected == list(results.to_pandas()["survival_180_low"])


def test_only_the_chosen_outcome_of_the_winners_leaves(pair):
    rng = random.Random(0)
    rows = [
        {"x": x, "y": f"label{rng.random()}", "c": f"class{rng.random()}", "n": rng.random(), "t": rng.random(), "e": 1}
        for x in range(20)
    ]
    outcomes = {"c": CATEGORY, "n": NUMBER, **TIMED["outcomes"]}
    pair.serve(TIMED | {"outcomes": outcomes}, rows[::2], rows[1::2], outcomes=["y", *outcomes])
    before = pair.config.read_text()
    with ExitStack() as stack:
        stack.callback(pair.config.write_text, before)
        relays = [stack.enter_context(Relay(site, pair.folder)) for site in pair.sites.values()]
        for outcome, column in {"y": "y", "c": "c", "n": "n", "death": "t"}.items():
            pair.ask([-0.5], 5, outcome=outcome, strategy="gather")
            sent = b"".join(each for relay in relays for each in relay.sent)
            cells = [row[name] for row in rows for name in "ycnt"]
            left = {c for c in cells if (c.encode() if isinstance(c, str) else struct.pack("<d", c)) in sent}
            assert left == {row[column] for row in rows[:5]}
            for relay in relays:
                relay.sent.clear()


def test_a_site_gives_the_label_alone_and_no_scales_until_it_says_otherwise(pair):
    table = "x,y,t,e\n1,a,5,1\n"
    pair.serve(TIMED, table, table, outcomes=["Death"], scales=False)
    assert pair.ask([0], 1, outcome="death", scales={"x": 1}).prediction == 5
    for options, rule in [({}, "outcomes"), ({"outcome": "death", "scales": {"x": 2}}, "scales")]:
        with pytest.raises(RefusedError, match=f"rule: {rule}"):
            pair.ask([0], 1, **options)
    for site in pair.sites.values():
        site.edit(lambda tables: tables["clients"]["coordinator"].pop("outcomes"))
    pair.serve(TIMED, table, table)
    assert pair.ask([0], 1).prediction == "a"
    with pytest.raises(RefusedError, match="rule: outcomes"):
        pair.ask([0], 1, outcome="death")


def test_an_outcome_that_a_site_defines_differently_is_not_answered(trial):
    swapped = study.SCHEMA["outcomes"]["death"] | {"values": {"event": [0], "censored": [1]}}
    other = Schema.from_tables(study.SCHEMA | {"outcomes": {"death": swapped}})
    with raw.Client(trial["north"], trial.folder, other) as client:
        assert isinstance(client.converse(raw.opening(other, POINT, 3))[0], m.Answers)
        _, words = raw.failure(client.converse, raw.opening(other, POINT, 3, outcome="death"))
        assert "differs from the caller's in `values` of the outcome 'death'" in words


def test_an_analyst_gets_the_curve_on_the_grid_and_no_patients_time(trial, federation):
    grid, own = [30, 90, 180, 365, 730, 1095, 1825], federation.query(POINT, 40, outcome="death")
    with trial.open("ana") as analyst:
        whole, part = (analyst.query(POINT, 40, outcome="death", at=at) for at in (None, [180]))
        with pytest.raises(RefusedError, match="only at 30,90,180"):
            analyst.query(POINT, 40, outcome="death", at=[179])
    assert whole.survival == federation.query(POINT, 40, outcome="death", at=grid).survival
    assert part.survival == whole.survival[2:3] and whole.neighbors is None
    assert whole.prediction == part.prediction == min(time for time in grid if time >= own.prediction)
    options = Options.of(trial.schema, 40, {"outcome": "death"})
    request = hub_wire.encode_ask(options.question(raw.question(trial.schema, POINT).points), options, trial.schema, 9)
    with raw.Client(trial["main"], trial.home("ana")) as client:
        reply = client.call("Ask", request)
    assert not [each for each in own.neighbors if struct.pack("<d", each.label) in reply]
    printed = command(trial, "query", "--point", "../../q.json", "--outcome", "death", "--k", 40, analyst="ana").stdout
    assert "time of the grid" in printed and "1825" in printed


def test_an_analyst_gets_what_the_hub_has_turned_on_and_no_warning_from_distances(trial, federation):
    asked = {"outcome": "stay", "features": ["dose"], "scales": {"dose": 9}}
    with trial.open("ana") as ana, trial.open("bob") as bob:
        assert ana.query(POINT, 20, **asked).interval == federation.query(POINT, 20, **asked).interval
        assert bob.query(POINT, 20).intervals == federation.query(POINT, 20).intervals
        assert ana.query(POINT | {"scan": [6, 0]}).warnings == []
        for options, rule in [({"outcome": "stay"}, "outcomes"), ({"scales": {"age": 1}}, "scales")]:
            with pytest.raises(RefusedError, match=f"rule: {rule}"):
                bob.query(POINT, 20, **options)
    trial["main"].edit(lambda hub: hub["analysts"]["bob"].update(outcomes=["stay"]))
    assert trial["main"].reload()
    with trial.open("bob") as bob:
        assert bob.query(POINT, 20, outcome="stay").interval is None


def test_private_votes_take_any_category_outcome_from_one_budget(trial, federation):
    def votes(outcome):
        return federation.query({"age": 30}, 1, features=["age"], outcome=outcome, private=True, radii=[0.2]).votes

    near = [row for table in POOLED for row in table if abs(row["age"] - 30) <= 6]
    expected = {name: sum(row["discharge"] == name for row in near) for name in ("home", "hospice", "other")}
    assert votes("sent") == votes("sent") == expected
    assert sum(votes(None).values()) == sum(row["discharge"] is None and row["outcome"] is not None for row in near)


def test_max_radius_bounds_what_chosen_scales_reach(federation):
    far = POINT | {"dose": 500}
    assert federation.query(far, private=True, radii=[1], scales={"dose": 8}).complete
    with pytest.raises(RefusedError, match="limit of 1 under those scales"):
        federation.query(far, private=True, radii=[1.01], scales={"dose": 8, "age": 1})


def test_a_lonely_point_is_warned_of_and_an_ordinary_one_is_not(federation):
    assert federation.query(POINT | {"scan": [6, 0]}).warnings == [LONELY]
    assert federation.query(POINT, scales={"age": 1e-3}).warnings == []  # far by the query's scales alone
    ordinary = federation.query_many([study.point(random.Random(seed)) for seed in range(200)])
    assert not any(result.warnings for result in ordinary)


def test_where_no_scale_is_set_only_a_point_far_outside_is_lonely(pair):
    rng = random.Random(0)
    rows = [{"a": rng.gauss(200, 50), "b": rng.gauss(100, 30), "y": "p"} for _ in range(400)]
    pair.serve(schema_of(a=NUMBER, b=NUMBER), rows[:100], rows[100:200])
    assert sum(bool(result.warnings) for result in pair.ask_many(rows[200:], 10)) <= 2
    assert pair.ask([5000, 100], 10).warnings == [LONELY]


def test_the_estimators_take_an_outcome_features_and_scales(trial, federation):
    from coordinator.sklearn import FederatedKNeighborsClassifier, FederatedKNeighborsRegressor

    choices = {"features": ["age", "dose"], "scales": {"age": 3}}
    model = FederatedKNeighborsRegressor(trial.config, 7, outcome="stay", **choices).fit()
    assert math.isclose(model.predict([[50, 1]])[0], federation.query([50, 1], 7, outcome="stay", **choices).prediction)
    assert FederatedKNeighborsClassifier(trial.config, outcome="sent").fit().classes_.tolist() == [
        "home",
        "hospice",
        "other",
    ]
    with pytest.raises(InputError, match="Use Federation"):
        FederatedKNeighborsRegressor(trial.config, outcome="death").fit()
