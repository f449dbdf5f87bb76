"""What a site withholds, each beside a table for which it need not."""

import itertools
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest

from fedknn.statistics import wire
from fedknn.statistics.messages import Summary
from fedknn.v1 import statistics_pb2 as pb
from site_agent.statistics import cells
from site_agent.statistics.tally import Tally
from site_agent.statistics.variables import Variable
from tests.support.aggregates import Site, schema_for

ROWS = 600


def table(**columns):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.normal(50, 9, ROWS), "y": rng.choice(["no", "yes"], ROWS)} | columns)


def runs(**counts):
    """A category column. Its last name takes the rows that are left."""
    *names, last = counts
    return ([name for name in names for _ in range(counts[name])] + [last] * ROWS)[:ROWS]


def site(frame, **options):
    return Site(schema_for(frame, outcomes=options.pop("outcomes", {})), frame, **options)


def block(products, one, other):
    rows, columns = ([i for i, term in enumerate(products.terms) if term.name == name] for name in (one, other))
    return products.sums[np.ix_(rows, columns)]


def test_a_rare_category_takes_another_with_it_and_its_name_stays_home():
    frame = table(c=runs(rarity=3, second=40, third=100, usual=...))
    assert site(frame).answer().features["c"] == Summary(ROWS, counts={"usual": 457, "third": 100}, withheld=True)
    for products in (False, True):
        sent = [wire.encode_reply(site(frame, min_cell=least).answer(products=products)) for least in (10, 3)]
        assert [b"rarity" in each or b"second" in each for each in sent] == [False, True]


def test_no_small_count_of_three_declared_categories_follows_from_what_is_shown():
    variable, alike = Variable("c", False, "c", True), defaultdict(list)
    for counts in itertools.product(range(36), repeat=3):
        if sum(counts) <= 36:
            tally = Tally([variable], 10)
            tally.categories[variable].counts = +Counter(dict(zip("abc", counts, strict=True)))
            alike[sum(counts), *cells.screen(tally).counts[variable].items()].append(counts)
    for (total, *_), tables in alike.items():
        for possible in map(set, zip(*tables, strict=True)):
            assert total < 10 or len(possible) > 1 or not 0 < min(possible) < 10, tables


def test_a_class_of_categories_does_not_give_its_rare_member_away():
    frame = table(disease=runs(a1=3, a2=200, b1=20, b2=100, b3=...))
    assert "a2" in site(frame).answer().features["disease"].counts
    found = site(frame.assign(group=frame.disease.str[0])).answer().features
    assert found["group"].counts["a"] == 203 and not {"a1", "a2"} & found["disease"].counts.keys()


@pytest.mark.parametrize(
    ("values", "present", "given"),
    [
        ([1.0] * 9 + [np.nan] * 591, None, False),
        ([*range(10)] + [np.nan] * 590, 10, True),
        ([1] * 9 + [0] * 591, ROWS, False),
        ([1] * 10 + [0] * 590, ROWS, True),
        ([2] * 3 + [1] * 297 + [0] * 300, ROWS, False),
        ([*range(1, 10)] + [0] * 591, ROWS, False),
    ],
)
def test_a_number_that_a_few_rows_decide_has_no_mean_and_no_products(values, present, given):
    held = site(table(n=values), parts=3)
    found = held.answer().features["n"]
    assert (found.present, bool(found.mean), found.withheld) == (present, given, not given)
    assert bool(block(held.answer(products=True).products, "n", "n").size) == given


def test_an_outcome_that_rereads_a_column_is_given_only_if_it_agrees():
    frame = table(time=np.arange(ROWS) + 1.0)
    outcomes = {"death": {"kind": "survival", "time": "time", "event": "y"}}
    assert site(frame, outcomes=outcomes).answer().outcomes["death"].counts["event"] == (frame.y == "yes").sum()
    frame.loc[0, "time"] = np.nan  # the label's counts less the events' would be this patient's
    held = site(frame, outcomes=outcomes)
    assert held.answer().outcomes["death"].counts == {} and held.answer("death", products=True).products is None


