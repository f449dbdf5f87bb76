"""Which rows of a text file or a sheet are headers again: repeats, and rows of units, types or questions."""

import re
from collections import Counter
from collections.abc import Sequence

from fedknn.errors import InputError
from fedknn.schema.marks import bare
from fedknn.schema.values import is_missing
from fedknn.tables.formats.layout import Head
from fedknn.tables.notation import is_number
from fedknn.tables.notices import Notices
from fedknn.text import fold

BLANK = " \t\r\n\0\x1a\xa0\xad\u200b\u200e\u200f\ufeff"

_MOST_HEADERS = 3
_TYPE = re.compile(
    r"(?i)\{.*\}|<[a-z]+>|(u?int(eger)?|float|str(ing)?)\d*|double|numeric|number|continuous|text|(var)?char\w*"
    r"|categor\w+|nominal|discrete|factor|code"
)
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.*(\w/\w|[%°µ?]).*|/\w+|(in )?(y(ea)?rs?|months?|weeks?|days?|h(ours?|rs?)?|min(utes)?|s(ec)?)"
    r"|jahre|tage|ans|[kmcd]?[gml]|mm ?hg|kpa|bpm|lbs?|points?|score|units?"
)
_NO_VALUE = re.compile(  # as people write it for one patient; a site may have declared it under `missing`
    r"(?i)n[./ ]*[a-z]\.?|k\.? ?a\.?|(not|nicht|non) .*|no (data|value|result)|unk(nown)?|unbekannt|refused|pending|\?+"
)


class Header:
    """A header row. It recognises its own repeats, which exports have when they were joined end to end."""

    def __init__(self, row: Sequence[str]) -> None:
        # The row `a,b` is no repeat of `A,B`, nor of `b,a`.
        self._telling = any(len(name) > 2 and not is_number(name) for name in row)
        self._keys = [self._key(name) for name in row]
        self._known = set(self._keys)

    def _key(self, cell: str) -> str:
        cell = cell.strip(BLANK + '"')
        return cell.lower() if self._telling else cell

    def knows(self, cell: str) -> bool:
        return self._key(cell) in self._known

    def repeats(self, row: Sequence[str], origin: str, place: str) -> bool:
        if not self.knows(row[0]):
            return False
        keys = [self._key(cell) for cell in row]
        if keys != self._keys and self._telling and sorted(keys) == sorted(self._keys):
            raise InputError(
                f"{origin}, {place} repeats the header with the columns in another order. "
                "Give the joined exports one order."
            )
        return keys == self._keys


def further_headers(names: Sequence[str], rows: Head, notices: Notices) -> int:
    """How many of the first `rows` hold units, types or the texts of questions."""
    if _numbers_columns(rows):
        notices.rows(1, "left out: a further header that numbers the columns")
        return 1
    wordy = 0
    while wordy < min(_MOST_HEADERS, len(rows) - 1) and not any(is_number(bare(cell)) for cell in rows[wordy]):
        wordy += 1
    count = next((i for i in range(wordy) if not _describes(names, rows[i], rows[i + 1 :], wordy - i - 1)), wordy)
    notices.rows(count, "left out: a further header, such as units or the texts of questions")
    if count < wordy and len(rows) > 8 and len(rows[count]) == len(names):
        words = [(i, fold(cell)) for i, cell in enumerate(rows[count]) if not is_missing(cell)]
        if len(words) > 1 and not any(values_in(rows[count + 1 :], i)[word] for i, word in words):
            notices.rows(1, "read as a patient, the first, though it has no number and no value of another row")
    return count


def _numbers_columns(rows: Head) -> bool:
    """Whether the first row is 1, 2, 3, as in official tables, even above a column of words."""
    if len(rows) < 4 or len(rows[0]) < 3 or any(cell.strip(" ()") != str(i) for i, cell in enumerate(rows[0], 1)):
        return False
    columns = (values_in(rows[1:], i) for i in range(len(rows[0])))
    return any(column and not any(map(is_number, column)) for column in columns)


def _describes(names: Sequence[str], row: Sequence[str], below: Head, doubtful: int) -> bool:
    """Whether a row shares nothing with those below it, and has words where a patient could not."""
    if len(row) != len(names):
        return False
    dashes = all(re.fullmatch(r"[-=\s]*", cell) for cell in row)
    over_numbers = set()
    phrases = 0.0
    for i, cell in enumerate(map(bare, row)):
        if is_missing(cell) or _NO_VALUE.fullmatch(cell) or not (dashes or re.search(r"[^\W\d]|%", cell)):
            continue
        column = values_in(below, i)
        if fold(cell) in column:
            return False
        column = values_in(below[doubtful:], i)
        sentence = " " in cell and (cell.endswith(("?", ":")) or len(cell.split()) > 2)
        marked = sentence or bool(_TYPE.fullmatch(cell)) or fold(names[i]) in re.split(r"[^\w.]+", fold(cell))
        if are_numbers(column) and not re.match(r"[<>≤≥](?![a-z]+>)", cell):
            over_numbers.add(fold(cell))
            if marked or _UNIT.fullmatch(cell):
                over_numbers.add("")  # counts as a second word, so that this one is enough
        elif column.total() >= 2 * len(column) > 0:
            long = column.total() >= 20 and len(cell) > max(map(len, column))  # as a rare category may be too
            if (sentence and cell.endswith("?")) or fold(cell) == fold(names[i]):
                phrases += 2
            elif marked:
                phrases += 1
            elif long:
                phrases += 0.5
    return dashes or len(over_numbers) > 1 or phrases >= 2


def values_in(rows: Head, position: int) -> Counter[str]:
    counts = Counter(fold(row[position]) for row in rows if position < len(row))
    return Counter({cell: count for cell, count in counts.items() if not is_missing(cell)})


def are_numbers(column: Counter[str]) -> bool:
    return sum(count for cell, count in column.items() if is_number(cell)) >= 0.8 * column.total() > 0
