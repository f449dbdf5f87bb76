"""Every byte that real sites send, searched for what must stay with them."""

import hashlib
import random
import struct
import urllib.request
from contextlib import ExitStack

import pytest

from coordinator import FedknnError
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.v1 import hub_pb2, site_pb2
from tests.support import raw
from tests.support.harness import Trial, own_port
from tests.support.relay import Relay

SCHEMA = {
    "id": "patient",
    "label": {"name": "outcome"},
    "features": {"x": {"kind": "number"}, "y": {"kind": "number"}, "ward": {"kind": "category"}},
}
POINT = {"x": 1234.5, "y": 1678.9, "ward": "none"}


def planted(site):
    """Rows in which every cell can be recognised."""
    rng = random.Random(site)

    def word():
        return hashlib.sha256(rng.randbytes(8)).hexdigest()[:14]

    return [
        {"x": rng.uniform(1000, 2000), "y": rng.uniform(1000, 2000), "ward": f"ward{word()}"}
        | {"patient": f"patient{word()}", "outcome": f"outcome{word()}", "note": f"note{word()}"}
        for _ in range(40)
    ]


TABLES = {site: planted(site) for site in ("north", "south", "east")}


def leaked(sent):
    """The cells that occur in `sent` as text, or as binary of either precision and byte order."""
    found = set()
    for cell in (cell for rows in TABLES.values() for row in rows for cell in row.values()):
        forms = [str(cell).encode()]
        if isinstance(cell, float):
            forms = [repr(cell)[:9].encode(), *(struct.pack(form, cell) for form in ("<d", ">d"))]
            forms += [struct.pack("<f", cell)] if len(sent) < 20_000 else []  # four bytes occur by chance in more
        if any(form in sent for form in forms):
            found.add(cell)
    return found


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with Trial(tmp_path_factory.mktemp("disclosure"), SCHEMA, TABLES) as trial, ExitStack() as stack:
        trial.metrics = own_port()
        trial["north"].command += ["--metrics", str(trial.metrics)]
        trial.start()
        trial.relays = {name: stack.enter_context(Relay(site, trial.folder)) for name, site in trial.sites.items()}
        yield trial


@pytest.fixture
def sent(trial):
    for relay in trial.relays.values():
        relay.sent.clear()
        relay.queries.clear()
    return lambda: b"\n".join(each for relay in trial.relays.values() for each in relay.sent)


@pytest.fixture
def client(trial):
    with raw.Client(trial["north"], trial.folder, trial.schema) as client:
        yield client


def test_the_search_finds_a_cell_in_each_form():
    row = TABLES["east"][3]
    for form in (struct.pack("<d", row["x"]), struct.pack("<f", row["x"]), f"near {row['x']:.8f}".encode()):
        assert leaked(form) == {row["x"]}
    assert leaked(row["patient"].encode()) == {row["patient"]}


@pytest.mark.parametrize("strategy", ["ranks", "paper", "gather"])
def test_sites_send_the_winners_labels_and_no_other_cell(trial, sent, strategy):
    with trial.open() as federation:
        federation.status()
        result = federation.query(POINT, 7, strategy=strategy, where="x>1100")
    assert len(result.neighbors) == 7
    assert leaked(sent()) == {neighbor.label for neighbor in result.neighbors}


def test_errors_hold_no_cell(trial, sent, client):
    with trial.open() as federation, pytest.raises(FedknnError, match="max_k"):
        federation.query(POINT, 5000)
    assert b"max_k" in sent()
    opening = raw.opening(trial.schema, POINT, 5, [1])
    spoiled = [
        [b"\xff\xff"],
        [m.Claims.of([m.Claim(0, 1, [])])],
        [opening, opening],
        [opening, m.Probes.of([m.Probe(3, [1])])],
        [opening, m.Probes.of([m.Probe(0, [6])])],
        [opening, m.Claims.of([m.Claim(0, 6, [])])],
        [opening, m.Claims.of([m.Claim(0, 1, [b"?" * 16])])],
        [m.OpenPrivate(opening.question, [1.0])],
    ]
    texts = [raw.failure(client.converse, *requests)[1] for requests in spoiled]
    assert not leaked(sent() + " ".join(texts).encode())


def test_a_site_whose_new_table_is_bad_tells_nobody_else(trial, sent):
    site = trial["north"]
    site.hold([row | {"x": row["note"]} for row in TABLES["north"]])
    assert not site.reload()
    with trial.open() as federation:
        labels = {neighbor.label for neighbor in federation.query(POINT, 3).neighbors}
    assert leaked(sent()) == labels
    assert not leaked(site.log().encode())


