"""A site's sums are bounded, noisy and paid for, whatever is asked and whatever a row holds."""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from coordinator.client import shells
from coordinator.options import Options
from coordinator.synopsis import making
from fedknn.errors import InputError, RefusedError
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.schema import Schema
from fedknn.sums import base, kinds, products
from fedknn.sums.layout import Layout
from fedknn.sums.plan import FOUR_ROUNDS, Round
from fedknn.sums.totals import Totals
from fedknn.sums.vectors import ONE
from fedknn.v1 import site_pb2 as pb
from site_agent import sums
from site_agent.config import Privacy
from site_agent.private import ledger, noise, pacing
from site_agent.private.budget import UNITS, Budget
from site_agent.private.synopsis import SynopsisSession
from site_agent.private.votes import PrivateSession
from site_agent.server.private_steps import PrivateSteps
from tests.support import inprocess, raw, ward
from tests.support.sums import four_sums

SCHEMA = Schema.from_tables(ward.SCHEMA)
ROWS = ward.patients(40)


def plan(outcome="fate", share=1.0, new_rows=False):
    return replace(
        making.plan(SCHEMA, Options.of(SCHEMA, 1, {"outcome": outcome}), share, new_rows), rounds=FOUR_ROUNDS
    )


@pytest.fixture
def site(tmp_path):
    with inprocess.sites(tmp_path, ["north"]) as sites:
        sites["north"].serve(inprocess.table(SCHEMA, ROWS), Privacy(100, 0.01))
        yield sites["north"]


def counted(site, share, new_rows=False, allowed=1.0, client="a"):
    """The rows in a first sum, and whether some may have been left out. The noise is far below one row."""
    asked = plan(share=share, new_rows=new_rows)
    session, layout = SynopsisSession(site.votes, m.OpenSynopsis(asked), client), Layout(SCHEMA, asked)
    session.check(m.Sums(Totals()), allowed)
    reply = session.answer(m.Sums(Totals()), allowed)
    return round(
        Totals().read(layout, reply.counts)["rows"].item() / Totals.stress(layout) / 10
    ) * 10, reply.may_have_retired[0]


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
    stream = inprocess.Stream(site)
    stream.send(m.OpenSynopsis(plan()))
    for asked in four_sums(Layout(SCHEMA, plan())):
        stream.send(m.Sums(asked))
    with pytest.raises(InputError, match="all its sums"):
        stream.send(m.Sums(asked))


@pytest.mark.parametrize(
    "unused",
    [
        {"terms": [0] * 4000, "norm": 1.0},
        {"edges": [0.0]},
        {"norm": 2.0},
        {"kind": "totals", "parameters": b'{"terms": [0]}'},
        {"kind": "totals", "parameters": b"[\xff"},
        {"kind": "medians", "parameters": b"{}"},
    ],
)
def test_what_a_round_does_not_use_is_refused_before_anything_is_paid(site, unused):
    stream = inprocess.Stream(site)
    stream.send(m.OpenSynopsis(plan()))
    sent = pb.QueryRequest(sums=pb.Sums(**unused)).SerializeToString()
    with pytest.raises(InputError, match=r"is for totals|malformed|knows no sum"):
        stream._answer(wire.decode_request(sent, SCHEMA))
    assert site.votes.demand().units == {}


def test_a_plan_whose_later_round_could_hold_the_site_too_long_is_refused_at_the_opening(site, monkeypatch):
    monkeypatch.setattr(pacing, "_LEAST_ROWS", 2**26)
    assert inprocess.Stream(site).send(m.OpenSynopsis(plan())).sigma
    with pytest.raises(RefusedError, match="fewer features, classes or times"):
        inprocess.Stream(site).send(m.OpenSynopsis(replace(plan("death"), at=tuple(range(1, 32)))))


def test_a_shell_that_would_hold_the_site_too_long_is_refused_before_any_vote(site, monkeypatch):
    monkeypatch.setattr(pacing, "_LEAST_ROWS", 2**35)
    served = SimpleNamespace(votes=site.votes)
    steps = PrivateSteps(None, served, lambda: served)
    steps._session = PrivateSession(site.votes, m.OpenPrivate(raw.question(SCHEMA, ward.OLD), [99.0]))
    with pytest.raises(RefusedError, match="fewer points"):
        steps.answer(m.Shell([0]), None, None)
    assert site.votes.demand().units == {}


