"""Totals are over the very rows that an ordinary query finds."""

import math
import random
from collections import Counter

import pytest

from coordinator.outcomes import kind_of
from coordinator.selection.reach import Reach
from fedknn.errors import InputError, ProtocolError
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema
from site_agent.totals.session import Rules
from tests.support import inprocess, oracle
from tests.support.relayed import Roster

TABLES = {
    "id": "id",
    "label": {"name": "class", "values": ["a", "b", "c"]},
    "features": {
        "x": {"kind": "number", "scale": 2.0},
        "y": {"kind": "number"},
        "arm": {"kind": "category", "values": ["new", "old", "none"]},
    },
    "outcomes": {
        "cost": {"kind": "number"},
        "life": {"kind": "survival", "time": "days", "event": "end", "values": {"event": [1], "censored": [0]}},
        "relapse": {
            "kind": "survival",
            "time": "days",
            "event": "cause",
            "values": {"event": [1], "competing": [2], "censored": [0]},
        },
    },
}
SPREADS = {
    "smooth": lambda rng: rng.gauss(0, 1),
    "tied": lambda rng: float(rng.randrange(3)),
    "equal": lambda rng: 1.0,
    "huge": lambda rng: rng.gauss(0, 1e9),
    "tiny": lambda rng: rng.gauss(0, 1e-12),
    "a last bit apart": lambda rng: 100 + rng.randrange(4) * math.ulp(100),
}


def patient(rng, spread, name):
    cause = rng.randrange(3)
    return {
        "id": name,
        "x": spread(rng),
        "y": spread(rng),
        "arm": rng.choices(["new", "old", "none"], [1, 6, 2])[0],
        "class": rng.choice("abc"),
        "cost": rng.gauss(-3, 1) * 10 ** rng.randrange(-3, 9),
        "days": float(rng.randrange(1, 400) if cause else 1000),
        "end": min(cause, 1),
        "cause": cause,
    }


def federation(rng, sizes, spread="smooth", metric="euclidean", rules=None):
    """The roster, and all its patients. Every site also has one whom the filter `x>-1e50` leaves out."""
    tables = TABLES | {"metric": metric}
    schema = Schema.from_tables(tables)
    by_site = {}
    for site, size in enumerate(sizes):
        rows = [patient(rng, SPREADS[spread], f"{site}-{row}") for row in range(size)]
        by_site[f"s{site}"] = [*rows, patient(rng, SPREADS[spread], f"{site}-odd") | {"x": -1e60}]
    held = {
        name: inprocess.table(schema, {column: [row[column] for row in rows] for column in rows[0]})
        for name, rows in by_site.items()
    }
    return Roster(held, rules), {row["id"]: row for rows in by_site.values() for row in rows}


def in_line(roster, point, **keywords):
    """The patients of all sites in the order of their keys, as an ordinary query ranks them."""
    opening, _ = roster.opening([point], 1, **keywords)
    keyed = []
    for name, table in roster.tables.items():
        lists = table.shortlists(opening.question, len(table), math.inf, roster.secret(name))
        keyed += zip(lists.keys.tolist(), lists.patients, strict=True)
    return [(distance, name) for (distance, _), name in sorted(keyed)]


def summed(streams, position):
    logs = [stream.session.summed for stream in streams.values() if stream.session.summed]
    pairs = [pair for log in logs for pair in zip(log["points"], log["patients"], strict=True)]
    return sorted(name for point, name in pairs if point == position)


@pytest.mark.parametrize("seed", range(36))
def test_the_winners_are_those_of_an_ordinary_query(seed):
    rng = random.Random(seed)
    spread = list(SPREADS)[seed % len(SPREADS)]
    metric = rng.choice(["euclidean", "manhattan", "chebyshev", "hamming"])
    sizes = [rng.choice([0, 0, 1, 7, 40]) for _ in range(rng.randint(3, 6))]
    roster, patients = federation(rng, sizes, spread, metric)
    k = rng.choice([1, 2, 10, 30, max(sum(sizes), 1), 200])
    points = [patient(rng, SPREADS[spread], "") for _ in range(5)]
    streams = roster.streams()
    results = roster.ask(points, k, streams, where="x>-1e50")
    in_reach = [row for row in patients.values() if row["x"] > -1e50]
    for position, (point, result) in enumerate(zip(points, results, strict=True)):
        winners = in_line(roster, point, where="x>-1e50")[:k]
        nearest = oracle.neighbors(TABLES | {"metric": metric}, in_reach, point, k)
        assert [distance for distance, _ in winners] == pytest.approx([distance for distance, _ in nearest], abs=0)
        assert summed(streams, position) == sorted(name for _, name in winners)
        assert result.votes == Counter(patients[name]["class"] for _, name in winners)
        assert result.neighbors is None
        if winners:
            low, high = result.reach
            farthest = winners[-1][0]
            assert result.patients == len(winners)
            assert (low < farthest or low == farthest == 0) and farthest <= (high or math.inf)
    assert len({tuple(stream.sizes[1:]) for stream in streams.values()}) == 1  # no size shows a site's share


