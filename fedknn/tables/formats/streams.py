"""A file's bytes and text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TextIO

from fedknn.errors import InputError
from fedknn.tables.errors import setting
from fedknn.text import could_be_western, marked_encoding

STDIN = Path("/dev/stdin")

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_BLOCK = 2**20
_BINARY = re.compile(rb"^\0|[\x01-\x08\x0e-\x19]|(\0[^\0,;|\t\r\n\"]){4}")  # text has zero bytes only as padding


class Stream:
    """A file that can be read more than once. A pipe cannot, so its content is kept."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        """With `content`, the path only names it."""
        self.path = path
        self._content = content
        self._compression: Any = None
        if path == STDIN:  # Windows has no such file
            self._content = sys.stdin.buffer.read()
        elif content is None and not path.is_file():
            with self.binary() as file:
                self._content = file.read()
        start = self.start()
        self._compression = next((c for magic, c in _COMPRESSIONS.items() if re.match(magic, start)), None)

    @property
    def is_plain_file(self) -> bool:
        return self._content is None and self._compression is None

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                raw = self.path.open("rb") if self._content is None else io.BytesIO(self._content)
                file: IO[bytes] = stack.enter_context(raw)
                yield stack.enter_context(self._compression.open(file)) if self._compression else file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if isinstance(error, OSError) and error.strerror:
                raise InputError(f"Cannot read {self.path}: {error.strerror}. Check the path.") from None
            raise InputError(f"{self.path} is damaged or cut short. Export it again.") from None

    def start(self) -> bytes:
        with self.binary() as file:
            return file.read(4096)

    @contextmanager
    def text(self, encoding: str) -> Iterator[TextIO]:
        with self.binary() as file, io.TextIOWrapper(file, encoding, newline="") as text:
            try:
                yield text
            except UnicodeError:
                raise InputError(
                    f"{self.path} is not {encoding} text throughout. Save it as UTF-8, or set {setting('encoding')}."
                ) from None

    def encoding(self, configured: str | None) -> str:
        """The encoding that the file marks, else the one given, else UTF-8 or Windows-1252."""
        start = self.start()
        if marked := marked_encoding(start):
            return marked
        if configured:
            try:
                io.TextIOWrapper(io.BytesIO(), configured)
            except (LookupError, ValueError):
                raise InputError(
                    f"{configured!r} is no known {setting('encoding')}. Examples are utf-8, cp1250 and mac-roman."
                ) from None
            return configured
        if b"\0" in start and _BINARY.search(start):
            raise InputError(
                f"{self.path} is in no format that fedknn reads. Export it as Parquet, CSV, Arrow, JSON Lines or xlsx."
            )
        return self._guess()

    def _guess(self) -> str:
        decoder = codecs.getincrementaldecoder("utf-8")("ignore")
        valid = 0
        beyond_ascii = 0
        western = True
        with self.binary() as file:
            while block := file.read(_BLOCK):
                if not block.isascii():
                    text = decoder.decode(block)
                    ascii_bytes = len(block.decode("ascii", "ignore"))
                    beyond_ascii += len(block) - ascii_bytes
                    valid += len(text.encode()) - ascii_bytes
                    western = western and could_be_western(block)
                else:
                    decoder.reset()
        if valid == beyond_ascii:
            return "utf-8"
        if western and not valid:
            return "cp1252"
        raise InputError(
            f"{self.path} is only partly UTF-8, or in another code page, as line {self._first_foreign_line()} shows. "
            f"Save it as UTF-8, or set {setting('encoding')}, such as cp1251 or shift_jis."
        )

    def _first_foreign_line(self) -> int:
        with self.binary() as file:
            return next((n for n, line in enumerate(file, 1) if line.decode(errors="ignore").encode() != line), 1)
