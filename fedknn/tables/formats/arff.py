"""ARFF, the format of Weka and OpenML, with dense or sparse rows."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import pyarrow as pa

from fedknn.errors import InputError
from fedknn.tables.base import Gathered, Source, wanted_positions
from fedknn.tables.formats.blocks import Blocks
from fedknn.tables.formats.streams import Stream
from fedknn.tables.notation import Notation

START = re.compile(r"(?i)[\s\ufeff]*+(%[^\r\n]*+\s*+)*+@relation\s")

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_TOKEN = re.compile(rf"""{_QUOTED}|%.*|[^\s,{{}}'"%][^\s,{{}}%]*|\S""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_BATCH_CELLS = 2**16

Tokens = list[str]


def open_arff(stream: Stream, encoding: str, wanted: Sequence[str]) -> Source:
    origin = str(stream.path)
    with stream.text(encoding) as file:
        lines = _lines(Blocks(file, origin), origin)
        names, unwritten = _attributes(lines, origin)
        gathered = Gathered(wanted_positions(names, wanted))
        weighted = 0
        while batch := list(islice(lines, max(16, _BATCH_CELLS // len(names)))):
            rows: list[list[str | None]] = []
            for line, tokens in batch:
                if len(tokens) > 3 and tokens[-3] == "{" and tokens[-1] == "}":
                    tokens = tokens[: -4 if tokens[-4] == "," else -3]
                    weighted += 1
                if (row := _row(tokens, unwritten)) is None:
                    raise InputError(
                        f"{origin}, row {len(gathered) + len(rows) + 1} (line {line}) does not fit the {len(names)} "
                        "attributes. Give each one value, with ? for a missing one and quotes around spaces."
                    )
                rows.append(row)
            gathered.add([line for line, _ in batch], lambda i: pa.array([row[i] for row in rows], pa.string()))  # noqa: B023
    source = gathered.source(origin, names, len(gathered))
    source.notation = Notation(fixed=".")
    source.notices.rows(weighted, "counted once, whatever the weight in the file")
    return source


def _lines(blocks: Blocks, origin: str) -> Iterator[tuple[int, Tokens]]:
    for text in blocks:
        tokens = _TOKEN.findall(text.lstrip("\ufeff").rstrip("\x1a"))
        if tokens and tokens[-1].startswith("%"):
            tokens.pop()
        if "'" in tokens or '"' in tokens:
            raise InputError(f"{origin}, line {blocks.line}: a quote is not closed. Close it.")
        if tokens:
            yield blocks.line, tokens


def _attributes(lines: Iterator[tuple[int, Tokens]], origin: str) -> tuple[list[str], list[str | None]]:
    """The names, and the value that each attribute has where a sparse row leaves it out."""
    names = list[str]()
    unwritten = list[str | None]()
    for line, (keyword, *rest) in lines:
        if keyword.lower() == "@data" and names and not rest:
            return names, unwritten
        if keyword.lower() == "@attribute" and len(rest) > 1 and rest[1].lower() != "relational":
            names.append(_value(rest[0]) or "?")
            unwritten.append(_unwritten_value(rest[1:]))
        elif keyword.lower() != "@relation":
            raise InputError(f"{origin}, line {line} is no @attribute with a name and a plain type. Correct it.")
    raise InputError(f"{origin} has no @data line. Export it again.")


def _unwritten_value(kind: Tokens) -> str | None:
    """What a sparse row means by leaving out an attribute of this type: its first category, nothing, or 0."""
    if kind[0] == "{" and len(kind) > 1:
        return _value(kind[1])
    if kind[0].lower() in ("string", "date"):
        return None
    return "0"


def _row(tokens: Tokens, unwritten: list[str | None]) -> list[str | None] | None:
    """A dense or sparse row's values. None if the tokens do not make a row."""
    if tokens[0] != "{":
        tokens = tokens[:-1] if tokens[-1] == "," else tokens
        parted = "," in tokens
        values = tokens[::2] if parted else tokens
        regular = (not parted or set(tokens[1::2]) == {","}) and not {",", "{", "}"} & set(values)
        return list(map(_value, values)) if regular and len(values) == len(unwritten) else None
    inner = tokens[1:-1]
    row = list(unwritten)
    if tokens[-1] != "}" or set(inner[2::3]) - {","} or (inner and len(inner) % 3 != 2):
        return None
    for index, value in zip(inner[::3], inner[1::3], strict=True):
        if not re.fullmatch(r"[0-9]{1,9}", index) or int(index) >= len(row):
            return None
        row[int(index)] = _value(value)
    return row


def _value(token: str) -> str | None:
    if token[0] in "'\"":
        return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), token[1:-1])
    return None if token == "?" else token