def test_asking_for_another_outcome_changes_no_feature_s_sum():
    frame = table(z=np.arange(ROWS) % 50 * 1.0, stay=[np.nan, *range(ROWS - 1)])
    held = site(frame, outcomes={"stay": {"kind": "number"}})
    label, stay = (held.answer(outcome, products=True).products for outcome in ("y", "stay"))
    assert block(label, "x", "z") == block(stay, "x", "z") and block(label, "x", "x") == block(stay, "x", "x")
    assert not block(label, "stay", "stay").size and not block(stay, "y", "y").size


def test_the_baseline_is_plain_leave_one_out_knn():
    frame = table().assign(y=lambda frame: np.where(np.sin(frame.x) > 0, "yes", "no"))
    x, y = frame.x.to_numpy(), (frame.y == "yes").to_numpy()
    predicted = y[np.abs(x - x[:, None]).argsort(axis=1)[:, 1:11]].mean(axis=1)
    found = site(frame).answer(products=True).products.baseline
    assert found[:2] == (ROWS, round(1 - ((y - predicted) ** 2).mean() / y.var(), 3))


@pytest.mark.parametrize(("cases", "given"), [(12, False), (120, True)])
def test_the_baseline_is_withheld_if_a_class_is_small_in_its_sample(cases, given, monkeypatch):
    monkeypatch.setattr("site_agent.statistics.baseline._MAX_ROWS", 200)
    assert bool(site(table(y=runs(yes=cases, no=...))).answer(products=True).products.baseline) == given


def test_products_are_the_rounded_sums_of_the_clipped_table_however_it_is_divided():
    rng = np.random.default_rng(1)
    frame = table(big=1e9 + rng.normal(size=ROWS), skewed=rng.exponential(size=ROWS), c=rng.choice([*"abc"], ROWS))
    frame.loc[:2, "skewed"] = None
    shown = {name: each for name, each in site(frame).answer().features.items() if each.mean}
    standard = {name: ((frame[name] - s.mean[0]) / s.sd[0]).clip(-2, 2).fillna(0) for name, s in shown.items()}
    plain = pd.get_dummies(frame.assign(**standard), dtype=float)
    for parts in (1, 4):
        found = site(frame, parts=parts).answer(products=True).products
        names = [f"{term.name}_{term.category}" if term.category else term.name for term in found.terms]
        units = np.array([shown[term.name].sd[0] if term.name in shown else 1 for term in found.terms])
        sums = found.sums / np.outer(units, units)
        assert sums == pytest.approx(plain[names].cov().to_numpy() * (ROWS - 1), abs=2.5)
        assert sums[names.index("x")] / 5 == pytest.approx((sums[names.index("x")] / 5).round())


def test_two_columns_that_differ_by_one_cell_do_not_give_its_value():
    errors = []
    for row in range(40):
        frame = table().assign(peak=lambda frame, row=row: frame.x.mask(frame.index == row))
        first, peak = (site(frame).answer().features[name] for name in ("x", "peak"))
        errors.append(first.present * first.mean[0] - peak.present * peak.mean[0] - frame.x[row])
        assert abs(first.mean[0] - frame.x.mean()) < frame.x.sem()
    assert np.std(errors) >= 0.9 * frame.x[:40].std()  # no better than guessing the mean


@pytest.mark.parametrize("usual", [0, 21, -1e6])
def test_the_one_patient_in_a_ward_who_differs_is_not_given_away_whatever_is_usual(usual):
    oxygen = np.append(np.zeros(500), np.arange(100) / 2 + 1)
    found = []
    for own in (20, 35, 50):
        oxygen[0] = own
        found.append(site(table(ward=runs(a=40, b=...), oxygen=usual + oxygen)).answer(products=True).products)
    assert [len(each.terms) for each in found] == [6] * 3
    in_sds = [
        block(each, "ward", "oxygen")[0, 0] / site(table(o=oxygen)).answer().features["o"].sd[0] for each in found
    ]
    assert np.ptp(in_sds) < 0.3


def test_the_rows_far_outnumber_the_sums_that_hold_their_outcomes():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(205, 21))).add_prefix("x").rename(columns={"x20": "y"})
    few, enough = (Site(schema_for(frame, kind="number"), frame[:rows]) for rows in (204, 205))
    assert few.answer(products=True).products is None
    sent = pb.DescribeResponse.FromString(wire.encode_reply(enough.answer(products=True))).products
    assert np.isfinite(sent.bends).sum() == 20 and not any(sent.bins)
