"""What a coordinator gets if it reads, drops, swaps, replays or alters what it carries between the sites."""

import random
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives import serialization

from fedknn.errors import InputError, ProtocolError
from fedknn.protocol import totals
from fedknn.sums.tallies import added
from site_agent.masks import sealing
from site_agent.masks.roster import Declined
from tests.site_agent.totals.test_winners import federation
from tests.support.relayed import opens

POINTS = [{"x": 0.3, "y": 1.0, "arm": "old"}, {"x": 2.0, "y": 0.0, "arm": "new"}]
K = 10


@pytest.fixture(scope="module")
def roster():
    return federation(random.Random(3), [40, 40, 40, 0], "tied")[0]


@pytest.fixture(scope="module")
def honest(roster):
    """The streams of one honest run. Its ties take several rounds."""
    streams = roster.streams()
    roster.ask(POINTS, K, streams)
    assert len(streams["s0"].replies) > 5
    return streams


def looks_uniform(data):
    """Counts are mostly zero bytes, and random bytes seldom are."""
    return data.count(0) < 4 + len(data) / 16


def flipped(data, place):
    changed = bytearray(data)
    changed[place] ^= 1
    return bytes(changed)


def test_no_sum_of_what_is_relayed_shows_a_count(roster, honest, monkeypatch):
    def sums_of_counts(streams):
        first, *later = list(zip(*(stream.replies for stream in streams.values()), strict=True))[1:-1]
        yield added(reply.sealed[3 * 40 : -16] for reply in first)  # between the wrapped keys and the tag
        for replies in later:
            yield added(reply.sealed[:-16] for reply in replies)

    assert all(map(looks_uniform, sums_of_counts(honest)))

    class NoCipher:
        def __init__(self, key):
            pass

        def encrypt(self, nonce, data, context):
            return data + bytes(16)

        def decrypt(self, nonce, data, context):
            return data[:-16]

    monkeypatch.setattr(sealing, "AESGCM", NoCipher)  # masks alone would cancel for the coordinator too
    unsealed = roster.streams()
    roster.ask(POINTS, K, unsealed)
    assert not any(map(looks_uniform, sums_of_counts(unsealed)))


def test_only_the_one_off_keys_of_a_pair_open_its_recording(roster, honest):
    keys = [stream.replies[0].key for stream in honest.values()]
    first_message = honest["s0"].replies[1].sealed
    one_off = [stream.session._agreement._key._secret for stream in honest.values()]
    assert [opens(key, keys, first_message) for key in one_off] == [True, True, False, False]
    for pem in roster.key_pems.values():  # so a site's key that is stolen later opens nothing
        assert not opens(serialization.load_pem_private_key(pem, None), keys, first_message)


def test_only_the_sum_over_all_sites_shows_totals(honest):
    masked = [stream.replies[-1].masked for stream in honest.values()]
    assert np.frombuffer(added(masked), "<u4").sum() == K * len(POINTS)
    for left_out in range(len(masked)):
        assert looks_uniform(masked[left_out])
        assert looks_uniform(added(masked[:left_out] + masked[left_out + 1 :]))


def test_a_site_that_opens_one_message_sees_only_masks(honest):
    stream = honest["s0"]
    assert looks_uniform(stream.session._sums._masked)


MEDDLING = {
    "drops one": lambda sealed, old, before: sealed[:-1],
    "drops all": lambda sealed, old, before: [],
    "adds one": lambda sealed, old, before: [*sealed, sealed[1]],
    "empties one": lambda sealed, old, before: [sealed[0], b"", *sealed[2:]],
    "swaps two": lambda sealed, old, before: [sealed[0], sealed[2], sealed[1], sealed[3]],
    "doubles one": lambda sealed, old, before: [sealed[0], sealed[1], sealed[1], sealed[3]],
    "reflects the site's own": lambda sealed, old, before: [sealed[0]] * 4,
    "alters the site's own": lambda sealed, old, before: [flipped(sealed[0], -20), *sealed[1:]],
    "alters the first byte": lambda sealed, old, before: [sealed[0], flipped(sealed[1], 0), *sealed[2:]],
    "alters a count": lambda sealed, old, before: [sealed[0], flipped(sealed[1], -20), *sealed[2:]],
    "replays another stream's": lambda sealed, old, before: [sealed[0], old[1], *sealed[2:]],
    "replays an earlier round's": lambda sealed, old, before: [sealed[0], before[1], *sealed[2:]],
}


@pytest.mark.parametrize("how", MEDDLING)
def test_meddling_in_any_round_ends_the_stream(roster, honest, how):
    for target in range(2, len(honest["s0"].replies)):
        streams = roster.streams()

        def meddle(number, name, request, streams=streams, target=target):
            if (number, name) != (target, "s0"):
                return request
            old = [stream.replies[number - 1].sealed for stream in honest.values()]
            before = old if number == 2 else [stream.replies[number - 2].sealed for stream in streams.values()]
            return totals.Relay(sealed=MEDDLING[how](list(request.sealed), old, before))

        with pytest.raises(Declined):
            roster.ask(POINTS, K, streams, meddle)
        assert len(streams["s0"].replies) == target


