"""A statistical audit of private votes: how well can a caller tell two tables apart that differ in one row?

The caller asks at that row's own values and guesses "present" if the votes for its class reach a threshold. Many
lives of the site give confidence bounds on how often it guesses so with and without the row, and these give a lower
bound on the privacy loss. The noise cannot be seeded, so chance is bounded instead: a sound mechanism fails a test
here less than once in a million runs, and the numbers of lives let a broken one slip through more rarely still.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from fedknn.protocol import messages as m
from fedknn.schema import Schema
from site_agent.config import Privacy
from site_agent.private import budget, noise
from site_agent.private.ledger import Ledger
from site_agent.private.stating import describe
from site_agent.private.votes import PrivateSession, PrivateVotes
from tests.support import inprocess, raw

SCHEMA = Schema.from_tables(
    {"id": "patient", "label": {"name": "outcome", "values": ["ill", "well"]}, "features": {"x": {"kind": "number"}}}
)
WITHOUT = {"patient": ["bystander"], "x": [0.0], "outcome": ["well"]}
WITH = {"patient": ["bystander", "target"], "x": [0.0, 0.0], "outcome": ["well", "ill"]}

VOTES = 2
WITHIN_THE_BUDGET, PAST_THE_BUDGET = (VOTES,), (6, 6)  # the points of each stream
THRESHOLDS = np.arange(20)
RISK = 1e-9  # of each confidence bound; an audit uses 80


def halve_the_noise(monkeypatch):
    sound = budget.Budget.of

    def halved(privacy):
        return replace(sound(privacy), add_noise=noise.gaussian(sound(privacy).sigma / 2))

    monkeypatch.setattr(budget.Budget, "of", halved)


def bypass_the_ledger(monkeypatch):
    left = Ledger.left
    monkeypatch.setattr(Ledger, "left", lambda *terms: left(*terms) + 1000 * terms[1].cost)
    monkeypatch.setattr(Ledger, "spend", lambda *_: True)


def guess_rates(state, rows, privacy, streams, lives):
    """Clopper-Pearson bounds, below and above, on how often the votes reach each threshold."""
    votes = PrivateVotes(inprocess.table(SCHEMA, rows), privacy, state)
    requests = [(m.OpenPrivate(raw.question(SCHEMA, *[[0.0]] * n), [0.0]), m.Shell(range(n))) for n in streams]
    totals = np.zeros(lives)
    for life in range(lives):
        inprocess.start_new_life(state)
        for opening, shell in requests:
            totals[life] += sum(PrivateSession(votes, opening).shell(shell, inprocess.ANYONE).counts[0::2])
    hits = (totals[:, None] >= THRESHOLDS).sum(axis=0)
    low = np.nan_to_num(stats.beta.ppf(RISK, hits, lives - hits + 1), nan=0)
    high = np.nan_to_num(stats.beta.isf(RISK, hits + 1, lives - hits), nan=1)
    return low, high


def audit(folder, privacy, streams, lives):
    """The losses that the guesses prove, and what the site states."""
    with closing(inprocess.new_state(folder)) as state:
        present, _ = guess_rates(state, WITH, privacy, streams, lives)
        _, absent = guess_rates(state, WITHOUT, privacy, streams, lives)
        stated = describe(privacy, state)
    # "Present" is evidence for one table, and "absent" for the other.
    p, q = np.concatenate([present, 1 - absent]), np.concatenate([absent, 1 - present])
    p, q = p[p > q], q[p > q]
    proved = {
        # rho-zCDP bounds the Kullback-Leibler divergence of any guess by rho.
        "rho": np.max(p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q)), initial=0),
        "epsilon": np.log(np.max((p - privacy.delta) / q, initial=1)),
    }
    print({name: f"{proved[name]:.3g} proved, {stated[name]:.3g} stated" for name in proved})
    return proved, stated


# Large budgets, because a small loss takes far more lives to measure. The conversion from rho to epsilon leaves
# slack, so showing a breach of epsilon itself takes more lives than one of rho.
RHO, EPSILON = Privacy(8.0, 1e-6, VOTES), Privacy(3.0, 0.01, VOTES)
LONG = [pytest.mark.soak, pytest.mark.timeout(900)]
CASES = pytest.mark.parametrize(
    ("measure", "privacy", "streams", "lives", "sabotage"),
    [
        ("rho", RHO, WITHIN_THE_BUDGET, 800, halve_the_noise),
        ("rho", RHO, PAST_THE_BUDGET, 500, bypass_the_ledger),
        pytest.param("epsilon", EPSILON, WITHIN_THE_BUDGET, 11_000, halve_the_noise, marks=LONG),
        pytest.param("epsilon", EPSILON, PAST_THE_BUDGET, 5000, bypass_the_ledger, marks=LONG),
    ],
    ids=["rho-noise", "rho-ledger", "epsilon-noise", "epsilon-ledger"],
)


@CASES
@pytest.mark.slow
def test_no_loss_above_the_stated_bound_is_found(tmp_path, measure, privacy, streams, lives, sabotage):
    proved, stated = audit(tmp_path, privacy, streams, lives)
    assert proved["rho"] <= stated["rho"] and proved["epsilon"] <= stated["epsilon"]


@CASES
@pytest.mark.slow
def test_the_same_audit_catches_a_broken_mechanism(tmp_path, monkeypatch, measure, privacy, streams, lives, sabotage):
    sabotage(monkeypatch)
    proved, stated = audit(tmp_path, privacy, streams, lives)
    assert proved[measure] > stated[measure]


@pytest.mark.parametrize(
    "privacy", [Privacy(1.0, 1e-6, 10), Privacy(3.0, 1e-6, 100), Privacy(0.01, 1e-12, 1000), Privacy(20.0, 0.01, 1)]
)
def test_the_noise_is_what_the_published_formulas_ask_for(privacy):
    """By Canonne, Kamath and Steinke's conversion, worked out here without OpenDP."""
    rho = privacy.votes_per_record / (2 * budget.Budget.of(privacy).sigma ** 2)

    def epsilon_at(log_excess):
        order = 1 + np.exp(log_excess)
        return order * rho + np.log1p(-1 / order) - np.log(privacy.delta * order) / (order - 1)

    epsilon = optimize.minimize_scalar(epsilon_at, bounds=(-5, 15), method="bounded").fun
    assert 0.999 * privacy.epsilon < epsilon <= privacy.epsilon
