"""The three strategies against real site sessions, in memory."""

import random
import statistics

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.selection import batch
from fedknn.protocol import messages as m
from fedknn.schema.points import Points
from tests.support.listed_site import FITS, Site, label_of


def federate(tables, k, strategy, rng=None):
    """`tables[site][point]` holds distances. Returns the selections, the sites and the number of round trips."""
    seeded = random.Random(0)
    sites = {f"s{i}": Site(table, k, seeded) for i, table in enumerate(tables)}
    count = len(tables[0])
    question = m.Question(Points(np.zeros((count, 1)), [()] * count))
    rounds = batch.select(list(sites), question, k, FITS, batch.STRATEGIES[strategy], rng or seeded)
    replies, trips = None, 0
    try:
        while True:
            replies = {name: sites[name].reply(request) for name, request in rounds.send(replies).items()}
            trips += 1
    except StopIteration as finished:
        selections = list(finished.value)
    for point, selection in enumerate(selections):
        pooled = sorted((key, name, label_of(key)) for name, site in sites.items() for key in site.keys[point])
        assert selection.winners == pooled[:k]
    winners = sum(len(each.winners) for each in selections)
    assert sum(site.labels for site in sites.values()) == winners
    assert sum(len(site.shown) for site in sites.values()) - winners == sum(s.other_distances for s in selections)
    assert max(len(each.rounds) for each in selections) <= trips
    return selections, sites, trips


@st.composite
def federations(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    sizes = draw(st.lists(st.sampled_from([0, 0, 1, 2, 5, 30, 200]), min_size=1, max_size=7))
    levels = draw(st.sampled_from([1, 2, 5, 10**9]))  # few levels give mass ties
    shift, points = draw(st.sampled_from([0, 0.2, 2])), draw(st.integers(1, 3))
    tables = [
        [rng.integers(levels, size=size) + int(shift * levels * rng.random()) for _ in range(points)] for size in sizes
    ]
    return tables, draw(st.integers(1, sum(sizes) + 3))


@pytest.mark.parametrize("strategy", batch.STRATEGIES)
@settings(max_examples=150)
@given(federations())
def test_any_split_gives_the_pooled_answer(strategy, federation):
    federate(*federation, strategy)


class Unlucky(random.Random):
    """Draws every sample and pivot from one end."""

    def __init__(self, end):
        super().__init__(0)
        self.end = end

    def randint(self, a, b):
        return self.end(a, b)


@pytest.mark.parametrize("end", [min, max])
@settings(max_examples=40)
@given(federations())
def test_paper_is_exact_whatever_it_draws(end, federation):
    federate(*federation, "paper", Unlucky(end))


def test_paper_widens_a_pruning_that_left_fewer_than_k():
    tables = [[np.arange(300) * 8 + site] for site in range(8)]
    (selection,), _, _ = federate(tables, 250, "paper", Unlucky(min))
    assert sum(answer.counted for _, answer in selection.rounds[1].values()) < 250


def test_a_point_that_ends_early_takes_no_part_in_later_rounds():
    rng = np.random.default_rng(0)
    selections, _, trips = federate([[[], rng.random(500)] for _ in range(4)], 100, "ranks")
    assert [len(each.rounds) for each in selections] == [1, trips]


def test_ranks_shows_no_site_another_site_s_distance():
    rng = np.random.default_rng(0)
    _, sites, _ = federate([[rng.random(500)] for _ in range(4)], 100, "ranks")
    for site in sites.values():
        opening, *later, claims = site.requests
        assert all(probe.count_up_to is None for request in (opening.probes, *later) for probe in request.probes)
        assert set(claims.claims[0].ids) <= {row_id for _, row_id in site.keys[0]}


def nearest(rng, sites, k, shape):
    """Each site's k least distances. Its density of rows near the query decides its share of the winners."""
    density = {
        "even": np.ones(sites),
        "skewed": rng.permutation(1 / np.arange(1, sites + 1) ** 1.5),
        "uneven": rng.lognormal(0, 1.5, sites),
        "two sites": rng.permutation([1.0, 1.0] + [1e-6] * (sites - 2)),
        "one site": rng.permutation([1.0] + [1e-6] * (sites - 1)),
    }[shape]
    return [[np.cumsum(rng.exponential(1 / each, k))] for each in density]


@pytest.mark.parametrize("shape", ["even", "skewed", "uneven", "two sites", "one site"])
@pytest.mark.parametrize(("sites", "k", "trips", "others"), [(4, 10, 4, 10), (16, 100, 5, 130), (16, 1000, 6, 300)])
@pytest.mark.slow
def test_ranks_stays_within_its_round_trips_and_disclosures(sites, k, trips, others, shape):
    rng = np.random.default_rng(k)
    runs = [federate(nearest(rng, sites, k, shape), k, "ranks") for _ in range(2000 // k + 15)]
    assert all(len(selection.rounds) == counted and len(selection.winners) == k for (selection,), _, counted in runs)
    means = statistics.mean(run[2] for run in runs), statistics.mean(run[0][0].other_distances for run in runs)
    print(f"{sites} sites, k={k}, {shape}: {means[0]:.2f} round trips, {means[1]:.1f} other distances")
    assert means[0] <= trips and means[1] <= others
