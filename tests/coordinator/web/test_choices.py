"""What a member's card says."""

from types import SimpleNamespace

import pytest

from coordinator.results import Status
from coordinator.web import choices
from fedknn.protocol.messages import PrivateUse
from fedknn.protocol.permissions import Allowance, Permissions
from fedknn.schema import Schema

SCHEMA = Schema.from_tables({"label": {"name": "y"}, "features": {"x": {"kind": "number"}}})


def card(access, private=None, **left):
    permissions = Permissions(allowances={kind: Allowance(10_000, amount) for kind, amount in left.items()})
    status = Status("north", None, "ok", access=access, private=private, permissions=permissions)
    engine = SimpleNamespace(fixed_permissions=lambda: None)
    (member,) = choices.state(SimpleNamespace(schema=SCHEMA, status=lambda: [status], _engine=engine))["members"]
    return member


@pytest.mark.parametrize(
    ("access", "left", "standing"),
    [
        ("neighbors", {"queries": 5, "labels": 5}, "up"),
        ("neighbors", {"queries": 5, "labels": 0}, "no allowance left today"),
        ("answers", {"queries": 0}, "no allowance left today"),
        ("private", {"queries": 5, "labels": 0}, "up, private votes only"),
    ],
)
def test_a_member_with_none_left_is_not_up(access, left, standing):
    member = card(access, **left)
    assert (member["standing"], member["can_answer"]) == (standing, standing.startswith("up"))


def test_votes_that_may_be_used_up_come_before_the_queries_that_are_left():
    votes, queries = card("private", PrivateUse(20, 10, 10, left=0), queries=9980)["notes"]
    assert "may be used up" in votes and queries == "9,980 queries left today."
    assert "at least 3 more questions" in card("private", PrivateUse(7, 10, 10, left=3))["notes"][0]
