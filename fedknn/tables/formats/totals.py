"""Rows of a text file or a sheet that sum up the others, known by their words and numbers."""

import math
import re
from collections.abc import Callable, Sequence
from statistics import fmean, median, pstdev, stdev
from typing import NamedTuple

from fedknn.errors import InputError
from fedknn.schema.values import is_missing
from fedknn.tables.errors import setting
from fedknn.tables.formats.body import are_numbers, values_in
from fedknn.tables.formats.layout import Head
from fedknn.tables.notation import is_number
from fedknn.tables.notices import Notices
from fedknn.text import fold

TAIL_ROWS = 8
"""How many of the last rows may be totals."""
TOTALS = "left out: totals"

_VARIED = 4  # among fewer values, a match may be chance
_SUM = (
    r"(grand|sub)?(totals?|totale|totaal)|(zwischen)?summe|sum|somme|suma|gesamt\w*|insgesamt|ergebnis|итого|合計|合计"
)
_MEAN = "mean|avg|mittelwert|durchschnitt|moyenne"
_STATISTICS: dict[str, tuple[Callable[[list[float]], float], ...]] = {
    f"{_SUM}|all|overall": (math.fsum, fmean, len),
    f"{_MEAN}|average": (fmean,),
    "median": (median,),
    "count|n(?= ?=|:?$)": (len,),
    "min(imum)?": (min,),
    "max(imum)?": (max,),
    "sd|std|stdev|deviation": (stdev, pstdev),
}
_WORD = re.compile(rf"(?i)\b({'|'.join(_STATISTICS)})\b")
_ALONE = re.compile(rf"(?i)\W*({_SUM}|{_MEAN})( g[eé]n[eé]ral)?\W*(\(.*\))?")
_BEYOND_DOUBT = re.compile(r"(?i)\W*(grand total|gesamtergebnis|insgesamt|summe|(std\.?|standard) dev(iation)?)\b")


class _Amount(NamedTuple):
    """A number in a row that may be totals, how far it may be rounded, and the other numbers of its column."""

    value: float
    rounding: float
    others: list[float]

    def equals(self, statistic: Callable[[list[float]], float]) -> bool:
        return math.isclose(self.value, statistic(self.others), abs_tol=self.rounding)

    def is_sum(self, rows: int, seen: int) -> bool:
        """Whether it is the sum of a column of `rows` rows. `others` come from only `seen` of those rows."""
        if rows == seen:
            return self.value > max(self.others) and self.equals(math.fsum)
        expected = math.fsum(self.others) * rows / seen
        return self.value > 20 * max(self.others) and expected / 3 < self.value < 3 * expected


def final_totals(head: Head, tail: Head, rows: int, origin: str, notices: Notices) -> int:
    """How many of the last rows sum up the others. `head` and `tail` are the ends of a body of `rows` rows."""
    count = 0
    doubted = False
    for n in range(1, min(len(tail), rows - 2) + 1):
        row = tail[-n]
        above = head[: rows - n]
        at = _word_at(tail[-n])
        usual = at is not None and fold(row[at]) in values_in([*above, *tail[:-n]], at)
        if _equals_sums(row, above, rows - n) or (at is not None and not usual and _says_so(row, at, above, rows - n)):
            count = n
        elif at is None or usual:
            break
        elif n == 1:
            doubted = not any(_is_word(cell) and not _WORD.search(cell) for cell in row)
    notices.rows(count, TOTALS)
    if doubted and not count:
        notices.rows(1, "read as a patient, the last, though it has a word such as Total")
    _refuse_subtotals(head[: rows - count], rows - count, origin)
    return count


