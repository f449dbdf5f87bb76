"""JSON Lines: one object a line. A JSON array of objects is read too."""

import json
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TextIO

import pyarrow as pa

from fedknn.errors import InputError
from fedknn.tables import redcap
from fedknn.tables.arrays import Form, Spelled, from_cells, mixed, spelling
from fedknn.tables.base import HeldSource, Source, name_key
from fedknn.tables.formats.streams import Stream

_BATCH_ROWS = 4096


class _Pairs(list[tuple[str, Any]]):
    """An object as it was written: a dictionary would hide a key that is given twice."""


_DECODER = json.JSONDecoder(object_pairs_hook=_Pairs, parse_float=Spelled)


def open_json(stream: Stream, encoding: str, wanted: Sequence[str], *, keep_nested: bool = False) -> Source:
    """With `keep_nested`, a cell that is an object or a list is kept as its JSON."""
    origin = str(stream.path)
    keys = _Keys(wanted, keep_nested)
    to_array = _with_nested if keep_nested else from_cells
    columns: dict[int, list[pa.Array]] = {}
    first_absent: dict[int, int] = {}
    lines = array("Q")
    with stream.text(encoding) as file:
        objects = _objects(file, origin)
        while batch := list(islice(objects, _BATCH_ROWS)):
            start = len(lines)
            lines.extend(line for line, _ in batch)
            rows = [keys.cells(pairs, f"{origin}, row {start + i + 1}") for i, (_, pairs) in enumerate(batch)]
            for position in keys.held:
                if position not in columns:
                    columns[position] = [pa.nulls(start)]
                    if start:  # no earlier batch had this key
                        first_absent[position] = 0
                columns[position].append(to_array([row.get(position) for row in rows]))
                if absent := [i for i, row in enumerate(rows) if position not in row]:
                    first_absent.setdefault(position, start + absent[0])
    if not lines:  # no object names the columns
        return HeldSource(origin, wanted, 0, dict.fromkeys(range(len(wanted)), ()))
    source = HeldSource(origin, keys.names, len(lines), columns, lines if lines[0] else ())
    source.first_absent = first_absent
    return source


def _with_nested(cells: Sequence[Any]) -> pa.Array:
    forms = [Form.NESTED if isinstance(cell, list) else Form.PLAIN for cell in cells]
    texts = [None if cell is None else _as_json(cell) if isinstance(cell, list) else spelling(cell) for cell in cells]
    return mixed(pa.array(texts, pa.string()), pa.nulls(len(cells), pa.float64()), forms)


def _as_json(value: object) -> str:
    if isinstance(value, _Pairs):
        return "{" + ",".join(f"{json.dumps(key)}:{_as_json(member)}" for key, member in value) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_as_json, value)) + "]"
    return value.spelling if isinstance(value, Spelled) else json.dumps(value)


class _Keys:
    """Gives each key a column, the same one in any case or padding."""

    def __init__(self, wanted: Sequence[str], keep_nested: bool) -> None:
        self._keep_nested = keep_nested
        self.names: list[str] = []
        self.held: set[int] = set()
        self._wanted = {name_key(name) for name in wanted}
        self._holds_all = not wanted or any(map(redcap.is_checkbox, wanted))  # a checkbox needs its whole form
        self._positions: dict[str, int] = {}

    def cells(self, pairs: object, place: str) -> dict[int, Any]:
        if not isinstance(pairs, _Pairs):
            raise InputError(f'{place} is not an object. A row looks like {{"age": 63, "sex": "male"}}.')
        row: dict[int, Any] = {}
        for key, cell in pairs:
            position = self._positions[key] if key in self._positions else self._add(key)
            if position not in self.held:
                continue
            if isinstance(cell, _Pairs) and not self._keep_nested:
                if name_key(key) in self._wanted:
                    raise InputError(f"{place}: {key!r} is an object. Give each field a key of its own.")
                cell = None
            if position in row and row[position] != cell:
                raise InputError(f"{place} gives {key!r} two values. Keep one.")
            row[position] = cell
        return row

    def _add(self, key: str) -> int:
        position = self._positions.setdefault(name_key(key), len(self.names))
        self._positions[key] = position
        if position == len(self.names):
            self.names.append(key)
            if self._holds_all or name_key(key) in self._wanted:
                self.held.add(position)
        return position


def _objects(file: TextIO, origin: str) -> Iterator[tuple[int, object]]:
    """Each row with its line, or with 0 where rows are not one a line."""
    first = True
    line = 0
    try:
        for line, text in enumerate(file, start=1):
            text = text.strip().lstrip("\ufeff")
            if not text:
                continue
            if first and not (text.startswith("{") and text.endswith("}")):
                document = _DECODER.decode(f"{text}\n{file.read()}")
                yield from ((0, row) for row in ([document] if isinstance(document, _Pairs) else document))
                return
            first = False
            yield line, _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{origin}, line {line + error.lineno - 1} is not valid JSON: {error.msg.removesuffix(' at')}. "
            "Write one object a line."
        ) from None
    except UnicodeError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{origin}, line {line} is nested too deeply or has too long a number.") from None
