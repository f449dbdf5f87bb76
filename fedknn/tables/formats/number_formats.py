"""What a spreadsheet's number format says about a cell."""

import datetime
import re
from functools import lru_cache
from typing import Any

from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.datetime import from_excel

from fedknn.schema.values import spell
from fedknn.tables.arrays import Converted, Formatted, Spelled

_PIECE = re.compile(r'"([^"]*)"|\\(.)|(\[[^\]]*\]|[_*].)|(.)', re.DOTALL)
_CODE = re.compile(r"(?P<before>[A-Za-z]{0,3}-?)(?P<whole>[#0](?:[-/ :·]?[#0])*)(?:\.(?P<least>0*)(?P<more>#*))?")


def shown(number: float, code: str, epoch: datetime.datetime) -> Any:
    """A date, or the number, which keeps its looks where they make it a code such as `038.90`."""
    kind, pattern = _reading(code)
    if kind == "date":
        try:
            return from_excel(number, epoch, timedelta=is_timedelta_format(code))
        except (OverflowError, ValueError):
            return "#####"  # as the sheet shows it
    if kind == "converted":
        return Converted(spell(number))
    if pattern is None or not 0 <= number < 1e15:
        return number
    if isinstance(number, int) and re.fullmatch("00+", code):
        return Spelled(str(number).zfill(len(code)))
    least = len(pattern["least"] or "")
    more = len(pattern["more"] or "")
    rounded = f"{number:.{min(least + more, 30)}f}"
    if float(rounded) != number:  # the format hides digits, so this is a measurement
        return number
    digits, _, decimals = rounded.partition(".")
    digits = digits.zfill(pattern["whole"].count("0"))
    decimals = decimals[:least] + decimals[least:].rstrip("0")
    whole = ""
    for place in reversed(pattern["whole"]):
        if place in "#0":
            whole = digits[-1:] + whole
            digits = digits[:-1]
        else:
            whole = place.replace("·", ".") + whole
    text = pattern["before"] + digits + whole + (f".{decimals}" if decimals else "")
    return number if text == spell(number) else Formatted(number, text)


@lru_cache(256)
def _reading(code: str) -> tuple[str, re.Match[str] | None]:
    if is_date_format(code):
        return "date", None
    pieces = _PIECE.findall(code.partition(";")[0])
    if re.search(r"(?i)0e[-+]0|\?/[?\d]", "".join(sign for *_, sign in pieces)):
        return "converted", None
    if any(re.search(r"[#0.]", quoted + escaped) for quoted, escaped, *_ in pieces):
        # A literal point parts the digits of a whole number, as in 000\.00.
        literal = "".join((quoted + escaped).replace(".", "·") + sign for quoted, escaped, _, sign in pieces)
        return "number", _CODE.fullmatch(literal) if "·" in literal else None
    return "number", _CODE.fullmatch("".join(quoted + escaped + sign for quoted, escaped, _, sign in pieces))