@pytest.mark.parametrize("portions", [(0.6, 0.6), (1.0, -0.5), (math.nan,), (0.01,) * 17])
def test_rounds_cannot_take_more_than_is_paid_for(site, portions):
    rounds = tuple(Round("totals", portion) for portion in portions)
    with pytest.raises(InputError, match="round"):
        inprocess.Stream(site).send(m.OpenSynopsis(replace(plan(), rounds=rounds)))


@dataclass(frozen=True, kw_only=True)
class Above(base.Sum):
    """The outcome's bins, over the rows whose first input is above a cut."""

    name = "above"
    cut: float = 0.0

    def blocks(self, layout):
        return {"bins": (layout.bins.count,)}

    def vectors(self, layout, rows):
        return rows.bins * (rows.inputs[0] > self.cut)


def test_a_new_kind_of_sum_takes_one_class_and_one_line(tmp_path, monkeypatch):
    monkeypatch.setattr(kinds, "KINDS", [*kinds.KINDS, Above])
    asked = replace(plan(), rounds=(Round("above", 1.0),))
    over_75 = Above(cut=0.25)
    with inprocess.sites(tmp_path, ["north", "south"]) as sites:
        for site in sites.values():
            site.serve(inprocess.table(SCHEMA, ROWS), Privacy(100, 0.01, shared=inprocess.trusting(sites)))
        streams = inprocess.streams(sites)
        keys = [stream.send(m.OpenSynopsis(asked, tuple(sites))).key for stream in streams.values()]
        replies = {name: stream.send(m.Sums(over_75, keys)) for name, stream in streams.items()}
    counts = shells.sums_of(replies, 2, masked=True)
    ill = ROWS.fate[ROWS.age > 75]
    expected = [2 * ill.sum(), 2 * (1 - ill).sum()]
    assert over_75.read(Layout(SCHEMA, asked), counts)["bins"] == pytest.approx(expected, abs=0.6)


def unclipped(columns, norm, length=ONE):
    return (columns / norm * length).astype(np.int64)


BROKEN = {
    "nothing": None,
    "clipping": (products, "whole", unclipped),
    "noise": (noise, "gaussian", lambda scale, real=noise.gaussian: real(scale / 4 if scale > 1e4 else scale)),
    "ledger": (ledger.Ledger, "left", lambda self, budget, *_: np.full(len(self._spent), budget.total)),
}


@pytest.mark.parametrize("broken", BROKEN)
@pytest.mark.slow
def test_an_audit_finds_no_loss_above_the_bound_unless_a_guard_is_taken_out(tmp_path, monkeypatch, broken):
    """An asker makes several synopses of one record, or of none, and adds up what each sum should show of it.

    With Gaussian noise, a loss of rho moves that total by at most sqrt(2 rho) of its standard deviations.
    """
    schema = Schema.from_tables(
        {"id": "p", "label": {"name": "y", "values": ["a"]}, "features": {"x": {"kind": "number", "range": [0, 1]}}}
    )
    asked = replace(making.plan(schema, Options(1), 1.0, True), rounds=FOUR_ROUNDS)
    privacy = Privacy(5, 1e-6)
    layout = Layout(schema, asked)
    rounds = four_sums(layout, units=(0.1,), terms=(0,), norm=0.5, weights=(1.0,), edges=())
    tables = [inprocess.table(schema, {"p": ["a"], "x": [1.0], "y": [label]}) for label in ("a", "?")]
    signals = [sums.add_up(of_round, layout, tables[0].dataset) / ONE for of_round in rounds]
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
                            planned.portion * (signal @ stream.send(m.Sums(of_round)).counts)
                            for planned, of_round, signal in zip(FOUR_ROUNDS, rounds, signals, strict=True)
                        )
                    )
                found.append([scores[0], sum(scores)])
    bound = math.sqrt(2 * Budget.of(privacy).total / UNITS)
    shifts = (np.mean(totals[0], axis=0) - np.mean(totals[1], axis=0)) / np.std(
        totals[0] - np.mean(totals[0], axis=0), axis=0, ddof=1
    )
    margin = stats.norm.isf(1e-5) * math.sqrt(2 / 60 + bound**2 / 120)
    assert (shifts.max() > bound + margin) == (broken != "nothing"), (shifts, bound, margin)
