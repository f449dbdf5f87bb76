"""What both `policy` commands say of a client, beside what a site really gives that client. No process runs."""

import itertools
import random
from contextlib import closing, suppress
from dataclasses import replace
from datetime import date

import msgspec
import pytest

from coordinator.policy import document, leaving
from coordinator.results import Status
from fedknn.access import reports
from fedknn.access.audit import AuditLog
from fedknn.access.audited_call import AuditedCall
from fedknn.access.control import AccessControl, Peer
from fedknn.access.metrics import Metrics
from fedknn.access.policy import Refusal
from fedknn.access.state import State
from fedknn.errors import InputError
from fedknn.pki import certificates as certs
from fedknn.pki.authority import new_key
from fedknn.pki.credentials import Credentials
from fedknn.protocol import messages as m
from fedknn.protocol import totals, wire
from fedknn.schema.filters import Filter
from fedknn.statistics import wire as statistics_wire
from fedknn.statistics.messages import Wanted
from fedknn.sums.cohort import Cohort, Grid, Summed
from fedknn.sums.plan import Plan
from fedknn.sums.scope import Scope
from fedknn.sums.totals import Totals
from site_agent.cli import statement
from site_agent.config import ClientPolicy, Privacy, SharedNoise, SiteConfig
from site_agent.masks.agreement import Agreement
from site_agent.private.votes import share_of
from site_agent.server import describing, telling
from site_agent.server.conversation import Conversation
from site_agent.server.served import prepare
from tests.support import inprocess, raw, relayed
from tests.support.harness import Trial

