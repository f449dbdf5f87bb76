"""Checks a column's codes against its name and value labels. No row is read, so it is safe under [privacy]."""

import re

from fedknn.errors import InputError
from fedknn.schema import Column
from fedknn.schema.columns import takes_usual_events
from fedknn.schema.values import Numbers, token
from fedknn.tables.base import Cells
from fedknn.tables.notation import is_number

_SPARED = r"cnsr|cens(?!us)|alive|living|surviv(ed|or)|(?<![a-z])survives?(?![a-z])|lebt|lebend|zensiert|vivant|vivo"
_NO_EVENT = re.compile(rf"(?i){_SPARED}|surviv|free|\b(no|non|none|not|never|without|false|absent|nein|kein\w*|0)\b")
_EVENT = re.compile(r"(?i)dead|died|death|deceased|event|fail|relapse|recur|progress|\b(yes|true|1)\b")


def event_doubt(cells: Cells, event: Column) -> str | None:
    """Why 1 may not be the event, if the schema only assumes that it is."""
    if not takes_usual_events(event):
        return None
    labels = {token(code): text for code, text in cells.source.value_labels.get(cells.position, {}).items()}
    zero = labels.get("0", "")
    one = labels.get("1", "")
    if _NO_EVENT.search(one) or ((zero or one) and not (_NO_EVENT.search(zero) or _EVENT.search(one))):
        return "its value labels do not show that 1 is the event"
    if re.search(_SPARED, cells.name, re.IGNORECASE):
        return "its name suggests that 1 may mean no event"
    return None


def check_events(cells: Cells, event: Column) -> None:
    if doubt := event_doubt(cells, event):
        raise InputError(
            f"{cells.source.origin}, column {cells.name!r}: {doubt}. Say which code is which in the outcome, in every "
            "member's schema.toml: values = { event = [0], censored = [1] }, or the other way round. "
            "A site can instead map its own codes, with `values` under [columns] in site.toml."
        )


def check_numbers(cells: Cells, numbers: Numbers, fix: str) -> None:
    """Refuse codes whose labels are other numbers. A factor from R or pandas may store its levels 1 to 4 as 0 to 3."""
    for code, label in cells.source.value_labels.get(cells.position, {}).items():
        stored = Numbers([code.replace(",", ".")]).missing_numbers
        shown = Numbers([label.replace(",", ".")]).missing_numbers
        if stored and is_number(label) and stored != shown and stored[0] not in numbers.missing_numbers:
            raise InputError(
                f"{cells.source.origin}, column {cells.name!r} stores codes whose value labels are other numbers, "
                f"so it is unclear which are meant. {fix}."
            )
