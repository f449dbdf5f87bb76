"""A site or hub whose guards a test can take out, to show that the attempts on them would otherwise succeed.

It reads two files in its folder: `without` names a guard, and `clock` holds the days by which its clock is wrong.
"""

import contextlib
import dataclasses
import runpy
import signal
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import patch

CALL = "fedknn.access.audited_call.AuditedCall"
STEPS = "site_agent.server.conversation"


def enlist(member):
    member.command = [sys.executable, "-m", __name__, *member.command[2:]]
    member.environment["PYTHONPATH"] = str(Path(__file__).parents[2])


@contextlib.contextmanager
def without(member, guard):
    """`guard` is a key of `_holes`, or None to leave all in place."""
    from tests.support.harness import eventually

    def switch(name):
        (member.folder / "without").write_text(name)
        member.signal(signal.SIGUSR1)
        eventually(lambda: not (member.folder / "without").exists())

    switch(guard or "")
    try:
        yield
    finally:
        switch("")


def _holes():
    from coordinator.client.retries import Retries
    from fedknn.access import allowances, calendar
    from fedknn.access.audited_call import AuditedCall
    from site_agent.private.demand import Share
    from site_agent.server.conversation import Conversation

    allowed, note, record, settle = (getattr(AuditedCall, n) for n in ("allowed", "note", "record", "_settle_receipt"))
    name_rows, retries = Conversation._record, Retries.__init__

    def refuse_late(call, event, *, charged=None, **details):
        with call.control.state.transaction() as db:
            day = call.control.calendar.today()
            allowances.check(db, call.client, day, charged or {}, {}, call.admit().allowances)
        record(call, event, charged=charged, **details)

    def trust_token(call, question, *arguments, **terms):
        note(call, question, *arguments, **terms)
        call._receipt = question.retry_token

    def winners_only(conversation, event, disclosure):
        name_rows(conversation, event, dataclasses.replace(disclosure, others=[]))

    return {
        "": {},
        "one payment for one noise": {f"{CALL}._settle_receipt": lambda call, db, once: settle(call, db, False)},
        "receipt covers the question": {f"{CALL}.note": trust_token},
        "share": {"site_agent.server.private_steps.share_of": lambda client, policy: Share(client)},
        "deadline": {"site_agent.private.pacing.ending_after": lambda *_: contextlib.nullcontext()},
        "early refusal": {f"{CALL}.allowed": lambda call, **_: allowed(call), f"{CALL}.record": refuse_late},
        "whole stream held": {
            f"{CALL}.allowed": lambda call, to_the_end=False, **most: allowed(call, **{} if to_the_end else most)
        },
        "slowed refusals": {"fedknn.access.refusals._Caller.room": property(lambda _: 1, lambda *_: None)},
        "memory": {"fedknn.limits.MAX_HELD_PER_CLIENT": 2**40},
        "others in the log": {f"{STEPS}.Conversation._record": winners_only},
        "calendar": {"fedknn.access.calendar.Calendar.today": lambda _: calendar.now().date()},
        "trial write": {"fedknn.access.state.State.check_writable": lambda _: None},
        "analyst rules": {"site_agent.config.ClientPolicy.check_analyst": lambda *_: None},
        "role": {"site_agent.config.ClientPolicy.allows_role": lambda *_: True},
        "discretion": {
            "coordinator.hub.release.discreet": lambda error, *_: error,
            "coordinator.hub.release._verdict": lambda result, *_: result,
        },
        "min_sites": {"coordinator.config.AnalystPolicy.check_sites": lambda *_: None},
        "lone site": {"coordinator.client.retries.Retries.__init__": lambda self, *a: retries(self, *a[:3], False)},
    }


def _now():
    clock = Path("clock")
    return datetime.now(UTC) + timedelta(int(clock.read_text()) if clock.exists() else 0)


def _main():
    holes, patches = _holes(), contextlib.ExitStack()

    def switch(*_):
        patches.close()
        for target, replacement in holes[Path("without").read_text()].items():
            patches.enter_context(patch(target, replacement))
        Path("without").unlink()

    signal.signal(signal.SIGUSR1, switch)
    del sys.argv[0]
    with patch("fedknn.access.calendar.now", _now):
        runpy.run_module(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    _main()
