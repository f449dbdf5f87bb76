"""The process that turns a SAS, SPSS or Stata file into Arrow streams. Its job is one line of JSON on stdin."""

import io
import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any

import pyarrow as pa
import pyreadstat

from fedknn.schema.values import spell
from fedknn.tables.arrays import Formatted, from_cells
from fedknn.tables.base import wanted_positions
from fedknn.tables.formats.stats_cells import RAW, dated, decoder

Decode = Callable[..., str]
_BATCH_CELLS = 2**22  # pyreadstat makes a Python object of each
_UNCOUNTED_COLUMNS = 64  # where a file does not count its rows, pyreadstat sets 100,000 aside for each column
_WIDTH = "0123456789."  # may follow the name of a SAS format
_PADDED = re.compile(r"(?:[NZ]|%0)(\d\d?)(?:\.(\d?))?f?")  # leading zeros in SPSS, SAS and Stata


def pack(
    out: IO[bytes], file: IO[bytes], kind: str, encoding: str | None, wanted: Sequence[str], catalog: str | None
) -> None:
    """Write one stream for each batch of cells, and then an empty one that says what they are."""
    options: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}
    if kind in ("sav", "dta", "sas7bdat"):
        options["user_missing"] = True

    def read(**more: Any) -> Any:
        file.seek(0)
        return getattr(pyreadstat, f"read_{kind}")(file, **options, **more)

    decode = _as_it_is if kind == "por" else _settle_encoding(lambda: read(metadataonly=True), options, encoding)
    about = read(metadataonly=True)[1]
    names = [decode(name, "replace") for name in about.column_names]
    shown = dict(zip(about.column_names, names, strict=True))
    held = wanted_positions(names, wanted)
    used = [about.column_names[i] for i in held] or about.column_names[:1]
    labels = _catalog_labels(about, catalog, encoding) if catalog else _spelled(about.variable_value_labels, decode)
    counted = (about.number_rows or 0) > 0
    width = len(used) if counted else _UNCOUNTED_COLUMNS
    step = max(1, _BATCH_CELLS // min(width, len(used)))
    rows = 0
    missing = Counter[str]()
    for first in range(0, len(used), width):
        group = used[first : first + width]
        rows = 0
        full = True
        while full and not (counted and rows >= about.number_rows):
            batch, _ = read(usecols=group, row_offset=rows, row_limit=step)
            arrays = [_array(batch.pop(name), name, about, kind, decode, name in labels, missing) for name in group]
            table = pa.table(arrays, names=[shown[name] for name in group])
            _write(out, table)
            rows += table.num_rows
            full = table.num_rows == step
    if counted and rows != about.number_rows:
        raise ValueError("the file counts other rows than it has")
    facts: dict[str, Any] = {"names": names, "held": held, "rows": rows}
    facts["labels"] = {shown[name]: labels[name] for name in used if name in labels}
    facts["missing"] = {shown[name]: missing[name] for name in used if name in missing}
    _write(out, pa.table({}, metadata={"about": json.dumps(facts)}))


def _write(out: IO[bytes], table: pa.Table) -> None:
    with pa.ipc.new_stream(out, table.schema) as writer:
        writer.write(table)


def _as_it_is(text: str, errors: str = "") -> str:
    return text


def _settle_encoding(read: Callable[[], Any], options: dict[str, Any], configured: str | None) -> Decode:
    """Leaves a code page that the file declares to pyreadstat. Otherwise it asks for raw text, through `options`."""
    declared = None
    with suppress(UnicodeError, pyreadstat.ReadstatError):  # a stray byte; a damaged file fails again later
        declared = None if configured else read()[1].file_encoding
    if declared not in (None, "UTF-8"):
        return _as_it_is
    options["encoding"] = RAW
    return decoder(configured, cut=bool(declared))


def _catalog_labels(about: Any, catalog: str, encoding: str | None) -> dict[str, dict[str, str]]:
    options: dict[str, Any] = {"output_format": "dict"}
    decode = _settle_encoding(lambda: pyreadstat.read_sas7bcat(catalog, **options), options, encoding)
    formats = pyreadstat.read_sas7bcat(catalog, **options)[1].value_labels
    formats = {key.rstrip(_WIDTH): labels for key, labels in formats.items()}
    used = {name: key.rstrip(_WIDTH) for name, key in about.variable_to_label.items()}
    return _spelled({name: formats[key] for name, key in used.items() if key in formats}, decode)


def _spelled(by_column: dict[str, dict[Any, str]], decode: Decode) -> dict[str, dict[str, str]]:
    return {
        name: {decode(spell(code), "replace"): decode(text, "replace") for code, text in labels.items() if text.strip()}
        for name, labels in by_column.items()
    }


def _array(
    cells: list[Any], name: str, about: Any, kind: str, decode: Decode, labelled: bool, missing: Counter[str]
) -> pa.Array:
    stored = about.readstat_variable_types[name]
    ranges = [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, ())]
    if ranges or (stored != "string" and str in set(map(type, cells))):
        for i, cell in enumerate(cells):
            special = stored != "string" and isinstance(cell, str)  # a letter, as in .a
            if special or (isinstance(cell, str | int | float) and any(low <= cell <= high for low, high in ranges)):
                cells[i] = None
                missing[name] += 1
    kinds = set(map(type, cells)) - {type(None)}
    if not kinds or not kinds <= {int, float}:
        return from_cells([decode(c) if isinstance(c, str) and not c.isascii() else c for c in cells])
    if (dates := dated(cells, kind, about.original_variable_types[name] or "")) is not None:
        return dates
    if not labelled and (padded := _PADDED.fullmatch(about.original_variable_types[name] or "")):
        form = f"0{padded[1]}.{padded[2] or 0}f"
        return from_cells(
            [Formatted(c, f"{c:{form}}") if c is not None and float(f"{c:{form}}") == c else c for c in cells]
        )
    return pa.array(cells, pa.float32() if stored == "float" else None, from_pandas=True)


def main() -> None:
    job = json.loads(sys.stdin.buffer.readline())
    try:
        path = job.pop("path")
        with open(path, "rb") if path else io.BytesIO(sys.stdin.buffer.read()) as file:
            pack(sys.stdout.buffer, file, **job)
    except MemoryError:
        sys.exit(3)
    except UnicodeError:
        sys.exit(4)


if __name__ == "__main__":
    main()
