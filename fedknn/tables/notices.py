"""What a reader interpreted or left out, with counts, for the person who owns the table."""

from collections import Counter

from fedknn.schema.marks import MISSING, PERHAPS_MISSING, bare, is_error_value
from fedknn.text import counted, fold, printable

_USUAL = {"?", ".", "na", "n/a", "#n/a", "null", "nan"}


class Notices:
    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str, bool]] = Counter()

    def rows(self, count: int, what: str, *, routine: bool = False) -> None:
        self._counts["row", what, routine] += count

    def files(self, count: int, what: str) -> None:
        self._counts["file", what, False] += count

    def sheets(self, count: int, what: str) -> None:
        self._counts["sheet", what, False] += count

    def cells(self, count: int, column: str, what: str, *, routine: bool = False) -> None:
        """`routine` marks what clean tables hold too, such as NA."""
        self._counts["cell", f"of {column.strip()!r} {what}", routine] += count

    def missing(self, count: int, column: str, text: str) -> None:
        """Cells that are taken as missing. Only a code is quoted, since notices reach logs."""
        folded = fold(bare(text))
        if folded not in MISSING and is_error_value(folded):
            self.cells(count, column, "taken as missing: a spreadsheet's error value")
        elif folded:
            unusual = folded in (MISSING | PERHAPS_MISSING) - _USUAL
            self.cells(count, column, f"taken as missing: {bare(text)}", routine=not unusual)

    def unwrapped(self, count: int, column: str) -> None:
        self.cells(count, column, "read without the quotes or invisible marks that a program added")

    def adopt(self, others: "Notices", origin: str) -> None:
        """Add the notices of a file that this table was made from."""
        for (unit, what, routine), count in others._counts.items():
            self._counts[unit, f"{what} ({origin})", routine] += count

    def lines(self, *, routine: bool = False, missing: bool = False) -> list[str]:
        """The notices in words, those about cells last. Their order does not depend on which thread read a column.

        `routine` adds all the routine ones, and `missing` only those about cells such as NA.
        """
        ordered = sorted(self._counts.items(), key=lambda item: (item[0][0] == "cell", item[0][1]))
        return [
            printable(f"{counted(count, unit)} {what}")
            for (unit, what, usual), count in ordered
            if count and (routine or not usual or (missing and unit == "cell"))
        ]
