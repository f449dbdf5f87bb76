"""What the names of a table's columns show about a REDCap export, whether it has raw names or labels."""

import re
from collections.abc import Sequence

from fedknn.schema.marks import bare

MISSING_CODES = frozenset({"UNK", "ASKU", "NASK", "NAV", "NAVU", "NI", "MSK"})
"""HL7's reasons for a missing value, which REDCap offers and exports in the value's place."""

_REPEATS = re.compile(r"(?i)redcap_repeat_instrument|repeat instrument")
_EVENTS = re.compile(r"(?i:redcap_event_name)|Event Name")
_OTHER_BOOKKEEPING = re.compile(
    r"(?i)redcap_\w+|\w+_timestamp|repeat instance|data access group|survey (identifier|timestamp)"
)
_RECORD = re.compile(r"(?i)record[_ ]id")
_CHECKBOX = re.compile(r"(?is)\w+___\w+|.*\(choice=.*\)")
_FORM_STATE = re.compile(r"(?i)\w+_complete|complete\?")


def is_export(names: Sequence[str]) -> bool:
    if _has(_REPEATS, names) or _has(_EVENTS, names):
        return True
    return _has(_FORM_STATE, names) and (_has(_RECORD, names) or _has(_CHECKBOX, names))


def advice(names: Sequence[str]) -> str:
    """Empty for any table but an export in which a patient can have several rows."""
    if _has(_EVENTS, names):
        rows = "each event and each repeating instrument" if _has(_REPEATS, names) else "each event"
        column = "redcap_event_name"
        first, later = "'baseline_arm_1'", "'followup_arm_1'"
    elif _has(_REPEATS, names):
        rows = "each repeating instrument"
        column = "redcap_repeat_instrument"
        first, later = "", "'labs' AND b.redcap_repeat_instance = 1"
    else:
        return ""
    is_first = f"= {first}" if first else "IS NULL"
    return (
        f"It is a REDCap export, which puts {rows} on rows of its own. Join those to one row for each patient, with a "
        "`query` (docs/sources.md) like this one, in your own names: SELECT a.record_id, a.age, b.result FROM export a "
        f"LEFT JOIN export b ON b.record_id = a.record_id AND b.{column} = {later} WHERE a.{column} {is_first} "
        "ORDER BY a.record_id"
    )


def is_checkbox(name: str) -> bool:
    return bool(_CHECKBOX.fullmatch(bare(name)))


def forms_with_checkboxes(names: Sequence[str], positions: Sequence[int]) -> list[list[int]]:
    """The columns of each form that has a checkbox at one of these positions. The last is the form's state.

    A form's columns stand together, and end with its state. The first column names the record, and is in no form.
    """
    checkboxes = {position for position in positions if is_checkbox(names[position])}
    forms = []
    form: list[int] = []
    for position in range(1, len(names) if checkboxes else 0):
        name = bare(names[position])
        if any(pattern.fullmatch(name) for pattern in (_REPEATS, _EVENTS, _OTHER_BOOKKEEPING)):
            continue
        form.append(position)
        if _FORM_STATE.fullmatch(name) and not is_checkbox(name):
            if checkboxes.intersection(form):
                forms.append(form)
            form = []
    return forms


def _has(pattern: re.Pattern[str], names: Sequence[str]) -> bool:
    return any(pattern.fullmatch(name.strip()) for name in names)
