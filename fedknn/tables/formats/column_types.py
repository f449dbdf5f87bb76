"""What the distinct cells of a column of text could be in SQL, and their values as each type."""

import datetime
import re
from contextlib import suppress
from functools import cached_property

import pyarrow as pa

from fedknn.schema.marks import PERHAPS_MISSING, bare, is_null
from fedknn.schema.values import BadValue, Numbers, spell, token
from fedknn.tables.notation import Notation, is_number, marks_shown
from fedknn.tables.options import ColumnType
from fedknn.text import fold

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_CODE = re.compile(r"-?0\d.*|\d+[eE]\d+|-?\d{16,}(\.0+)?")  # 0389, 3e3 and long IDs are not meant as quantities
_LETTERED_CODE = re.compile(r"\d+[eE]\d+")
_SHORTEST_HASH = 6
_LIMIT = re.compile(r"[<>≤≥]=? ?-?[\d.,]+")
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_DAY_NUMBER = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:\.0+)?")
_OTHER_DATE = re.compile(
    r"(?i)(\d\d?(?P<mark>[./-])\d\d?(?P=mark)(\d\d)?\d\d|\d{4}[./-]\d\d?[./-]\d\d?"
    r"|\d\d?[-. ]*[^\W\d]{3,9}[-. ]+\d\d(\d\d)?|\d\d[a-z]{3}\d\d(\d\d)?|[^\W\d]{3,9}\.? \d\d?,? \d{4})([ T:]\d.*)?"
)
_TRUTH = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_ARROW_TYPES = {
    "integer": pa.int64(),
    "number": pa.float64(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "boolean": pa.bool_(),
}
_EXAMPLES = {
    "integer": "a whole number",
    "number": "a number",
    "date": "a date like 2021-03-14",
    "timestamp": "a time like 2021-03-14 09:30",
    "boolean": "true or false",
}
_NUMBERS = Numbers(())


class Misfit(Exception):
    """The first of the distinct cells that is not of a type."""

    def __init__(self, position: int, reason: str) -> None:
        self.position = position
        self.reason = reason


class DistinctCells:
    def __init__(self, cells: list[str | None], notation: Notation) -> None:
        self.texts = [bare(cell or "") for cell in cells]
        self._present = [text for text in self.texts if not is_null(text)]
        self._filled = [text for text in self._present if fold(text) not in PERHAPS_MISSING]
        self._file_notation = notation

    @property
    def is_empty(self) -> bool:
        return not self._present

    @cached_property
    def likely_type(self) -> ColumnType:
        """The type that all cells fit, whether or not they would keep their spelling."""
        if not self._filled:
            return "text"
        if all(map(_INTEGER.fullmatch, self._filled)):
            return "integer"
        if all(is_number(text) and not _CODE.fullmatch(text) for text in self._filled):
            return "number"
        if all(fold(text) in ("true", "false") for text in self._present):
            return "boolean"
        if all(map(_ISO_DATE.match, self._filled)):
            for kind in ("date", "timestamp"):
                with suppress(Misfit):
                    self.values(kind)
                    return kind
        return "text"

    def values(self, kind: ColumnType) -> pa.Array:
        """Each cell as a type other than text; null where it is missing."""
        values: list[object] = []
        for position, text in enumerate(self.texts):
            try:
                values.append(None if _NUMBERS.is_missing(text) else self._value(text, kind))
            except BadValue as error:
                raise Misfit(position, str(error)) from None
            except (ValueError, KeyError, OverflowError):
                raise Misfit(position, f"is not {_EXAMPLES[kind]}") from None
        return pa.array(values, _ARROW_TYPES[kind])

    def _value(self, text: str, kind: ColumnType) -> object:
        if kind == "boolean":
            return _TRUTH[fold(text)]
        if kind == "number":
            return _NUMBERS.read(self._notation.plain(text))
        if kind == "integer":
            digits = re.sub(r"\.0*$", "", self._notation.plain(text))
            if not re.fullmatch(r"[-+]?0*[0-9]{1,18}", digits):
                raise ValueError
            return int(digits)
        if day := _DAY_NUMBER.fullmatch(text):
            text = "-".join(day.groups())
        if not _ISO_DATE.match(text):
            raise ValueError
        if kind == "date":
            return datetime.date.fromisoformat(text.replace("/", "-"))
        moment = datetime.datetime.fromisoformat(text.replace("/", "-"))
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment

    @cached_property
    def _notation(self) -> Notation:
        return self._file_notation.within(marks_shown(self._present))

    @property
    def has_doubtful_numbers(self) -> bool:
        return self.likely_type == "number" and len(self._numbers) < len(self._filled)

    @property
    def has_fractions(self) -> bool:
        return any(not number.is_integer() for _, number in self._numbers)

    @property
    def changes_as_number(self) -> bool:
        """Whether a cell would be another code once it is a number: 250.10 would, and 1.0 only beside a bare 2."""
        with_point = {"." in text for text, number in self._numbers if number.is_integer()}
        return len(with_point) > 1 or any(token(text) != spell(number) for text, number in self._numbers)

    @property
    def changes_in_sql_text(self) -> bool:
        """Whether SQL would write a cell's number in another way, as it writes 486.0 for 486."""
        return any(text != repr(number) for text, number in self._numbers)

    @property
    def merges_as_number(self) -> bool:
        return len({number for _, number in self._numbers}) < len({token(text) for text, _ in self._numbers})

    @cached_property
    def _numbers(self) -> list[tuple[str, float]]:
        """For a column of numbers, each one's spelling with a decimal point, and its value, unless it is in doubt."""
        numbers = []
        for text in self._filled:
            with suppress(BadValue):
                plain = self._notation.plain(text)
                numbers.append((plain, _NUMBERS.read(plain)))
        return numbers

    @property
    def has_decimal_commas(self) -> bool:
        return "," in marks_shown(self._present)

    @property
    def has_day_numbers(self) -> bool:
        """Whether most cells are dates written like 20210314."""
        return 2 * sum(bool(_DAY_NUMBER.fullmatch(text)) for text in self._filled) > len(self._filled)

    @cached_property
    def has_limits_or_dates(self) -> bool:
        """Whether a cell is like <0.01, or like a date whose letters are not in the order of time."""
        if any(map(_LIMIT.fullmatch, self._filled)):
            return True
        return any(map(_OTHER_DATE.fullmatch, self._filled)) and not all(map(_ISO_DATE.match, self._filled))

    @property
    def sorts_wrongly(self) -> bool:
        """Whether the order of its letters may differ from that of its numbers or dates."""
        if self.has_limits_or_dates:
            return True
        numbers = [text for text in self._filled if is_number(text) and not _LETTERED_CODE.fullmatch(text)]
        if not numbers:
            return False
        widths = set(map(len, numbers))
        if len(widths) > 1 or not all(map(str.isdecimal, numbers)):
            return True
        # Digits of one width sort as their numbers do. Beside them, V451 is a code like them, and `negative` is not.
        return any(text.isalpha() and (len(text) not in widths or len(text) < _SHORTEST_HASH) for text in self._filled)
