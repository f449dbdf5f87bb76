"""A list of codes, such as diagnoses. The gap between two is the Jaccard distance of their sets, over the scale.

A point holds its list as one piece of text, such as `[E785,I509]`: each code once, in order, and without its prefixes.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

from fedknn import limits
from fedknn.schema.code_systems import CodeSystem
from fedknn.schema.features.base import Declared, Form, unboxed
from fedknn.schema.marks import MISSING, PERHAPS_MISSING, bare, is_error_value, is_null
from fedknn.schema.values import BadValue, spell
from fedknn.text import fold

SEPARATORS = ";,|"
"""They part a cell into items. An item is usually one word, but white space separates codes too."""

TOO_MANY = f"has more than {limits.MAX_CODES:,} different codes"
NOT_TEXT = (
    "holds a code that is stored as a decimal number or a date, which loses the zeros at its ends. Give it as text"
)

# What JSON, PostgreSQL, Python and R print around a list, and for an empty one.
_AROUND = re.compile(r"""^(character\(0\)|set\(\))$|^(c\(|[\[{])*|[\]}]*$""")
_QUOTED = re.compile(r"""^["']+|["']*\)?$""")
_CODE = re.compile(r"""[^\s;,|"'()\[\]{}]+""")
_SEPARATOR = re.compile(f"[{SEPARATORS}]")
_BLANKS = PERHAPS_MISSING | {"-", "--", "\N{EN DASH}", "\N{EM DASH}"}
"""No system has these for codes. Without one, they might be."""

Reading = tuple[str | None, ...]
"""The codes in some text, with None for each missing value."""


class Codes(Form):
    keys = ("prefixes", "system")
    longest = limits.MAX_CODES * (limits.MAX_CODE_BYTES + 1) + 1

    def read(self, feature: Declared, cell: object) -> str | None:
        cell = unboxed(cell)
        reader = CodeReader(feature.system, feature.missing)
        read_codes: set[str | None] = set()
        for piece in cell if isinstance(cell, list | tuple | set | frozenset) else [cell]:
            text = _text(piece, reader)
            try:
                read_codes.update(reader.read_cell(text))
            except Misfit as misfit:  # the asker's own value, which goes into no site's log
                raise BadValue(f"has {misfit.word[:40]!r}, which is {misfit.what}") from None
        codes = sorted(filter(None, read_codes))
        if len(codes) > limits.MAX_CODES:
            raise BadValue(TOO_MANY)
        return joined(codes) if codes or None not in read_codes else None

    def check_sent(self, text: str) -> None:
        codes = listed(text)
        if len(codes) > limits.MAX_CODES or joined(codes) != text or not all(map(_is_code, codes)):
            raise BadValue("a list of codes is malformed or too long")


class Misfit(BadValue):
    """A word that is no code."""

    def __init__(self, word: str, what: str) -> None:
        super().__init__(f"holds something that is {what}")
        self.word = word
        self.what = what


class CodeReader:
    """Reads the cells of one feature. A cell is missing if some word is, and none is a code.

    `site_codes` gives the codes that each of a site's own stands for. Without a `system`, any word is a code.
    """

    def __init__(
        self, system: CodeSystem | None, missing: Sequence[str], site_codes: Mapping[str, Reading] | None = None
    ) -> None:
        self.system = system
        self._site_codes = dict(site_codes or {})
        self._missing_codes = {self._code(code) or plain_code(code) for code in missing}
        # Under a system, a missing code that has a code's shape is compared as one, since its case may matter.
        phrases = [code for code in missing if not (system and system.read(code))]
        self.missing = MISSING | {phrase.strip().lower() for phrase in phrases}
        """The cells, trimmed and in lower case, that are missing as a whole."""
        self.missing -= {code.lower() for code in self._site_codes}
        self._longest_phrase = max(len(phrase.split()) for phrase in (*self.missing, *self._site_codes))
        self._respelled = self._site_codes_as_read()
        self._words: dict[str, Reading] = {}

    def read_cell(self, text: str) -> Reading:
        if text.strip().lower() in self.missing:
            return (None,)
        return tuple(code for item in _SEPARATOR.split(text) for code in self.read_item(item))

    def read_item(self, item: str) -> list[str | None]:
        """The codes between two separators."""
        words = item.split()
        if 1 < len(words) <= self._longest_phrase:
            phrase = unwrapped(" ".join(words))
            if phrase in self._site_codes:
                return list(self._site_codes[phrase])
            if self.system and phrase.lower() in self.missing:
                return [None]
        codes: list[str | None] = []
        for place, word in enumerate(words):
            if word not in self._words:
                if place > 0 and self._is_mark(unwrapped(word)):
                    continue
                self._words[word] = self._read_word(unwrapped(word))
            codes += self._words[word]
        return codes

    def spellings(self) -> list[str]:
        """The different words so far that were taken for codes, apart from a site's own."""
        words = dict.fromkeys(unwrapped(word) for word, codes in self._words.items() if any(codes))
        return [word for word in words if word not in self._site_codes]

    def check_stored_number(self, text: str) -> None:
        """Refuse a whole number where the system's zeros count: 038.9 and 428.0 would be taken for 389 and 428."""
        if self.system is None or self.system.is_number or text in self._site_codes:
            return
        if plain_code(text) not in self._missing_codes:
            raise BadValue(
                f"holds a number, but {self.system.title} codes are text, in which every zero counts. Give it as text"
            )

    def _is_mark(self, word: str) -> bool:
        return self.system is not None and self.system.is_mark(word) and word not in self._site_codes

    def _read_word(self, word: str) -> Reading:
        if not word:
            return ()
        if word in self._site_codes:
            return self._site_codes[word]
        if is_null(word) or is_error_value(word):
            return (None,)
        code = self._code(word)
        if (code or plain_code(word)) in self._missing_codes:
            return (None,)
        if code is not None:
            return self._respelled.get(code, (code,)) if code else ()
        if self.system is None:
            raise Misfit(
                word,
                "no list of codes such as I50.9;E78.5. "
                f"A code has at most {limits.MAX_CODE_BYTES} bytes, and no brackets or quotes",
            )
        if fold(word) in _BLANKS:
            return (None,)
        raise Misfit(word, f"no {self.system.title} code. One looks like {self.system.looks}")

    def _code(self, word: str) -> str | None:
        """The form in which it is compared. It is empty for a word that stands for no code, and None for a misfit."""
        if self.system:
            return self.system.read(word)
        code = plain_code(word)
        return code if not code or _is_code(code) else None

    def _site_codes_as_read(self) -> dict[str, Reading]:
        """A site's code that has a code's shape is mapped in all its spellings, unless those are mapped apart."""
        readings: dict[str, set[Reading]] = {}
        for site_code, reading in self._site_codes.items():
            if code := self._code(site_code):
                readings.setdefault(code, set()).add(reading)
        return {code: next(iter(choices)) for code, choices in readings.items() if len(choices) == 1}


def unwrapped(word: str) -> str:
    """A word without the brackets and quotes of a printed list."""
    return bare(_QUOTED.sub("", bare(_AROUND.sub("", bare(word)))))


def plain_code(word: str) -> str:
    """A code of no declared system: in capitals and without dots."""
    return fold(word).upper().replace(".", "")


def joined(codes: Iterable[str]) -> str:
    """As a point holds them."""
    return f"[{','.join(codes)}]"


def listed(text: str) -> list[str]:
    """The codes of a point."""
    return text[1:-1].split(",") if text[1:-1] else []


def members(codes: Iterable[str], prefixes: Sequence[int]) -> set[str]:
    """The set that these codes stand for."""
    return {code[:length] for code in codes for length in (*prefixes, None)}


def _is_code(code: str) -> bool:
    return bool(_CODE.fullmatch(code)) and code.isprintable() and len(code.encode()) <= limits.MAX_CODE_BYTES


def _text(item: object, reader: CodeReader) -> str:
    if (item := unboxed(item)) is None or (isinstance(item, float) and math.isnan(item)):
        return ""
    if isinstance(item, float) and not item.is_integer():
        raise BadValue(NOT_TEXT)
    if isinstance(item, bool) or not isinstance(item, str | bytes | int | float):
        raise BadValue("must be a list of codes, or text such as I50.9;E78.5")
    if isinstance(item, int | float):
        reader.check_stored_number(spell(item))
    return item.decode(errors="surrogateescape") if isinstance(item, bytes) else spell(item)
