"""Whoever is killed, and at whatever step, a second attempt finishes the synopsis and nobody pays twice."""

import itertools
from contextlib import contextmanager

import pytest

from coordinator.options import Options
from coordinator.synopsis import making
from coordinator.synopsis.content import Content
from fedknn.errors import RefusedError
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from site_agent.config import Privacy
from site_agent.private.stating import synopses_spent
from site_agent.private.votes import PrivateVotes
from tests.support import inprocess, ward

SCHEMA = Schema.from_tables(ward.SCHEMA)
TABLE = inprocess.table(SCHEMA, ward.patients(20))
ORDER = making.Order(making.plan(SCHEMA, Options.of(SCHEMA, 1, {"features": "age"}), 1.0, False), b"sixteen bytes ok")


class Killed(BaseException):
    pass


class Fuse:
    """Counts the moments at which a kill could differ: before and after each commit, and around each message."""

    def __init__(self, length):
        self._left = length

    def burn(self):
        self._left -= 1
        if self._left == 0:
            raise Killed

    def around(self, transaction):
        @contextmanager
        def fused():
            with transaction() as db:
                yield db
                self.burn()
            self.burn()

        return fused


@pytest.fixture
def sites(tmp_path):
    with inprocess.sites(tmp_path, ["north", "south"]) as members:
        yield members


def attempt(sites, fuse, seen, progress=None):
    """`seen` collects each site's unmasked replies, or the sums of masked ones, by round."""
    streams = inprocess.streams(sites)
    rounds = making.rounds(list(sites), ORDER, SCHEMA, {}, progress or making.Progress())
    requests = next(rounds)
    for number in itertools.count():
        replies = {}
        for name, request in requests.items():
            fuse.burn()
            replies[name] = reply = streams[name].send(request)
            if isinstance(reply, m.NoisyVotes):
                seen.setdefault((number, name), set()).add(tuple(reply.counts))
        if isinstance(reply, m.MaskedVotes):
            columns = zip(*(masked.counts for masked in replies.values()), strict=True)
            seen.setdefault(number, set()).add(tuple(sum(column) % 2**64 for column in columns))
        fuse.burn()
        try:
            requests = rounds.send(replies)
        except StopIteration as finished:
            return finished.value


@pytest.mark.parametrize("shared", [False, True])
def test_a_kill_at_any_step_loses_nothing_and_draws_no_round_twice(sites, monkeypatch, shared):
    privacy = Privacy(1, 1e-6, shared=inprocess.trusting(sites) if shared else None)
    for length in itertools.count(1):
        seen = {}
        fuse = Fuse(length)
        with monkeypatch.context() as patch:
            for site in sites.values():
                site.serve(TABLE, privacy)
                patch.setattr(site.state, "transaction", fuse.around(site.state.transaction))
            try:
                attempt(sites, fuse, seen)
                break
            except Killed:
                pass
        for site in sites.values():  # all that was only in memory is gone
            site.votes = PrivateVotes(TABLE, privacy, site.state)
        assert isinstance(attempt(sites, Fuse(0), seen), Content), length
        assert all(len(draws) == 1 for draws in seen.values()), length
        for site in sites.values():
            assert synopses_spent(privacy, site.state) == {"anyone": 1.0}
            with site.state.reader() as db:
                assert db.execute("SELECT count(*), max(spent) FROM ledger").fetchone() == (20, site.votes.budget.total)
    assert length > 35


def test_it_goes_on_only_with_the_sites_and_the_noise_with_which_it_began(sites):
    north, south = sites.values()
    for site in (north, south):
        site.serve(TABLE, Privacy(1, 1e-6))
    with pytest.raises(Killed):
        attempt(sites, Fuse(5), {})  # north has paid, and south has not
    progress = making.Progress()
    with pytest.raises(making.BegunWithOthers):
        attempt({"north": north}, Fuse(0), {}, progress)
    assert progress.paid_with == ("north", "south")
    for site in (north, south):
        site.votes = PrivateVotes(TABLE, Privacy(1, 1e-6, shared=inprocess.trusting(sites)), site.state)
    assert "whole noise" in attempt(sites, Fuse(0), {}).provenance.warnings[0]


def test_no_site_pays_for_a_synopsis_that_another_can_no_longer_finish(sites):
    for site in sites.values():
        site.serve(TABLE, Privacy(1, 1e-6, shared=inprocess.trusting(sites)))
    with pytest.raises(Killed):
        attempt(sites, Fuse(5), {})
    south = sites["south"]
    south.votes = PrivateVotes(TABLE, Privacy(1, 1e-6), south.state)
    with pytest.raises(RefusedError, match="only if that change is undone"):
        attempt(sites, Fuse(0), {})
    assert synopses_spent(south.votes.privacy, south.state) == {}
