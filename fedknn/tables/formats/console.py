"""What database consoles print around a table: rules, footers, and columns that are only aligned."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise

from fedknn.errors import InputError
from fedknn.tables.errors import setting
from fedknn.tables.formats.body import BLANK
from fedknn.tables.notices import Notices

Record = tuple[int, list[str]]
"""A row, with the number of its first line."""

DRAWING = "-=_+|:" + "".join(map(chr, range(0x2500, 0x2580)))

_STROKE = re.compile("[-=_─━═]{3}")
_ROWS = (
    r"(?:rows?|row\(s\)|records?|record\(s\)|zeilen?|zeile\(n\)|lignes?|filas?|righe|riga|linhas?|rijen|rader|строк.?)"
)
_COUNT = re.compile(
    rf"(?i)\((\d{{1,12}}) {_ROWS}(?: \w+)?\)"
    rf"|(\d{{1,12}}) {_ROWS} (?:in set|selected|returned|fetched|affected|ausgewählt).*"
)
_REMARK = re.compile(r"(?i)(completion time|time( taken)?|elapsed|run time): .*\d.*|sql>.*|\w+=[#>]( .*)?|\\\.|```\w*")


def _is_rule(cells: Sequence[str]) -> bool:
    """Whether the cells only draw a line. `+`, `-` and `+++` do not, since they are also test results."""
    drawn = all(not cell.strip(DRAWING + " ") and cell.strip("+") for cell in cells)
    return drawn and any(map(_STROKE.search, cells))


class Console:
    """Takes a console's additions out of the records. `sample` is the top of the file."""

    def __init__(self, sample: str, origin: str, notices: Notices) -> None:
        self._origin = origin
        self._notices = notices
        self._counted: int | None = None
        top = [line.rstrip() for line in islice(io.StringIO(sample, newline=""), 50)]
        rule = next((line for before, line in pairwise(top) if before and _is_rule([line])), "")
        self.starts: list[int] = []
        """Where each column begins, if only a rule of dashes shows that."""
        if re.fullmatch(r" *-+( +-+)+", rule):
            self.starts = [0, *(dashes.end() for dashes in re.finditer("- +", rule))]
            below = [line for line in top[top.index(rule) + 1 :] if line and not _COUNT.fullmatch(line.strip())]
            if not all(map(self._fits, below[:2])):  # the dashes only underline a title
                self.starts = []
        self.widths = list(map(len, rule.split("+"))) if re.fullmatch(r"-+(\+-+)+", rule) else []
        """The widths of the columns, if psql has aligned them."""

    def _fits(self, line: str) -> bool:
        return not any(line[start - 1 : start].strip() for start in self.starts[1:])

    def cut(self, lines: Iterable[str]) -> Iterator[Record]:
        """Rows by `starts`. A line that does not fit them is a title, or a fault that the table's width will show."""
        for number, line in enumerate(lines, 1):
            line = line.rstrip("\r\n").expandtabs()
            if _COUNT.fullmatch(line.strip()) or _REMARK.fullmatch(line.strip()) or not self._fits(line):
                yield number, [line]
            else:
                yield number, [line[start:end].strip() for start, end in pairwise([*self.starts, len(line)])]

    def rows(self, records: Iterable[Record], delimiter: str) -> Iterator[Record]:
        """The records that are neither empty nor the console's own."""
        if self.widths and delimiter == "|":
            records = self._joined(records)
        for line, row in records:
            if len(row) > 1 and delimiter != " " and row[1].strip(BLANK + DRAWING).strip():
                yield line, row
            elif filled := [cell for padded in row if (cell := padded.strip(BLANK).strip())]:
                text = " ".join(filled) if delimiter == " " or not "".join(row[1:]).strip() else ""
                if count := _COUNT.fullmatch(text):
                    self._counted = (self._counted or 0) + int(count[1] or count[2])
                if count or _is_rule(filled) or _REMARK.fullmatch(text):
                    self._notices.rows(1, "left out: a rule or a console's footer")
                else:
                    yield line, row

    def _joined(self, records: Iterable[Record]) -> Iterator[Record]:
        """Join the lines of a row that psql has wrapped. It ends a cell that goes on with `+` or `.`."""
        first = 0
        marks = list[str]()
        whole = list[str]()
        for line, row in records:
            if len(row) != len(self.widths):
                yield line, row
                continue
            ends = [c[-1] if len(c) == w and c[-1] in "+." else "" for c, w in zip(row, self.widths, strict=True)]
            cells = [cell.removesuffix(end) for cell, end in zip(row, ends, strict=True)]
            if any(marks):
                parts = zip(whole, marks, cells, strict=True)
                whole = [a + b[1:] if mark == "." else f"{a.rstrip()}\n{b[1:]}".rstrip() for a, mark, b in parts]
            else:
                first = line
                whole = cells
            marks = ends
            if not any(marks):
                yield first, whole
        if any(marks):
            yield first, whole

    def forget_counts(self) -> None:
        """Forget the footers so far. One above the header counts the rows of another statement."""
        self._counted = None

    def check_count(self, rows: int) -> None:
        if self._counted is not None and rows > self._counted:
            raise InputError(
                f"{self._origin} has {rows:,} rows, but its footer counts {self._counted:,}. The console may have "
                f"wrapped long rows: export CSV, or set {setting('delimiter')}."
            )
        if self._counted is not None:
            self._notices.rows(self._counted - rows, "that the footer counts empty or absent")
