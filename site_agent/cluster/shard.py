"""What runs on a Ray worker: some of a site's files, loaded and searched as a whole table would be."""

import hashlib
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import ray
from threadpoolctl import threadpool_limits

from fedknn.errors import FedknnError, InputError
from fedknn.protocol.messages import Question
from fedknn.schema import Schema
from fedknn.tables.formats.parquet import open_parquet
from fedknn.tables.notation import Notation
from fedknn.tables.options import ColumnMapping, TableOptions
from site_agent.data import loading
from site_agent.data.dataset import Dataset
from site_agent.exact.rows import MemoryRows
from site_agent.exact.shortlists import Shortlists
from site_agent.search.workers import available_cpus


@dataclass(frozen=True)
class Assignment:
    schema: Schema
    columns: Mapping[str, ColumnMapping]
    options: TableOptions
    folder: Path
    files: Sequence[Path]
    first_row: int
    rows: int
    unserved: Mapping[str, loading.Mask]
    """Its rows that `per_patient` passes over. A patient's rows may lie on several nodes, so the agent chooses."""


class Loaded(NamedTuple):
    rows: int
    spellings: dict[str, dict[str, Counter[str]]]
    """By outcome."""
    digest: bytes


class Failure(NamedTuple):
    """Returned, not raised: Ray would log and pass on an exception's text, which may hold a cell."""

    reason: str

    @staticmethod
    def of(error: Exception) -> "Failure":
        return Failure(str(error) if isinstance(error, FedknnError) else f"A worker met a {type(error).__name__}.")


class Shard:
    def __init__(self, assignment: Assignment) -> None:
        pa.set_cpu_count(available_cpus())  # Ray leaves it one thread, but a node has only this shard
        threadpool_limits(1, "blas")
        self._assignment = assignment
        self._held: tuple[MemoryRows, Loaded] | None = None
        self._loading = threading.Lock()
        if ray.get_runtime_context().was_current_actor_reconstructed:
            self.load()  # until this returns, Ray fails calls at once rather than queue them

    def ready(self) -> None:
        pass

    def load(self) -> Loaded | Failure:
        try:
            return self._hold()[1]
        except Exception as error:
            return Failure.of(error)

    def search(
        self, digest: bytes, question: Question, k: int, max_distance: float, secret: bytes
    ) -> Shortlists | Failure:
        try:
            return self._unchanged(digest).shortlists(question, k, max_distance, secret)
        except Exception as error:
            return Failure.of(error)

    def apply(self, digest: bytes, work: Callable[[Dataset], object]) -> object:
        try:
            return work(self._unchanged(digest).dataset)
        except Exception as error:
            return Failure.of(error)

    def _unchanged(self, digest: bytes) -> MemoryRows:
        """`digest` comes from the first load, which a restarted worker knows nothing of."""
        table, loaded = self._hold()
        if loaded.digest != digest:
            raise self._changed()
        return table

    def _hold(self) -> tuple[MemoryRows, Loaded]:
        with self._loading:
            if self._held is None:
                task = self._assignment
                source = open_parquet(task.folder, task.files)
                if source.rows != task.rows:
                    raise self._changed()
                if task.options.decimal:
                    source.notation = Notation(task.options.decimal)
                dataset = loading.load(source, task.schema, task.columns, task.unserved)
                spellings = {name: outcome.spellings for name, outcome in dataset.outcomes.items()}
                loaded = Loaded(len(dataset), spellings, _digest(dataset))
                self._held = MemoryRows(dataset, task.first_row), loaded
            return self._held

    def _changed(self) -> InputError:
        return InputError(
            f"The files that a worker read in {self._assignment.folder} have changed since the agent listed them. "
            "Once every node sees the same files, reload the agent or start it again."
        )


def _digest(dataset: Dataset) -> bytes:
    """Of what was loaded, since a file's size and time can survive a change."""
    outcomes = dataset.outcomes.values()
    digest = hashlib.sha256(repr((dataset.codes, [outcome.classes for outcome in outcomes])).encode())
    arrays = (array for outcome in outcomes for array in (outcome.values, outcome.events, outcome.competing))
    held = [array for array in arrays if array is not None]
    for _, lists in sorted(dataset.lists.items()):
        digest.update(repr(lists.names).encode())
        digest.update(lists.codes.data)
        digest.update(lists.offsets.data)
    for array in (dataset.values, dataset.source_rows, *held):
        digest.update(array.ravel().data)
    for chunk in () if dataset.patients is None else dataset.patients.chunks:
        digest.update(repr(chunk.to_pylist()).encode())
    return digest.digest()
