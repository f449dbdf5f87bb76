"""Logs refusals. They cost a caller no allowance, so a flood of them is slowed down and summed up."""

import asyncio
import secrets
import time
from collections import Counter
from dataclasses import dataclass, field

import msgspec

from fedknn.access.audit import AuditLog, Entry
from fedknn.access.state import State

BURST_BYTES = 2**15
BYTES_PER_SECOND = 20
"""What one caller's refusals may take of the log as whole entries: at once, and in the long run."""
PAUSE_SECONDS = 1.0
"""Past that, refusals wait this long and share one entry."""


@dataclass
class _Caller:
    room: float = BURST_BYTES
    since: float = field(default_factory=time.monotonic)
    waiting: Counter[tuple[str, str | None, str]] = field(default_factory=Counter)
    summing: "asyncio.Task[None] | None" = None


class RefusalLog:
    """For one event loop."""

    def __init__(self, state: State, audit: AuditLog) -> None:
        self._state = state
        self._audit = audit
        self._callers: dict[str, _Caller] = {}

    async def add(self, who: str, entry: Entry) -> bool:
        """Returns once the refusal is on disk: True if it got an entry of its own."""
        caller = self._callers.setdefault(who, _Caller())
        now = time.monotonic()
        caller.room = min(caller.room + (now - caller.since) * BYTES_PER_SECOND, BURST_BYTES)
        caller.since = now
        if caller.room > 0:
            caller.room -= len(msgspec.json.encode(entry)) + 100  # with its time and hash
            await asyncio.to_thread(self._write, [entry])
            return True
        caller.waiting[entry["client"], entry.get("analyst"), entry["rule"]] += 1
        caller.summing = caller.summing or asyncio.create_task(self._sum_up(caller))
        await asyncio.shield(caller.summing)  # it goes on if this caller hangs up
        return False

    async def _sum_up(self, caller: _Caller) -> None:
        await asyncio.sleep(PAUSE_SECONDS)
        entries = []
        for (client, analyst, rule), count in caller.waiting.items():
            entry = {"query": secrets.token_hex(8), "client": client, "event": "refused", "rule": rule, "count": count}
            if analyst:
                entry["analyst"] = analyst
            entries.append(entry)
        caller.waiting = Counter()
        caller.summing = None
        await asyncio.to_thread(self._write, entries)

    def _write(self, entries: list[Entry]) -> None:
        with self._state.transaction() as db:
            for entry in entries:
                self._audit.append(db, entry)