def test_a_change_that_one_site_cannot_see_parts_it_from_the_others(roster):
    """The key that s1 wraps for s3 means nothing to s0, but is part of the history that later rounds are bound to."""

    def meddle(number, name, request):
        if (number, name) != (2, "s0"):
            return request
        return totals.Relay(sealed=[request.sealed[0], flipped(request.sealed[1], 100), *request.sealed[2:]])

    with pytest.raises(Declined, match="changed on its way"):
        roster.ask(POINTS, K, meddle=meddle)

    streams = roster.streams()
    with pytest.raises(ProtocolError, match="do not add up"):
        roster.ask(POINTS, 200, streams, meddle)  # all rows win, so that round is the last
    assert looks_uniform(added(stream.replies[-1].masked for stream in streams.values()))


@pytest.mark.parametrize(
    "other",
    [
        {"k": 20},
        {"rows": POINTS[::-1]},
        {"where": "x>0"},
        {"outcome": "cost"},
        {"scales": {"x": 3.0}},
        {"by": "arm"},
        {"outcome": "life", "at": 20},
    ],
    ids=str,
)
def test_sites_that_are_asked_different_things_count_nothing(roster, other):
    common = {"rows": POINTS, "k": K} | ({"outcome": "life", "at": 10} if "at" in other else {})
    opening, _ = roster.opening(**common | other)
    streams = roster.streams()
    with pytest.raises(Declined, match="asked something else"):
        roster.ask(
            **common,
            streams=streams,
            meddle=lambda number, name, sent: opening if (number, name) == (0, "s2") else sent,
        )
    assert len(streams["s0"].replies) == 1


@pytest.mark.parametrize("where", ["arm=old", "arm in old,new"])
@pytest.mark.parametrize("respell", [str.upper, "{} ".format], ids=["case", "padding"])
def test_a_filter_that_is_respelled_to_meet_no_row_takes_no_site_out_of_the_total(roster, where, respell):
    opening, _ = roster.opening(POINTS, K, where=where)
    (condition,) = opening.question.filters
    value = tuple(map(respell, condition.value)) if condition.operator == "in" else respell(condition.value)
    emptied = replace(opening, question=replace(opening.question, filters=(replace(condition, value=value),)))

    def meddle(number, name, request):
        return emptied if number == 0 and name != "s0" else request

    with pytest.raises(Declined, match="asked something else"):
        roster.ask(POINTS, K, meddle=meddle, where=where)


def test_keys_must_be_those_that_the_roster_signed_for_this_stream(roster, honest):
    stranger = federation(random.Random(3), [1, 1, 1, 1])[0]
    strangers = stranger.streams()
    stranger.ask(POINTS, K, strangers)
    changes = {
        "is not signed by that site": lambda key: strangers["s1"].replies[0].key,
        "not signed": lambda key: key._replace(epoch=bytes(16)),  # its min_k and max_k
        "signed by": lambda key: key._replace(key=honest["s1"].replies[0].key.key),
        "changed on its way|is not among those sent": lambda key: honest["s1"].replies[0].key,
    }
    for reason, change in changes.items():

        def meddle(number, name, request, change=change):
            if (number, name) != (1, "s0"):
                return request
            return totals.Relay(keys=[request.keys[0], change(request.keys[1]), *request.keys[2:]])

        with pytest.raises(Declined, match=reason):
            roster.ask(POINTS, K, meddle=meddle)


@pytest.mark.parametrize(
    ("names", "reason"),
    [
        (["s0", "s1", "s2"], "only 3 of the 4 sites"),
        (["s0", "s1", "s2", "s3", "mine"], "does not list site mine"),
        (["s0", "s1", "s2", "S2"], "twice"),
    ],
)
def test_the_roster_must_be_whole(roster, names, reason):
    opening, _ = roster.opening(POINTS, K)
    with pytest.raises((Declined, InputError), match=reason):
        roster.streams()["s0"].send(replace(opening, roster=names))


def test_two_sites_are_too_few():
    pair, _ = federation(random.Random(0), [20, 20])
    with pytest.raises(Declined, match="no roster of 3 or more"):
        pair.ask(POINTS, K)


def test_the_asker_chooses_no_single_group_and_no_odd_limit(roster):
    opening, _ = roster.opening(POINTS, K, by="arm")
    one_group = replace(opening, question=replace(opening.question, group="old"))
    for request in (one_group, replace(opening, group_limit=31), replace(opening, group_limit=0)):
        with pytest.raises(InputError):
            roster.streams()["s0"].send(request)
