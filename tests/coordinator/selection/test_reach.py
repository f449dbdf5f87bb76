"""Groups within one reach, against real site sessions in memory."""

import itertools
import random
import statistics
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator import Result
from coordinator.outcomes import comparison, kind_of
from coordinator.selection import reach
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.schema.points import Points
from tests.support import treated
from tests.support.listed_site import FITS, Site, label_of


def federate(tables, k, most):
    """`tables[group][site][point]` holds distances. Returns each group's selections, its sites, and the round trips."""
    seeded = random.Random(0)
    sites = [{f"s{i}": Site(table, most + 1, seeded) for i, table in enumerate(of_group)} for of_group in tables]
    count = len(tables[0][0])
    questions = [m.Question(Points(np.zeros((count, 1)), [()] * count)) for _ in tables]
    rounds = reach.select(list(sites[0]), questions, reach.Reach(k, most), FITS)
    replies = None
    for trips in itertools.count():
        try:
            requests = rounds.send(replies)
        except StopIteration as finished:
            return [list(selections) for selections in finished.value], sites, trips
        replies = {stream: sites[stream.number][stream.site].reply(sent) for stream, sent in requests.items()}


def pooled_walk(sites, point, k, most):
    line = [
        (key, group, name)
        for group, of_group in enumerate(sites)
        for name, site in of_group.items()
        for key in site.keys[point]
    ]
    winners = [[] for _ in sites]
    for key, group, name in sorted(line):
        winners[group].append((key, name, label_of(key)))
        if all(len(rows) > k for rows in winners) or len(winners[group]) > most:
            winners[group].pop()
            break
    return winners


@st.composite
def federations(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (draw(st.integers(2, 4)), draw(st.integers(1, 4)))
    levels = draw(st.sampled_from([1, 2, 5, 10**9]))  # few levels give mass ties
    shift = draw(st.sampled_from([0, 0.2, 2]))
    points = draw(st.integers(1, 3))

    def table(size):
        return [rng.integers(levels, size=size) + int(shift * levels * rng.random()) for _ in range(points)]

    tables = [list(map(table, sizes)) for sizes in rng.choice([0, 1, 2, 5, 30, 30, 100], shape)]
    k = draw(st.integers(1, 30))
    return tables, k, draw(st.sampled_from([k - 1, k, 2 * k, 10 * k]))


@settings(max_examples=100)
@given(federations())
def test_any_split_gives_the_pooled_answer_and_only_the_winners_labels(federation):
    tables, k, most = federation
    selections, sites, _ = federate(tables, k, most)
    for point, of_point in enumerate(zip(*selections, strict=True)):
        assert [selection.winners for selection in of_point] == pooled_walk(sites, point, k, most)
    for of_group, its_sites in zip(selections, sites, strict=True):
        winners = sum(len(selection.winners) for selection in of_group)
        others = sum(selection.other_distances for selection in of_group)
        assert sum(site.labels for site in its_sites.values()) == winners
        assert sum(len(site.shown) for site in its_sites.values()) == winners + others


@pytest.mark.parametrize(("k", "most"), [(1, 10), (2, 4)])
def test_over_all_random_marks_both_groups_lie_exactly_as_far(k, most):
    """Eight rows at the distances 0 to 7, each marked with a chance of one in five."""
    marks = list(itertools.product([0, 1], repeat=8))
    tables = [[[np.flatnonzero(np.array(mark) == group) for mark in marks]] for group in (0, 1)]
    (plain, marked), _, _ = federate(tables, k, most)
    expected_gap = 0
    for mark, *groups in zip(marks, plain, marked, strict=True):
        if all(group.winners for group in groups):
            near, far = (statistics.mean(Fraction(key[0]) for key, _, _ in group.winners) for group in groups)
            expected_gap += (far - near) * Fraction(1, 5) ** sum(mark) * Fraction(4, 5) ** mark.count(0)
    assert expected_gap == 0


def test_a_placebo_for_one_in_five_of_the_sickest_shows_no_effect():
    """The risk falls from 90% at the point to 30% at the 250th row. Equal k is there to show that this can fail."""
    rng = np.random.default_rng(0)
    kind = kind_of(Schema.from_tables(treated.SCHEMA).label)
    marks = rng.random((300, 250)) < 0.2
    ill = rng.random(marks.shape) < np.linspace(0.9, 0.3, 250)
    tables = [[[np.flatnonzero(mark == group) for mark in marks]] for group in (0, 1)]
    selections, _, _ = federate(tables, 30, 300)

    def differences(limit):
        for draw, of_point in enumerate(zip(*selections, strict=True)):
            groups = {}
            for name, selection in zip(("old", "new"), of_point, strict=True):
                rows = [int(key[0]) for key, _, _ in selection.winners[:limit]]
                groups[name] = Result.of(kind.estimate(rows, np.where(ill[draw, rows], "ill", "well").tolist()))
            yield comparison.compare("mark", groups, kind, []).differences[0]

    def is_fair(rows):
        significant = np.mean([row["low"] > 0 or row["high"] < 0 for row in rows])
        return abs(np.mean([row["estimate"] for row in rows])) < 0.02, significant < 0.08

    assert is_fair(list(differences(None))) == (True, True)
    assert is_fair(list(differences(30))) == (False, False)


def test_few_distances_leave_besides_the_winners():
    rng = np.random.default_rng(0)
    tables = [[rng.random((10, size)) for _ in range(4)] for size in (400, 100)]
    selections, _, trips = federate(tables, 100, 1000)
    others = sum(selection.other_distances for of_group in selections for selection in of_group)
    winners = sum(len(selection.winners) for of_group in selections for selection in of_group)
    assert trips <= 8 and others < winners / 5
