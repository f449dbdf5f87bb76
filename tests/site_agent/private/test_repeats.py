"""A noisy sum is repeated for nothing, and is never drawn again, however it is asked for."""

import secrets
import shutil
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import msgspec
import pytest

from coordinator.client import shells
from coordinator.options import Options
from coordinator.synopsis import making
from fedknn.access.backup import RESTORED
from fedknn.access.state import set_fact
from fedknn.errors import RefusedError, UnavailableError
from fedknn.protocol import messages as m
from fedknn.rpc.calls import BusyError
from fedknn.schema import Schema
from fedknn.sums.layout import Layout
from fedknn.sums.plan import FOUR_ROUNDS
from site_agent.config import Privacy
from site_agent.private import paid, restoring
from site_agent.private.stating import synopses_spent
from site_agent.private.synopsis import SynopsisSession
from site_agent.private.votes import PrivateVotes
from tests.support import inprocess, ward
from tests.support.sums import four_sums

SCHEMA = Schema.from_tables(ward.SCHEMA)
ROWS = ward.patients(40)
TABLE = inprocess.table(SCHEMA, ROWS)
PLAN = replace(making.plan(SCHEMA, Options(1), 0.25, False), rounds=FOUR_ROUNDS)
SUMS = four_sums(Layout(SCHEMA, PLAN))
NAMES = ("north", "south", "west")
OPENING = m.OpenSynopsis(PLAN, NAMES, b"sixteen bytes ok")


@pytest.fixture
def sites(tmp_path):
    with inprocess.sites(tmp_path, NAMES) as members:
        for site in members.values():
            site.serve(TABLE, Privacy(1, 1e-6, shared=inprocess.trusting(members)))
        yield members


def ask(sites, sums, opening=OPENING, shared=True):
    """Each round's replies, by site."""
    streams = inprocess.streams(sites)
    keys = [stream.send(opening).key for stream in streams.values()]
    rounds = []
    for asked in sums:
        request = m.Sums(asked, keys if shared and not rounds else ())
        rounds.append({name: stream.send(request) for name, stream in streams.items()})
    return rounds


def pooled(rounds):
    return [shells.sums_of(replies, len(replies["north"].counts), masked=True, most=2**58) for replies in rounds]


def spent(site):
    return round(sum(synopses_spent(site.votes.privacy, site.state).values()), 6)


def restart(site, rows=TABLE, **settings):
    site.votes = PrivateVotes(rows, msgspec.structs.replace(site.votes.privacy, **settings), site.state)


def restore(site, votes_lost):
    with site.state.transaction() as db:
        set_fact(db, RESTORED, "2026-01-01")
    with pytest.raises(RefusedError, match="after a restore"):
        inprocess.Stream(site).send(OPENING)
    restoring.resume(site.state, site.votes.privacy, votes_lost=votes_lost)


def test_the_same_rounds_get_the_same_sums_under_fresh_masks_and_cost_nothing(sites):
    begun = ask(sites, SUMS[:2])
    restart(sites["south"], deadline_factor=3.0, epsilon=2.0)
    finished = ask(sites, SUMS)
    again = ask(sites, SUMS)
    assert pooled(begun) == pooled(finished)[:2] and pooled(finished) == pooled(again)
    assert not set(finished[0]["north"].counts) & set(again[0]["north"].counts)
    assert spent(sites["north"]) == 0.25
    assert pooled(ask(sites, SUMS[:1], replace(OPENING, token=bytes(16)))) != pooled(begun)[:1]


def test_other_parameters_for_a_round_are_refused_even_on_a_stream_that_was_open_before(sites):
    alone = {"north": sites["north"]}
    waiting = inprocess.Stream(sites["north"])
    waiting.send(OPENING)
    first = ask(alone, SUMS[:2], shared=False)
    assert list(waiting.send(m.Sums(SUMS[0])).counts) == list(first[0]["north"].counts)
    with pytest.raises(RefusedError, match="other parameters"):
        waiting.send(m.Sums(replace(SUMS[1], norm=2.0)))
    assert spent(sites["north"]) == 0.25


def test_a_share_of_the_noise_is_never_repeated_without_its_masks_or_with_other_sites(sites):
    ask(sites, SUMS[:1])
    pair = {name: sites[name] for name in NAMES[:2]}
    for members, roster, shared in [
        (sites, NAMES, False),
        (pair, NAMES[:2], True),
        ({"north": sites["north"]}, NAMES[:1], True),
    ]:
        with pytest.raises(RefusedError, match="began with other sites"):
            ask(members, SUMS[:1], replace(OPENING, roster=roster), shared)
    for site in sites.values():
        restart(site, shared=inprocess.trusting(sites, honest=1))
    with pytest.raises(RefusedError, match="other settings for the noise"):
        ask(sites, SUMS[:1])


def test_a_repeat_cannot_be_pooled_with_other_sites_fresh_sums(sites):
    ask(sites, SUMS[:1])
    streams = inprocess.streams(sites)
    keys = [streams["north"].send(OPENING).key]
    keys += [streams[name].send(replace(OPENING, token=bytes(16))).key for name in NAMES[1:]]
    with pytest.raises(RefusedError, match="was asked something else"):
        streams["north"].send(m.Sums(SUMS[0], keys))


@pytest.mark.parametrize("other", [{"share": 0.01}, {"features": ("age",), "ranges": (0, 9)}, {"analyst": "ana"}])
def test_a_token_serves_one_plan_and_one_asker(sites, other):
    ask(sites, SUMS[:1])
    with pytest.raises(RefusedError, match="another asker, or for another plan"):
        inprocess.Stream(sites["north"]).send(replace(OPENING, plan=replace(PLAN, **other)))
    with pytest.raises(RefusedError, match="another asker"):
        SynopsisSession(sites["north"].votes, OPENING, "another-client")


