"""What `policy` says of a client, beside what a site's conversation really gives that client. No process runs."""

import itertools
from contextlib import closing, suppress
from datetime import date

import msgspec
import pytest

from fedknn.access import reports
from fedknn.access.audit import AuditLog
from fedknn.access.audited_call import AuditedCall
from fedknn.access.control import AccessControl, Peer
from fedknn.access.metrics import Metrics
from fedknn.access.policy import Refusal
from fedknn.access.state import State
from fedknn.pki.credentials import Credentials
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from site_agent.cli import statement
from site_agent.config import ClientPolicy, Privacy, SiteConfig
from site_agent.server.conversation import Conversation
from site_agent.server.served import Served
from tests.support import inprocess, raw
from tests.support.harness import Trial

SCHEMA = {
    "label": {"name": "y", "values": ["alive", "dead"]},
    "outcomes": {"cause": {"kind": "category", "values": ["heart", "lung"]}},
    "features": {"x": {"kind": "number"}, "arm": {"kind": "category", "values": ["a", "b"]}},
}
SIZE = 20
DEAD = [3, 8, 15]
COLUMNS = {
    "x": list(range(SIZE)),
    "arm": ["a", "b"] * (SIZE // 2),
    "y": ["dead" if x in DEAD else "alive" for x in range(SIZE)],
    "cause": ["heart" if x in DEAD else None for x in range(SIZE)],
}
POINT = {"x": 0, "arm": None}
"""From here, each patient's distance is its x."""


class Site:
    def __init__(self, trial, state):
        self.schema = trial.schema
        self.state = state
        self._config = SiteConfig.load(trial["north"].config)
        self._served = Served(inprocess.table(trial.schema, COLUMNS), None)
        self._control = AccessControl(state, Credentials(self._config.tls), Metrics(), roles=("client", "hub"))
        self._peer = Peer.of((trial["main"].folder / "certificate.pem").read_bytes())

    def admit(self, privacy=None, **rules):
        """Start a new day under these rules, and return the client's facts and the words of `policy`."""
        clients = {"main": ClientPolicy(**{"access": "neighbors"} | rules)}
        self._control.enforce(clients)
        with self.state.transaction() as db:
            db.execute("DELETE FROM usage")
        config = msgspec.structs.replace(self._config, clients=clients, privacy_table=privacy)
        facts = statement.facts(config, self.state)
        return facts.clients["main"], " ".join(statement.text(facts).split())

    def stream(self):
        call = AuditedCall(self._control, self._peer)
        conversation = Conversation(call, lambda: self._served, lambda weight: None)

        def send(request):
            return wire.decode_reply(conversation.reply(wire.encode_request(request, self.schema), call.admit()))

        return send

    def take_all(self, **terms):
        """Ask for one rank after another, and then for labels, until refused. Returns the distances and the labels."""
        distances, labels = [], []
        send = self.stream()
        with suppress(Refusal):
            (answer,) = send(raw.opening(self.schema, POINT, SIZE, **terms)).answers
            with suppress(Refusal):
                for rank in range(1, answer.size + 1):
                    distances += send(m.Probes.of([m.Probe(0, [rank])])).keys.distances.tolist()
            for count in range(len(distances), 0, -1):
                with suppress(Refusal):
                    labels += send(m.Claims.of([m.Claim(0, count)])).labels
        return distances, labels

    def last_query(self):
        with closing(State(self.state.path, self.state.secret_path)) as state:
            return list(reports.queries(AuditLog(state)))[-1]


@pytest.fixture
def site(tmp_path):
    trial = Trial(tmp_path / "trial", SCHEMA, {"north": []}, hubs=["main"])
    with closing(inprocess.new_state(tmp_path)) as state:
        yield Site(trial, state)


@pytest.mark.parametrize("terms", [{"by": "y", "group": "dead"}, {"outcome": "cause"}], ids=["group", "recorded"])
def test_without_labels_a_list_that_an_outcome_chooses_is_not_even_opened(site, terms):
    site.admit(by=("y",), outcomes=("y", "cause"), labels_per_day=0)
    with pytest.raises(Refusal, match="labels_per_day"):
        site.stream()(raw.opening(site.schema, POINT, SIZE, **terms))


@pytest.mark.parametrize(
    ("terms", "distances", "labels"),
    [
        ({}, 3, 2),
        ({"by": "arm", "group": "a"}, 4, 2),
        ({"by": "y", "group": "dead"}, 4, 6),
        ({"by": "y", "group": "dead", "outcome": "cause"}, 4, 6),
        ({"outcome": "cause"}, 4, 4),
    ],
)
def test_distances_lengths_and_counts_that_tell_an_outcome_are_logged_as_labels(site, terms, distances, labels):
    site.admit(by=("y", "arm"), outcomes=("y", "cause"))
    send = site.stream()
    send(raw.opening(site.schema, POINT, 3, [1], **terms))
    send(m.Probes.of([m.Probe(0, [], (9.0, bytes(16)))]))
    send(m.Claims.of([m.Claim(0, 2)]))
    logged = site.last_query()
    assert (logged.distances, logged.labels, logged.distances_are_labels) == (distances, labels, labels > 2)


def test_a_query_for_an_analyst_is_refused_at_its_opening_or_never(site):
    opening = raw.opening(site.schema, POINT, 3, [1], by="y", group="dead", analyst="ana")
    site.admit(by=("y",), labels_per_day=6)
    with pytest.raises(Refusal, match="labels_per_day"):
        site.stream()(opening)
    site.admit(by=("y",), labels_per_day=7)
    send = site.stream()
    send(opening)
    assert send(m.Claims.of([m.Claim(0, 3)])).labels == ["dead"] * 3 and site.last_query().labels == 7


def test_one_small_group_gives_every_outcome_and_policy_says_so(site):
    facts, words = site.admit(by=("y",), labels_per_day=4, distances_per_day=100)
    dead, _ = site.take_all(by="y", group="dead")
    everyone, _ = site.take_all()
    assert ["dead" if distance in dead else "alive" for distance in everyone] == COLUMNS["y"]
    assert facts.outcomes_per_day == 100 and "does not cap it" in words


def test_no_combination_of_rules_gives_more_than_is_stated_or_nothing_of_what_is(site):
    choices = {
        "outcomes": [None, (), ("cause",), ("y", "cause"), ("misspelt",)],
        "by": [(), ("arm",), ("y",)],
        "labels_per_day": [None, 0, 2],
        "distances_per_day": [0, 6],
    }
    questions = [{}, {"by": "arm", "group": "b"}, {"by": "y", "group": "alive"}, {"outcome": "cause"}]
    for values in itertools.product(*choices.values()):
        rules = dict(zip(choices, values, strict=True))
        most_records = most_outcomes = 0
        for terms in questions:
            facts, words = site.admit(**rules)
            distances, labels = site.take_all(**terms)
            tells_outcome = terms.get("by") == "y" or "outcome" in terms
            most_records = max(most_records, len(distances))
            most_outcomes = max(most_outcomes, len(distances if tells_outcome else labels))
            if distances and terms.get("by") == "y":
                assert "learns each neighbour's y" in words, rules
            if distances and "outcome" in terms:
                assert "for whom cause is recorded" in words, rules
        assert most_records <= facts.records_per_day and most_outcomes <= facts.outcomes_per_day, rules
        assert ("rebuilds whole records" in words) == (most_records > 0), rules
        assert ("and the outcome." in words) == ("k and k + 1" in words) == (most_outcomes > 0), rules


def test_picking_a_patient_out_is_not_put_down_to_filters_alone(site):
    _, words = site.admit(filters=False)
    assert "though it cannot use filters, with a rare category" in words and "despite min_k" in words


@pytest.mark.parametrize(("share", "shown"), [(0.004, "0.4%"), (0.07, "7%"), (0.12341, "12.4%"), (1.0, "100%")])
def test_risks_are_rounded_up_and_the_noise_of_votes_is_not_given_for_a_synopsis(site, share, shown):
    _, words = site.admit(Privacy(1.0000001, 1e-6), access="private", synopsis_share=share)
    assert f"spend {shown} of each" in words and "epsilon 1.00001 and delta 1e-06" in words
    assert "Each count of votes has noise" in words and "Its noise is not that of votes" in words


def test_an_old_key_is_stated_while_it_is_accepted(site):
    keys = {"key_fingerprint": "ab" * 32, "old_key_fingerprint": "cd" * 32}
    assert "old key is accepted too, until 2999-01-01" in site.admit(**keys, old_key_until=date(2999, 1, 1))[1]
    assert "old key" not in site.admit(**keys, old_key_until=date(2020, 1, 1))[1]
