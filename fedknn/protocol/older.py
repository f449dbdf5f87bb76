"""All that is needed only to work with versions 0.1.0 and 0.2.0. The rest of the code reads as if there were one."""

import re
from typing import Any

from fedknn.schema import Schema
from fedknn.schema.columns import digest
from fedknn.schema.groups import grouping

DIFFERENT_SCHEMA = "its schema differs from the caller's. Copy the same schema.toml to both"
"""They know this fault by its words, so those must stay."""

UNSAFE_MASKS = "your version's masks are unsafe. Upgrade fedknn here and at every site"
"""Why a site declines 0.2.0's invitation to share the noise."""

UNUSED_BINS = 14
"""0.2.0 insists on room for its bins among the cross-products, and takes zeros for none."""


def supported(version: str) -> frozenset[str]:
    """They list nothing in their status, so their number has to tell."""
    return frozenset(["filters"] if version == "0.1.0" else ["filters", "outcome", "scales", "statistics"])


def code_and_facts(message: str) -> tuple[str, dict[str, Any]]:
    """They send a fault as words alone."""
    if message == DIFFERENT_SCHEMA:
        return "schema", {}
    rule, least = re.search(r"\(rule: (\w+)\)", message), re.search(r"below the minimum of (\d+)", message)
    return rule[1] if rule else "", {"minimum": int(least[1])} if least else {}


def question_fingerprint(schema: Schema, outcome: str, scaled: bool, by: str = "") -> bytes:
    """0.1.0 would drop a question's outcome and scales without a word. With these, it finds another schema instead."""
    if by:
        return digest([question_fingerprint(schema, outcome, scaled).hex(), grouping(schema, by).meaning])
    if not (outcome or scaled):
        return schema.fingerprint
    return digest([schema.fingerprint.hex(), [column.meaning for column in schema.outcome(outcome).columns]])