SCHEMA = {
    "id": "patient",
    "label": {"name": "y", "values": ["alive", "dead"]},
    "outcomes": {
        "cause": {"kind": "category", "values": ["heart", "lung"]},
        "stay": {"kind": "number"},
        "ward": {"kind": "category"},
    },
    "features": {"x": {"kind": "number"}, "arm": {"kind": "category", "values": ["a", "b"]}, "lab": {"kind": "number"}},
}
SIZE = 20
DEAD = [3, 8, 15]
COLUMNS = {
    "patient": list(range(SIZE)),
    "x": list(range(SIZE)),
    "lab": [None] * SIZE,
    "stay": [x + 0.5 for x in range(SIZE)],
    "ward": ["east"] * SIZE,
    "arm": ["a", "b"] * (SIZE // 2),
    "y": ["dead" if x in DEAD else "alive" for x in range(SIZE)],
    "cause": ["heart" if x in DEAD else None for x in range(SIZE)],
}
POINT = {"x": 0, "arm": None, "lab": None}
"""From here, each patient's distance is its x."""
SITES = ("north", "south", "west")


class Site:
    def __init__(self, trial, state):
        self.schema = trial.schema
        self.state = state
        self._config = SiteConfig.load(trial["north"].config)
        self.rows = inprocess.table(trial.schema, COLUMNS)
        self._served = prepare(self.rows, self._config, state)
        self._control = AccessControl(state, Credentials(self._config.tls), Metrics(), roles=("client", "hub"))
        self._peer = Peer.of((trial["main"].folder / "certificate.pem").read_bytes())
        others = [new_key() for _ in SITES[1:]]
        keys = [Credentials(self._config.tls).current()[0].chain[0], *others]
        self.roster = {name: certs.key_fingerprint(key.public_key()) for name, key in zip(SITES, keys, strict=True)}
        self._others_keys = [Agreement(self.roster, "exact sums", certs.key_to_pem(key)).offered for key in others]
        self._served_under = {}

    def admit(self, privacy=None, **rules):
        """Start a new day under these rules, and return the client's facts and the words of `policy`."""
        clients = {"main": ClientPolicy(**{"access": "neighbors"} | rules)}
        self._control.enforce(clients)
        with self.state.transaction() as db:
            db.execute("DELETE FROM usage")
        config = msgspec.structs.replace(self._config, clients=clients, privacy_table=privacy)
        if repr(privacy) not in self._served_under:
            self._served_under[repr(privacy)] = prepare(self.rows, config, self.state)
        self._served = self._served_under[repr(privacy)]
        self._policy = clients["main"]
        facts = statement.facts(config, self.state)
        return facts.clients["main"], " ".join(statement.text(facts).split())

    def call(self):
        return AuditedCall(self._control, self._peer)

    def report(self):
        """What `coordinator policy` makes of this site's status."""
        votes = self._served.votes
        status = Status(
            "north",
            None,
            "ok",
            access=self._policy.access,
            permissions=telling.permissions(self.call(), self._policy, self._served),
            private=votes.use(share_of("main", self._policy)) if votes else None,
        )
        return document.Facts(asker="main", analysts=None, sites=[status], schema=self.schema, today=date.max)

    def stream(self):
        call = self.call()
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

    def gives(self, kind, outcome, by="", filters=()):
        """Whether a request of this kind is answered on a new day. Of many rounds, only the first is tried."""
        with self.state.transaction() as db:
            db.execute("DELETE FROM usage")
        group = {"": "", "arm": "a", "y": "alive"}[by]
        question = raw.question(self.schema, POINT, outcome="" if outcome == "y" else outcome)
        question = replace(question, by=by, filters=filters)
        scope = {"outcome": outcome, "by": by, "features": ("x",), "ranges": (0, 20) * (2 if outcome == "stay" else 1)}
        send = self.stream()
        try:
            if kind == "neighbours":
                send(m.Open(replace(question, group=group), 1, m.Probes.of([m.Probe(0, [1])])))
            elif kind == "totals":
                k = self._policy.min_k
                send(totals.OpenTotals(question, k, SITES, group_limit=k if by else 0))
            elif kind == "votes":
                send(m.OpenPrivate(replace(question, group=group), [1.0]))
                return share_of("main", self._policy).cap(self._served.votes.budget) > 0  # or they are only noise
            elif kind == "synopsis":
                send(m.OpenSynopsis(Plan(**scope, share=0.25), SITES))
            elif kind == "sums":
                self.exact_sum(m.ExactSum(Scope(**scope), Totals()))
            elif kind == "cohorts":
                self.exact_sum(m.CohortSum(Cohort(conditions=filters, by=by, group=group)))
            elif kind == "describe":
                request = statistics_wire.encode_request(Wanted(()), self.schema)
                describing.reply(self.call(), self.rows, request, self._policy)
            else:
                return bool(telling.lacked_features(self._policy, self._served))
        except (Refusal, InputError):
            return False
        return True

    def exact_sum(self, request):
        """Under masks if the client is admitted for totals."""
        send = self.stream()
        offer = send(m.OpenSums(roster=SITES, of_cohorts=isinstance(request, m.CohortSum)))
        keys = (offer.key, *self._others_keys) if self._policy.access == "totals" else ()
        return send(replace(request, keys=keys)).counts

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


RULES = {
    "access": ["neighbors", "totals", "private"],
    "outcomes": [None, None, (), ("cause",), ("stay",), ("ward",), ("y", "cause")],
    "by": [(), ("arm",), ("y",)],
    "filters": [False, True],
    "scales": [False, True],
    "statistics": [False, True],
    "adjust": [False, True],
    "queries_per_day": [0, 9, 500, 500, 500],
    "distances_per_day": [None, None, 0, 6],
    "labels_per_day": [None, None, 0, 4],
    "votes_per_record": [None, 0, 2],
    "min_k": [1, 3, 10],
    "max_k": [0, 5, 1000, 1000],
    "synopsis_share": [None, 0.0, 0.5],
    "role": [None, "hub"],
}
SAID_BY_SITE = {
    "neighbours": ["By its neighbours"],
    "totals": ["It gets exact totals", "It may also ask for totals"],
    "votes": ["Each count of votes"],
    "synopsis": ["budget on synopses"],
    "sums": ["It may fit models"],
    "cohorts": ["It may count and describe"],
    "describe": ["for columns and categories that"],
    "lacks": ["at most a tenth of the rows"],
}
SAID_BY_COORDINATOR = {
    "neighbours": [leaving.NEIGHBOURS],
    "totals": [leaving.TOTALS, leaving.SMALL_TOTALS],
    "votes": [leaving.PRIVATE_VOTES],
    "synopsis": [leaving.SYNOPSIS],
    "sums": [leaving.MODEL_SUMS],
    "cohorts": [leaving.COHORTS, leaving.STATISTICS],
}


def disagreements(site, privacy, rules):
    """Each way in which a statement differs from what the site answers under these rules."""
    _, words = site.admit(privacy, **rules)
    report = site.report()
    outcomes = rules["outcomes"] or ("y",)
    given = {kind for kind in SAID_BY_SITE if any(site.gives(kind, outcome) for outcome in outcomes)}
    for kind, phrases in SAID_BY_SITE.items():
        if any(phrase in words for phrase in phrases) != (kind in given):
            yield f"site-agent policy on {kind}, given: {kind in given}"
    for kind, disclosures in SAID_BY_COORDINATOR.items():
        if any(map(report.sites_with, disclosures)) != (kind in given):
            yield f"coordinator policy on {kind}, given: {kind in given}"

    choosing = given - {"describe", "lacks"}
    filtering = choosing - {"sums", "synopsis"}
    by_y = any(site.gives(kind, outcomes[-1], by="y") for kind in choosing)
    if by_y and "learns about y" not in words:
        yield "groups of an outcome are not stated"
    filters_y = any(site.gives(kind, outcomes[0], filters=(Filter("y", "=", "dead"),)) for kind in filtering)
    if filters_y and "Its filters may name y" not in words:
        yield "conditions on an outcome are not stated"
    if choosing and rules["outcomes"] and f"It may ask for {', '.join(outcomes)}." not in words:
        yield "its outcomes are not stated"
    if ("k and k + 1" in words) and "neighbours" not in given:
        yield "an analyst is said to get neighbours' answers"

    forbidden = [{"outcome": next(name for name in ("y", "cause", "stay") if name not in (rules["outcomes"] or ["y"]))}]
    if not rules["by"]:
        forbidden.append({"outcome": outcomes[0], "by": "arm"})
    for kind in choosing:
        for terms in forbidden[kind == "cohorts" :]:  # a cohort names no outcome of its own
            if site.gives(kind, **terms):
                yield f"{kind} are given for {terms}"
    if not rules["filters"] and any(
        site.gives(kind, outcomes[0], filters=(Filter("x", ">", 1),)) for kind in filtering
    ):
        yield "filters are not refused"


def drawn_rules(site, count):
    """Combinations of all the rules, each with a [privacy] table that has a budget, a roster, both or neither."""
    draw = random.Random(1)
    roster = SharedNoise(3, site.roster)
    with_budget = [Privacy(1.0, 1e-6), Privacy(1.0, 1e-6, shared=roster)]
    for _ in range(count):
        rules = {rule: draw.choice(values) for rule, values in RULES.items()}
        without_budget = [] if rules["access"] == "private" else [None, Privacy(shared=roster)]
        yield draw.choice(with_budget + without_budget), rules


def test_each_kind_of_answer_is_stated_exactly_when_it_is_given(site):
    examples = {}
    for privacy, rules in drawn_rules(site, 200):
        for disagreement in disagreements(site, privacy, rules):
            examples.setdefault(disagreement, (privacy, rules))
    assert not examples


def test_totals_are_charged_like_the_neighbours_that_they_rest_on(site):
    site.admit(Privacy(shared=SharedNoise(3, site.roster)), by=("y",), filters=True, outcomes=("stay",))
    question = raw.question(site.schema, POINT, outcome="stay", filters=(Filter("y", "=", "dead"),))
    site.stream()(totals.OpenTotals(question, 10, SITES))
    logged = site.last_query()
    assert (logged.distances, logged.labels) == (10, 20)


def test_an_exact_sum_is_logged_with_its_groups(site):
    site.admit(adjust=True, by=("y",), outcomes=("stay",))
    assert site.gives("sums", "stay", by="y")
    assert site.last_query().terms["by"] == "y"


def test_a_total_can_be_a_count_or_one_outcome_and_policy_says_so(site):
    roster = relayed.Roster(dict.fromkeys(SITES, site.rows))
    (counted,) = roster.ask([POINT], 100, where=["x<4"])
    (single,) = roster.ask([POINT | {"x": 7}], 1, outcome="stay")
    assert (counted.patients, single.prediction) == (4 * len(SITES), 7.5)

    privacy = Privacy(shared=SharedNoise(3, site.roster))
    _, words = site.admit(privacy, access="totals", min_k=1)
    assert "can count patients" in words and "gives single outcomes" in words
    assert "No value about one patient" not in document.sections(site.report())[0].paragraphs[0]
    assert "gives single outcomes" not in site.admit(privacy, access="totals", min_k=3)[1]


def test_chosen_bins_give_only_one_value_in_each_run_and_policy_says_so(site):
    _, words = site.admit(statistics=True, min_cell=3, distances_per_day=0)
    rows_up_to = {}
    for edge in range(2, SIZE - 3):
        cohort = Cohort(summed=(Summed(name="x", grid=Grid(edge, 0.5)),))
        (column,) = cohort.read(site.schema, site.exact_sum(m.CohortSum(cohort))).columns
        rows_up_to[edge] = column.histogram[0]
    values_seen = [edge for edge in range(3, SIZE - 3) if rows_up_to[edge] != rows_up_to[edge - 1]]
    assert values_seen == [4, 7, 10, 13]
    assert "one patient in every 3" in words
    assert "No value about one patient" not in document.sections(site.report())[0].paragraphs[0]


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
