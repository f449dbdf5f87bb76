"""The answers of runs that stopped early, kept on disk so that the same run can go on without paying for them again.

A file belongs to one set of points and options. It holds results alone: no point, and no patient's identifier. Each
line has a batch and the position at which it starts, so a line that a crash cut short, or that a second run wrote too,
is passed over.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.results import Result
from fedknn.schema import Schema
from fedknn.schema.points import Points

FOLDER = "unfinished"

_LINE = msgspec.json.Decoder(tuple[int, list[dict[str, Any]]])


class Unfinished:
    """One run's files. Without a folder, or where it cannot be written, nothing is kept."""

    def __init__(self, folder: Path | None, schema: Schema, members: Sequence[str]) -> None:
        self.folder = folder and folder / FOLDER
        self._schema = schema
        self._members = sorted(members)
        self._paths: set[Path] = set()
        self.reused = 0
        """How many answers came from an earlier run."""
        self.kept = 0
        """How many answers are on disk now."""

    def count(self, points: Points, options: Options) -> int:
        """How many of the points would not be asked about again."""
        return sum(map(len, _read(self._path(points, options), options)))

    def results(
        self, ask: Callable[[Points], Iterator[list[Result]]], points: Points, options: Options
    ) -> Iterator[list[Result]]:
        """The answers that were kept, and then those that `ask` gives for the other points."""
        path = self._path(points, options)
        if path:
            self._paths.add(path)
        done = 0
        for batch in _read(path, options):
            done += len(batch)
            self.reused += len(batch)
            self.kept += len(batch)
            yield batch
        for batch in ask(points[done:]):
            if path and _append(path, msgspec.json.encode((done, [result.to_dict() for result in batch]))):
                self.kept += len(batch)
            done += len(batch)
            yield batch

    def discard(self) -> None:
        for path in self._paths:
            with suppress(OSError):
                path.unlink(missing_ok=True)
                path.parent.rmdir()

    def meaning(self, options: Options) -> bytes:
        """All that decides a point's answer, apart from the point."""
        outcome = [column.meaning for column in self._schema.outcome(options.outcome).columns]
        terms = options.decisive() | {"filters": sorted(map(str, options.filters))}
        meaning = [self._schema.fingerprint.hex(), outcome, self._members, terms]
        return json.dumps(meaning, sort_keys=True, default=str).encode()

    def _path(self, points: Points, options: Options) -> Path | None:
        if self.folder is None:
            return None
        digest = hashlib.sha256(self.meaning(options))
        for point in points.canonical:
            digest.update(point)
        return self.folder / f"{digest.hexdigest()[:32]}.jsonl"


def _read(path: Path | None, options: Options) -> Iterator[list[Result]]:
    if path is None:
        return
    done = 0
    with suppress(OSError), path.open("rb") as file:
        for line in file:
            try:
                start, records = _LINE.decode(line)
                batch = [Result.from_dict(comparison.marked_if_older(record)) for record in records]
            except (msgspec.DecodeError, UnicodeError):
                continue
            if start == done and (options.min_sites or all(result.complete for result in batch)):
                done += len(batch)
                yield batch


def _append(path: Path, line: bytes) -> bool:
    try:
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "ab") as file:
            file.write(b"\n" + line)
    except OSError:
        return False
    return True
