"""The ledger's totals under an HMAC, so that rows cannot be deleted or lowered unnoticed."""

import hmac
import sqlite3
from typing import NamedTuple

import msgspec

from fedknn.access.audit import TamperedError, last_mark
from fedknn.access.state import State, fact, set_fact


class Totals(NamedTuple):
    """Each only ever grows."""

    shells: int
    largest_budget: int
    spent: int
    spent_by_clients: int


def write(state: State, db: sqlite3.Connection, totals: Totals) -> None:
    content = msgspec.json.encode(totals)
    set_fact(db, "ledger seal", _tag(state, db, content) + content)


def check(state: State, db: sqlite3.Connection) -> Totals:
    """The ledger's true totals. Raises if they are below the sealed ones, or those below what the log has seen."""
    spent = [
        sum(units for (units,) in db.execute(f"SELECT spent FROM {table}")) for table in ("ledger", "ledger_shares")
    ]
    actual = Totals(fact(db, "shells", 0), fact(db, "largest budget", 0), *spent)
    marked = last_mark(db)
    if (seal := fact(db, "ledger seal")) is None:
        intact = marked is None  # it has not been used since the state took this format
    elif intact := isinstance(seal, bytes) and hmac.compare_digest(seal[:32], _tag(state, db, seal[32:])):
        sealed = msgspec.json.decode(seal[32:], type=Totals)
        intact = sealed.shells >= (marked or 0) and all(now >= then for now, then in zip(actual, sealed, strict=True))
    if not intact:
        raise TamperedError(
            "The privacy ledger has lost rows or been changed, which would refund spent votes. "
            "Restore the state from a backup, or remove [privacy]."
        )
    return actual


def verify(state: State) -> None:
    """For `audit verify`, which writes nothing."""
    with state.reader() as db:
        check(state, db)


def begin(state: State) -> None:
    """Give a ledger from before seals its first."""
    with state.transaction() as db:
        if fact(db, "ledger seal") is None:
            write(state, db, check(state, db))


def _tag(state: State, db: sqlite3.Connection, content: bytes) -> bytes:
    return hmac.digest(state.key("ledger seal"), f"{fact(db, 'ledger id', '')} ".encode() + content, "sha256")
