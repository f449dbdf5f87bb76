"""A statistical audit of the sum under shared noise, and a check of the shares' size by exact convolution.

One of two sites holds a record of each class at half of the points that are asked about. A count there and a count
elsewhere are then a table with and without one record. As in test_guarantee.py, a sound mechanism fails less than
once in a million runs.
"""

import math

import numpy as np
import pytest
from scipy import special, stats

from coordinator.client import shells
from fedknn.schema import Schema
from site_agent.config import Privacy
from site_agent.private.budget import share_of_noise
from site_agent.private.sharing import Sharing
from site_agent.private.stating import describe
from tests.support import inprocess, raw

CLASSES = ["ill", "well"]
SCHEMA = Schema.from_tables(
    {"id": "patient", "label": {"name": "outcome", "values": CLASSES}, "features": {"x": {"kind": "number"}}}
)
HELD, LIVES = 512, 20
THRESHOLDS = np.arange(-1, 4)
RISK = 1e-9


def proved_rho(present, absent):
    """A lower bound on the Kullback-Leibler divergence, which rho bounds from above.

    By Donsker and Varadhan it is at least E f(present) - log E exp f(absent), for any f. Here f is a multiple of the
    number of thresholds that a count reaches, and each threshold's rate is taken at its Clopper-Pearson bound.
    """
    hits, false_hits = ((counts[:, None] >= THRESHOLDS).sum(axis=0) for counts in (present, absent))
    low = stats.beta.ppf(RISK, hits, len(present) - hits + 1)
    high = stats.beta.isf(RISK, false_hits + 1, len(absent) - false_hits)
    return max(
        slope * low.sum() - math.log(1 + np.diff(np.exp(slope * np.arange(len(THRESHOLDS) + 1))) @ high)
        for slope in (0.5, 0.75, 1)
    )


def audit(folder):
    """The loss that the sums prove, and the one that the site states."""
    question, sums = raw.question(SCHEMA, *[[float(x)] for x in range(2 * HELD)]), []
    rows = {"patient": range(2 * HELD), "x": np.arange(2 * HELD) // 2, "outcome": CLASSES * HELD}
    tables = [inprocess.table(SCHEMA, rows), inprocess.table(SCHEMA, {"patient": [0], "x": [-9], "outcome": ["ill"]})]
    with inprocess.sites(folder, ["north", "south"]) as sites:
        privacy = Privacy(3.3, 1e-6, 1, shared=inprocess.trusting(sites))
        for _ in range(LIVES):
            for site, table in zip(sites.values(), tables, strict=True):
                site.serve(table, privacy)
            tallies = inprocess.run(shells.count(list(sites), question, 1, CLASSES, [0.0]), inprocess.streams(sites))
            assert tallies[0].noise.keys
            sums.append([list(tally.votes.values()) for tally in tallies])
        stated = describe(privacy, sites["north"].state)["rho"]
    proved = proved_rho(np.array(sums)[:, :HELD].ravel(), np.array(sums)[:, HELD:].ravel())
    print(f"rho: {proved:.3g} proved, {stated:.3g} stated")
    return proved, stated


@pytest.mark.slow
def test_the_sum_shows_no_loss_above_the_stated_bound(tmp_path):
    proved, stated = audit(tmp_path)
    assert stated / 4 < proved <= stated


@pytest.mark.slow
def test_the_same_audit_catches_a_share_that_is_left_out(tmp_path, monkeypatch):
    agree = Sharing.agree

    def without_souths_share(sharing, keys):
        is_south = sharing._agreement.offered == keys[1]
        agree(sharing, keys)
        sharing.share = 1e-9 if is_south else sharing.share

    monkeypatch.setattr(Sharing, "agree", without_souths_share)
    proved, stated = audit(tmp_path)
    assert stated < proved <= 2 * stated  # which is what the site states for collusion


def worst_rho(share, honest):
    """The greatest Rényi divergence over its order, between a sum of shares and that sum plus one."""
    reach = math.ceil(40 * share) + 40
    one = total = special.log_softmax(-0.5 * (np.arange(-reach, reach + 1) / share) ** 2)
    for _ in range(honest - 1):
        padded = np.pad(total, reach, constant_values=-np.inf)
        total = special.logsumexp(np.lib.stride_tricks.sliding_window_view(padded, len(one)) + one, axis=1)
    return max(
        special.logsumexp(order * total[:-1] + (1 - order) * total[1:]) / (order - 1) / order
        for order in (1.01, 1.5, 2, 4, 16)
    )


@pytest.mark.parametrize(("sigma", "honest"), [(0.3, 2), (0.8, 4), (1.0, 2), (1.5, 16), (3.0, 16), (5.0, 3)])
def test_the_shares_add_up_to_a_vote_that_costs_what_is_charged(sigma, honest):
    assert worst_rho(share_of_noise(sigma, honest), honest) <= (1 + 1e-9) / (2 * sigma**2)


def test_small_shares_need_the_correction_and_usual_ones_hardly_feel_it():
    assert worst_rho(0.8 / math.sqrt(4), 4) > 1.05 / (2 * 0.8**2)
    assert share_of_noise(14.3, 64) == pytest.approx(14.3 / 8, rel=1e-6)
