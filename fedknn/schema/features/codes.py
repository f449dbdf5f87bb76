"""A list of codes, such as diagnoses. The gap between two is the Jaccard distance of their sets, over the scale.

A point holds its list as one piece of text, such as `[E785,I509]`: each code once, in order, and without its prefixes.
"""

import math
import re
from collections.abc import Iterable, Sequence

from fedknn import limits
from fedknn.schema.features.base import Declared, Form, unboxed
from fedknn.schema.marks import MISSING, bare, is_error_value
from fedknn.schema.values import BadValue, spell
from fedknn.text import fold

SEPARATORS = ";,|"
"""White space separates codes too."""

TOO_MANY = f"has more than {limits.MAX_CODES:,} different codes"
NOT_TEXT = (
    "holds a code that is stored as a decimal number or a date, which loses the zeros at its ends. Give it as text"
)

# What JSON, PostgreSQL, Python and R print around a list, and for an empty one.
_AROUND = re.compile(r"""^(character\(0\)|set\(\))$|^(c\(|[\[{])*|[\]}]*$""")
_QUOTED = re.compile(r"""^["']+|["']*\)?$""")
_CODE = re.compile(r"""[^\s;,|"'()\[\]{}]+""")


class Codes(Form):
    keys = ("prefixes",)
    longest = limits.MAX_CODES * (limits.MAX_CODE_BYTES + 1) + 1

    def read(self, feature: Declared, cell: object) -> str | None:
        cell = unboxed(cell)
        reader = CodeReader(feature.missing)
        read_codes: set[str | None] = set()
        for piece in map(_text, cell if isinstance(cell, list | tuple | set | frozenset) else [cell]):
            words = re.split(rf"[\s{SEPARATORS}]+", piece)
            read_codes |= {None} if piece.strip().lower() in reader.missing else set(map(reader.read, words))
        codes = sorted(filter(None, read_codes))
        if len(codes) > limits.MAX_CODES:
            raise BadValue(TOO_MANY)
        return joined(codes) if codes or None not in read_codes else None

    def check_sent(self, text: str) -> None:
        codes = listed(text)
        if len(codes) > limits.MAX_CODES or joined(codes) != text or not all(map(_is_code, codes)):
            raise BadValue("a list of codes is malformed or too long")


class CodeReader:
    """Reads the words of a cell. A cell is missing if some word is, and none is a code."""

    def __init__(self, missing: Sequence[str]) -> None:
        self.missing = MISSING | {code.strip().lower() for code in missing}
        """The cells, trimmed and in lower case, that are missing as a whole."""
        self._missing_codes = set(map(_normal, missing))

    def read(self, word: str) -> str | None:
        """The code, in capitals and without dots. None for a missing value, and empty for mere punctuation."""
        if not (word := bare(_QUOTED.sub("", bare(_AROUND.sub("", bare(word)))))):
            return ""
        if fold(word) in MISSING or is_error_value(word) or (code := _normal(word)) in self._missing_codes:
            return None
        if code and not _is_code(code):
            raise BadValue(
                f"is not a list of codes such as I50.9;E78.5. A code has at most {limits.MAX_CODE_BYTES} bytes, "
                "and no brackets or quotes"
            )
        return code


def joined(codes: Iterable[str]) -> str:
    """As a point holds them."""
    return f"[{','.join(codes)}]"


def listed(text: str) -> list[str]:
    """The codes of a point."""
    return text[1:-1].split(",") if text[1:-1] else []


def members(codes: Iterable[str], prefixes: Sequence[int]) -> set[str]:
    """The set that these codes stand for."""
    return {code[:length] for code in codes for length in (*prefixes, None)}


def _normal(code: str) -> str:
    return fold(code).upper().replace(".", "")


def _is_code(code: str) -> bool:
    return bool(_CODE.fullmatch(code)) and code.isprintable() and len(code.encode()) <= limits.MAX_CODE_BYTES


def _text(item: object) -> str:
    if (item := unboxed(item)) is None or (isinstance(item, float) and math.isnan(item)):
        return ""
    if isinstance(item, float) and not item.is_integer():
        raise BadValue(NOT_TEXT)
    if isinstance(item, bool) or not isinstance(item, str | bytes | int | float):
        raise BadValue("must be a list of codes, or text such as I50.9;E78.5")
    return item.decode(errors="surrogateescape") if isinstance(item, bytes) else spell(item)
