"""What a federation and a synopsis have in common: both answer points, one at a time or by the table."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol, Self, TypeVar, Unpack

from coordinator import gaps
from coordinator.batches import Batch
from coordinator.engine import Engine
from coordinator.options import Keywords, documented
from coordinator.results import Result, Results, Status
from coordinator.statistics.description import Description
from coordinator.statistics.tuning import Tuning
from fedknn.errors import FedknnError
from fedknn.schema import Schema, points

if TYPE_CHECKING:
    from coordinator.evaluation.findings import Evaluation

E_co = TypeVar("E_co", bound=Engine, covariant=True)


class Asker(ABC):
    _engine: Engine

    @property
    def schema(self) -> Schema:
        """The agreed `features`, `label` and `outcomes`. docs/python.md lists what may be relied on."""
        return self._engine.schema

    @documented
    def query(self, point: object, k: int = 10, **options: Unpack[Keywords]) -> Result:
        """Ask about one point: a mapping by feature name, or a sequence in schema order."""
        checked = self._engine.options(k, options)
        one_point = points.from_rows([point], self.schema, numbered=False, used=checked.used(self.schema))
        return next(self._engine.results(one_point, checked))[0]

    @documented
    def query_many(self, rows: object, k: int = 10, **options: Unpack[Keywords]) -> Results:
        """Ask about many points: mappings, a 2-D array, an Arrow table, or a pandas or polars frame.

        Nothing is sent if a row is wrong, or if today's allowance is sure not to cover them all.
        A row without any value is not sent, and has no prediction.
        `timeout` applies to each batch: 256 points, or more if that is quick.
        """
        checked = self._engine.options(k, options)
        asked = self._engine.points(rows, checked, allow_blank=True)
        batches: list[Batch] = []
        try:
            for batch in gaps.answers(self._engine, asked, checked, whole=True):
                batches.append(batch)
        except FedknnError as error:
            if done := Results(itertools.chain(*batches)):
                error.facts["results"] = done  # they have been paid for
                error.followed_by(f"The first {len(done):,} rows are done, and are in this error's facts['results'].")
            raise
        results = Results(itertools.chain(*(batch.pending() for batch in batches)))
        results._columns = [batch.table for batch in batches], list(results)
        if hasattr(rows, "iloc") and hasattr(rows, "index"):
            results._asked = rows.index, list(results)
        return results

    @documented
    def evaluate(
        self,
        rows: object,
        k: int | Iterable[int] | None = None,
        *,
        each_site: bool = False,
        group: str | None = None,
        leave_out: str | None = None,
        **options: Unpack[Keywords],
    ) -> "Evaluation":
        """Score held-out points at each k. `rows` is a table, mappings or a file's name, with the true outcome too.

        `leave_out` is a column that names a site. Each point is then answered by the other sites.
        """
        from coordinator.evaluation.study import Study, source_of

        study = Study(self._engine, lambda wanted: source_of(rows, wanted), k, options, each_site, group, leave_out)
        return study.run()

    @abstractmethod
    def describe(self) -> Description: ...

    @abstractmethod
    def tune(self) -> Tuning: ...

    def status(self) -> list[Status]:
        return []

    def close(self) -> None:  # noqa: B027
        """There may be nothing to close."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _HasEngine(Protocol[E_co]):
    @property
    def _engine(self) -> E_co: ...


def engine_of(asker: _HasEngine[E_co]) -> E_co:
    """The way in for the rest of this package. It is a function so that the public classes gain no name."""
    return asker._engine
