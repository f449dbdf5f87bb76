"""The date that allowances and access go by. It never moves back, even if the machine's clock does."""

import sqlite3
from datetime import UTC, date, datetime

from fedknn.access.state import State, fact, set_fact


def now() -> datetime:
    return datetime.now(UTC)


class Calendar:
    def __init__(self, state: State) -> None:
        self._state = state
        with state.reader() as db:
            self._latest = latest_day(db)

    def today(self) -> date:
        latest = max(self._latest, now().date())
        self._latest = latest
        return latest

    def keep(self) -> None:
        """Store the day, so that a restart remembers one on which nobody called."""
        self.today()
        with self._state.transaction() as db:
            advance(db)


def latest_day(db: sqlite3.Connection) -> date:
    return date.fromisoformat(fact(db, "latest day", "0001-01-01"))


def advance(db: sqlite3.Connection) -> None:
    if now().date() > latest_day(db):
        reset(db)


def reset(db: sqlite3.Connection) -> None:
    """Store the clock's date even if it is earlier. A steward needs this after the clock was wrongly ahead."""
    set_fact(db, "latest day", now().date().isoformat())
