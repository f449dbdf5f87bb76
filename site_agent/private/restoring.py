"""A restored ledger has forgotten the votes given since its backup. None is given until the steward has decided."""

import sqlite3

from fedknn.access.audit import AuditLog, by_steward
from fedknn.access.backup import RESTORED
from fedknn.access.policy import Refusal
from fedknn.access.state import State, fact, set_fact
from fedknn.errors import InputError
from site_agent.config import Privacy
from site_agent.private import paid, seal, trust
from site_agent.private.budget import Budget


def held_since(state: State) -> str | None:
    """The time of the backup, while private votes are off."""
    with state.reader() as db:
        time: str | None = fact(db, RESTORED)
    return time


def check(state: State) -> None:
    if held_since(state) is not None:
        raise Refusal("restored", "its private votes are off after a restore. Retry once its steward has resumed them")


def forgotten(db: sqlite3.Connection) -> int:
    """The most that a record can have spent unknown to the ledger."""
    return int(fact(db, "forgotten budget", 0))


def forget_one_budget(state: State, db: sqlite3.Connection, privacy: Privacy) -> None:
    """Note that a record may have spent one more whole budget than the ledger knows of."""
    totals = seal.check(state, db)
    largest = max(totals.largest_budget, Budget.of(privacy).total)
    set_fact(db, "largest budget", largest)
    set_fact(db, "forgotten budget", forgotten(db) + largest)
    seal.write(state, db, totals._replace(largest_budget=largest))


def resume(state: State, privacy: Privacy, *, votes_lost: bool) -> None:
    """In the time that is lost a record can have spent one whole budget, and zCDP losses add up."""
    with state.transaction() as db:
        if (time := fact(db, RESTORED)) is None:
            raise InputError("Private votes are not being held back after a restore, so there is nothing to resume.")
        if votes_lost:
            forget_one_budget(state, db, privacy)
            if privacy.shared:
                trust.record(db, privacy.shared)
        paid.begin_epoch(db)
        db.execute("DELETE FROM facts WHERE name = ?", [RESTORED])
        words = f"private votes resumed; {'some' if votes_lost else 'none'} were given after {time}"
        AuditLog(state).append(db, by_steward("votes resumed", flags=[words]))
