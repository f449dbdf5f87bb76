"""Parquet: one file, or a folder of them with Hive partitions. Columns stay on disk until they are read."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from fedknn.errors import InputError
from fedknn.tables.base import CHUNK_ROWS, Source, is_list, matches
from fedknn.tables.formats.folders import parquet_files
from fedknn.text import fold, printable

_LIST_ROWS = 2048


class _Part:
    """One file, with the columns that its folders' names add."""

    def __init__(self, path: Path, folders: Sequence[str]) -> None:
        self.path = path
        pairs = (name.split("=", 1) for name in folders if "=" in name)
        self._keys = {unquote(key): unquote(value) for key, value in pairs}
        self._version: tuple[int, ...] | None = None
        with self._open() as file:
            reader = pq.ParquetFile(file)
            self._metadata = reader.metadata
            self._schema = reader.schema_arrow
        self.rows: int = self._metadata.num_rows
        self._stored: list[str] = self._schema.names
        stored = {fold(name) for name in self._stored}
        self.names = self._stored + [key for key in self._keys if fold(key) not in stored]

    @contextmanager
    def _open(self) -> Iterator[pa.NativeFile]:
        try:
            with pa.OSFile(os.fspath(self.path)) as file:
                status = os.fstat(file.fileno())
                version = (status.st_ino, status.st_size, status.st_mtime_ns)
                if self._version not in (None, version):
                    raise InputError(f"{self.path} changed while it was being read. Try again.")
                self._version = version
                yield file
        except (OSError, pa.ArrowException, UnicodeError) as error:
            if isinstance(error, OSError) and error.errno:
                raise InputError(f"Cannot read {self.path}: {os.strerror(error.errno)}.") from None
            raise InputError(
                f"{self.path} is not a readable Parquet file: it is damaged, encrypted or still being "
                "written. Export it again."
            ) from None

    def arrays(self, name: str) -> Iterator[pa.Array]:
        positions = matches(name.strip(), self.names)
        if len(positions) != 1:
            raise InputError(
                f"{self.path} has {len(positions) or 'no'} columns named {name!r}, unlike other files of its "
                "folder. Export it again with that column, even if it is empty."
            )
        name = self.names[positions[0]]
        if positions[0] >= len(self._stored):
            key = self._keys[name]
            value = pa.array([None if key == "__HIVE_DEFAULT_PARTITION__" else key], pa.string())
            for start in range(0, self.rows, CHUNK_ROWS):
                zeros = pa.repeat(pa.scalar(0, pa.int8()), min(CHUNK_ROWS, self.rows - start))
                yield pa.DictionaryArray.from_arrays(zeros, value)
            return
        kind = self._schema.field(positions[0]).type
        size = _LIST_ROWS if is_list(getattr(kind, "storage_type", kind)) else CHUNK_ROWS
        count = 0
        with self._open() as file:
            reader = pq.ParquetFile(file, metadata=self._metadata, pre_buffer=False, page_checksum_verification=True)
            for batch in reader.iter_batches(size, columns=[name], use_threads=False):
                count += batch.num_rows
                if count > self.rows:
                    break
                yield batch.column(name)
            if count != self.rows:
                raise pa.ArrowInvalid("the footer counts other rows than the column has")


class ParquetSource(Source):
    def __init__(self, origin: Path, parts: Sequence[_Part], model: _Part) -> None:
        names = list(model.names)
        seen = {fold(name) for name in names}
        for name in (name for part in parts for name in part.names):
            if fold(name) not in seen:
                seen.add(fold(name))
                names.append(name)
        super().__init__(str(origin), names, sum(part.rows for part in parts))
        self._parts = [part for part in parts if part.rows]

    def arrays(self, position: int) -> Iterator[pa.Array]:
        for part in self._parts:
            yield from part.arrays(self.names[position])

    def place(self, row: int) -> str:
        for part in self._parts:
            if row < part.rows:
                break
            row -= part.rows
        return f"{printable(str(part.path))}, row {row + 1}"


def open_file(path: Path) -> Source:
    part = _Part(path, ())
    return ParquetSource(path, [part], part)


def open_parquet(folder: str | Path, files: Sequence[Path]) -> Source:
    """Some of `parquet_files(folder)` as one table, in the order given. With none, it has no rows."""
    parts = [_Part(path, path.relative_to(folder).parent.parts) for path in files or parquet_files(folder)[:1]]
    return ParquetSource(Path(folder), parts if files else [], parts[0])
