"""A cohort's count and its Table 1, for the HTTP API and the page."""

from typing import Any

from coordinator.asker import Asker
from coordinator.cohorts import table_one
from coordinator.cohorts.answers import NO_COHORTS_IN_A_SYNOPSIS
from coordinator.federation import Federation
from coordinator.options import TYPES
from coordinator.web import bodies
from fedknn.errors import InputError

COUNT: dict[str, Any] = {"where": TYPES["where"]} | bodies.DESCRIBE
TABLE_ONE: dict[str, Any] = COUNT | {"by": str, "features": TYPES["features"]}
_PAGE: dict[str, Any] = TABLE_ONE | {"table": bool}


def count(asker: Asker, content: bytes) -> dict[str, Any]:
    return _federation(asker).count(**bodies.parse(content, COUNT)).to_dict()


def describe(asker: Asker, content: bytes) -> dict[str, Any]:
    return _federation(asker).describe(table_one=True, **bodies.parse(content, TABLE_ONE)).to_dict()


def for_page(asker: Asker, content: bytes) -> dict[str, Any]:
    """The count or, with `table`, the Table 1, in the cells that the commands print."""
    federation = _federation(asker)
    body = bodies.parse(content, _PAGE)
    if body.pop("table", False):
        description = federation.describe(table_one=True, **body)
        return {
            "heading": table_one.heading(description),
            "cells": table_one.cells(description, asker.schema),
            "notes": table_one.notes(description),
            "warnings": description.warnings,
            "csv": table_one.as_csv(description, asker.schema),
        }
    counted = federation.count(**{name: value for name, value in body.items() if name in COUNT})
    return {
        "heading": "The patients left after each condition",
        "cells": table_one.count_cells(counted, asker.schema),
        "notes": [table_one.SHARES],
        "warnings": counted.warnings,
    }


def _federation(asker: Asker) -> Federation:
    if not isinstance(asker, Federation):
        raise InputError(NO_COHORTS_IN_A_SYNOPSIS)
    return asker
