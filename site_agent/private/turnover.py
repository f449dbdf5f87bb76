"""Holds private answers when a table may have given new ids to patients who have already paid.

No rule knows every way to respell an id. But a respelling always looks the same: ids that have paid are gone, and
others have come. So the state keeps two lists, which the steward's decision starts afresh:

- the *steady* ids, which were in every table since then. Any other id counts as new;
- the *departed* ids, which have paid, and whose absence the steward has already explained.

A change that is spread over several reloads thus adds up. docs/guarantee.md says what a hold shows an asker.
"""

import json
import logging
import sqlite3
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from fedknn.access.audit import AuditLog, by_steward
from fedknn.access.policy import Refusal
from fedknn.access.state import State, fact, set_fact
from fedknn.errors import InputError
from site_agent.config import Privacy
from site_agent.private import restoring

log = logging.getLogger("fedknn")

LEAST_IDS = 10
LEAST_SHARE = 0.01
"""A hold takes both this many ids, and this share of those that have paid."""

_STEADY = "steady ids"
_DEPARTED = "departed ids"
_DECISIONS = "decisions on ids"
# While answers are held: the counts, and what the two lists become if the steward accepts the table.
_DOUBT = "doubt about ids"
_NEXT_STEADY = "next steady ids"
_NEXT_DEPARTED = "next departed ids"


class Doubt(NamedTuple):
    gone: int
    new: int

    def __str__(self) -> str:
        return f"{self.gone:,} ids that have spent privacy budget are gone from the table, and {self.new:,} are new"


class Watch:
    """Compares one table's ids with the ledger's."""

    def __init__(self, state: State, patients: pa.Array) -> None:
        self._state = state
        self._patients = patients
        self._held = False
        self._decisions = 0

    def start(self) -> None:
        """Review a table that has just been loaded. If it raises no doubt, an earlier table's doubt is over."""
        self.review()
        if self._held:
            return
        with self._state.transaction() as db:
            steady = _read_ids(db, _STEADY)
            departed = _read_ids(db, _DEPARTED)
            if steady is None:
                _write_ids(db, _STEADY, self._patients)
            elif len(lost := _without(steady, self._patients)):
                _write_ids(db, _STEADY, _without(steady, lost))
            if departed is not None:
                _write_ids(db, _DEPARTED, _without(departed, self._patients))
            _forget_doubt(db)

    def review(self) -> None:
        """Decide whether to hold. Call it again whenever another table has spent."""
        with self._state.reader() as db:
            decisions = fact(db, _DECISIONS, 0)
            paid = paid_ids(db)
            steady = _read_ids(db, _STEADY)
            departed = _read_ids(db, _DEPARTED)
        absent = _without(paid, self._patients)
        gone = absent if departed is None else _without(absent, departed)
        new = _without(self._patients, paid if steady is None else steady)  # older releases kept no list
        still_expected = len(paid) - len(absent) + len(gone)
        held = min(len(gone), len(new)) >= max(LEAST_IDS, LEAST_SHARE * still_expected)
        if held:
            self._record(Doubt(len(gone), len(new)), absent)
        self._held = held
        self._decisions = decisions

    def check(self) -> None:
        """Raises while answers are held. The refusal gives neither a count nor the cause."""
        if not self._held:
            return
        with self._state.reader() as db:
            decided = fact(db, _DECISIONS, 0) != self._decisions
        if decided:
            self.review()
        if self._held:
            raise Refusal("held", "its private answers are on hold. Retry once its steward has resumed them")

    def _record(self, doubt: Doubt, absent: pa.Array) -> None:
        log.warning("Private answers are on hold: %s. See `site-agent confirm-ids`.", doubt)
        with self._state.transaction() as db:
            set_fact(db, _DOUBT, json.dumps(doubt))
            _write_ids(db, _NEXT_STEADY, self._patients)
            _write_ids(db, _NEXT_DEPARTED, absent)


def open_doubt(state: State) -> Doubt | None:
    """Why private answers are held, if they are."""
    with state.reader() as db:
        return _read_doubt(db)


def decide(state: State, privacy: Privacy, *, same_patients: bool) -> None:
    """Accept the held table. Patients who have new ids get a second budget, which the stated guarantee then counts."""
    with state.transaction() as db:
        doubt = _read_doubt(db)
        if doubt is None:
            raise InputError("Private answers are not on hold for a change of ids, so there is nothing to confirm.")
        if same_patients:
            restoring.forget_one_budget(state, db, privacy)
        set_fact(db, _STEADY, fact(db, _NEXT_STEADY))
        set_fact(db, _DEPARTED, fact(db, _NEXT_DEPARTED))
        set_fact(db, _DECISIONS, fact(db, _DECISIONS, 0) + 1)
        _forget_doubt(db)
        verdict = "some may be the same patients" if same_patients else "they are other patients"
        AuditLog(state).append(db, by_steward("ids confirmed", flags=[f"{doubt}; {verdict}"]))


def paid_ids(db: sqlite3.Connection) -> pa.Array:
    """The ids in the ledger."""
    cursor = db.execute("SELECT patient FROM ledger")
    chunks = [pa.array([], pa.large_string())]
    while entries := cursor.fetchmany(2**16):
        chunks.append(pa.array([patient for (patient,) in entries], pa.large_string()))
    return pa.concat_arrays(chunks)


def _without(ids: pa.Array, others: pa.Array) -> pa.Array:
    return ids.filter(pc.invert(pc.is_in(ids, others)))


def _read_doubt(db: sqlite3.Connection) -> Doubt | None:
    stored = fact(db, _DOUBT)
    return None if stored is None else Doubt(*json.loads(stored))


def _forget_doubt(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM facts WHERE name IN (?, ?, ?)", [_DOUBT, _NEXT_STEADY, _NEXT_DEPARTED])


def _read_ids(db: sqlite3.Connection, name: str) -> "pa.Array | None":
    stored = fact(db, name)
    if stored is None:
        return None
    return pa.ipc.open_stream(stored).read_next_batch().column(0)


def _write_ids(db: sqlite3.Connection, name: str, ids: pa.Array) -> None:
    """As one compressed Arrow stream."""
    batch = pa.record_batch([ids], names=["id"])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_batch(batch)
    set_fact(db, name, sink.getvalue().to_pybytes())
