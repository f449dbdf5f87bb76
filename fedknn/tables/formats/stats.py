"""SAS, SPSS and Stata files.

pyreadstat's parser is C that holds the interpreter while it works, and that a damaged file can crash. So it runs in a
process of its own, and a site keeps serving through a reload.
"""

import json
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from fedknn.errors import InputError, import_extra
from fedknn.tables.base import HeldSource, Source
from fedknn.tables.errors import setting
from fedknn.tables.formats.streams import Stream

_STARTS = {
    "sav": rb"\$FL[23]@\(#\)",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE",
}
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB")
_CARD = 80


def kind_of(start: bytes) -> str | None:
    """pyreadstat's name for the format of a file that begins so."""
    return next((kind for kind, pattern in _STARTS.items() if re.match(pattern, start)), None)


def open_stats(stream: Stream, kind: str, encoding: str | None, wanted: Sequence[str]) -> Source:
    origin = str(stream.path)
    import_extra("pyreadstat", "stats", f"Reading {origin}, a SAS, SPSS or Stata file,")
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(f"{setting('encoding')} is not the name of an encoding, such as utf-8 or cp1250.") from None
    if kind == "xport":
        _check_transport(stream)
    catalog = _catalog(stream.path) if kind == "sas7bdat" and stream.path.is_file() else None
    job = {"kind": kind, "encoding": encoding, "wanted": list(wanted), "catalog": catalog}
    with stream.binary() as file:
        content = b"" if stream.is_plain_file else file.read()
    job["path"] = origin if stream.is_plain_file else None
    done = subprocess.run(
        [sys.executable, "-P", "-m", "fedknn.tables.formats.stats_worker"],
        input=json.dumps(job).encode() + b"\n" + content,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # it may quote a cell
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
    )
    if done.returncode == 3:
        raise MemoryError
    if done.returncode == 4 and encoding:
        raise InputError(f"The text in {origin} is not {encoding}. Correct {setting('encoding')}.")
    if done.returncode:
        fix = f"Export it again, or set {setting('encoding')} if its text is in another code page."
        raise InputError(f"{origin}{f' or {catalog}' if catalog else ''} is damaged, encrypted or cut short. {fix}")
    source = unpack(done.stdout, origin)
    source.labels_may_span = catalog is not None
    return source


def unpack(packed: bytes, origin: str) -> Source:
    """The table in what `stats_worker.pack` wrote."""
    reader = pa.BufferReader(packed)
    arrays: dict[str, list[pa.Array]] = {}
    while (table := pa.ipc.open_stream(reader).read_all()).schema.metadata is None:
        for name, column in zip(table.column_names, table.columns, strict=True):
            arrays.setdefault(name, []).extend(column.chunks)
    about = json.loads(table.schema.metadata[b"about"])
    names = about["names"]
    source = HeldSource(origin, names, about["rows"], {i: arrays[names[i]] for i in about["held"]})
    source.value_labels = {names.index(name): labels for name, labels in about["labels"].items()}
    for name, count in about["missing"].items():
        source.notices.cells(count, name, "taken as missing: a user-defined or special missing value")
    return source


def _catalog(path: Path) -> str | None:
    """The catalog beside a SAS file, in which SAS keeps its value labels, if there is one."""
    beside = (path.parent / f"{stem}.sas7bcat" for stem in (path.name.partition(".sas7bdat")[0], "formats"))
    return next((str(candidate) for candidate in beside if candidate.is_file()), None)


def _check_transport(stream: Stream) -> None:
    """Refuse a transport file that is cut short or has several tables. It counts no rows, so the parser cannot tell."""
    members = 0
    size = 0
    with stream.binary() as file:
        while cards := file.read(_CARD * 2**14):
            members += len(_MEMBER.findall(cards))
            size += len(cards)
    if size % _CARD:
        raise InputError(f"{stream.path} is damaged or cut short. Export it again.")
    if members > 1:
        raise InputError(f"{stream.path} holds {members} tables. Export the one to read by itself.")
