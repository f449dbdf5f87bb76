"""Sums without noise: their bound, any choice of rows, masks alone, and agreement with version 0.3.0."""

import json
import math

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.client import shells
from coordinator.options import Options
from coordinator.synopsis import making
from fedknn.errors import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import older_sums, wire
from fedknn.schema import Schema
from fedknn.sums.layout import Layout
from fedknn.sums.plan import Plan
from fedknn.sums.scope import Scope
from fedknn.sums.totals import Totals
from fedknn.sums.vectors import ONE
from fedknn.v1 import site_pb2 as pb
from site_agent.masks.agreement import Agreement
from site_agent.masks.roster import Declined
from site_agent.sums import add_up
from tests.support import inprocess, ward
from tests.support.harness import ROOT
from tests.support.sums import four_sums

SCHEMA = Schema.from_tables(ward.SCHEMA)
ROWS = ward.patients(40)
OUTCOMES = ["fate", "stay", "death", "grade"]
STORED = json.loads((ROOT / "tests/stored/synopses-255c09e/exact-sums.json").read_text())


def layout_for(outcome, **options):
    return Layout(SCHEMA, making.plan(SCHEMA, Options.of(SCHEMA, 1, {"outcome": outcome, **options}), 1.0, False))


def dataset(rows):
    return inprocess.table(SCHEMA, rows.reset_index(drop=True)).dataset


wild = st.one_of(st.floats(-1e12, 1e12), st.sampled_from([0.0, 1e-12, 1e12, -1e12, 1.0]))
cell = st.one_of(st.floats(-1e100, 1e100), st.sampled_from([math.nan, 1e100, -1e100, 0.0]))


@settings(max_examples=60)
@given(st.sampled_from(OUTCOMES), st.lists(wild, min_size=80, max_size=80), st.lists(cell, min_size=3, max_size=3))
def test_hostile_parameters_and_an_extreme_row_move_no_sum_past_its_bound(outcome, numbers, cells):
    layout = layout_for(outcome)
    draws = iter(numbers)

    def take(count, least=-math.inf):
        return tuple(max(next(draws), least) for _ in range(count))

    hostile = four_sums(
        layout,
        centres=take(layout.input_count),
        units=take(layout.input_count, 1e-12),
        norm=take(1, 1e-12)[0],
        targets=take(2 * layout.bins.count),
        weights=take(len(layout.terms)),
        edges=tuple(sorted(set(take(5)))),
    )
    rows = ROWS.copy()
    rows.loc[7, ["age", "noise", "stay", "days"]] = [*cells, abs(cells[0])]
    with_row = dataset(rows)
    without_row = dataset(rows.drop(7))
    for asked in hostile:
        asked.check(layout)
        difference = add_up(asked, layout, with_row) - add_up(asked, layout, without_row)
        assert sum(number**2 for number in difference.tolist()) <= ONE**2


@pytest.mark.parametrize(
    "change",
    [
        {"norm": math.nan},
        {"norm": 0.0},
        {"units": (0.0,) * 6},
        {"centres": (math.inf,) * 6},
        {"centres": ()},
        {"terms": (3, 3)},
        {"terms": (99,)},
        {"targets": (1.0,) * 6},
        {"edges": (1.0, 0.0)},
        {"weights": ()},
    ],
)
def test_malformed_parameters_are_refused_without_a_row(change):
    layout = layout_for("fate")
    spoilt = [asked for asked in four_sums(layout, **change) if all(hasattr(asked, name) for name in change)]
    assert spoilt
    for asked in spoilt:
        with pytest.raises(InputError, match="malformed"):
            asked.check(layout)


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_cohort_adds_up_as_a_table_of_those_rows_would(outcome):
    layout = layout_for(outcome, by="smoker")
    table = dataset(ROWS)
    is_old = (ROWS.age > 60).to_numpy()
    old_alone = dataset(ROWS[is_old])
    for asked in four_sums(layout):
        expected = add_up(asked, layout, old_alone)
        assert expected.any() and (add_up(asked, layout, table, is_old) == expected).all()
        assert not add_up(asked, layout, table, np.zeros(len(ROWS), bool)).any()


def test_totals_need_no_feature_and_masks_need_no_budget():
    layout = Layout(SCHEMA, Scope(outcome="fate"))
    exact = add_up(Totals(), layout, dataset(ROWS)).tolist()
    sites = {name: inprocess.Site(None) for name in ("north", "south", "west")}
    roster = {name: site.fingerprint for name, site in sites.items()}
    agreements = {name: Agreement(roster, "a count", site.key_pem) for name, site in sites.items()}
    keys = [agreement.offered for agreement in agreements.values()]
    replies = {name: m.MaskedVotes(agreement.agree(keys).hide(exact, [])) for name, agreement in agreements.items()}
    assert all(abs(reply.counts[0] - exact[0]) > 2**33 for reply in replies.values())
    pooled = Totals().read(layout, shells.sums_of(replies, len(exact), masked=True))
    assert pooled["rows"] == pytest.approx(120) and pooled["bins"][0] == pytest.approx(3 * ROWS.fate.sum())
    with pytest.raises(Declined, match="used already"):
        agreements["north"].agree(keys)


@pytest.mark.parametrize("case", STORED)
def test_what_version_0_3_0_asks_for_gets_the_sums_and_the_digests_that_it_got(case):
    plan = msgspec.convert(STORED[case]["plan"], Plan)
    assert json.loads(json.dumps(older_sums.plan_to_digest(plan))) == STORED[case]["plan"]
    layout = Layout(SCHEMA, plan)
    table = dataset(ward.patients(600))
    for stored, planned in zip(STORED[case]["rounds"], plan.rounds, strict=True):
        sent = pb.QueryRequest(sums=pb.Sums(**stored["parameters"]))
        request = wire.decode_request(sent.SerializeToString(), SCHEMA)
        assert request.asked.name == planned.kind
        assert add_up(request.asked, layout, table).tolist() == stored["sum"]
        assert older_sums.sum_to_digest(request.asked) == json.dumps(stored["parameters"]).encode()
        assert wire.decode_request(wire.encode_request(request, SCHEMA), SCHEMA) == request
