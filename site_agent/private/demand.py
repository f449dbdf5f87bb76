"""What each client's private requests could have cost one record, had every request reached it.

A record that has spent its budget retires, and farther records then answer in its place. Whether that has happened
depends on the rows, so it must stay secret. Whether it could have happened follows from the requests alone, and an
asker is told. `reach.py` leaves out those of its own questions that were too far away.
"""

import json
import sqlite3
from typing import NamedTuple

from fedknn.access.state import fact, set_fact
from site_agent.private.budget import Budget

_FACT = "demand"
_NOBODY = ""  # is no client's name


class Share(NamedTuple):
    """Who asks, and how many of each record's votes it may take in all. None is as many as there are."""

    client: str
    votes: int | None = None

    def cap(self, budget: Budget) -> int:
        """The units that the client may take from one record."""
        return budget.total if self.votes is None else min(self.votes * budget.cost, budget.total)


def synopsis_account(client: str) -> str:
    """The name under which a client's synopses are counted, apart from its votes. No client's own has a colon."""
    return f"synopsis:{client.lower()}"


class Demand(NamedTuple):
    """Both are by client. Units are those of `Budget`, so they keep their meaning when `[privacy]` changes."""

    questions: dict[str, int]
    units: dict[str, int]

    def plus(self, client: str, questions: int, units: int) -> "Demand":
        return Demand(
            self.questions | {client: self.questions.get(client, 0) + questions},
            self.units | {client: self.units.get(client, 0) + units},
        )

    def margin(self, budget: Budget, share: Share) -> int:
        """How many more of this client's questions every record can surely answer. It goes on below zero."""
        left = min(budget.total - sum(self.units.values()), share.cap(budget) - self.units.get(share.client, 0))
        return left // budget.cost


def read(db: sqlite3.Connection) -> Demand:
    return Demand(*json.loads(fact(db, _FACT, "[{}, {}]")))


def write(db: sqlite3.Connection, demand: Demand) -> None:
    set_fact(db, _FACT, json.dumps(demand))


def begin(db: sqlite3.Connection, budget: Budget) -> None:
    """Start the count. The questions that an older release answered are taken from the audit log, at today's cost."""
    if fact(db, _FACT) is not None:
        return
    demand = read(db)
    unseen = fact(db, "shells", 0)
    batches = set()
    for (content,) in db.execute('SELECT entry FROM audit WHERE instr(entry, \'"event":"shell"\') ORDER BY number'):
        entry = json.loads(content)
        unseen -= 1
        if entry["query"] not in batches:  # its first shell asks about all its points
            batches.add(entry["query"])
            demand = demand.plus(entry["client"].lower(), entry["asked"], entry["asked"] * budget.cost)
    if unseen > 0:  # their entries have been archived, so they may have spent everything
        demand = demand.plus(_NOBODY, 0, max(fact(db, "largest budget", 0), budget.total))
    write(db, demand)