def _refuse_subtotals(head: Head, rows: int, origin: str) -> None:
    """Refuse sums amid the rows. They are not just left out, since only the top is examined and there may be more."""
    start = 0
    for i, row in enumerate(head):
        if re.search(rf"(?i)\b({_SUM})\b", next((cell for cell in row if cell.strip()), "")):
            is_first = i == 0  # then it would sum the rows below it
            summed = head[1:] if is_first else head[start:i]
            summed_rows = rows - 1 if is_first else i - start
            if _equals_sums(row, summed, summed_rows):
                raise InputError(
                    f"{origin}, row {i + 1} holds the sums of other rows. Remove all such rows or, if it is a patient, "
                    f"turn {setting('guess_rows')} off."
                )
            start = i + 1


def _word_at(row: Sequence[str]) -> int | None:
    """Where a row that has numbers says "Total" or the like."""
    positions = (i for i, cell in enumerate(row) if _is_word(cell) and _WORD.search(cell))
    return next(positions, None) if any(map(is_number, row)) else None


def _is_word(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not is_missing(cell)


def _equals_sums(row: Sequence[str], others: Head, rows: int) -> bool:
    glance = _amounts(row, others[:20], _VARIED)  # spares a wide table the rest
    if 2 * sum(amount.value > max(amount.others) for amount in glance) < len(glance):
        return False
    amounts = _amounts(row, others, _VARIED)
    sums = sum(amount.is_sum(rows, len(others)) for amount in amounts)
    return sums > 1 and 2 * sums >= len(amounts)


def _says_so(row: Sequence[str], at: int, above: Head, rows: int) -> bool:
    """Whether the rest of the row bears out its word at position `at`, such as Total.

    The word alone is not enough: Total is also an extent of surgery, ALL a leukaemia and Max a name.
    """
    word = row[at].strip()
    amounts = _amounts(row, above, min(_VARIED, len(above)))
    named: list[Callable[[list[float]], float]] = []
    for words, statistics in _STATISTICS.items():
        if re.search(rf"(?i)\b({words})\b", word):
            named += statistics
    evidence = sum(1 if amount.value.is_integer() else 2 for amount in amounts)  # a fraction rarely matches by chance
    telling = evidence > (0 if _ALONE.fullmatch(word) else 1)
    if telling and any(all(amount.equals(statistic) for amount in amounts) for statistic in named):
        return True
    summed = math.fsum in named and any(amount.is_sum(rows, len(above)) for amount in amounts)
    if summed or _BEYOND_DOUBT.match(word):
        return True
    columns = [values_in(above, i) for i in range(len(row))]
    word_column = columns[at]
    first = not "".join(row[:at]).strip()
    worded = [i for i, column in enumerate(columns) if i != at and column and not are_numbers(column)]
    if any(fold(row[i]) in columns[i] for i in worded):
        return False
    identifying = first and len(word_column) == word_column.total() >= 5
    if not _ALONE.fullmatch(word):
        return (
            identifying and are_numbers(word_column) and not re.search(r"(?<![=( \d])\d", word)
        )  # ALL-17 is a patient
    large = bool(amounts) and all(amount.value > 2 * max(amount.others) for amount in amounts)
    blank = first and any(columns[i].total() == len(above) and not row[i].strip() for i in worded)
    return (
        large
        or identifying
        or are_numbers(word_column)
        or (first and not word_column)
        or (blank and fold(word) != "total")
    )


def _amounts(row: Sequence[str], others: Head, varied: int) -> list[_Amount]:
    """A row's plain numbers, in the columns that hold at least `varied` different ones."""

    def plain(cell: str) -> bool:
        return bool(re.fullmatch(r"\s*-?\d{1,18}([.,]\d{1,18})?\s*", cell))

    amounts = []
    for i, cell in enumerate(row):
        if plain(cell):
            column = [float(other[i].replace(",", ".")) for other in others if i < len(other) and plain(other[i])]
            decimals = cell.strip().replace(",", ".").partition(".")[2]
            if len(set(column)) >= varied:
                amounts.append(_Amount(float(cell.replace(",", ".")), 0.501 * 10 ** -len(decimals), column))
    return amounts
