"""The rules that a site keeps for a client with totals, and the k that the client is advised to use."""

from contextlib import closing

import pytest

from coordinator.client import pacing
from coordinator.options import Options
from coordinator.results import Status
from fedknn.access.audited_call import AuditedCall
from fedknn.access.control import AccessControl, Peer
from fedknn.access.metrics import Metrics
from fedknn.access.policy import Refusal
from fedknn.pki import certificates as certs
from fedknn.pki.credentials import Credentials
from fedknn.protocol import messages as m
from fedknn.protocol import totals, wire
from fedknn.protocol.permissions import Allowance, Permissions
from fedknn.schema import Schema
from fedknn.schema.points import from_rows
from site_agent.config import ClientPolicy, SiteConfig
from site_agent.server.conversation import Conversation
from site_agent.server.served import Served
from tests.support import inprocess
from tests.support.harness import Trial

TABLES = {"label": {"name": "y", "values": ["a", "b"]}, "features": {"x": {"kind": "number"}}}
SCHEMA = Schema.from_tables(TABLES)
SITES = ("north", "south", "west")
OPENINGS = {
    "totals": totals.OpenTotals(m.Question(from_rows([{"x": 0}], SCHEMA)), 10, SITES),
    "a model's sums": m.OpenSums("", SITES),
    "a cohort's sums": m.OpenSums("", SITES, of_cohorts=True),
}


@pytest.mark.parametrize("kind", OPENINGS)
def test_a_stream_that_was_held_open_makes_no_masks_with_a_key_that_has_been_replaced(tmp_path, kind):
    trial = Trial(tmp_path / "trial", TABLES, {"north": []}, hubs=["main"])
    credentials = Credentials(SiteConfig.load(trial["north"].config).tls)
    identity, _ = credentials.current()
    roster = {"north": certs.key_fingerprint(identity.chain[0].public_key()), "south": "ab" * 32, "west": "cd" * 32}
    rows = inprocess.table(SCHEMA, {"x": [0.0], "y": ["a"]})
    loads = [Served(rows, None, roster)]
    request = wire.encode_request(OPENINGS[kind], SCHEMA)

    with closing(inprocess.new_state(tmp_path)) as state:
        control = AccessControl(state, credentials, Metrics(), roles=("client", "hub"))
        policy = ClientPolicy(access="totals", adjust=True, statistics=True)
        control.enforce({"main": policy})
        peer = Peer.of((trial["main"].folder / "certificate.pem").read_bytes())

        def stream():
            return Conversation(AuditedCall(control, peer), lambda: loads[-1], lambda weight: None)

        held_open = stream()
        loads.append(Served(rows, None, roster | {"west": "ef" * 32}))
        with pytest.raises(Refusal, match="roster changed"):
            held_open.reply(request, policy)
        assert wire.decode_reply(stream().reply(request, policy)).key


@pytest.mark.parametrize(
    ("max_k", "k", "advice"), [(1000, 30, "such as 50"), (60, 55, "such as 50"), (20, 10, "raises max_k")]
)
def test_a_refusal_advises_only_a_k_that_the_site_allows(max_k, k, advice):
    with pytest.raises(Refusal, match=advice):
        ClientPolicy(access="totals", min_k=25, max_k=max_k).check_k_of_totals(k)


@pytest.mark.parametrize(
    ("other_access", "flag", "labels", "advised"),
    [
        ("neighbors", False, 5700, 57),
        ("neighbors", True, 5700, 30),
        ("totals", False, 5700, 30),
        ("totals", False, 6000, 60),
        ("totals", False, 2900, None),
    ],
)
def test_a_smaller_k_for_totals_is_a_multiple_of_every_min_k(other_access, flag, labels, advised):
    capped = Permissions(totals=True, k_step=10, allowances={"labels": Allowance(labels, labels)})
    is_limited = other_access == "totals"
    other = Permissions(totals=True, k_step=15, min_k=15 if is_limited else 1, totals_only=is_limited)
    statuses = [
        Status("north", None, "ok", access="neighbors", permissions=capped),
        Status("south", None, "ok", access=other_access, permissions=other),
    ]
    assert pacing.shortfall(statuses, 100, Options.of(SCHEMA, 90, {"totals": flag})).smaller_k == advised