def test_after_a_reload_later_rounds_cover_only_the_records_that_paid(sites):
    north = sites["north"]
    north.serve(TABLE, Privacy(100, 0.01))
    opening = m.OpenSynopsis(replace(PLAN, share=1.0), (), OPENING.token)
    stream = inprocess.Stream(north)
    stream.send(opening)
    stream.send(m.Sums(SUMS[0]))
    newcomers = ward.patients(30, 1)
    restart(north, inprocess.table(SCHEMA, {name: [*newcomers[name], *ROWS[name][5:][::-1]] for name in ROWS}))
    stream = inprocess.Stream(north)
    stream.send(opening)
    cells = [stream.send(m.Sums(asked)) for asked in SUMS][-1]
    assert SUMS[-1].read(Layout(SCHEMA, PLAN), cells.counts)["cells"].sum() == pytest.approx(35, abs=1.9)


@pytest.mark.parametrize("votes_lost", [False, True])
def test_a_site_that_was_restored_draws_no_round_that_it_may_have_drawn_before(sites, votes_lost):
    ask(sites, SUMS[:2])
    restore(sites["north"], votes_lost)
    with pytest.raises(RefusedError, match="restored from a backup"):
        inprocess.Stream(sites["north"]).send(OPENING)


def test_the_others_do_not_repeat_beside_a_site_that_has_forgotten_the_whole_synopsis(sites):
    """Its fresh sum less its old one would be hidden by its own shares of the noise alone."""
    ask(sites, SUMS[:1])
    sites["west"].serve(TABLE, sites["west"].votes.privacy)
    restore(sites["west"], votes_lost=True)
    with pytest.raises(RefusedError, match="other settings for the noise"):
        ask(sites, SUMS[:1])
    streams = inprocess.streams(sites)
    north, south, west = (stream.send(OPENING).key for stream in streams.values())
    with pytest.raises(RefusedError, match="not signed"):
        streams["north"].send(m.Sums(SUMS[0], [north, south, west._replace(epoch=b"")]))


def test_the_others_do_not_repeat_beside_a_site_that_has_kept_its_key_and_made_a_new_state(sites, tmp_path):
    """`site-agent init` does that in a folder whose state is lost, and no restore is noted."""
    ask(sites, SUMS[:1])
    west = sites["west"]
    with closing(inprocess.new_state(tmp_path / "anew")) as west.state:
        restart(west)
        with pytest.raises(RefusedError, match="other settings for the noise"):
            ask(sites, SUMS[:1])


def test_a_token_and_its_masks_serve_one_meaning_of_the_groups(sites):
    """Patients can be compared by an outcome, which the schema's own fingerprint leaves out."""
    by_grade = replace(OPENING, plan=replace(PLAN, by="grade"))
    regraded = {"grade": {"values": {"a": ["high"], "b": ["mid"], "c": ["low"]}}}
    other_schema = Schema.from_tables(ward.SCHEMA | {"outcomes": ward.SCHEMA["outcomes"] | regraded})
    ask(sites, SUMS[:1], by_grade)
    restart(sites["west"], inprocess.table(other_schema, ROWS))
    with pytest.raises(RefusedError, match="another plan or schema"):
        inprocess.Stream(sites["west"]).send(by_grade)
    with pytest.raises(RefusedError, match="was asked something else"):
        ask(sites, SUMS[:1], replace(by_grade, token=bytes(16)))


def test_only_a_clients_latest_synopses_are_kept_and_an_older_token_is_never_paid_again(sites, monkeypatch):
    monkeypatch.setattr(paid, "KEPT", 2)
    openings = [replace(OPENING, token=secrets.token_bytes(16)) for _ in range(3)]
    for opening in openings:
        ask(sites, SUMS[:1], opening)
    assert len(ask(sites, SUMS, openings[1])) == 4
    with pytest.raises(RefusedError, match="too many others"):
        ask(sites, SUMS[:1], openings[0])


def test_a_site_promises_a_share_to_one_asker_at_a_time_and_a_dry_run_takes_none(sites):
    north = sites["north"]
    most = replace(OPENING, plan=replace(PLAN, share=0.6))
    inprocess.Stream(north).send(replace(most, token=b""))
    first = inprocess.Stream(north)
    first.send(most)
    with pytest.raises(BusyError):
        inprocess.Stream(north).send(replace(most, token=bytes(16)))
    assert inprocess.Stream(north).send(replace(OPENING, token=b"a smaller share."))
    first.is_open = False
    assert inprocess.Stream(north).send(replace(most, token=bytes(16)))


@pytest.mark.parametrize("has_spent", [False, True])
def test_open_streams_keep_no_more_from_other_clients_than_is_left_of_their_own_share(sites, has_spent):
    north = sites["north"]

    def opened(client, share, new_rows):
        opening = m.OpenSynopsis(replace(PLAN, share=share, new_rows=new_rows), (), secrets.token_bytes(16))
        session = SynopsisSession(north.votes, opening, client)
        session.admit(0.5, lambda: True)
        return session

    if has_spent:
        first = opened("greedy", 0.5, new_rows=False)
        first.check(m.Sums(SUMS[0]), 0.5)
        first.answer(m.Sums(SUMS[0]), 0.5)
    for _ in range(2):
        opened("greedy", 0.5, new_rows=True)
    assert opened("modest", 0.5, new_rows=False).pays
    with pytest.raises(BusyError):
        opened("late", 0.1, new_rows=False)


def test_a_site_with_too_little_disk_for_its_ledger_does_not_agree(sites, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**20 + 2**16))
    sites["north"].state.check_writable()
    with pytest.raises(UnavailableError, match="too little room"):
        inprocess.Stream(sites["north"]).send(OPENING)