def test_logs_and_metrics_hold_no_cell_and_no_query_point(trial):
    with trial.open() as federation:
        federation.query(POINT, 5)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    metrics = direct.open(f"http://127.0.0.1:{trial.metrics}/metrics").read()
    assert b'fedknn_charged_total{client="coordinator",kind="queries"}' in metrics
    written = metrics + "".join(site.log() for site in trial.sites.values()).encode()
    assert not leaked(written) and b"1234.5" not in written and b"1678.9" not in written


def test_a_reply_has_no_field_for_anything_else():
    def fields(message):
        return {
            name
            for field in message.fields
            if field.full_name != "fedknn.v1.Verdict.groups"  # a group's verdict is a verdict
            for name in (fields(field.message_type) if field.message_type else [f"{message.name}.{field.name}"])
        }

    assert fields(site_pb2.QueryResponse.DESCRIPTOR) == {
        *("Answer.size", "Answer.distances", "Answer.ids", "Answer.count"),
        *("Winners.distances", "Winners.ids", "Winners.categories", "Winners.numbers", "Winners.events"),
        *("PackedAnswers.sizes", "PackedAnswers.lengths", "PackedAnswers.distances", "PackedAnswers.ids"),
        *("PackedLabels.lengths", "NoisyVotes.may_have_retired", "MaskedVotes.may_have_retired"),
        *("Guarantee.epsilon", "Guarantee.delta", "Guarantee.sigma", "NoisyVotes.counts"),
        *(
            "Guarantee.honest",
            "Guarantee.epsilon_if_all_collude",
            "Guarantee.synopsis_epsilon",
            "Guarantee.may_leave_out",
            "Offer.declined",
            "MaskedVotes.counts",
        ),
        *("SignedKey.signer", "SignedKey.terms", "SignedKey.key", "SignedKey.share", "SignedKey.signature"),
        *("Winners.competing", "Winners.scores"),
        *("Guarantee.paid_with", "Guarantee.paid_noise", "SignedKey.epoch"),
        *("KeyOffer.declined", "Counts.counts"),
        "QueryResponse.sealed_counts",
        *("MaskedTotals.masked", "MaskedTotals.patients", "MaskedTotals.reaches", "MaskedTotals.unlike"),
    }
    assert not [name for name in fields(hub_pb2.AskResponse.DESCRIPTOR) if "distance" in name or ".id" in name]


@pytest.mark.parametrize("strategy", ["ranks", "paper", "gather"])
def test_the_cost_equals_a_count_made_at_the_sites(trial, sent, strategy):
    with trial.open() as federation:
        cost = federation.query(POINT, 12, strategy=strategy).cost
    exchanges = [each for relay in trial.relays.values() for each in relay.queries]
    replies = [wire.decode_reply(reply) for _, reply in exchanges]
    entries = [each for reply in replies for each in (reply.winners if isinstance(reply, m.Labels) else reply.answers)]
    labels = sum(len(each.labels) for each in entries if isinstance(each, m.Winners))
    assert cost.labels == labels == 12
    assert cost.other_distances == len({key for each in entries for key in each.keys}) - labels
    assert cost.messages == 2 * len(exchanges)
    assert cost.bytes == sum(len(request) + len(reply) for request, reply in exchanges)
    assert max(len(relay.queries) for relay in trial.relays.values()) <= cost.round_trips <= len(exchanges)


def test_labels_are_given_once_and_only_for_a_prefix(trial, client):
    opening = raw.opening(trial.schema, POINT, 5, [1, 2, 3])
    (answers,) = client.converse(opening)
    first, second, third = (row_id for _, row_id in answers.answers[0].keys)
    claim = m.Claims.of([m.Claim(0, 2, [first, second])])
    assert len(client.converse(opening, claim)[1].winners[0].labels) == 2
    code, text = raw.failure(client.converse, opening, claim, claim)
    assert code == "PERMISSION_DENIED" and "once" in text
    for count, ids in [(2, [first, third]), (1, [second]), (6, [])]:
        code, text = raw.failure(client.converse, opening, m.Claims.of([m.Claim(0, count, ids)]))
        assert code == "PERMISSION_DENIED" and "prefix" in text


def test_ids_repeat_for_one_point_and_cannot_be_linked_between_points(trial):
    with trial.open() as federation:
        alone = federation.query(POINT, 120)
        other, again = federation.query_many([POINT | {"x": 1234.500001}, POINT], 120)
    assert alone.neighbors == again.neighbors
    assert not {each.id for each in alone.neighbors} & {each.id for each in other.neighbors}
