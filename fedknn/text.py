"""Text on its way in from a file, and on its way out to a terminal."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from fedknn.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(start: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of unmarked UTF-16."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    start = start[:4096]
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def could_be_western(content: bytes) -> bool:
    """Whether Windows-1252 is a fair guess. Other alphabets' code pages make whole words of bytes beyond ASCII."""
    return all(len(set(run[0])) < 3 for run in re.finditer(rb"[\x80-\x9f\xa1-\xff]{4,}", content))


def decode(content: bytes, origin: str) -> str:
    """Decode a small file as an editor may have saved it."""
    if marked := marked_encoding(content):
        encodings = [marked]
    elif could_be_western(content):
        encodings = ["utf-8", "cp1252"]
    else:
        encodings = ["utf-8"]
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            return content.decode(encoding)
    raise InputError(f"{origin} is not readable text. Save it as UTF-8.")


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a whole file of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB. Is it the right file?")
    return content


def fold(name: str) -> str:
    """The form in which names are compared: without case or padding."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def printable(text: str) -> str:
    """Spell out control characters, so that foreign text cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def pasted(character: str) -> str:
    """A sentence about a character that only looks like a space or a quote, or nothing."""
    if character.isascii() or unicodedata.category(character) not in ("Zs", "Cf", "Pi", "Pf", "Ps"):
        return ""
    return f" The character there is a {unicodedata.name(character).lower()}; type a plain space or quote instead."


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or nothing."""
    by_fold = {fold(candidate): candidate for candidate in known}
    close = difflib.get_close_matches(fold(name), by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


def columns(rows: Sequence[Sequence[object]]) -> str:
    """Rows as aligned plain text. Nothing in a cell is read as markup or reaches the terminal as a control."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def some(texts: Iterable[str], most: int = 8) -> str:
    """A list in words, cut short if it is long."""
    every = list(texts)
    shown = ", ".join(every[:most] or ["none"])
    return f"{shown} and {len(every) - most} more" if len(every) > most else shown


def significant(number: float, digits: int) -> str:
    """Rounded to this many digits, and written as 60120 and not as 6.012e+04."""
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:.15g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
