"""A site's sums are bounded, noisy and paid for, whatever is asked and whatever a row holds."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from coordinator.options import Options
from coordinator.synopsis import making
from fedknn.errors import InputError, RefusedError
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.synopsis.layout import Layout, check_parameters
from fedknn.synopsis.plan import ONE, PORTIONS, Parameters
from site_agent.config import Privacy
from site_agent.private import ledger, noise, sums
from site_agent.private.budget import UNITS, Budget
from site_agent.private.synopsis import SynopsisSession
from tests.support import inprocess, raw, ward

SCHEMA = Schema.from_tables(ward.SCHEMA)
ROWS = ward.patients(40)
INPUTS, TERMS = 6, 10


def plan(outcome="fate", share=1.0, new_rows=False):
    return making.plan(SCHEMA, Options.of(SCHEMA, 1, {"outcome": outcome}), share, new_rows)


def parameters(layout, **changes):
    plain = Parameters(
        (0.0,) * INPUTS, (0.2,) * INPUTS, tuple(range(TERMS)), 1.0, (1.0,) * layout.bins, (1.0,) * TERMS, (0.0,)
    )
    return replace(plain, **changes)


wild = st.one_of(st.floats(-1e12, 1e12), st.sampled_from([0.0, 1e-12, 1e12, -1e12, 1.0]))
cell = st.one_of(st.floats(-1e100, 1e100), st.sampled_from([math.nan, 1e100, -1e100, 0.0]))


@settings(max_examples=60)
@given(
    st.sampled_from(["fate", "stay", "death", "grade"]),
    st.lists(wild, min_size=80, max_size=80),
    st.lists(cell, min_size=3, max_size=3),
)
def test_hostile_parameters_and_an_extreme_row_move_no_sum_past_its_bound(outcome, numbers, cells):
    layout, draw = Layout(SCHEMA, plan(outcome)), iter(numbers)

    def take(count, least=-math.inf):
        return tuple(max(next(draw), least) for _ in range(count))

    asked = Parameters(
        take(INPUTS),
        take(INPUTS, 1e-12),
        tuple(range(TERMS)),
        *take(1, 1e-12),
        take(2 * layout.bins),
        take(TERMS),
        tuple(sorted(set(take(5)))),
    )
    rows = ROWS.copy()
    rows.loc[7, ["age", "noise", "stay", "days"]] = [*cells, abs(cells[0])]
    tables = [inprocess.table(SCHEMA, each).dataset for each in (rows, rows.drop(7).reset_index(drop=True))]
    for number in range(len(PORTIONS)):
        check_parameters(layout, number, asked)
        one, other = (sums.add_up(layout, number, asked, each, np.ones(len(each), bool)) for each in tables)
        assert sum((a - b) ** 2 for a, b in zip(one, other, strict=True)) <= ONE**2


@pytest.mark.parametrize(
    "change",
    [
        {"norm": math.nan},
        {"norm": 0.0},
        {"units": (0.0,) * INPUTS},
        {"centres": (math.inf,) * INPUTS},
        {"terms": (3, 3)},
        {"terms": (99,)},
        {"edges": (1.0, 0.0)},
        {"weights": ()},
    ],
)
def test_malformed_parameters_are_refused_without_a_row(change):
    layout = Layout(SCHEMA, plan())
    with pytest.raises(InputError, match="malformed"):
        check_parameters(layout, 3, parameters(layout, **change))


@pytest.fixture
def site(tmp_path):
    with inprocess.sites(tmp_path, ["north"]) as sites:
        sites["north"].serve(inprocess.table(SCHEMA, ROWS), Privacy(100, 0.01))
        yield sites["north"]


def counted(site, share, new_rows=False, allowed=1.0, client="a"):
    """The rows in a first sum, and whether some may have been left out. The noise is far below one row."""
    asked = plan(share=share, new_rows=new_rows)
    session, layout = SynopsisSession(site.votes, m.OpenSynopsis(asked), client), Layout(SCHEMA, asked)
    reply = session.answer(m.Sums(Parameters()), allowed)
    return round(reply.counts[0] / ONE * layout.totals_norm / layout.stress / 10) * 10, reply.may_have_retired[0]


def test_shares_add_up_to_the_cap_and_then_only_new_rows_pay(site):
    assert [counted(site, share, allowed=0.6) for share in (0.4, 0.2)] == [(40, False)] * 2
    for share, new_rows, allowed in [(0.2, False, 0.6), (0.7, True, 0.6), (0.1, True, None)]:
        with pytest.raises(RefusedError, match="synopsis_share"):
            counted(site, share, new_rows, allowed)
    with pytest.raises(RefusedError, match=r"share of 0\.4 more"):
        counted(site, 0.5, client="b")
    site.votes = type(site.votes)(
        inprocess.table(SCHEMA, {n: [*ROWS[n], *ward.patients(20, 1)[n]] for n in ROWS}), site.votes.privacy, site.state
    )
    assert counted(site, 0.5, True, 0.6) == (20, True) and counted(site, 0.4, True, client="b") == (60, False)


def test_votes_and_synopses_draw_on_one_ledger(site):
    def vote():
        stream = inprocess.Stream(site)
        stream.send(m.OpenPrivate(raw.question(SCHEMA, ward.OLD), [99.0]))
        reply = stream.send(m.Shell([0]))
        return round(sum(reply.counts), -1), reply.may_have_retired[0]

    assert vote() == (40, False) and counted(site, 1) == (0, True)
    inprocess.start_new_life(site.state)
    assert counted(site, 1) == (40, False) and vote() == (0, True)


def test_there_is_no_fifth_sum(site):
    stream, asked = inprocess.Stream(site), m.Sums(parameters(Layout(SCHEMA, plan())))
    stream.send(m.OpenSynopsis(plan()))
    for _ in PORTIONS:
        stream.send(asked)
    with pytest.raises(InputError, match="all its sums"):
        stream.send(asked)


BROKEN = {
    "nothing": None,
    "clipping": (sums, "whole", lambda vectors, norm, length=ONE: (vectors / norm * length).astype(np.int64)),
    "noise": (noise, "gaussian", lambda scale, real=noise.gaussian: real(scale / 4 if scale > 1e4 else scale)),
    "ledger": (ledger.Ledger, "left", lambda self, budget, *_: np.full(len(self._spent), budget.total)),
}


@pytest.mark.parametrize("broken", BROKEN)
def test_an_audit_finds_no_loss_above_the_bound_unless_a_guard_is_taken_out(tmp_path, monkeypatch, broken):
    """An asker makes several synopses of one record, or of none, and adds up what each sum should show of it.

    With Gaussian noise, a loss of rho moves that total by at most sqrt(2 rho) of its standard deviations.
    """
    schema = Schema.from_tables(
        {"id": "p", "label": {"name": "y", "values": ["a"]}, "features": {"x": {"kind": "number", "range": [0, 1]}}}
    )
    asked, privacy = making.plan(schema, Options(1), 1.0, True), Privacy(5, 1e-6)
    given, layout = Parameters((0.0,), (0.1,), (0,), 0.5, (1.0,), (1.0,)), Layout(schema, asked)
    tables = [inprocess.table(schema, {"p": ["a"], "x": [1.0], "y": [label]}) for label in ("a", "?")]
    signals = [
        np.array(sums.add_up(layout, number, given, tables[0].dataset, np.ones(1, bool))) / ONE for number in range(4)
    ]
    if BROKEN[broken]:
        monkeypatch.setattr(*BROKEN[broken])
    totals = [[], []]
    with inprocess.sites(tmp_path, ["north"]) as sites:
        for rows, found in zip(tables, totals, strict=True):
            for _ in range(60):
                sites["north"].serve(rows, privacy)
                scores = []
                for _ in range(9 if broken == "ledger" else 2):
                    stream = inprocess.Stream(sites["north"])
                    stream.send(m.OpenSynopsis(asked))
                    scores.append(
                        sum(
                            part * (each @ stream.send(m.Sums(given)).counts)
                            for part, each in zip(PORTIONS, signals, strict=True)
                        )
                    )
                found.append([scores[0], sum(scores)])
    bound = math.sqrt(2 * Budget.of(privacy).total / UNITS)
    shifts = (np.mean(totals[0], axis=0) - np.mean(totals[1], axis=0)) / np.std(
        totals[0] - np.mean(totals[0], axis=0), axis=0, ddof=1
    )
    margin = stats.norm.isf(1e-5) * math.sqrt(2 / 60 + bound**2 / 120)
    assert (shifts.max() > bound + margin) == (broken != "nothing"), (shifts, bound, margin)
