"""Where the header of a text file or a sheet is, and which field each name belongs to."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from fedknn.errors import InputError
from fedknn.schema.marks import MISSING
from fedknn.tables.base import name_key, sounds_like_identifier
from fedknn.tables.errors import setting
from fedknn.tables.notation import is_number
from fedknn.tables.options import TableOptions
from fedknn.text import fold

HEAD_ROWS = 1000
"""How many rows that are not empty are examined."""
HEADER_ADVICE = f"If the file has no header, name its columns with {setting('header')}."

Head = Sequence[Sequence[str]]
_TITLE_ROWS = 50


@dataclass(frozen=True)
class Layout:
    names: list[str]
    """One for each field of a row; empty where the field has no name."""
    skip: int
    """How many rows of the head come before the data."""
    guessed_row_names: bool = False
    """Whether the names were moved one field to the right because the first seems to number the rows."""


def usual_width(rows: Head) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def best_match(head: Head, names: Sequence[str]) -> tuple[int, int]:
    """The first row near the top that holds most of `names`, and how many it holds."""
    folded = {name_key(name) for name in names}
    counts = [len(folded.intersection(map(name_key, row))) for row in head[:_TITLE_ROWS]] or [0]
    return counts.index(max(counts)), max(counts)


def find_layout(
    head: Head, options: TableOptions, wanted: Sequence[str], origin: str, likely: Sequence[str] = ()
) -> Layout:
    """The header holds all of `wanted`, and perhaps some of the names in `likely`."""
    if options.header is not None:
        skip = _own_header(head, options.header, origin)
        return Layout(_align(list(options.header), head[skip:], options, origin), skip)
    if not head:
        raise InputError(f"{origin} is empty. A table needs at least its header; export it again.")
    row, count = best_match(head, wanted)
    if 2 * count <= len(wanted):
        row = _first_full_row(head)
        likeliest, count = best_match(head, likely)
        if count > best_match([head[row]], likely)[1]:
            row = likeliest
        if not best_match([head[row]], wanted or likely)[1] and _is_data(head[row], head[row + 1 :]):
            raise InputError(f"{origin} seems to have no header. Name its columns, in order, with {setting('header')}.")
    names = [name.strip() for name in head[row]]
    aligned = _align(names, head[row + 1 :], options, origin)
    return Layout(aligned, row + 1, not options.row_names and aligned == ["", *names])


def _first_full_row(head: Head) -> int:
    """Titles and notes fill few cells of their row."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    width = usual_width(head[-_TITLE_ROWS:])
    most = max(filled)
    full = (i for i, row in enumerate(head) if 2 * filled[i] > most and len(row) >= width - 1)
    return next(full, 0)


def _is_data(row: Sequence[str], below: Head) -> bool:
    numbers = [cell.strip() for cell in row if is_number(cell)]
    if len(numbers) > 1 and numbers == [str(i) for i in range(len(numbers))]:  # pandas' default names
        return len(numbers) == len(row) and not below
    return bool(numbers) and not _heads_numbers(row, below)


def _heads_numbers(row: Sequence[str], below: Head) -> bool:
    """Whether some word in `row` stands above a column of numbers."""
    for i, name in enumerate(row):
        if fold(name) not in MISSING and any(c.isalpha() for c in name) and not is_number(name):
            cells = [other[i] for other in below if i < len(other) and fold(other[i]) not in MISSING]
            if cells and all(map(is_number, cells)):
                return True
    return False


def _own_header(head: Head, header: Sequence[str], origin: str) -> int:
    """How many rows to skip of a file whose names are given, in case it has a header after all."""
    row, count = best_match(head, header)
    if count and [fold(n) for n in head[row] if n.strip()] == [fold(n) for n in header if n.strip()]:
        return row + 1
    worded = bool(head) and not any(map(is_number, head[0])) and _heads_numbers(head[0], head[1:])
    if worded or (count > 1 and 2 * count >= len(header)):
        raise InputError(
            f"{origin} has a header of its own, which differs from {setting('header')}. Drop that setting; "
            "[columns.NAME] in site.toml gives a column another name."
        )
    return 0


def _align(names: list[str], rows: Head, options: TableOptions, origin: str) -> list[str]:
    if options.row_names:
        already = bool(rows) and usual_width(rows) == len(names) and not names[0]
        return names if already else ["", *names]
    width = usual_width(rows) or len(names)
    if width <= len(names):
        if not any(names[width:]):
            return names[:width]
        if options.header is None:
            return names
    else:
        rows = [row for row in rows if len(row) == width]
        padded = names + [""] * (width - len(names))
        trailing = not any(cell.strip() for row in rows for cell in row[len(names) :])
        if width == len(names) + 1 and options.row_names is None:
            numbered = len(names) > 1 and not sounds_like_identifier(names[0]) and _counts_rows(rows)
            if numbered and not trailing and options.header is None:
                return ["", *names]
            if numbered or not trailing:
                raise InputError(
                    f"{origin} has rows of {width} fields, but {len(names)} column names"
                    f"{' in ' + setting('header') if options.header else ''}. Add the missing name, or set "
                    "`row_names`: true (--row-names) if the first field has no name, as R writes it; "
                    "false (--no-row-names) if the last has none."
                )
        if trailing or width == len(names) + 1:
            return padded
        if options.header is None:
            return names
    raise InputError(
        f"{origin} has rows of {width} fields, but {setting('header')} names {len(names)} columns. "
        "Name every column, in order."
    )


def _counts_rows(rows: Head) -> bool:
    """Whether the first field numbers the rows: 1, 2, 3, or p1, p2, p3, with gaps in a longer table."""
    matches = [re.fullmatch(r"(\D*)(\d{1,18})", row[0].strip()) for row in rows]
    parts = [(match[1], int(match[2])) for match in matches if match]
    if len(parts) < len(rows) or len({prefix for prefix, _ in parts}) != 1:
        return False
    steps = [after - before for (_, before), (_, after) in pairwise(parts)]
    if len(rows) >= 20:
        return min(steps) > 0
    return set(steps) <= {1} and (parts[0][1] == 1 or len(rows) > 2)
