"""What the page may offer this asker: the members' state and permissions, and what is in a file of scales."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from coordinator.asker import Asker, engine_of
from coordinator.client.pacing import answering
from coordinator.outcomes import kind_of
from coordinator.results import Status
from fedknn.errors import InputError
from fedknn.protocol.permissions import Permissions, common
from fedknn.schema import Schema
from fedknn.schema.choices import choose, read_scales
from fedknn.schema.groups import groupings
from fedknn.text import fold


def state(asker: Asker) -> dict[str, Any]:
    statuses = asker.status()
    schema = asker.schema
    allowed = engine_of(asker).fixed_permissions()
    if allowed is None:
        up = [each for each in answering(statuses) if each.access]
        allowed = common([each.permissions or _anything(schema, each.access) for each in up] or [_anything(schema)])
    return {
        "members": list(map(_member, statuses)),
        "may": replace(allowed, allowances={}),
        "groupings": [
            {"name": each.name, "title": each.title}
            for each in groupings(schema)
            if fold(each.name) in map(fold, allowed.by)
        ],
        "usual_times": {each.name: kind_of(each).usual_times() for each in schema.outcomes},
    }


def _anything(schema: Schema, access: str | None = None) -> Permissions:
    """For a member that is too old to say. It refuses what it does not allow."""
    outcomes = tuple(each.name for each in schema.outcomes)
    return Permissions(exact=access != "private", private=True, outcomes=outcomes, filters=True, scales=True)


def _member(status: Status) -> dict[str, Any]:
    if status.access == "answers" and status.state != "ok":
        status = replace(status, state="short of a site", detail="not all of its sites can answer")
    shown = {name: getattr(status, name) for name in ("name", "state", "detail", "access", "private")}
    return shown | {"allowances": status.permissions.allowances if status.permissions else {}}


def scales(content: bytes, schema: Schema) -> dict[str, Any]:
    """JSON has no infinity, so the features that the file leaves out are listed."""
    with tempfile.TemporaryDirectory(prefix="fedknn-") as folder:
        (path := Path(folder, "scales.toml")).write_bytes(content)
        try:
            given = read_scales(path)
            choose(schema, None, given)
        except InputError as error:
            raise InputError(str(error).replace(str(path), "the file"), option="scales") from None
    named = {schema.feature(name).name: value for name, value in given.items()}
    finite = {name: value for name, value in named.items() if value != math.inf}
    return {"scales": finite, "without": [name for name in named if name not in finite]}
