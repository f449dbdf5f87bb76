"""The audit log as a steward reads it: by batch, and by client and month. Memory does not grow with the log."""

import itertools
import re
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from fedknn.access.audit import AuditLog, Entry
from fedknn.access.batches import batches_in
from fedknn.protocol.messages import OPTION_NAMES
from fedknn.schema.patient_ids import patient_key

Row = dict[str, Any]

_SUMMED = ("queries", "distances", "labels", "shells", "refusals")


@dataclass
class Query:
    """The entries of one batch, added up."""

    time: str
    client: str
    analyst: str | None
    query: str
    k: int | None = None
    points: list[str] = field(default_factory=list)
    distances: int = 0
    labels: int = 0
    shells: int = 0
    winners: list[Row] = field(default_factory=list)
    """The rows whose label left, with its distance."""
    refused: str | None = None
    flags: list[str] = field(default_factory=list)
    others: list[Row] = field(default_factory=list)
    """The rows whose distance left without a label."""
    filters: list[str] = field(default_factory=list)
    released: list[Row] = field(default_factory=list)
    """At a hub, what the analyst was told about each point."""
    refusals: int = 0
    queries: int = 0
    """The points that were charged, which those of a free retry or a refusal are not."""
    event: str = ""
    """The last thing that happened."""
    shared_with: list[str] = field(default_factory=list)
    outcome: str | None = None
    """None for the label."""
    scales: dict[str, float | None] = field(default_factory=dict)
    statistics: str | None = None
    """For aggregates, which: summaries or cross-products."""
    outcomes: list[str] = field(default_factory=list)
    """Those that the aggregates covered."""
    table: Row | None = None
    """The table that they describe: its source, its rows, and when it was loaded."""
    given: Row | None = None
    """The figures that left."""
    terms: Row = field(default_factory=dict)
    """Whatever else the question set."""
    distances_are_labels: bool = False
    """Whether an outcome chose the rows that were listed, so that `others` tell of it too."""
    summed: list[Row] = field(default_factory=list)
    """The rows that went into totals, under masks."""


_TERMS = (*OPTION_NAMES, "radii", "max_distance", "totals", "min_sites", "synopsis", "share_spent")
_OTHER_TERMS = [name for name in _TERMS if name not in Query.__annotations__]


def queries(
    log: AuditLog,
    client: str | None = None,
    since: date | None = None,
    until: date | None = None,
    patient: str | None = None,
) -> Iterator[Query]:
    """Oldest first. `client` also matches an analyst behind a hub. The dates are UTC, and inclusive."""
    for entries in batches_in(log):
        if (first := next(entries, None)) is None:  # it has just been archived, which `batches_in` will report
            continue
        query = Query(first["time"], first["client"], first.get("analyst"), first["query"])
        in_time = str(since or date.min) <= query.time[:10] <= str(until or date.max)
        if in_time and client in (None, query.client, query.analyst):
            _add_up(query, [first, *entries], patient)
            if patient is None or query.winners or query.others or query.summed:
                yield query


def summary(batches: Iterable[Query]) -> list[Row]:
    """By month and client. Rows without an `id` count by their number."""
    totals: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    with closing(sqlite3.connect("")) as seen:  # a temporary file, which nothing else can open
        seen.execute("CREATE TABLE seen (month, client, patient, PRIMARY KEY (month, client, patient)) WITHOUT ROWID")
        for query in batches:
            group = (query.time[:7], query.client)
            totals[group].update({name: getattr(query, name) for name in _SUMMED})
            patients = {_patient(row) or row["row"] for row in query.winners + query.others + query.summed}
            seen.executemany("INSERT OR IGNORE INTO seen VALUES (?, ?, ?)", ((*group, patient) for patient in patients))
        for month, client, count in seen.execute("SELECT month, client, count(*) FROM seen GROUP BY 1, 2"):
            totals[month, client]["patients"] = count
    names = ("queries", "patients", *_SUMMED[1:])
    return [
        {"month": month, "client": client, **{name: total[name] for name in names}}
        for (month, client), total in sorted(totals.items())
    ]


def disclosed(entry: Entry, kind: str) -> list[Row]:
    """An entry's `winners`, `others` or `summed`. The first stored format lists them by row, later ones by column."""
    rows = entry.get(kind, ())
    if isinstance(rows, dict):
        ids = re.findall(".{32}", rows.get("ids", ""))
        absent = itertools.repeat(None)
        rows = zip(rows["points"], ids or absent, rows["rows"], rows.get("patients", absent), strict=False)
    return [dict(zip(("point", "id", "row", "patient"), cells, strict=True)) for cells in rows]


def _patient(row: Row) -> str | None:
    """The log has each id as the table spelled it at the time. This is the same for every spelling."""
    return None if row["patient"] is None else patient_key(row["patient"])


def _add_up(query: Query, entries: list[Entry], patient: str | None) -> None:
    wanted = None if patient is None else patient_key(patient)
    for entry in entries:
        query.event = entry["event"]
        for name in ("k", "outcome", "scales", "statistics", "table", "given", "distances_are_labels"):
            setattr(query, name, entry.get(name, getattr(query, name)))
        query.terms |= {name: entry[name] for name in _OTHER_TERMS if name in entry}
        query.refused = entry.get("rule", query.refused)
        if entry["event"] == "shell":
            query.shells += 1
        if entry["event"] == "refused":
            query.refusals += entry.get("count", 1)
        for name in ("points", "flags", "filters", "released", "shared_with", "outcomes"):
            getattr(query, name).extend(entry.get(name, ()))
        for name in ("queries", "distances", "labels"):
            setattr(query, name, getattr(query, name) + entry.get(name, 0))
        for name in ("winners", "others", "summed"):
            getattr(query, name).extend(row for row in disclosed(entry, name) if wanted in (None, _patient(row)))
    won = {(row["point"], row["row"]) for row in query.winners}
    query.others = [row for row in query.others if (row["point"], row["row"]) not in won]
