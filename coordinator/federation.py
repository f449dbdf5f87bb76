"""The Python API."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from coordinator.asker import Asker
from coordinator.config import FederationConfig
from coordinator.fitted import job as fitting
from coordinator.fitted.model import FittedModel, check_replaceable
from coordinator.options import Options
from coordinator.remote import STATUS_SECONDS, RemoteEngine
from coordinator.results import Status
from coordinator.statistics import tuning
from coordinator.statistics.description import Description
from coordinator.statistics.job import StatisticsJob
from coordinator.synopsis import making
from coordinator.synopsis.answering import Synopsis
from coordinator.synopsis.purchase import Purchase
from fedknn.statistics import wire
from fedknn.statistics.messages import Aggregates, Wanted


class Federation(Asker):
    """A federation's sites or, for an analyst, its hubs. Safe to share between threads. Make one with `open`."""

    _engine: RemoteEngine

    def __init__(self, config: FederationConfig) -> None:
        self._engine = RemoteEngine(config)

    @classmethod
    def open(cls, config: str | os.PathLike[str] = "federation.toml") -> Self:
        """Read the configuration. Connections are made on first use, and again whenever they are lost."""
        federation = cls(FederationConfig.load(Path(config)))
        federation._engine.folder = Path(config).absolute().parent
        return federation

    def synopsis(
        self,
        *,
        share: float,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        at: float | Sequence[float] | None = None,
        by: str | None = None,
        sites: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        new_rows: bool = False,
        timeout: float = making.TIMEOUT,
        out: str | os.PathLike[str] | None = None,
    ) -> Synopsis:
        """Spend `share` of every record's privacy budget, for good, on a synopsis that answers any number of points.

        With `out`, the file is checked before anything is spent, and then written. Otherwise call the result's `save`.
        If it is interrupted, the same call finishes it at no further cost.
        """
        keywords = {"outcome": outcome, "features": features, "at": at, "by": by, "adjust": False}
        options = self._engine.options(1, keywords | {"sites": sites, "min_sites": min_sites, "timeout": timeout})
        purchase = Purchase(self._engine, options, share, new_rows, None if out is None else Path(out))

        def warn() -> None:
            for caution in purchase.cautions:
                warnings.warn(caution, stacklevel=5)

        return purchase.make(before_spending=warn)

    def fit(
        self,
        *,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        at: float | Sequence[float] | None = None,
        sites: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        timeout: float = fitting.TIMEOUT,
        out: str | os.PathLike[str] | None = None,
    ) -> FittedModel:
        """Fit a model to the sites' exact sums, to give to a query as `adjust`. It is not for publishing.

        With `out`, it is saved there too.
        """
        keywords = {"outcome": outcome, "features": features, "at": at, "adjust": False}
        options = self._engine.options(1, keywords | {"sites": sites, "min_sites": min_sites, "timeout": timeout})
        job = fitting.FitJob(fitting.scope_of(self.schema, options), options)
        if out is not None:
            check_replaceable(Path(out))
        content, notes = self._engine.run(job, options)
        model = FittedModel(content, notes + fitting.unscored_notes(self.schema, options))
        if out is not None:
            model.save(out)
        return model

    def describe(self, *, min_sites: int | None = None, timeout: float = Options.timeout) -> Description:
        """Counts, means and standard deviations, pooled and by site, with warnings about sites that stand apart."""
        request = Wanted(tuple(outcome.name for outcome in self.schema.outcomes))
        return Description.of(*self._aggregates(request, min_sites, timeout), self.schema)

    def tune(
        self,
        *,
        outcome: str | None = None,
        features: str | Sequence[str] | None = None,
        min_sites: int | None = None,
        timeout: float = Options.timeout,
    ) -> tuning.Tuning:
        """Learn scales for an outcome from the sites' sums. Pass the result's `scales` to a query."""
        schema = self.schema
        used = Options.of(schema, 1, {"outcome": outcome, "features": features}).used(schema)
        wire.check_width(schema)
        crossed, _ = self._aggregates(Wanted((schema.outcome(outcome).name,), products=True), min_sites, timeout)
        described, _ = self._aggregates(Wanted(()), min_sites, timeout)
        return tuning.tune(described, crossed, schema, schema.outcome(outcome), used)

    def status(self, timeout: float = STATUS_SECONDS) -> list[Status]:
        """How each site, or each hub, stands. It costs no allowance."""
        return self._engine.status_for_operator(timeout)

    def close(self) -> None:
        """Drop the connections. A later query would make new ones."""
        self._engine.close()

    def __repr__(self) -> str:
        return f"Federation({self._engine.members.kind}s={self._engine.member_names})"

    def _aggregates(
        self, request: Wanted, min_sites: int | None, timeout: float
    ) -> tuple[Aggregates, dict[str, Aggregates]]:
        options = self._engine.options(1, {"min_sites": min_sites, "timeout": timeout, "adjust": False})
        return self._engine.run(StatisticsJob(request, options), options)
