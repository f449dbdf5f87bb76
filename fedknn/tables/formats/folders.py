"""Which files of a folder are its table's parts. No other file that may hold rows is passed over in silence."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from fedknn.errors import InputError
from fedknn.tables.notices import Notices
from fedknn.text import printable

MAGIC = b"PAR1"
SUFFIXES = (".parquet", ".parq", ".pq")

_OTHER_ENDING = re.compile(
    r"(?i)\.(csv|tsv|gz|bz2|xz|zst|xls[xmb]?|jsonl|ndjson|arrow|feather|orc|avro|lance|z?sav|dta|xpt|sas7bdat|arff)$"
)
_OTHER_START = (b"ORC", b"Obj\x01", b"ARROW1", b"PARE", b"\x1f\x8b")
_SPARE = re.compile(r"(?i)(\.(bak|backup|old|orig|tmp|temp|partial|crdownload|inprogress|_copying_)|~)$")
_BOOKKEEPING = re.compile(r"_(common_)?metadata|\._.*|.*\.crc")
_NAMED_FILES = 5


def parquet_files(folder: str | Path, notices: Notices | None = None) -> list[Path]:
    """The data files under `folder`, in the order in which their rows are numbered."""

    def fail(error: OSError) -> None:
        raise error

    files = list[Path]()
    passed = list[Path]()
    visited = set()
    try:
        inner = Path(folder).resolve()
        while inner.name == "data" or "=" in inner.name:  # it may lie inside a table that keeps deleted rows
            inner = inner.parent
            _refuse_versioned(inner)
        for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
            _refuse_versioned(Path(parent))
            if (real := os.path.realpath(parent)) in visited:
                folders.clear()
                continue
            visited.add(real)
            passed += [Path(parent, name) for name in folders if _is_hidden(name) and "=" not in name[1:]]
            folders[:] = sorted(name for name in folders if not _is_hidden(name) or "=" in name[1:])
            for name in names:
                path = Path(parent, name)
                is_part = _is_part(path, names)
                if is_part:
                    files.append(path)
                elif is_part is not None:
                    passed.append(path)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check the path.") from None
    if not files:
        raise InputError(f"{folder} holds no Parquet files. Name a file, or a folder of Parquet files.")
    if notices and passed:
        named = ", ".join(str(path.relative_to(folder)) for path in sorted(passed)[:_NAMED_FILES])
        more = " and others" if len(passed) > _NAMED_FILES else ""
        notices.files(len(passed), f"not read, being hidden, a spare copy or no Parquet: {named}{more}")
    return sorted(files)


def _refuse_versioned(folder: Path) -> None:
    def has(*patterns: str) -> bool:
        return any(next(folder.glob(pattern), None) for pattern in patterns)

    if has("_delta_log", ".hoodie"):
        kind = "a Delta or Hudi"
    elif has("metadata/*.metadata.json*", "metadata/version-hint.text", "metadata/snap-*.avro"):
        kind = "an Iceberg"
    elif has("snapshot/snapshot-*", "ducklake-*-delete.parquet", "delete_delta_*"):
        kind = "a Paimon, DuckLake or transactional Hive"
    else:
        return
    raise InputError(
        f"{folder} is {kind} table, whose folder also keeps deleted rows. Export its current rows as plain Parquet."
    )


def _is_hidden(name: str) -> bool:
    return name[0] in "._"


def _is_part(path: Path, neighbours: Sequence[str]) -> bool | None:
    """True for a file of the table, False for one to skip with a notice, and None for one to skip without."""
    name = path.name
    suffix = path.suffix.lower()
    if suffix in SUFFIXES and not _is_hidden(name):
        return True
    if _BOOKKEEPING.fullmatch(name):
        return None
    start = b""
    if path.is_file() and (os.access(path, os.R_OK) or not suffix):
        with path.open("rb") as file:
            start = file.read(4096)
    if _is_hidden(name):
        return False if start.startswith(MAGIC) or _OTHER_ENDING.search(name) else None
    misnamed = _OTHER_ENDING.search(name) and suffix not in (".gz", ".zst")  # these may name Parquet's own codec
    if start.startswith(MAGIC) and not misnamed:
        if not _SPARE.search(name):
            return True
        if _SPARE.sub("", name) in neighbours:
            return False
        raise InputError(
            f"{printable(str(path))} is Parquet, but named like a spare or unfinished copy. "
            "Give it the ending .parquet, or move it out of the folder."
        )
    if _OTHER_ENDING.search(name) or start.startswith(_OTHER_START) or _looks_delimited(start, suffix):
        raise InputError(
            f"{printable(str(path))} is not Parquet, and a folder is read as one Parquet data set. "
            "Name one file, or move this one out of the folder."
        )
    return False


def _looks_delimited(start: bytes, suffix: str) -> bool:
    lines = start.splitlines()[:4]
    regular = any(len({line.count(mark) for line in lines}) == 1 and mark in start[:200] for mark in b",;\t|\x01")
    text_like = suffix in ("", ".txt", ".dat", ".data", ".tab", ".psv")
    return text_like and len(lines) > 2 and regular and b" " not in lines[0]
