"""What a single cell means: when it is missing, and when two spellings are one category."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from fedknn import limits
from fedknn.schema.marks import MISSING, PERHAPS_MISSING, SAS_ZERO, bare, is_error_value, is_null
from fedknn.text import fold

LETTERS = {"t": "true", "f": "false"}
"""How PostgreSQL and R shorten truth values. `f` is also a sex, so a letter counts only beside its word."""

_WHOLE = re.compile(r"(-?\d+)\.0+")
_POWERS = np.array([float(10**n) for n in range(23)])  # those that are exact
_BOOLEANS = {"true": "1", "false": "0"}


class BadValue(Exception):
    """A cell that cannot be read. The message says why without quoting the cell."""


def spell(value: object) -> str:
    """A typed cell as text, the way a clean CSV file would hold it."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return str(value)


def token(text: str) -> str:
    """The form in which categories are compared: `1`, `1.0` and ` 1 ` agree; `001` and `1` do not."""
    return id_token(" ".join(text.split()))


def id_token(text: str) -> str:
    """As `token`, with inner spaces as they are. Ledgers keep patients under this form, so it must never change."""
    folded = fold(text)
    if whole := _WHOLE.fullmatch(folded):
        return whole[1]
    return _BOOLEANS.get(folded, folded)


def is_missing(text: str) -> bool:
    """Whether a cell names no category, unless the schema declares it as one."""
    return is_null(text := bare(text)) or is_error_value(text)


def first_spelling(name: str, seen: dict[str, str]) -> str:
    """The spelling in which the undeclared class `name` was first met. `seen` starts empty, and is kept up here."""
    folded = fold(name)
    for letter, word in LETTERS.items():
        if folded == word:
            return seen.setdefault(word, seen.setdefault(token(word), seen.get(letter, name)))
        if folded == letter:
            return seen.setdefault(letter, seen.get(word, name))
    return seen.setdefault(token(name), name)


def _exact(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()


class Vocabulary:
    """Reads the cells of one category column."""

    def __init__(self, values: Mapping[str, Iterable[str]] | None, missing: Iterable[str]) -> None:
        self.names = None if values is None else tuple(values)
        self._missing = {token(code) for code in missing}
        self._exact: dict[str, str] = {}
        for name, codes in (values or {}).items():
            for code in codes:
                if self._exact.setdefault(_exact(code), name) != name:
                    raise ValueError(f"The code {code!r} belongs to two values")
        # A value's name spells it too, unless that name is already another value's code.
        coded = {token(code) for code in self._exact}
        self._exact |= {_exact(name): name for name in values or {} if token(name) not in coded}
        self._loose: dict[str, set[str]] = {}
        for code, name in self._exact.items():
            self._loose.setdefault(token(code), set()).add(name)
        spelled = {fold(code): name for code, name in self._exact.items()}
        for letter, word in LETTERS.items():
            if word in spelled:
                self._loose.setdefault(letter, {spelled[word]})
        if LETTERS.keys() <= spelled.keys():
            for letter, word in LETTERS.items():
                self._loose.setdefault(token(word), {spelled[letter]})

    def declares(self, text: str) -> bool:
        """Whether a cell is one of the declared values or missing codes."""
        return any(token(form) in self._loose or token(form) in self._missing for form in (text, _value(text)))

    def read(self, text: str) -> str | None:
        """The declared name of a cell, or its token where none are declared; None if it is missing."""
        for form in (text, _value(text)):
            if (name := self._exact.get(_exact(form))) is not None:
                return name
            key = token(form)
            if key in self._missing:
                return None
            names = self._loose.get(key, set())
            if len(names) == 1:
                return next(iter(names))
            if names:
                raise BadValue("matches several declared values; spell it exactly as one of them")
        if is_missing(text):
            return None
        if self.names is not None:
            raise BadValue("is not one of the `values` that the schema declares")
        if len(key.encode(errors="replace")) > limits.MAX_TEXT_BYTES:
            raise BadValue(f"is longer than {limits.MAX_TEXT_BYTES} bytes, too long for a category")
        return key


def _value(text: str) -> str:
    """A category without its wrapping, and with single plain spaces, even where a narrow column has broken it."""
    return " ".join(bare(text).split())


class Numbers:
    """Reads the cells of one number column."""

    def __init__(self, missing: Iterable[str]) -> None:
        self.missing_words = MISSING | PERHAPS_MISSING | {fold(code) for code in missing}
        self.missing_numbers = tuple(n for code in missing if (n := _float(code)) is not None)

    def is_missing(self, text: str) -> bool:
        """Whether a cell is a word for a missing value. Codes that are numbers are matched by `read`."""
        return fold(text) in self.missing_words or fold(bare(text)) in self.missing_words

    def read(self, value: object) -> float:
        """The cell as a float; NaN if it is missing. Text must use a decimal point."""
        if isinstance(value, str):
            if self.is_missing(value):
                return math.nan
            folded = fold(bare(value))
            number = _float(_BOOLEANS.get(folded, folded).replace("\N{MINUS SIGN}", "-"))
        else:
            number = math.nan if value is None else _float(value)
        if number is None:
            raise BadValue("is not a number")
        number = 0.0 if number == SAS_ZERO else number
        if number in self.missing_numbers:
            return math.nan
        if abs(number) > limits.MAX_MAGNITUDE:
            raise BadValue(f"is infinite or larger than {limits.MAX_MAGNITUDE:g}")
        return number


def widened(values: NDArray[np.float32]) -> NDArray[np.float64]:
    """The decimals that 32-bit floats were made from: 1.2, and not 1.2000000477.

    Such a float keeps six digits for sure. One that no decimal of six digits gives stays as it is.
    """
    wide = values.astype(np.float64)
    with np.errstate(all="ignore"):
        places = np.fmin(np.fmax(5 - np.floor(np.log10(np.abs(wide))), 0), len(_POWERS) - 1)
        scale = _POWERS[places.astype(np.intp)]
        decimals = np.rint(wide * scale) / scale
        return np.where(decimals.astype(np.float32) == values, decimals, wide)


def _float(value: object) -> float | None:
    if isinstance(value, str) and "_" in value:  # Python alone reads 1_0 as ten
        return None
    try:
        return float(value)  # type: ignore[arg-type]
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None
