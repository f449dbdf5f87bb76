"""Daily allowances, and the retries that need not pay twice. Those that write need a transaction."""

import sqlite3
from collections.abc import Mapping
from datetime import date, timedelta

from fedknn import limits
from fedknn.access.policy import Refusal
from fedknn.protocol.permissions import Allowance

Amounts = Mapping[str, int]


def check(
    db: sqlite3.Connection, client: str, day: date, wanted: Amounts, held: Amounts, caps: Mapping[str, int | None]
) -> None:
    """Raises unless `wanted` fits in what is left, beside what is `held` for the client's other open requests."""
    for kind, amount in wanted.items():
        cap = caps.get(kind)
        if not amount or cap is None:
            continue
        left = max(cap - _used(db, client, day, kind) - held.get(kind, 0), 0)
        if amount > left:
            raise refusal(kind, amount, Allowance(cap, left), day)


def refusal(kind: str, amount: int, allowance: Allowance, day: date) -> Refusal:
    cap = allowance.per_day
    left = allowance.left
    renewal = f"Retry after {day + timedelta(days=1)} 00:00 UTC"
    advice = "Ask for less at once, or for a larger allowance" if amount > cap > 0 else renewal
    return Refusal(f"{kind}_per_day", f"{left} of today's {cap} {kind} are left, which is too few. {advice}", left=left)


def standing(db: sqlite3.Connection, client: str, day: date, caps: Mapping[str, int | None]) -> dict[str, Allowance]:
    """Each capped allowance, with what is left of it that day."""
    capped = {kind: cap for kind, cap in caps.items() if cap is not None}
    return {kind: Allowance(cap, max(cap - _used(db, client, day, kind), 0)) for kind, cap in capped.items()}


def _used(db: sqlite3.Connection, client: str, day: date, kind: str) -> int:
    sql = "SELECT amount FROM usage WHERE client = ? AND day = ? AND kind = ?"
    (used,) = db.execute(sql, (client, day.isoformat(), kind)).fetchone() or (0,)
    return int(used)


def charge(db: sqlite3.Connection, client: str, day: date, amounts: Amounts) -> None:
    db.executemany(
        "INSERT INTO usage VALUES (?, ?, ?, ?) "
        "ON CONFLICT (client, day, kind) DO UPDATE SET amount = amount + excluded.amount",
        [(client, day.isoformat(), kind, amount) for kind, amount in amounts.items()],
    )


def has_receipt(db: sqlite3.Connection, batch: bytes, day: date) -> bool:
    sql = "SELECT 1 FROM attempts WHERE day = ? AND batch = ?"
    return db.execute(sql, (day.isoformat(), batch)).fetchone() is not None


def use_receipt(db: sqlite3.Connection, batch: bytes, day: date) -> bool:
    """Whether this batch is paid for, and has a free retry left. `batch` must cover all that decides the answer."""
    sql = "UPDATE attempts SET count = count + 1 WHERE day = ? AND batch = ? AND count < ?"
    return db.execute(sql, (day.isoformat(), batch, limits.MAX_FREE_RETRIES)).rowcount > 0


def issue_receipt(db: sqlite3.Connection, batch: bytes, day: date) -> None:
    db.execute("DELETE FROM attempts WHERE day < ?", [day.isoformat()])
    db.execute("INSERT OR IGNORE INTO attempts VALUES (?, ?, 0)", (day.isoformat(), batch))


def cancel_receipt(db: sqlite3.Connection, batch: bytes) -> bool:
    """Use up a batch's receipt, for an answer that would differ on a retry. False if it has none left."""
    return db.execute("DELETE FROM attempts WHERE batch = ?", [batch]).rowcount > 0
