"""What the page may offer this asker: the members' state and permissions, and what is in a file of scales."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from coordinator.asker import Asker, engine_of
from coordinator.client.pacing import answering
from coordinator.outcomes import kind_of, phrases
from coordinator.results import Status
from fedknn.errors import InputError
from fedknn.protocol.messages import PrivateUse
from fedknn.protocol.permissions import Permissions, common
from fedknn.schema import Schema
from fedknn.schema.choices import choose, read_scales
from fedknn.schema.groups import groupings
from fedknn.text import counted, fold

_COUNTED = {"queries": "queries", "labels": "outcomes", "distances": "distances"}
_STANDINGS = {"private": "up, private votes only", "totals": "up, totals only"}


def state(asker: Asker) -> dict[str, Any]:
    statuses = asker.status()
    schema = asker.schema
    allowed = engine_of(asker).fixed_permissions()
    if allowed is None:
        allowed = _allowed_by_all(statuses, schema)
    return {
        "members": list(map(_member, statuses)),
        "may": replace(allowed, allowances={}),
        "groupings": [
            {"name": column.name, "title": column.title}
            for column in groupings(schema)
            if fold(column.name) in map(fold, allowed.by)
        ],
        "usual_times": {outcome.name: kind_of(outcome).usual_times() for outcome in schema.outcomes},
    }


def _allowed_by_all(statuses: list[Status], schema: Schema) -> Permissions:
    """What every member that answers allows. If none answers, nothing is ruled out."""
    admitting = [status for status in answering(statuses) if status.access]
    permissions = [status.permissions or _anything(schema, status.access) for status in admitting]
    return common(permissions or [_anything(schema)])


def _anything(schema: Schema, access: str | None = None) -> Permissions:
    """For a member that is too old to say. It refuses what it does not allow."""
    outcomes = tuple(outcome.name for outcome in schema.outcomes)
    return Permissions(exact=access != "private", private=True, outcomes=outcomes, filters=True, scales=True)


def can_answer(status: Status) -> bool:
    return status.state == "ok" and not _used_up(status)


def _used_up(status: Status) -> bool:
    return 0 in _left_today(status).values()


def _left_today(status: Status) -> dict[str, int]:
    """What is left of each allowance that this asker's questions draw on."""
    allowances = status.permissions.allowances if status.permissions else {}
    only_queries = status.access in ("private", "totals")
    return {kind: allowance.left for kind, allowance in allowances.items() if kind == "queries" or not only_queries}


def _member(status: Status) -> dict[str, Any]:
    """With a `standing` and `notes` for its card."""
    if status.access == "answers" and status.state != "ok":
        status = replace(status, state="short of a site", detail="not all of its sites can answer")
    standing = _STANDINGS.get(status.access or "", "up")
    notes = []
    if status.private and (status.private.questions or not status.private.left):
        notes.append(_votes_left(status.private))
    if status.state != "ok":
        standing = status.state
    elif _used_up(status):
        standing = "no allowance left today"
        notes.append("It starts afresh at 00:00 UTC.")
    elif left := [f"{amount:,} {_COUNTED[kind]}" for kind, amount in _left_today(status).items()]:
        notes.append(f"{phrases.listed(left)} left today.")
    shown = {name: getattr(status, name) for name in ("name", "state", "detail", "access")}
    return shown | {"standing": standing, "can_answer": can_answer(status), "notes": notes}


def _votes_left(use: PrivateUse) -> str:
    """Only the site knows how many votes each record has, so this goes by the questions that have been asked."""
    if use.left:
        return f"Private votes: at least {counted(use.left, 'more question')} about any one patient, for life."
    return "Private votes may be used up near the patients who have been asked about. They never come back."


def scales(content: bytes, schema: Schema) -> dict[str, Any]:
    """A file of scales as JSON. That has no infinity, so the features that the file leaves out are listed."""
    with tempfile.TemporaryDirectory(prefix="fedknn-") as folder:
        path = Path(folder, "scales.toml")
        path.write_bytes(content)
        try:
            in_file = read_scales(path)
            choose(schema, None, in_file)  # for its errors
        except InputError as error:
            raise InputError(str(error).replace(str(path), "the file"), option="scales") from None
    named = {schema.feature(name).name: value for name, value in in_file.items()}
    finite = {name: value for name, value in named.items() if value != math.inf}
    return {"scales": finite, "without": [name for name in named if name not in finite]}
