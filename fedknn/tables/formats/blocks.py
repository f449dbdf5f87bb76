"""Text in blocks of whole lines. Arrow parses a block wherever it is sure to agree with the `csv` module."""

import io
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fedknn.errors import InputError
from fedknn.tables.formats.body import BLANK
from fedknn.tables.formats.console import DRAWING

MAX_LINE_CHARACTERS = 2**26

_FIRST_CHARACTERS = 2**18
_BLOCK_CHARACTERS = 2**23
_NO_CONTENT = BLANK + DRAWING + '"' + "".join(filter(str.isspace, map(chr, range(0x3001))))


class Blocks:
    """Gives a file's lines one by one or, where one block has ended, the whole next block."""

    def __init__(self, file: TextIO, origin: str) -> None:
        self._file = file
        self._origin = origin
        self.line = 0
        """How many lines have been given."""
        self.ahead = self._read(_FIRST_CHARACTERS)
        """The next block; empty at the end."""
        self.at_boundary = True

    def _read(self, size: int) -> str:
        block = self._file.read(size)
        rest = self._file.readline(MAX_LINE_CHARACTERS)
        if len(rest) == MAX_LINE_CHARACTERS:
            raise InputError(f"{self._origin} has a line of over {MAX_LINE_CHARACTERS:,} characters. Is it a table?")
        return block + rest

    def skip(self, lines: int) -> None:
        """Pass over `ahead`, which has so many lines."""
        self.line += lines
        self.ahead = self._read(min(2 * len(self.ahead), _BLOCK_CHARACTERS))  # the head is read line by line

    def __iter__(self) -> Iterator[str]:
        while self.ahead:
            text = io.StringIO(self.ahead, newline="")
            left = len(self.ahead)
            self.skip(0)
            for line in text:
                left -= len(line)
                self.line += 1
                self.at_boundary = not left
                yield line


def parse_plain(block: str, delimiter: str, names: Sequence[str], held: Sequence[int]) -> pa.Table | None:
    """The columns `held`, each named by its position, if every line of the block is one ordinary row."""
    witnesses = [position for position in held if position] or [1]  # a footer has text in the first column
    if len(names) < 2 or not delimiter.isascii() or block.startswith("\ufeff"):
        return None
    content = block.encode()
    if (lines := _count_plain_lines(content, ord(delimiter))) is None:
        return None
    columns = [str(position) for position in sorted({*held, *witnesses})]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(len(names)))), block_size=2**21),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(columns, pa.string()), include_columns=columns, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table if table.num_rows == lines and _has_only_data(table, names, witnesses) else None


def _count_plain_lines(content: bytes, delimiter: int) -> int | None:
    """The number of lines. None if a quote stands inside a cell or spans lines, which Arrow would misread silently."""
    codes = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    if b"\r" in content and np.count_nonzero(codes == ord("\r")) != np.count_nonzero(codes[ends - 1] == ord("\r")):
        return None
    if b'"' in content:
        quotes = np.flatnonzero(codes == ord('"'))
        if len(quotes) % 2 or (np.searchsorted(quotes, ends) % 2).any():
            return None
        borders = np.isin(np.arange(256), [delimiter, *b'"\r\n'])
        before = codes.take(quotes[0::2] - 1, mode="clip")
        after = codes.take(quotes[1::2] + 1, mode="clip")
        if not (borders[before].all() and borders[after].all()):
            return None
    return len(ends) + (not content.endswith(b"\n"))


def _has_only_data(table: pa.Table, names: Sequence[str], witnesses: Sequence[int]) -> bool:
    """Whether each row has a cell that no empty row, rule, footer or repeated header has."""

    def keys(cells: pa.Array) -> pa.Array:
        return pc.utf8_lower(pc.utf8_trim(cells, _NO_CONTENT))

    idle = keys(pa.array(["", *names]))
    doubted = None
    for position in witnesses:
        cells = table[str(position)]
        cells = (cells if doubted is None else cells.take(doubted)).combine_chunks()
        still = pc.indices_nonzero(pc.is_in(keys(cells), idle))
        if not len(still):
            return True
        doubted = still if doubted is None else doubted.take(still)
    return False
