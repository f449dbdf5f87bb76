"""What `audit show` prints or exports, batch by batch as the log is read."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path

from fedknn import files
from fedknn.access.reports import Query, Row
from fedknn.cli import note
from fedknn.tables.writing import check_output, write_table
from fedknn.text import columns

_COUNTS = ("k", "points", "distances", "labels", "shells")
_FIRST = ("time", "client", "analyst", *_COUNTS, "refused", "flags")
_SHOWN = (*_FIRST, "refusals", "outcome", "filters", "scales", "statistics", "shared_with", "table", "terms")
_DETAILS = ("query", "point", "id", "row", "patient", "disclosed")
_EXPORTED = (*_FIRST, *_DETAILS, *_SHOWN[len(_FIRST) : -3], "released", *_SHOWN[-3:], "given")
_ALIGNED_AT_ONCE = 1000


def show(queries: Iterator[Query], out: Path | None, as_json: bool) -> None:
    if out is not None:
        check_output(out)
        files.create(out, b"", secret=True)  # the table takes this file's place, and keeps its permissions
        rows = (row for query in queries for row in _exported(query))
        write_table(out, _EXPORTED, rows, dict.fromkeys((*_COUNTS, "row", "refusals"), int))
        note(f"Wrote {out}. It names this site's patients, so keep it here.")
    elif as_json:
        for query in queries:
            print(json.dumps(vars(query)))
    else:
        _print_table(queries)


def _print_table(queries: Iterator[Query]) -> None:
    lines = (["-" if cell in (None, "") else cell for cell in _row(query).values()] for query in queries)
    page = list(itertools.islice(lines, _ALIGNED_AT_ONCE))
    if not page:
        note("No entries.")
    while page:
        print(columns([_SHOWN, *page]))
        page = list(itertools.islice(lines, _ALIGNED_AT_ONCE))


def _row(query: Query) -> Row:
    row = {name: getattr(query, name) for name in _SHOWN}
    row["scales"] = " ".join(f"{name}={scale or 'unused'}" for name, scale in query.scales.items())
    row["table"] = query.table and "{source} ({rows:,} rows, loaded {loaded})".format_map(query.table)
    row["terms"] = " ".join(f"{name}={value}" for name, value in query.terms.items())
    row["shared_with"] = " ".join(query.shared_with)
    return row | {"points": len(query.points), "flags": " ".join(query.flags), "filters": " and ".join(query.filters)}


def _exported(query: Query) -> Iterator[Row]:
    common = _row(query) | {"query": query.query}
    digests = dict(enumerate(query.points))
    of_winners = "label, distance and score" if "scores" in query.terms else "label and distance"
    details: list[Row] = [row | {"disclosed": of_winners} for row in query.winners]
    told = "distance, which counts as a label" if query.distances_are_labels else "distance"
    details += [row | {"disclosed": told} for row in query.others]
    details += [row | {"disclosed": "part of a total"} for row in query.summed]
    details += [{"point": point, "released": json.dumps(answer)} for point, answer in enumerate(query.released)]
    if not details:
        details.append({"given": query.given and json.dumps(query.given)})
    for detail in details:
        yield common | detail | {"point": digests.get(detail.get("point", -1))}
