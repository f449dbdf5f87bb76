"""The synopses that have been paid for: who paid, and each noisy sum that was drawn.

A noisy sum may be repeated for nothing, and may never be drawn again. So it is on disk before it leaves, and a round
is drawn only while the list of payers is kept. A synopsis is never forgotten altogether, or its token could be paid
for a second time, and this site's fresh noise be set against the other sites' repeated noise.
"""

import secrets
import sqlite3
from typing import NamedTuple

import msgspec
import numpy as np

from fedknn.access.state import State, fact, set_fact
from fedknn.errors import UnavailableError

KEPT = 32
"""How many of a client's latest synopses can be asked for again."""

_EPOCH = "epoch"


class Payment(msgspec.Struct, frozen=True):
    """What a synopsis was paid for. None of it depends on the rows."""

    request: bytes
    """A digest of the asker, the plan and the meaning of its columns."""
    members: tuple[str, ...]
    noise: bytes
    """How the members share the noise, as `protocol.private.noise_digest` gives it."""
    cost: int
    may_leave_out: bool


class Standing(NamedTuple):
    payment: Payment
    rounds_drawn: int
    can_draw: bool


class NoisySum(NamedTuple):
    asked: bytes
    """A digest of the sum's kind and parameters."""
    counts: list[int]


def standing(db: sqlite3.Connection, token: bytes) -> Standing | None:
    """None if nothing has been paid under this token. It does not read the payers, whose number would show."""
    row = db.execute("SELECT payment, typeof(payers) = 'blob' FROM synopses WHERE token = ?", [token]).fetchone()
    if row is None:
        return None
    (rounds_drawn,) = db.execute("SELECT count(*) FROM noisy_sums WHERE token = ?", [token]).fetchone()
    return Standing(msgspec.json.decode(row[0], type=Payment), rounds_drawn, bool(row[1]))


def record_payment(db: sqlite3.Connection, token: bytes, account: str, payment: Payment, payers: bytes) -> None:
    """Call it in the transaction that charges the records."""
    if standing(db, token) is not None:
        raise UnavailableError("another process has just paid for this synopsis. Retry")
    row = (token, account, msgspec.json.encode(payment), payers)
    db.execute("INSERT INTO synopses (token, account, payment, payers) VALUES (?, ?, ?, ?)", row)
    older = "SELECT token FROM synopses WHERE account = ? ORDER BY number DESC LIMIT -1 OFFSET ?"
    db.execute(f"DELETE FROM noisy_sums WHERE token IN ({older})", (account, KEPT))
    db.execute(
        f"UPDATE synopses SET payers = NULL WHERE typeof(payers) = 'blob' AND token IN ({older})", (account, KEPT)
    )


def payers(db: sqlite3.Connection, token: bytes) -> bytes | None:
    """None once no more rounds may be drawn."""
    listed: bytes | None = db.execute("SELECT payers FROM synopses WHERE token = ?", [token]).fetchone()[0]
    return listed


def noisy_sum(db: sqlite3.Connection, token: bytes, number: int) -> NoisySum | None:
    row = db.execute("SELECT asked, counts FROM noisy_sums WHERE token = ? AND round = ?", (token, number)).fetchone()
    if row is None:
        return None
    return NoisySum(row[0], np.frombuffer(row[1], "<i8").tolist())


def commit_sum(db: sqlite3.Connection, token: bytes, number: int, drawn: NoisySum, *, is_last: bool) -> None:
    """It keeps the first that was drawn for a round, and none once the payers are gone. Read back which that is."""
    row = (token, number, drawn.asked, np.array(drawn.counts, "<i8").tobytes(), token)
    still_open = "FROM synopses WHERE token = ? AND typeof(payers) = 'blob'"
    db.execute(f"INSERT OR IGNORE INTO noisy_sums SELECT ?, ?, ?, ? {still_open}", row)
    if is_last:
        db.execute("UPDATE synopses SET payers = NULL WHERE token = ?", [token])


def epoch(state: State) -> bytes:
    """It changes whenever this site may have forgotten a sum that it gave. Sites that share noise sign it.

    A restore changes the fact, and a state that is made anew has another secret.
    """
    with state.reader() as db:
        latest_restore = bytes(fact(db, _EPOCH, b""))
    return state.key(f"epoch {latest_restore.hex()}")


def begin_epoch(db: sqlite3.Connection) -> None:
    """After a restore. Any round that is not on record may have been drawn in the time that is lost."""
    db.execute("UPDATE synopses SET payers = NULL")
    set_fact(db, _EPOCH, secrets.token_bytes(16))
