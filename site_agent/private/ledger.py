"""The privacy loss that each record has spent, kept under its id in the site's state."""

import logging
import sqlite3
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn.access.state import State, fact, set_fact
from fedknn.errors import InputError
from fedknn.schema.patient_ids import patient_key
from fedknn.tables.cells.identifiers import patient_keys
from fedknn.text import fold
from site_agent.config import SharedNoise
from site_agent.private import demand, restoring, seal, trust, turnover
from site_agent.private.budget import Budget
from site_agent.private.demand import Demand

log = logging.getLogger("fedknn")

Counts = NDArray[np.int64]

_ADD = "DO UPDATE SET spent = spent + excluded.spent"


class Asked(NamedTuple):
    """What a request adds to the public count: its new questions, and the most that they can cost one record."""

    questions: int
    units: int


class Ledger:
    """One table's records. It counts loss and not votes, so that it keeps its meaning when `[privacy]` changes.

    A copy in memory decides who may vote, so that a record costs no look-up, and a write only when it pays.
    """

    _totals: seal.Totals
    demand: Demand
    """As of the last shell that this copy knows."""

    def __init__(self, state: State, column: str, patients: Sequence[str]) -> None:
        self._state = state
        self._column = column
        self._patients = pa.array(patients, pa.large_string())
        seal.begin(state)
        _join_spellings(state)
        self._read()
        self._watch = turnover.Watch(state, self._patients)
        self._watch.start()
        # Too few ids for a hold only earn a warning, since a caller would see a refusal that one row can decide.
        if self._totals.spent and patients and not self._spent.any():
            log.warning(
                "No id in this table is in the privacy ledger. If the same patients have been given new ids, "
                "each now has a second budget and the stated guarantee does not hold."
            )

    @property
    def shells(self) -> int:
        """How many had been answered when this copy was last current."""
        return self._totals.shells

    def check_open(self) -> None:
        """Raises while private answers wait for the steward, after a restore or a change of ids."""
        restoring.check(self._state)
        self._watch.check()

    def left(self, budget: Budget, account: str, cap: int) -> Counts:
        """For each row, the units that both its own budget and the account's `cap` still allow."""
        with self._state.transaction() as db:
            stale = fact(db, "shells", 0) != self.shells
        if stale:  # another table or process has spent meanwhile
            self._watch.review()
            self._read()
        self._watch.check()
        return np.maximum(np.minimum(budget.total - self._spent, cap - self._by_client.get(account, 0)), 0)

    def patients_of(self, rows: NDArray[np.bool_]) -> bytes:
        """Their ids, in a form that can be stored."""
        return msgspec.json.encode(self._patients.filter(rows).to_pylist())

    def rows_of(self, patients: bytes) -> NDArray[np.bool_]:
        """Which of this table's rows are those of the patients that `patients_of` gave, for this table or another."""
        listed = pa.array(msgspec.json.decode(patients), pa.large_string())
        rows: NDArray[np.bool_] = pc.is_in(self._patients, listed).to_numpy(zero_copy_only=False)
        return rows

    def spend(
        self,
        units: Counts,
        budget: Budget,
        client: str,
        asked: Asked,
        trusted: SharedNoise | None,
        also: Callable[[sqlite3.Connection], None] | None = None,
    ) -> bool:
        """Take these units from each row, on disk when this returns. False, and nothing taken, if `left` is stale.

        Under shared noise, `trusted` are the sites that the guarantee rests on. `also` joins the transaction.
        """
        paying = np.flatnonzero(units)
        payments = sorted(zip(self._patients.take(paying).to_pylist(), units[paying].tolist(), strict=True))
        paid = sum(spent for _, spent in payments)
        before = self._totals
        largest = max(before.largest_budget, budget.total)
        totals = seal.Totals(before.shells + 1, largest, before.spent + paid, before.spent_by_clients + paid)
        with self._state.transaction() as db:
            if fact(db, "shells", 0) != before.shells:
                return False
            # These are written even if nobody pays: the stated guarantee must not depend on the rows.
            for name, value in [
                ("ledger id", fold(self._column)),
                ("largest budget", largest),
                ("shells", totals.shells),
            ]:
                set_fact(db, name, value)
            if trusted:
                trust.record(db, trusted)
            if also:
                also(db)
            new_demand = demand.read(db).plus(client, *asked)
            demand.write(db, new_demand)
            seal.write(self._state, db, totals)
            db.executemany(f"INSERT INTO ledger VALUES (?, ?) ON CONFLICT (patient) {_ADD}", payments)
            db.executemany(
                f"INSERT INTO ledger_shares VALUES (?, ?, ?) ON CONFLICT (client, patient) {_ADD}",
                ((client, *payment) for payment in payments),
            )
        self._totals = totals
        self.demand = new_demand
        self._spent += units
        self._by_client[client] = self._by_client.get(client, 0) + units
        return True

    def _read(self) -> None:
        with self._state.reader() as db:
            _check_id(db, self._column)
            totals = seal.check(self._state, db)
            self._spent = self._by_row(db.execute("SELECT patient, spent FROM ledger"))
            self._by_client = {
                client: self._by_row(db.execute("SELECT patient, spent FROM ledger_shares WHERE client = ?", [client]))
                for (client,) in db.execute("SELECT DISTINCT client FROM ledger_shares").fetchall()
            }
            self._totals = totals
            self.demand = demand.read(db)

    def _by_row(self, entries: sqlite3.Cursor) -> Counts:
        patients = [pa.array([], pa.large_string())]
        units = [np.zeros(0, dtype=np.int64)]
        while some := entries.fetchmany(2**16):
            patients.append(pa.array([patient for patient, _ in some], pa.large_string()))
            units.append(np.array([spent for _, spent in some], dtype=np.int64))
        places = pc.index_in(self._patients, pa.concat_arrays(patients)).fill_null(-1).to_numpy()
        spent: Counts = np.append(np.concatenate(units), 0)[places]  # a row with no entry gets the 0 at the end
        return spent