@pytest.mark.parametrize("seed", range(12))
def test_groups_have_the_reach_of_an_ordinary_comparison(seed):
    rng = random.Random(seed)
    spread = list(SPREADS)[seed % 3]
    min_k, max_k = rng.choice([1, 4]), rng.choice([12, 1000])
    rules = {"s0": Rules(min_k, 1000), "s1": Rules(1, max_k)}
    roster, patients = federation(rng, [rng.choice([0, 10, 80]) for _ in range(4)], spread, rules=rules)
    k = rng.choice([4, 8])
    rule = Reach(k, most=min(10 * k + 1, max_k) - 1)
    points = [patient(rng, SPREADS[spread], "") for _ in range(4)]
    streams = roster.streams()
    for position, result in enumerate(roster.ask(points, k, streams, by="arm")):
        groups = {"new": [], "old": [], "none": []}
        for _, name in in_line(roster, points[position], features="x,y"):
            arm = patients[name]["arm"]
            if rule.passed([len(members) + (group == arm) for group, members in groups.items()]):
                break
            groups[arm].append(name)
        given = {arm: members if len(members) >= min_k else [] for arm, members in groups.items()}
        assert summed(streams, position) == sorted(name for members in given.values() for name in members)
        assert list(result.groups) == list(groups)
        for arm, members in given.items():
            assert result.groups[arm].votes == Counter(patients[name]["class"] for name in members)
            assert result.groups[arm].patients == (len(members) or None)
        assert all(given.values()) or not result.comparable


def test_a_group_that_lies_only_at_the_edge_is_not_comparable():
    schema = Schema.from_tables(TABLES)

    def comparison(shift):
        rng = random.Random(1)
        tables = {}
        for site in "abc":
            rows = [patient(rng, SPREADS["smooth"], f"{site}{row}") for row in range(150)]
            rows = [row | {"arm": rng.choice(["new", "old", "none"])} for row in rows]
            rows = [row | {"y": abs(row["y"]) + shift} if row["arm"] == "none" else row for row in rows]
            tables[site] = inprocess.table(schema, {column: [row[column] for row in rows] for column in rows[0]})
        return Roster(tables).ask([{"x": 0, "y": 0}], 30, by="arm", features="x,y")[0]

    assert comparison(0.0).comparable
    assert "“none” are much less like" in comparison(1.0).warnings[0]
    assert not comparison(1.0).comparable


@pytest.mark.parametrize("seed", range(4))
def test_means_and_curves_are_those_of_the_winners(seed):
    rng = random.Random(seed)
    roster, patients = federation(rng, [50, 0, 70, 20], "tied" if seed % 2 else "smooth")
    point = patient(rng, SPREADS["smooth"], "")
    winners = [patients[name] for _, name in in_line(roster, point)[:60]]

    ordinary = kind_of(roster.schema.outcome("cost")).estimate([1] * 60, [row["cost"] for row in winners])
    (mean,) = roster.ask([point], 60, outcome="cost")
    assert mean.prediction == ordinary.prediction
    assert mean.interval == pytest.approx(ordinary.interval, rel=1e-12)

    at = (45.0, 200.0, 365.0)  # nobody is censored before the last, so a life table loses nothing
    for outcome, column in [("life", "end"), ("relapse", "cause")]:
        labels = [FollowUp(row["days"], row[column] == 1, row[column] == 2) for row in winners]
        ordinary = kind_of(roster.schema.outcome(outcome), at=at).estimate([1] * 60, labels)
        (curve,) = roster.ask([point], 60, outcome=outcome, at=at)
        for got, due in zip(curve.survival, ordinary.survival, strict=True):
            assert (got.time, got.probability, got.risk[0]) == pytest.approx((due.time, due.probability, due.risk[0]))


def test_the_strictest_min_k_withholds_at_every_site():
    roster, _ = federation(random.Random(0), [3, 4, 2], rules={"s1": Rules(10, 1000)})
    point = {"x": 0, "y": 0, "arm": "old"}
    streams = roster.streams()
    (nine,) = roster.ask([point], 20, streams, where="x>-1e50")
    assert (nine.prediction, nine.votes, nine.patients, nine.reach) == (None, {}, None, None)
    assert "min_k" in nine.warnings[0]
    assert summed(streams, 0) == []
    (twelve,) = roster.ask([point], 20)
    assert twelve.patients == sum(twelve.votes.values()) == 12
    assert "Only 12 of the 20" in twelve.warnings[0]


def test_a_point_in_the_wrong_units_is_warned_of():
    roster, _ = federation(random.Random(0), [30, 30, 30])
    near, far = roster.ask([{"x": 0, "y": 0, "arm": "old"}, {"x": 900, "y": 0, "arm": "old"}], 10)
    assert near.warnings == []
    assert far.warnings[0].startswith("Nobody is similar")
    assert far.reach == (64, None)


def test_sites_with_one_secret_and_one_table_give_an_error():
    roster, _ = federation(random.Random(0), [5, 5, 5], "equal")
    roster.secret = lambda name: b"copied"
    with pytest.raises(ProtocolError, match="same ID"):
        roster.ask([{"x": 0, "y": 0}], 4, features="x,y")


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"weights": "distance"}, "no distances"),
        ({"max_distance": 1}, "no distances"),
        ({"explain": True}, "no distances"),
        ({"min_sites": 2}, "one site's share"),
        ({"sites": "s0,s1"}, "one site's share"),
        ({"private": True}, "Choose one"),
        ({"outcome": "life", "at": range(1, 40)}, "1 to 32"),
    ],
)
def test_what_cannot_work_says_why(keywords, reason):
    roster, _ = federation(random.Random(0), [1, 1, 1])
    with pytest.raises(InputError, match=reason):
        roster.opening([{"x": 0, "y": 0, "arm": "old"}], 10, **keywords)
