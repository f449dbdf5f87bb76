"""Columns that a draft leaves out because nobody knows them when a prediction is wanted."""

import re

import numpy as np
from numpy.typing import NDArray

from fedknn.tables.base import Cells, matches
from fedknn.tables.cells.guessing import as_numbers, count_texts
from fedknn.text import fold

Floats = NDArray[np.float64]

_AFTERWARDS = re.compile(
    r"\b(died|dead|death|deceased|dod|mortality|censor\w*|follow ?up|futime|fustat|fu (time|days|months|years)"
    r"|time to|survival|survived|surv ?time|discharge\w*|readmi\w+|[shi]?los|length of stay)\b"
)
_BEFOREHAND = re.compile(
    r"\b(prior|prev(ious)?|past|history|hx|family|father|mother|baseline|predicted|expected|score|risk|space"
    r"|nipple|vaginal|nasal|ear|eye|penile|urethral|since)\b"
)
_REDCAP_OWN = re.compile(r"redcap .*|data access group|repeat (instrument|instance)|survey identifier")
_FORM_STATES = {"0", "1", "2", "incomplete", "unverified", "complete"}
_LEAST_ROWS = 20
_LARGEST_CODE = 9
_COPY_CORRELATION = 0.95


def reason_by_name(cells: Cells) -> str | None:
    """Why the column's name marks it as REDCap's bookkeeping, or as recorded after the outcome."""
    words = _words(cells.name)
    if _REDCAP_OWN.fullmatch(words):
        return "it is REDCap's own, and says nothing about the patient"
    if _is_form_state(cells, words):
        return "it looks like REDCap's note of whether a form is complete"
    if _AFTERWARDS.search(words) and not _BEFOREHAND.search(words):
        return "its name suggests that it is known only afterwards"
    return None


def reason_by_values(cells: Cells, time: Cells, event: Cells, *, is_number: bool) -> str | None:
    """Why the column's values mark it as a copy of the follow-up."""
    if is_number:
        values = as_numbers(cells, "number")
        if _copies_time(values, as_numbers(time, "number")):
            return "it repeats the follow-up time, which is known only afterwards"
        if (values > _LARGEST_CODE).any():
            return None
    if _copies_event(as_numbers(cells, "category"), as_numbers(event, "category")):
        return "it repeats how follow-up ended, which is known only afterwards"
    return None


def _copies_time(values: Floats, times: Floats) -> bool:
    """Whether a number is the follow-up time in another unit, or the time to something that often ends follow-up."""
    both = ~np.isnan(values) & ~np.isnan(times)
    values = values[both]
    times = times[both]
    if len(values) < _LEAST_ROWS or np.ptp(values) == 0 or np.ptp(times) == 0:
        return False
    if abs(np.corrcoef(values, times)[0, 1]) >= _COPY_CORRELATION:
        return True
    equal = int(np.count_nonzero(values == times))
    by_chance = int(np.count_nonzero(np.random.default_rng(0).permutation(values) == times))
    return equal >= max(len(values) / 10, _LEAST_ROWS / 2, 5 * by_chance)


def _copies_event(codes: Floats, events: Floats) -> bool:
    """Whether a category tells exactly how follow-up ended. Both come as codes, and missing values as NaN."""
    known = ~np.isnan(events)
    pairs = np.unique([np.nan_to_num(codes[known], nan=-1), events[known]], axis=1)
    kinds = len(np.unique(pairs[0]))
    has_both_endings = len(np.unique(pairs[1])) > 1
    return has_both_endings and pairs.shape[1] == kinds and int(np.count_nonzero(known)) >= _LEAST_ROWS * kinds


def _is_form_state(cells: Cells, words: str) -> bool:
    """A patient's own `vaccination_complete` looks much the same, so it takes a sign of REDCap too."""
    if not re.fullmatch(r"(.+ )?complete( \d+)?", words):
        return False
    states = set(map(fold, count_texts(cells)))
    if not states <= _FORM_STATES:
        return False
    names = cells.source.names
    is_export = bool(matches("record_id", names)) or any(_REDCAP_OWN.fullmatch(_words(name)) for name in names)
    return is_export or bool(states & {"2", "unverified"})


def _words(name: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[a-z]+|\d+", parted.lower()))