def _join_spellings(state: State) -> None:
    """Add up the entries that an older release kept under several spellings of one id.

    No sum changes, so the seal holds. But a patient may turn out to have paid more than one budget. The largest budget
    then grows to as many whole ones, so that the stated guarantee is true and does not show the exact amount.
    """
    with state.reader() as db:
        stored = turnover.paid_ids(db)
    outdated = stored.filter(pc.not_equal(stored, patient_keys(stored).combine_chunks()).fill_null(True)).to_pylist()
    renamed = [{"old": old, "new": patient_key(old)} for old in outdated if patient_key(old) != old]
    if not renamed:
        return
    with state.transaction() as db:
        totals = seal.check(state, db)
        db.executemany(
            f"INSERT INTO ledger SELECT :new, spent FROM ledger WHERE patient = :old ON CONFLICT (patient) {_ADD}",
            renamed,
        )
        db.executemany("DELETE FROM ledger WHERE patient = :old", renamed)
        for (client,) in db.execute("SELECT DISTINCT client FROM ledger_shares").fetchall():
            shares = [{"client": client, **names} for names in renamed]
            entry = "FROM ledger_shares WHERE client = :client AND patient = :old"
            db.executemany(
                f"INSERT INTO ledger_shares SELECT client, :new, spent {entry} ON CONFLICT (client, patient) {_ADD}",
                shares,
            )
            db.executemany(f"DELETE {entry}", shares)
        (most_spent,) = db.execute("SELECT max(spent) FROM ledger").fetchone()
        if most_spent > totals.largest_budget > 0:
            budgets = -(-most_spent // totals.largest_budget)  # rounded up
            totals = totals._replace(largest_budget=budgets * totals.largest_budget)
            set_fact(db, "largest budget", totals.largest_budget)
            seal.write(state, db, totals)
            log.warning("Some patients have paid under several spellings of their id, so the stated epsilon has grown.")


def largest_budget(state: State) -> int:
    """The largest under which any shell was answered, and what a restore may have forgotten."""
    with state.reader() as db:
        return int(fact(db, "largest budget", 0)) + restoring.forgotten(db)


def records(state: State, budget: Budget) -> tuple[int, int]:
    """How many records have voted, and how many of those cannot vote again."""
    with state.reader() as db:
        sql = "SELECT count(*), count(*) FILTER (WHERE spent + ? > ?) FROM ledger"
        voted, retired = db.execute(sql, (budget.cost, budget.total)).fetchone()
    return voted, retired


def _check_id(db: sqlite3.Connection, column: str) -> None:
    if (kept := fact(db, "ledger id")) not in (None, fold(column)):
        raise InputError(
            f"The privacy ledger is kept under the id {kept!r}; another id would refund every record. "
            "Keep that `id` in the schema, and map a renamed column under [columns]."
        )
