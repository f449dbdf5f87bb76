"""All that is needed only to work with versions 0.1.0 and 0.2.0. The rest of the code reads as if there were one."""

import re
from typing import Any

from fedknn.schema import Schema
from fedknn.schema.columns import digest
from fedknn.schema.groups import grouping

DIFFERENT_SCHEMA = "its schema differs from the caller's. Copy the same schema.toml to both"
"""Older members recognise this fault by its words, so those must not change."""

UNSAFE_MASKS = "your version's masks are unsafe. Upgrade fedknn here and at every site"
"""Why a site declines 0.2.0's invitation to share the noise."""

UNUSED_BINS = 14
"""0.2.0 insists on room for its bins among the cross-products, and takes zeros for none."""


def supported(version: str) -> frozenset[str]:
    """What an older member can do. Its status lists nothing, so this goes by its version."""
    return frozenset(["filters"] if version == "0.1.0" else ["filters", "outcome", "scales", "statistics"])


def code_and_facts(message: str) -> tuple[str, dict[str, Any]]:
    """Read a fault's code and facts out of its words, which are all that an older member sends."""
    if message == DIFFERENT_SCHEMA:
        return "schema", {}
    rule = re.search(r"\(rule: (\w+)\)", message)
    minimum = re.search(r"below the minimum of (\d+)", message)
    code = rule[1] if rule else ""
    facts = {"minimum": int(minimum[1])} if minimum else {}
    return code, facts


def question_fingerprint(schema: Schema, outcome: str, scaled: bool, by: str = "") -> bytes:
    """The schema's fingerprint, as a question carries it.

    0.1.0 would silently ignore a question's outcome, scales and groups. So those change the fingerprint, and it refuses
    the question as one for another schema.
    """
    if by:
        return digest([question_fingerprint(schema, outcome, scaled).hex(), grouping(schema, by).meaning])
    if not (outcome or scaled):
        return schema.fingerprint
    return digest([schema.fingerprint.hex(), [column.meaning for column in schema.outcome(outcome).columns]])
