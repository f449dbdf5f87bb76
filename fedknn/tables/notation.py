"""What a comma or a point in a number means. `1,5` has one meaning; `1,234` and `1.234` need evidence."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from fedknn.schema.marks import bare
from fedknn.schema.values import BadValue
from fedknn.tables.errors import setting

_SIGN = "[-+\N{MINUS SIGN}]?"
_SPACERS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}

# These patterns also run in Arrow, whose engine has no look-around.
AMBIGUOUS = rf"^{_SIGN}[1-9]\d?\d?[.,]\d\d\d$"
NUMBER = {
    mark: rf"^{_SIGN}(\d*|[1-9]\d?\d?([{other}{_SPACERS}]\d\d\d)+)([{mark}]\d*)?([eE][-+]?\d+)?$"
    for mark, other in _OTHER.items()
}
"""By decimal mark, the numbers that can be written with it."""

_AMBIGUOUS = re.compile(AMBIGUOUS)
_NUMBER = {mark: re.compile(pattern) for mark, pattern in NUMBER.items()}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACERS) for mark, other in _OTHER.items()}
_COMMA_CODE = re.compile(r"-?\d+,\d+")
_SET_DECIMAL = f'Set {setting("decimal")} to the decimal mark, "," or "."'


def _possible_marks(text: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.match(text)] if text.strip(".,") else []


def is_number(text: str) -> bool:
    return any(c.isdigit() for c in text) and bool(_possible_marks(text.strip()))


def marks_shown(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some cell can only be read with."""
    possible = (_possible_marks(bare(cell)) for cell in cells if "," in cell or "." in cell)
    return frozenset(marks[0] for marks in possible if len(marks) == 1)


@dataclass(frozen=True)
class Notation:
    fixed: str | None = None
    """The `decimal` setting, which overrules all evidence."""
    shown: frozenset[str] = frozenset()
    """The decimal marks that the top of the file shows, in any column."""
    delimiter: str | None = None
    in_column: frozenset[str] = frozenset()
    """The decimal marks that the column being read shows."""
    strict: bool = False
    """Whether evidence counts only if it agrees with the delimiter. A cell then has one meaning, or is an error."""

    def within(self, marks: frozenset[str]) -> "Notation":
        """The notation of a column that shows these decimal marks."""
        return replace(self, in_column=marks)

    def meaning(self, mark: str) -> str | None:
        """The decimal mark of a cell like `1,234` or `1.234` that holds `mark`; None if in doubt."""
        if self.fixed:
            return self.fixed
        shown = self.in_column or self.shown
        if mark == ".":
            # Files with semicolons mostly come from places where a point groups thousands.
            return None if "," in shown or (not shown and self.delimiter == ";") else "."
        if len(shown) != 1:
            return None
        (decimal,) = shown
        # Another column may hold codes (250.1) or lists (1,2), so it must agree with the delimiter.
        agrees = (decimal == ".") == (self.delimiter == ",")
        return decimal if agrees or (self.in_column and not self.strict) else None

    def plain(self, text: str) -> str:
        """A number with a decimal point and no grouping. Other text comes back unchanged."""
        text = text.strip()
        possible = _possible_marks(text)
        if not possible:
            return text
        if self.fixed and self.fixed not in possible:
            raise BadValue(f"does not use the decimal mark that {setting('decimal')} sets")
        mark: str | None = self.fixed or possible[0]
        if _AMBIGUOUS.match(text):
            mark = self.meaning(text[-4])  # the mark before the last three digits
        if mark is None:
            name = "comma" if "," in text else "point"
            raise BadValue(f"has a {name} that may mark decimals or thousands. {_SET_DECIMAL}")
        return text.translate(_TO_PLAIN[mark])

    @property
    def has_decimal_commas(self) -> bool:
        if self.fixed:
            return self.fixed == ","
        return self.shown == {","} or ("," in self.shown and self.delimiter == ";")

    def code(self, text: str) -> str:
        """A category code such as `1,0` as a file with decimal points would spell it."""
        if not _COMMA_CODE.fullmatch(text.strip()):
            return text
        if self.strict and not self.fixed and self.has_decimal_commas == (self.delimiter in (None, ",")):
            raise BadValue(f"has a comma that may mark decimals or be part of a code. {_SET_DECIMAL}")
        return text.replace(",", ".") if self.has_decimal_commas else text
